"""Pictures of statistics: curves with their bands, quantiles and CVaR, fields and indices."""

from collections import Counter, defaultdict
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from jmlmc.results.result import Panel
from jmlmc.results.text import with_error

AS_TYPED: dict[str, Any] = {"parse_math": False, "usetex": False}
"""For a text with the name of an output, in which a dollar sign is no mathematics."""

_MARKS = {"Quantile": "C1", "CVaR": "C3"}
_TITLES = {"CDF": "CDF", "Density": "density", "Parametric": "parametric expectation"}
_ORDERS = {"first": "first order", "total": "total"}
_LABELS = {"CDF": "P(Q ≤ θ)", "Density": "density at θ", "Parametric": "value at θ"}


def _curve(curve: Panel, marks: Sequence[Panel], axes: Axes) -> None:
    order = np.argsort(curve.at)
    at, value, error = curve.at[order], curve.value[order], curve.error[order]
    if len(at) > 12:
        axes.fill_between(at, value - error, value + error, alpha=0.3, linewidth=0)
        axes.plot(at, value)
    else:
        axes.errorbar(at, value, error, fmt="o-", markersize=3, capsize=2)
    for mark in marks:
        for tau, place, half in zip(mark.at, mark.value, mark.error, strict=True):
            label = f"{mark.kind}({tau:g}) = {with_error(place, half)}"
            axes.axvline(place, color=_MARKS[mark.kind], linestyle="--", linewidth=1, label=label)
            if np.isfinite(half):
                axes.axvspan(place - half, place + half, color=_MARKS[mark.kind], alpha=0.2, lw=0)
    if marks:
        axes.legend(fontsize="small")
    axes.set_title(f"{_TITLES[curve.kind]} {curve.label}".strip(), **AS_TYPED)
    axes.set(xlabel="θ", ylabel=_LABELS[curve.kind])
    axes.grid(alpha=0.25)


def _tails(marks: Sequence[Panel], axes: Axes) -> None:
    for mark in marks:
        style = {"fmt": "o", "capsize": 3, "color": _MARKS[mark.kind], "label": mark.kind}
        axes.errorbar(mark.at, mark.value, mark.error, **style)  # type: ignore[arg-type]
        for tau, value, error in zip(mark.at, mark.value, mark.error, strict=True):
            axes.annotate(with_error(value, error), (tau, value), (6, 4), "data", "offset points")
    axes.margins(0.35, 0.15)
    axes.set_title(f"upper tail {marks[0].label}".strip(), **AS_TYPED)
    axes.set(xlabel="probability τ", ylabel="value of the quantity")
    axes.legend(fontsize="small")
    axes.grid(alpha=0.25)


def _field(field: Panel, axes: Axes) -> None:
    values, title = field.value, f"{field.label.strip()}, error ≤ {float(field.error):.2g}"
    if values.ndim == 1:
        axes.plot(np.linspace(0, field.at[0], len(values)), values)
        axes.set_title(title, **AS_TYPED)
        axes.set(xlabel="x[0]", ylabel="value")
        return
    while values.ndim > 2:
        values, title = values[..., values.shape[-1] // 2], f"{title}, middle slice"
    lines = (np.linspace(0, side, n) for side, n in zip(field.at, values.shape, strict=False))
    axes.figure.colorbar(
        axes.pcolormesh(*lines, values.T, shading="gouraud"), ax=axes, label="value"
    )
    axes.set_title(title, **AS_TYPED)
    axes.set(xlabel="x[0]", ylabel="x[1]")


def _indices(parts: Sequence[Panel], axes: Axes) -> None:
    """`parts` are the first-order and the total Sobol' indices of one output."""
    for offset, part in zip((-0.2, 0.2), parts, strict=True):
        error = np.where(np.isfinite(part.error), part.error, 1)
        reach = np.minimum(error, [part.value, 1 - part.value])
        axes.bar(part.at + offset, part.value, 0.4, yerr=reach, capsize=2, label=_ORDERS[part.kind])
    axes.set_title(f"Sobol' indices {parts[0].label}".strip(), **AS_TYPED)
    axes.set(xlabel="input or group", ylabel="share of the variance")
    axes.set_ylim(0, min(1.25 * axes.get_ylim()[1], 1.05))
    axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    if names := parts[0].names:
        axes.set_xticks(parts[0].at, names, **AS_TYPED)
    axes.legend(fontsize="small")


def pictures(panels: Sequence[Panel]) -> dict[str, Callable[[Axes], None]]:
    """A function that draws each picture, by its name. Marks go on the curves of the same output.
    A second picture of one kind is called "cdf 2", and so on."""
    by_label: dict[str, list[Panel]] = defaultdict(list)
    for panel in panels:
        by_label[panel.label].append(panel)
    found: list[tuple[str, Callable[[Axes], None]]] = []
    for own in by_label.values():
        marks = [panel for panel in own if panel.kind in _MARKS]
        curves = [panel for panel in own if panel.kind in ("CDF", "Density")]
        orders = [panel for panel in own if panel.kind in _ORDERS]
        found += [(curve.kind.lower(), partial(_curve, curve, marks)) for curve in curves]
        found += [("tail", partial(_tails, marks))] * bool(marks and not curves)
        found += [("parametric", partial(_curve, p, [])) for p in own if p.kind == "Parametric"]
        found += [("field", partial(_field, p)) for p in own if p.kind == "field" and p.value.ndim]
        found += [("indices", partial(_indices, orders))] * bool(orders)
    seen, named = Counter[str](), {}
    for kind, drawing in found:
        seen[kind] += 1
        named[kind if seen[kind] == 1 else f"{kind} {seen[kind]}"] = drawing
    return named
