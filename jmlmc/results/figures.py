"""Lays named panels out in a figure. Only `plot` imports this module, and Matplotlib with it."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, cast

import matplotlib.pyplot as plt
from matplotlib.axes import Axes
from matplotlib.figure import Figure, FigureBase

from jmlmc import _checks
from jmlmc.results.panels import AS_TYPED, pictures
from jmlmc.results.text import with_error

if TYPE_CHECKING:
    from jmlmc.results.diagnosis import Diagnosis
    from jmlmc.results.result import Result

Panels = dict[str, Callable[[Axes], None]]
"""By name, the function that draws each."""

_WIDTH, _HEIGHT, _MOST_COLUMNS = 4.2, 3.2, 3  # of a panel, in inches
_MOST_PICTURES = 6


def _new(rows: int, columns: int, title: float = 0.0) -> Figure:
    figure = plt.figure(figsize=(_WIDTH * columns, _HEIGHT * rows + title), layout="constrained")
    # A notebook would show an open figure, and then show it again as the cell's value.
    if "inline" in plt.get_backend():
        plt.close(figure)
    return figure


def _fill(part: FigureBase, drawings: list[Callable[[Axes], None]], rows: int) -> None:
    for number, draw in enumerate(drawings, start=1):
        draw(part.add_subplot(rows, -(-len(drawings) // rows), number))


def _whole(shown: "Result | Diagnosis", above: Panels, below: Panels) -> Figure:
    """The pictures of any statistics on top, and the run's own panels below them."""
    record, first = shown._record, list(above.values())[:_MOST_PICTURES]
    rows = -(-len(below) // _MOST_COLUMNS)
    columns = -(-len(below) // rows)
    extra = -(-len(first) // columns)
    figure = _new(rows + extra, columns, title=0.3)
    name = f"{record.names()[record.component]} = " * (record.layout.size > 1)
    name = f"{record.norm} norm {name or '= '}" if record.norm else name
    figure.suptitle(name + with_error(record.value, record.pick(shown.error)), **AS_TYPED)
    if not first:
        _fill(figure, list(below.values()), rows)
        return figure
    halves = figure.add_gridspec(2, height_ratios=[extra, rows])
    _fill(figure.add_subfigure(halves[0]), first, extra)
    _fill(figure.add_subfigure(halves[1]), list(below.values()), rows)
    return figure


def draw(shown: "Result | Diagnosis", panels: Panels, name: Any, axes: Any) -> Figure:
    """The panel of this `name`, on any given `axes`, or else all of them."""
    above = pictures(shown._record.panels)
    every = above | panels
    if axes is not None and not isinstance(axes, Axes):
        raise TypeError(f"ax must be one Matplotlib Axes, not {type(axes).__name__}.")
    if name is None and axes is not None:
        raise ValueError(f"ax holds one panel, so name it: {', '.join(map(repr, every))}.")
    if name is None:
        return _whole(shown, above, panels)
    chosen = every[_checks.choice("panel", name, every)]
    chosen(axes := axes or _new(1, 1).add_subplot())
    return cast(Figure, axes.figure.figure)
