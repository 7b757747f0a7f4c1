"""The grid of each level or multi-index."""

import math
from typing import Any

import numpy as np

from jmlmc import _boxes, _checks
from jmlmc._indices import Level
from jmlmc_kernels.grid import Grid

# One solve on this many cells takes gigabytes, and float32 cannot tell finer cells apart.
_MOST_CELLS, _MOST_PER_AXIS = 2**25, 2**20


class Grids:
    """`cells * refinement**level` cells along each axis, or `cells(level)`."""

    def __init__(self, dim: int, cells: Any, extent: Any, refinement: Any) -> None:
        self.extent = _boxes.per_axis("extent", extent, dim, _checks.positive)
        self.refinement = _boxes.per_axis("refinement", refinement, dim, _checks.positive)
        self.cells = cells if callable(cells) else self._counts("cells", cells)
        # Two equal grids would differ by zero, which looks like convergence.
        if not callable(cells) and min(np.multiply(self.cells, self.refinement) - self.cells) < 1:
            raise ValueError(
                f"refinement={refinement!r} adds less than one cell to cells={cells!r}."
                " Raise either."
            )

    def on(self, level: Level) -> Grid:
        dim = len(self.extent)
        if level is None or np.shape(level) not in ((), (1,), (dim,)):
            raise ValueError(
                f"The level of an elliptic problem with dim={dim} is an int or a tuple of {dim},"
                f" not {level!r}."
            )
        if callable(self.cells):
            return Grid(self._counts(f"cells({level})", self.cells(level)), self.extent)
        steps = [_checks.integer("level", step) for step in np.broadcast_to(level, dim)]
        exact = self.cells * np.power(self.refinement, steps)
        return Grid(tuple(math.floor(n + 0.5) for n in exact), self.extent)

    def last_level(self) -> int | None:
        """The finest level that is practical when every axis is refined."""
        if callable(self.cells):
            return None
        level = 0
        while math.prod(n := self.on(level + 1).cells) <= _MOST_CELLS and max(n) <= _MOST_PER_AXIS:
            level += 1
        return level

    def _counts(self, name: str, cells: Any) -> tuple[int, ...]:
        return _boxes.counts(name, cells, len(self.extent), 2)
