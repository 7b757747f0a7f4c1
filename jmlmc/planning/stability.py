"""Levels on which a scheme blows up, as an explicit one does while its step is too long."""

from typing import NamedTuple

import numpy as np

from jmlmc._indices import Index
from jmlmc._moments import Moments
from jmlmc.planning.ledger import Settings
from jmlmc.planning.table import Table

_BLOWN = 1e4  # a ratio of the quantity's sizes on two levels, which no converging model makes


class BlowUp(NamedTuple):
    """`sizes` holds the quantity's root mean square on each of the table's `rows`. The blow-up is
    over, or at least past its peak, from the row `after` on, if there is one."""

    rows: list[int]
    sizes: np.ndarray
    after: int | None


def _size(moments: Moments) -> np.ndarray:
    return np.hypot(moments.mean, np.sqrt(moments.variance))


def blow_up(table: Table, k: int) -> BlowUp | None:
    """A line on which component `k` is far larger on one level than on a finer or all coarser ones.

    A level with few samples may look small because they have all missed a narrow peak, and one of
    them then carries its size. Such a level counts only if the fall shows within single samples.
    """
    for axis in table.axes:
        rows = [0, *table.line(axis)]
        sizes = np.array([_size(table.summaries[row].fine)[k] for row in rows])
        peak = int(sizes.argmax())
        if peak == len(rows) - 1:
            if peak and sizes[peak] > _BLOWN * sizes[:peak].max() > 0:
                return BlowUp(rows, sizes, None)
            continue
        paired = _size(table.summaries[rows[peak + 1]].difference)[k] > sizes[peak] / 4
        fine = [table.summaries[row].fine for row in rows[peak + 1 :]]
        typical = np.array([paired or 4 * each.kurtosis[k] < each.n for each in fine])
        later = sizes[peak + 1 :]
        if sizes[peak] > _BLOWN * later[typical & (later > 0)].min(initial=np.inf):
            return BlowUp(rows, sizes, rows[peak + 1])
    return None


def first_stable(table: Table, settings: Settings) -> Index:
    """The index after the peak of a blow-up, if the base may move there, and otherwise the base."""
    sizes = np.array([_size(summary.fine) for summary in table.summaries])
    least = np.where(sizes > 0, sizes, np.inf).min(axis=0)
    found = blow_up(table, int(np.argmax(sizes.max(axis=0) / least)))
    if found is None or found.after is None:
        return table.indices[0]
    index = table.indices[found.after]
    # The bias estimate needs two differences above the base.
    room = np.subtract(settings.ceiling, index)[table.offsets[found.after] > 0]
    return index if settings.exact or room.min() >= 2 else table.indices[0]
