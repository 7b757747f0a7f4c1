"""Pictures of statistics: curves with their bands, quantiles and CVaR, and fields."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from jmlmc.results.result import Panel
from jmlmc.results.text import with_error

AS_TYPED: dict[str, Any] = {"parse_math": False, "usetex": False}
"""For a text with the name of an output, in which a dollar sign is no mathematics."""

_MOST_PICTURES = 6
_MARKS = {"Quantile": "C1", "CVaR": "C3"}
_TITLES = {"CDF": "CDF", "Density": "density", "Parametric": "parametric expectation"}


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
    axes.set_xlabel("θ")
    axes.grid(alpha=0.25)


def _tails(marks: Sequence[Panel], axes: Axes) -> None:
    for mark in marks:
        style = {"fmt": "o", "capsize": 3, "color": _MARKS[mark.kind], "label": mark.kind}
        axes.errorbar(mark.at, mark.value, mark.error, **style)  # type: ignore[arg-type]
        for tau, value, error in zip(mark.at, mark.value, mark.error, strict=True):
            axes.annotate(with_error(value, error), (tau, value), (6, 4), "data", "offset points")
    axes.margins(0.35, 0.15)
    axes.set_title(f"upper tail {marks[0].label}".strip(), **AS_TYPED)
    axes.set_xlabel("τ")
    axes.legend()
    axes.grid(alpha=0.25)


def _field(field: Panel, axes: Axes) -> None:
    values, title = field.value, f"{field.label.strip()}, error ≤ {float(field.error):.2g}"
    if values.ndim == 1:
        axes.plot(np.linspace(0, field.at[0], len(values)), values)
        axes.set_title(title, **AS_TYPED)
        axes.set_xlabel("x[0]")
        return
    while values.ndim > 2:
        values, title = values[..., values.shape[-1] // 2], f"{title}, middle slice"
    lines = (np.linspace(0, side, n) for side, n in zip(field.at, values.shape, strict=False))
    axes.figure.colorbar(axes.pcolormesh(*lines, values.T, shading="gouraud"), ax=axes)
    axes.set_title(title, **AS_TYPED)
    axes.set(xlabel="x[0]", ylabel="x[1]")


def pictures(panels: Sequence[Panel]) -> list[Callable[[Axes], None]]:
    """A function that draws each picture. Marks go on the curves of the same output."""
    found: list[Callable[[Axes], None]] = []
    for label in dict.fromkeys(panel.label for panel in panels):
        own = [panel for panel in panels if panel.label == label]
        marks = [panel for panel in own if panel.kind in _MARKS]
        curves = [panel for panel in own if panel.kind in ("CDF", "Density")]
        found += [partial(_curve, curve, marks) for curve in curves]
        found += [partial(_tails, marks)] * bool(marks and not curves)
        found += [partial(_curve, panel, []) for panel in own if panel.kind == "Parametric"]
        found += [
            partial(_field, panel) for panel in own if panel.kind == "field" and panel.value.ndim
        ]
    return found[:_MOST_PICTURES]
