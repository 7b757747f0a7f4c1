"""The panels of a collocation result. Only `plot` imports this module, and Matplotlib with it."""

from functools import partial

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from jmlmc.methods.collocation.result import CollocationResult
from jmlmc.results.figures import Panels
from jmlmc.results.plots import by_level, by_work, legend
from jmlmc.results.rates import lines_of


def _means(result: CollocationResult, axes: Axes) -> None:
    for axis, (levels, rows) in enumerate(lines := lines_of(result.levels)):
        sizes = np.array([abs(result._record.pick(result.levels[row].mean)) for row in rows])
        if sizes.any():
            label = f"axis {axis}" if len(lines) > 1 else None
            axes.semilogy(levels[sizes > 0], sizes[sizes > 0], "o-", label=label)
    legend(axes)
    by_level(axes, "|mean| of the differences", "|mean|")


def _nodes(result: CollocationResult, axes: Axes) -> None:
    depths = np.array([np.sum(row.index) for row in result.levels])
    counts = np.bincount(depths - depths[0], [row.n for row in result.levels])
    axes.bar(depths[0] + np.arange(len(counts)), counts, log=True)
    axes.set_ylim(bottom=0.5)
    label = "sum of the levels" if np.size(result.plan.coarsest) > 1 else "level"
    by_level(axes, "nodes on each mesh", "nodes", label)


def _inputs(result: CollocationResult, axes: Axes) -> None:
    finest: dict[int, int] = {}
    for _, levels in result.terms:
        finest.update((j, max(level, finest.get(j, 0))) for j, level in levels.items())
    axes.bar(list(finest), list(finest.values()))
    axes.yaxis.set_major_locator(MaxNLocator(integer=True))
    by_level(axes, "finest rule of each input", "level of the rule", "input")


def _course(result: CollocationResult, axes: Axes) -> None:
    work, _, error = result._record.history.T
    shown = np.isfinite(error) & (error > 0)
    axes.plot(work[shown], error[shown], "o-", markersize=3)
    if shown.any():
        axes.set_yscale("log")
    by_work(axes, "estimated error", "error", work[shown])


def panels(result: CollocationResult) -> Panels:
    drawings = {"inputs": _inputs, "history": _course}
    if len(result.levels) > 1:
        drawings |= {"mean": _means, "samples": _nodes}
    return {name: partial(draw, result) for name, draw in drawings.items()}
