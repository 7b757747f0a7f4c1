"""Levels on which a scheme blows up, as an explicit one does while its step is too long."""

from typing import NamedTuple

import numpy as np

from jmlmc.planning.table import Table

_LEAP = 1e4  # in the quantity's size between two levels, which no converging model makes
_ALIKE = 4.0


class BlowUp(NamedTuple):
    """`sizes` holds the quantity's root mean square on each of the table's `rows`."""

    rows: list[int]
    sizes: np.ndarray

    @property
    def is_receding(self) -> bool:
        """Whether it has peaked and is still falling, so that finer levels should be sound."""
        peaked = 0 < self.sizes.argmax() < len(self.sizes) - 1
        return bool(peaked and 0 < _ALIKE * self.sizes[-1] < self.sizes[-2])


def blow_up(table: Table, k: int) -> BlowUp | None:
    """A line of levels on which component `k` leaps, to a size that its last two do not keep."""
    for axis in table.axes:
        rows = [0, *table.line(axis)]
        fine = [table.summaries[row].fine for row in rows]
        sizes = np.array([np.hypot(each.mean[k], np.sqrt(each.variance[k])) for each in fine])
        low, high = np.sort([sizes[:-1], sizes[1:]], axis=0)
        if ((low > 0) & (high > _LEAP * low)).any() and _ALIKE * sizes[-2:].min() < sizes.max():
            return BlowUp(rows, sizes)
    return None
