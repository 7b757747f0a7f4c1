"""The columns of a user's table of runs, checked and sorted by level."""

import math
from itertools import pairwise
from typing import Any, NamedTuple

import jax
import numpy as np

from jmlmc._layout import Layout
from jmlmc._moments import LARGEST

_MOST_LEVEL = 1000


class RunTable(NamedTuple):
    """For each level, `corners` has the fine and the coarse values, shaped (2, runs, components),
    and `costs` the mean cost of a run, if the table has those."""

    layout: Layout
    corners: dict[int, np.ndarray]
    costs: dict[int, float] | None


def _number(cell: Any) -> float:
    """NaN for an empty cell, and for any other that is no number."""
    try:
        return float(cell)
    except (TypeError, ValueError):
        return math.nan


class _Column:
    """`values` has a row for each run."""

    def __init__(self, name: str, given: Any) -> None:
        try:
            self._cells = cells = np.asarray(given)
        except ValueError:
            cells = np.asarray(None)
        if cells.ndim == 0 or cells.dtype.kind not in "biufOUS":
            raise TypeError(
                f"{name} must be an array or a table's column, with real numbers for each run, not"
                f" {type(given).__name__} {given!r:.60}."
            )
        numbers = cells if cells.dtype.kind in "biuf" else np.frompyfunc(_number, 1, 1)(cells)
        self.name, self.shape = name, cells.shape[1:]
        self.values = numbers.astype(np.float64).reshape(len(cells), math.prod(self.shape))
        self.epsilon = float(np.finfo(cells.dtype if cells.dtype.kind == "f" else float).eps)
        self._labels = None if callable(index := getattr(given, "index", None)) else index

    @property
    def is_empty(self) -> np.ndarray:
        """Whether a row holds nothing at all, as a spreadsheet's blank ones do."""
        empty = np.asarray(np.isnan(self.values).all(axis=1))
        for row in np.flatnonzero(empty) if self._cells.dtype.kind in "OUS" else ():
            empty[row] = not any(
                isinstance(c, str) and c.strip() for c in np.ravel(self._cells[row])
            )
        return empty

    def refuse(self, wrong: np.ndarray, wanted: str) -> None:
        """Raise if any row is `wrong`."""
        if not wrong.any():
            return
        row = int(wrong.argmax())
        label = row if self._labels is None else self._labels[row]
        where = f"row {row} (counted from 0)" if label == row else f"row {row} (labelled {label})"
        more = f", and {wrong.sum() - 1:,} more are like it" * bool(wrong.sum() > 1)
        cell = np.asarray(self._cells[row]).tolist()
        hint = ' For a decimal comma, read the file with decimal=",".' * (
            "," in cell if isinstance(cell, str) else 0
        )
        raise ValueError(f"{self.name} is {cell!r:.60} in {where}{more}. {wanted}{hint}")


def read_table(level: Any, fine: Any, coarse: Any, cost: Any) -> RunTable:
    """Rows that are empty in every column are left out."""
    levels, upper = _Column("level", level), _Column("fine", fine)
    lower = _Column("coarse", np.full_like(upper.values, np.nan) if coarse is None else coarse)
    priced = [] if cost is None else [_Column("cost", cost)]
    for column in (upper, lower, *priced):
        if len(column.values) != len(levels.values):
            raise ValueError(
                f"{column.name} has {len(column.values):,} entries, and level has"
                f" {len(levels.values):,}. Give each one entry for each run."
            )
    for column in (levels, *priced):
        if column.values.shape[1] != 1:
            raise ValueError(
                f"{column.name} must have one number for each run, not {column.shape}."
            )
    if upper.values.shape != lower.values.shape or not upper.values.shape[1]:
        raise ValueError(
            f"fine and coarse must have the same shape for each run, not {upper.shape} and"
            f" {lower.shape}."
        )
    used, numbers = ~(levels.is_empty & upper.is_empty & lower.is_empty), levels.values[:, 0]
    if not used.any():
        raise ValueError("level, fine and coarse are empty. Give at least two runs.")
    is_level = (numbers == np.floor(numbers)) & (numbers >= 0) & (numbers <= _MOST_LEVEL)
    levels.refuse(
        used & ~is_level, f"Give each run its level: a whole number from 0 to {_MOST_LEVEL:,}."
    )

    present, counts = np.unique(numbers[used].astype(int), return_counts=True)
    for below, above in pairwise(present):
        gap = f"No run has level {below + 1}, and the sum needs each one. Add runs there."
        levels.refuse((numbers == above) & (above > below + 1), gap)
    for own, count in zip(present[:2], counts, strict=False):
        levels.refuse(
            (numbers == own) & (count < 2), "A variance needs a second run on that level."
        )
    repeat = "Make that run again: leaving out the runs that fail would bias the mean."
    upper.refuse(used & ~(abs(upper.values) < LARGEST).all(axis=1), repeat)
    lower.refuse(
        (numbers > present[0]) & ~(abs(lower.values) < LARGEST).all(axis=1),
        f"Above level {present[0]}, each run needs its value on the level below. {repeat}",
    )
    for column in priced:
        is_cost = (column.values[:, 0] >= 0) & (column.values[:, 0] < LARGEST)
        column.refuse(used & ~is_cost, "Give each run's cost, or a function of the level.")

    order = np.flatnonzero(used)[np.argsort(numbers[used], kind="stable")]
    rows = dict(zip(present.tolist(), np.split(order, np.cumsum(counts)[:-1]), strict=True))
    costs = None
    for column in priced:
        costs = {own: float(column.values[places].mean()) for own, places in rows.items()}
        for own, mean in costs.items():
            column.refuse((numbers == own) & (mean == 0), "Each level needs a cost above 0.")
    layout = Layout(jax.tree.structure(0), (upper.shape,), (upper.epsilon,))
    corners = {own: np.stack([upper.values[at], lower.values[at]]) for own, at in rows.items()}
    return RunTable(layout, corners, costs)
