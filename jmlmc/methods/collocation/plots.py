"""The figure of a collocation result. Only `plot` imports this module, and Matplotlib with it."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jmlmc.methods.collocation.result import CollocationResult
from jmlmc.results.plots import by_level, by_work, lines_of, new_figure


def _meshes(means: Axes, nodes: Axes, result: CollocationResult) -> None:
    for axis, (levels, rows) in enumerate(lines_of(result.levels)):
        sizes = np.array([abs(result._record.pick(row.mean)) for row in rows])
        if sizes.any():
            means.semilogy(levels[sizes > 0], sizes[sizes > 0], "o-", label=f"axis {axis}")
    if len(means.lines) > 1:
        means.legend()
    by_level(means, "|mean| of the differences")
    depths = [np.sum(row.index) for row in result.levels]
    counts = np.bincount(depths, [row.n for row in result.levels])
    nodes.bar(np.arange(len(counts)), counts, log=True)
    by_level(nodes, "nodes", "sum of the levels" if np.size(result.plan.coarsest) > 1 else "level")


def plot(result: CollocationResult) -> Figure:
    figure, (inputs, course, *others) = new_figure(1 + (len(result.levels) > 1), 2, result)
    finest: dict[int, int] = {}
    for _, levels in result.terms:
        finest.update((j, max(level, finest.get(j, 0))) for j, level in levels.items())
    inputs.bar(list(finest), list(finest.values()))
    by_level(inputs, "finest level of each input", "input")
    work, _, error = result._record.history.T
    shown = np.isfinite(error) & (error > 0)
    course.plot(work[shown], error[shown], "o-", markersize=3)
    if shown.any():
        course.set_yscale("log")
    by_work(course, "estimated error", work[shown])
    if others:
        _meshes(others[0], others[1], result)
    return figure
