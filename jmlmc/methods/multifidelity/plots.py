"""The panels of a multifidelity result. Only `plot` imports this module, and Matplotlib with it."""

from functools import partial

import numpy as np
from matplotlib.axes import Axes

from jmlmc.methods.multifidelity.result import MultifidelityResult
from jmlmc.results.figures import Panels
from jmlmc.results.plots import course


def _correlations(result: MultifidelityResult, axes: Axes) -> None:
    count = len(matrix := result.correlations)
    image = axes.imshow(matrix, cmap="RdBu_r", vmin=-1, vmax=1, aspect="auto")
    axes.figure.colorbar(image, ax=axes, label="correlation")
    for (i, j), value in np.ndenumerate(matrix):
        if count <= 6 and not np.isnan(value):
            colour = "white" if abs(value) > 0.6 else "black"
            axes.text(j, i, f"{value:.2f}", ha="center", va="center", color=colour, size="small")
    axes.set(title="correlations", xlabel="model", ylabel="model")
    axes.set(xticks=range(count), yticks=range(count))


def _bars(axes: Axes, heights: list[float], title: str, label: str, log: bool = False) -> None:
    axes.bar(range(len(heights)), heights, log=log)
    axes.set(title=title, xlabel="model", ylabel=label, xticks=range(len(heights)))
    if log:
        axes.set_ylim(bottom=min(height for height in heights if height) / 3)


def panels(result: MultifidelityResult) -> Panels:
    runs, costs = ([getattr(row, name) for row in result.levels] for name in ("n", "cost"))
    shares = (100 * np.multiply(runs, costs) / result.work).tolist()
    return {
        "correlations": partial(_correlations, result),
        "cost": lambda axes: _bars(axes, costs, "cost of one run", "cost", log=True),
        "samples": lambda axes: _bars(axes, runs, "runs of each model", "runs", log=True),
        "work": lambda axes: _bars(axes, shares, "where the work went", "share of the work (%)"),
        "history": partial(course, result),
    }
