"""The panels of results and diagnoses. Only `plot` imports this module, and Matplotlib with it."""

from functools import partial
from statistics import NormalDist

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm
from matplotlib.ticker import LogLocator, MaxNLocator, NullFormatter

from jmlmc.results import rates
from jmlmc.results.diagnosis import Diagnosis
from jmlmc.results.figures import Panels
from jmlmc.results.result import Record, Result

_WIDEST = 12  # times the final error: wider intervals of the first rounds are not drawn


def by_level(axes: Axes, title: str, ylabel: str, xlabel: str = "level") -> None:
    axes.set(title=title, xlabel=xlabel, ylabel=ylabel)
    axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    axes.set_axisbelow(True)
    axes.grid(alpha=0.25)


def by_work(axes: Axes, title: str, ylabel: str, work: np.ndarray) -> None:
    axes.set(title=title, xlabel="work", ylabel=ylabel)
    if len(work) and work.max() > 30 * work.min():
        axes.set_xscale("log")
        axes.tick_params(axis="x", which="minor", labelbottom=False)
    else:
        axes.locator_params(axis="x", nbins=4)
        axes.ticklabel_format(axis="x", scilimits=(0, 4))
    axes.grid(alpha=0.25)


def legend(axes: Axes) -> None:
    """If anything has a label."""
    if axes.get_legend_handles_labels()[0]:
        axes.legend(fontsize="small", framealpha=0.9)


def note(axes: Axes, text: str) -> None:
    """Why a panel is empty."""
    axes.text(0.5, 0.5, text, ha="center", transform=axes.transAxes, backgroundcolor="white")


def _decay(shown: Result | Diagnosis, field: str, axes: Axes) -> None:
    """The size of each difference's mean or variance, and the fitted slope through them."""
    record, lines, fitted = shown._record, rates.lines_of(shown.levels), rates.trusted(shown)
    symbol, slopes = ("α", fitted.alpha) if field == "mean" else ("β", fitted.beta)
    for axis, ((levels, rows), rate) in enumerate(zip(lines, slopes, strict=True)):
        sizes = np.array([abs(record.pick(getattr(shown.levels[row], field))) for row in rows])
        errors = rates.standard_errors(shown)[rows] * (field == "mean")
        if not (seen := sizes > 0).any():
            continue
        name, colour = f"axis {axis}" * (len(lines) > 1), f"C{axis}"
        bars = np.array([np.minimum(errors, 0.9 * sizes), errors])[:, seen]
        label = None if rate is not None else name or None
        axes.errorbar(
            levels[seen], sizes[seen], bars, fmt="o", color=colour, capsize=2, label=label
        )
        if rate is not None:
            clear = seen & ((sizes > 3 * errors) | (sizes == sizes.max()))
            weights = np.sqrt(np.minimum([shown.levels[row].n for row in rows], 1000))[clear]
            height = np.average(np.log2(sizes[clear]) + rate * levels[clear], weights=weights)
            label = f"{name}{': ' * bool(name)}{symbol} = {rate:.2f}"
            axes.plot(levels, 2.0 ** (height - rate * levels), "--", color=colour, label=label)
    if isinstance(shown, Diagnosis):
        fine = [abs(record.pick(getattr(row, f"fine_{field}"))) for row in shown.levels]
        style = {"color": "grey", "markersize": 4, "label": "the quantity itself"}
        axes.plot([row.index for row in shown.levels], fine, "s:", **style)  # type: ignore[arg-type]
    ylabel = "|mean|" if field == "mean" else field
    by_level(axes, f"{ylabel} of the differences", ylabel)
    if any(np.max(line.get_ydata(), initial=0) > 0 for line in axes.lines):
        axes.set_yscale("log")
        legend(axes)
    else:
        note(axes, "all zero")


def _samples(result: Result, axes: Axes) -> None:
    axes.bar([np.ravel(r.index)[0] for r in result.levels], [r.n for r in result.levels], log=True)
    axes.set_ylim(bottom=1)
    by_level(axes, "samples on each level", "samples")


def _index_set(result: Result, across: int, up: int, axes: Axes) -> None:
    """The set's shadow on two axes, coloured by the samples of all indices above each cell."""
    indices = np.array([row.index for row in result.levels])[:, [up, across]]
    counts = np.zeros(indices.max(axis=0) + 1)
    np.add.at(counts, tuple(indices.T), [row.n for row in result.levels])
    edges = [np.arange(size + 1) - 0.5 for size in counts.shape[::-1]]
    cells = axes.pcolormesh(
        *edges, np.ma.masked_equal(counts, 0), norm=LogNorm(), edgecolors="white", linewidth=1.5
    )
    bar = axes.figure.colorbar(cells, ax=axes, label="samples", ticks=LogLocator())
    bar.ax.yaxis.set_minor_formatter(NullFormatter())
    by_level(axes, "index set", f"level on axis {up}", f"level on axis {across}")
    axes.yaxis.set_major_locator(MaxNLocator(integer=True))
    axes.grid(False)


def course(result: Result, axes: Axes) -> None:
    """The estimate after each round, from the first that fits the panel with its interval."""
    record = result._record
    last = (result.work, record.value, record.pick(result.error))
    work, value, error = np.vstack([record.history.reshape(-1, 3), last]).T
    error = np.where(np.isfinite(error), error, np.nan)
    outside = ~(abs(value - value[-1]) + error <= _WIDEST * error[-1]) & (error[-1] > 0)
    first = np.flatnonzero(outside).max(initial=-1) + 1
    work, value, error = work[first:], value[first:], error[first:]
    interval = f"{100 * result.confidence:g}% interval"
    axes.fill_between(work, value - error, value + error, alpha=0.25, linewidth=0, label=interval)
    axes.plot(work, value, "o-", markersize=3, label="estimate")
    axes.errorbar(work[-1], value[-1], error[-1], color="C0", capsize=3)
    axes.ticklabel_format(axis="y", useOffset=False, scilimits=(-3, 5))
    by_work(axes, "estimate and interval by round", "estimate", work)
    legend(axes)


def _normality(record: Record, axes: Axes) -> None:
    """If the means of blocks of samples look normal, the estimate is closer to normal still."""
    scores = np.sort(record.scores)
    normal = [NormalDist().inv_cdf((k + 0.5) / len(scores)) for k in range(len(scores))]
    axes.axline((0, 0), slope=1, color="grey", linewidth=1)
    axes.plot(normal, scores, "o", markersize=3)
    if not len(scores):
        note(axes, "none for a norm" if record.norm else "too few blocks of samples")
    reach = max(3.0, 1.1 * abs(scores).max(initial=0))
    axes.set(xlim=(-3.5, 3.5), ylim=(-reach, reach))
    axes.set(title="normal QQ plot", xlabel="normal quantile", ylabel="standardised block mean")
    axes.grid(alpha=0.25)


def _shares(result: Result, axes: Axes) -> None:
    depths = np.array([np.sum(row.index) for row in result.levels])
    work = np.array([row.n * row.cost for row in result.levels])
    shares = np.bincount(depths - depths[0], 100 * work / result.work)
    axes.bar(depths[0] + np.arange(len(shares)), shares)
    title = "where the work went"
    if (rest := 100 - shares.sum()) >= 1:
        title += f"\n({rest:.0f}% on pilots and checks)"
    multi = np.size(result.levels[0].index) > 1
    by_level(axes, title, "share of the work (%)", "sum of the levels" if multi else "level")


def of_result(result: Result) -> Panels:
    always: Panels = {
        "history": partial(course, result),
        "normality": partial(_normality, result._record),
    }
    if len(result.levels) == 1:
        return always
    is_multi = np.size(result.levels[0].index) > 1
    panels: Panels = {
        "mean": partial(_decay, result, "mean"),
        "variance": partial(_decay, result, "variance"),
        "samples": partial(_index_set, result, 0, 1) if is_multi else partial(_samples, result),
    }
    for axis in range(2, np.size(result.levels[0].index)):
        panels[f"samples {axis}"] = partial(_index_set, result, 0, axis)
    return panels | {"work": partial(_shares, result)} | always


def _by_row(diagnosis: Diagnosis, field: str, title: str, axes: Axes) -> None:
    rows = diagnosis.levels[field == "consistency" :]
    levels, pick = [row.index for row in rows], diagnosis._record.pick
    if field == "cost":
        label = f"γ = {diagnosis.rates.gamma:.2f}"
        axes.semilogy(levels, [row.cost for row in rows], "o-", label=label)
    else:
        axes.plot(levels, [pick(getattr(row, field)) for row in rows], "o-")
        if field == "consistency":
            axes.axhline(1, color="C3", linewidth=1, label="sound below this line")
        axes.set_ylim(0, 1.15 * axes.get_ylim()[1])
    by_level(axes, title, field)
    legend(axes)


def of_diagnosis(diagnosis: Diagnosis) -> Panels:
    return {
        "mean": partial(_decay, diagnosis, "mean"),
        "variance": partial(_decay, diagnosis, "variance"),
        "cost": partial(_by_row, diagnosis, "cost", "cost of a sample"),
        "kurtosis": partial(_by_row, diagnosis, "kurtosis", "kurtosis of the differences"),
        "consistency": partial(_by_row, diagnosis, "consistency", "consistency between levels"),
        "normality": partial(_normality, diagnosis._record),
    }
