"""Figures of results and diagnoses. Only `plot` imports this module, and Matplotlib with it."""

from collections.abc import Sequence
from statistics import NormalDist
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from jmlmc.results.diagnosis import Diagnosis
from jmlmc.results.panels import AS_TYPED, pictures
from jmlmc.results.result import Record, Result
from jmlmc.results.text import with_error


def new_figure(rows: int, columns: int, shown: Result | Diagnosis) -> tuple[Figure, list[Axes]]:
    """A figure with the pictures of any statistics on top, and empty panels below them."""
    record = shown._record
    above = pictures(record.panels)
    extra = -(-len(above) // columns)
    figure = plt.figure(figsize=(4 * columns, 3.2 * (rows + extra) + 0.3), layout="constrained")
    name = f"{record.layout.names()[record.component]} = " * (record.layout.size > 1)
    name = f"{record.norm} norm {name or '= '}" if record.norm else name
    figure.suptitle(name + with_error(record.value, record.pick(shown.error)), **AS_TYPED)
    # A notebook would show an open figure, and then show it again as the cell's value.
    if "inline" in plt.get_backend():
        plt.close(figure)
    if not above:
        return figure, list(np.ravel(figure.subplots(rows, columns)))
    halves = figure.add_gridspec(2, height_ratios=[extra, rows])
    top, bottom = figure.add_subfigure(halves[0]), figure.add_subfigure(halves[1])
    for number, draw in enumerate(above, start=1):
        draw(top.add_subplot(extra, -(-len(above) // extra), number))
    return figure, list(np.ravel(bottom.subplots(rows, columns)))


def by_level(panel: Axes, title: str, label: str = "level") -> None:
    panel.set(title=title, xlabel=label)
    panel.xaxis.set_major_locator(MaxNLocator(integer=True))
    panel.grid(alpha=0.25)


def by_work(panel: Axes, title: str, work: np.ndarray) -> None:
    panel.set(title=title, xlabel="work")
    if len(work) and work.max() > 30 * work.min():
        panel.set_xscale("log")
    else:
        panel.locator_params(axis="x", nbins=4)
        panel.ticklabel_format(axis="x", scilimits=(0, 4))
    panel.grid(alpha=0.25)


def lines_of(rows: Sequence[Any]) -> list[tuple[np.ndarray, list[Any]]]:
    """For each axis: the levels and rows of the differences along it from the base."""
    indices = np.array([np.atleast_1d(row.index) for row in rows])
    offsets = indices - indices[0]
    masks = [(along > 0) & (along == offsets.sum(axis=1)) for along in offsets.T]
    return [
        (indices[mask, axis], [row for row, on in zip(rows, mask, strict=True) if on])
        for axis, mask in enumerate(masks)
    ]


def _decay(panel: Axes, shown: Result | Diagnosis, field: str) -> None:
    """The size of each difference's mean or variance, and the fitted slope through them."""
    pick, lines = shown._record.pick, lines_of(shown.levels)
    symbol, rates = ("α", shown.rates.alpha) if field == "mean" else ("β", shown.rates.beta)
    for axis, ((levels, rows), rate) in enumerate(zip(lines, np.atleast_1d(rates), strict=True)):
        sizes = np.array([abs(pick(getattr(row, field))) for row in rows])
        errors = np.array([np.sqrt(pick(row.variance) / row.n) for row in rows]) * (field == "mean")
        if not (seen := sizes > 0).any():
            continue
        name, colour = f"axis {axis}: " * (len(lines) > 1), f"C{axis}"
        bars = np.array([np.minimum(errors, 0.9 * sizes), errors])[:, seen]
        panel.errorbar(levels[seen], sizes[seen], bars, fmt="o", color=colour, capsize=2)
        clear = seen & ((sizes > 3 * errors) | (sizes == sizes.max()))
        weights = np.sqrt(np.minimum([row.n for row in rows], 1000))[clear]
        height = np.average(np.log2(sizes[clear]) + rate * levels[clear], weights=weights)
        fitted = 2.0 ** (height - rate * levels)
        panel.plot(levels, fitted, "--", color=colour, label=f"{name}{symbol} = {rate:.2f}")
    by_level(panel, f"{'|mean|' if field == 'mean' else field} of the differences")
    if panel.lines:
        panel.set_yscale("log")
        panel.legend()
    else:
        panel.text(0.5, 0.5, "all zero", ha="center", transform=panel.transAxes)


def _samples(panel: Axes, result: Result) -> None:
    panel.bar([np.ravel(r.index)[0] for r in result.levels], [r.n for r in result.levels], log=True)
    panel.set_ylim(bottom=1)
    by_level(panel, "samples")


def _index_set(panel: Axes, result: Result, across: int, up: int) -> None:
    """The set's shadow on two axes, coloured by the samples of all indices above each cell."""
    indices = np.array([row.index for row in result.levels])[:, [up, across]]
    counts = np.zeros(indices.max(axis=0) + 1)
    np.add.at(counts, tuple(indices.T), [row.n for row in result.levels])
    edges = [np.arange(size + 1) - 0.5 for size in counts.shape[::-1]]
    cells = panel.pcolormesh(
        *edges, np.ma.masked_equal(counts, 0), norm=LogNorm(), edgecolors="white", linewidth=1.5
    )
    panel.figure.colorbar(cells, ax=panel, label="samples")
    by_level(panel, "index set", f"level on axis {across}")
    panel.set_ylabel(f"level on axis {up}")
    panel.yaxis.set_major_locator(MaxNLocator(integer=True))
    panel.grid(False)


def _course(panel: Axes, result: Result) -> None:
    record = result._record
    last = (result.work, record.value, record.pick(result.error))
    work, value, error = np.vstack([record.history.reshape(-1, 3), last]).T
    error = np.where(np.isfinite(error), error, np.nan)
    panel.fill_between(work, value - error, value + error, alpha=0.25, linewidth=0)
    panel.plot(work, value, "o-", markersize=3)
    panel.errorbar(work[-1], value[-1], error[-1], color="C0", capsize=3)
    if 0 < 25 * error[-1] < np.nan_to_num(error).max():  # keep the end of the run readable
        panel.set_ylim(value[-1] - 25 * error[-1], value[-1] + 25 * error[-1])
    by_work(panel, f"estimate and {100 * result.confidence:g}% interval", work)


def _quantiles(panel: Axes, record: Record) -> None:
    """If the means of blocks of samples look normal, the estimate is closer to normal still."""
    scores = np.sort(record.scores)
    normal = [NormalDist().inv_cdf((k + 0.5) / len(scores)) for k in range(len(scores))]
    panel.axline((0, 0), slope=1, color="grey", linewidth=1)
    panel.plot(normal, scores, "o", markersize=3)
    if not len(scores):
        why = "none for a norm" if record.norm else "too few blocks of samples"
        panel.text(0.05, 0.9, why, transform=panel.transAxes)
    panel.set(title="normal QQ plot", xlabel="normal quantile", ylabel="standardised block mean")
    panel.grid(alpha=0.25)


def plot_result(result: Result) -> Figure:
    if len(result.levels) == 1:
        figure, panels = new_figure(1, 2, result)
    else:
        axes = np.size(result.levels[0].index)
        figure, panels = new_figure(2, 3, result)
        _decay(panels.pop(0), result, "mean")
        _decay(panels.pop(0), result, "variance")
        if axes == 1:
            _samples(panels.pop(0), result)
        else:
            _index_set(panels.pop(0), result, 0, 1)
        if axes > 2:
            _index_set(panels.pop(), result, 0, 2)
        else:
            _shares(panels.pop(), result)
    _course(panels[0], result)
    _quantiles(panels[1], result._record)
    return figure


def _shares(panel: Axes, result: Result) -> None:
    depths = np.array([np.sum(row.index) for row in result.levels])
    work = np.array([row.n * row.cost for row in result.levels])
    shares = np.bincount(depths - depths[0], 100 * work / result.work)
    panel.bar(depths[0] + np.arange(len(shares)), shares)
    multi = np.size(result.levels[0].index) > 1
    by_level(panel, "share of the work, %", "sum of the levels" if multi else "level")


def plot_diagnosis(diagnosis: Diagnosis) -> Figure:
    figure, (means, variances, cost, kurtosis, consistency, normality) = new_figure(2, 3, diagnosis)
    pick, rows = diagnosis._record.pick, diagnosis.levels
    levels = [row.index for row in rows]
    for panel, field in ((means, "mean"), (variances, "variance")):
        _decay(panel, diagnosis, field)
        fine = [abs(pick(getattr(row, f"fine_{field}"))) for row in rows]
        panel.plot(levels, fine, "s:", color="grey", markersize=4, label="the quantity itself")
        panel.legend()
    cost.semilogy(
        levels, [row.cost for row in rows], "o-", label=f"γ = {diagnosis.rates.gamma:.2f}"
    )
    cost.legend()
    by_level(cost, "cost of a sample")
    kurtosis.plot(levels, [pick(row.kurtosis) for row in rows], "o-")
    kurtosis.set_ylim(bottom=0)
    by_level(kurtosis, "kurtosis")
    consistency.plot(levels[1:], [pick(row.consistency) for row in rows[1:]], "o-")
    consistency.axhline(1, color="C3", linewidth=1)
    consistency.set_ylim(bottom=0)
    by_level(consistency, "consistency (sound below 1)")
    _quantiles(normality, diagnosis._record)
    return figure
