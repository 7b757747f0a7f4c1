"""The store as arrays, one row per index."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from jmlmc._indices import Index, shifted
from jmlmc._moments import Summary
from jmlmc.planning.settings import CostModel
from jmlmc.planning.store import Dropped, SampleStore

HEAVY_KURTOSIS = 9.0  # that of the exponential distribution

# A sample that is this many times the kurtosis misses the rare values behind it once in 50 times.
_TELLING = 4
_RECENT = 6  # jumps with a random sign all agree once in 32 times


def supported(store: SampleStore) -> dict[Index, list[int]]:
    """The sampled indices, coarsest first, less any that an unfinished draw has left without
    support. With each, the position of the index below it on every axis, or -1."""
    rows: dict[Index, int] = {}
    below = {}
    for index in sorted(store.summaries, key=lambda index: (sum(index), index)):
        lower = [shifted(index, axis, -1) for axis in range(len(index))]
        inside = [index[axis] > first for axis, first in enumerate(store.base)]
        if all(other in rows for other, needed in zip(lower, inside, strict=True) if needed):
            below[index] = [rows.get(other, -1) for other in lower]
            rows[index] = len(rows)
    return below


@dataclass(frozen=True)
class Table:
    """A downward-closed set of indices, coarsest first.

    `offsets` are the indices less the base. `below[row, axis]` is the row one step down that
    axis, or -1. `mean`, `variance` and `kurtosis` have shape (rows, components). `dropped` is
    as in `Checks`.
    """

    indices: list[Index]
    summaries: list[Summary]
    offsets: np.ndarray
    below: np.ndarray
    n: np.ndarray
    cost: np.ndarray
    mean: np.ndarray
    variance: np.ndarray
    kurtosis: np.ndarray
    dropped: Dropped | None = None

    @classmethod
    def of(cls, store: SampleStore, costs: CostModel) -> "Table":
        rows = supported(store)
        summaries = [store.summaries[index] for index in rows]
        moments = [summary.difference for summary in summaries]
        return cls(
            list(rows),
            summaries,
            np.array(list(rows)) - store.base,
            np.array(list(rows.values())),
            np.array([m.n for m in moments], np.float64),
            np.array([costs.cost(store.stencil(index)) for index in rows]),
            np.array([m.mean for m in moments]),
            np.array([m.variance for m in moments]),
            np.array([m.kurtosis for m in moments]),
            store.checks.dropped,
        )

    @cached_property
    def likely_kurtosis(self) -> np.ndarray:
        """Each row's own, or that of the difference below it while it has too few samples to tell.

        A sample that has missed the rare large values shows a small variance and a small kurtosis.
        """
        kurtosis, variance = self.kurtosis.copy(), self.variance
        for row, offsets in enumerate(self.offsets.tolist()):
            if axes := [axis for axis, offset in enumerate(offsets) if offset > 1]:
                below = self.below[row, axes]
                lower_variance, lower = variance[below].max(axis=0), kurtosis[below].min(axis=0)
            elif offsets == [1] and self.dropped is not None:
                lower_variance, lower, _ = self.dropped
            else:
                continue
            # Those values are no larger than below, so beside a larger variance they count less.
            lower = (
                lower * (lower_variance / np.maximum(variance[row], lower_variance + 1e-300)) ** 2
            )
            kurtosis[row] = np.maximum(kurtosis[row], lower * (self.n[row] < _TELLING * lower))
        return kurtosis

    def _jumps(self, rows: slice) -> np.ndarray:
        """The number of rare jumps in these differences and the dropped ones, and their net sign.

        A jump is a value beyond the quantity's own spread. A row with rare ones has about
        n / kurtosis of them, and m₃ / √(m₂ m₄) is the mean of their signs.
        """
        found = np.zeros((2, self.mean.shape[1])) if self.dropped is None else self.dropped.jumps
        for difference, fine in self.summaries[rows]:
            kurtosis = np.maximum(difference.kurtosis, 1)
            rare = (kurtosis > HEAVY_KURTOSIS) & (
                kurtosis * difference.variance > 2 * fine.variance
            )
            count = rare * difference.n / kurtosis
            sign = difference.m3 / np.maximum(
                np.sqrt(difference.m2) * np.sqrt(difference.m4), 1e-300
            )
            # Coarse levels are far from the limit, so the finer ones' jumps displace theirs.
            kept = np.clip((_RECENT - count) / np.maximum(found[0], 1e-300), 0, 1)
            found = kept * found + np.array([count, count * sign])
        return found

    @property
    def is_thin(self) -> np.ndarray:
        """Per row and component, whether it has too few samples to show its rare values."""
        return self.n[:, None] < _TELLING * self.likely_kurtosis

    @cached_property
    def is_skewed(self) -> np.ndarray:
        """Per component, whether rare jumps of one sign carry the differences.

        That is so where a coarse path misses an exit or a barrier. Five in six of the latest must
        have that sign: on fine levels, a digital payoff's jumps go both ways.
        """
        count, net = self._jumps(slice(1, None))
        return (count > 1) & (abs(net) > 2 / 3 * count)

    def left_below(self, base: Index) -> Dropped:
        """What stays known of the differences up to `base` once that is the coarsest level.

        One that varies more than the quantity itself, as in a blow-up, says nothing of the next.
        """
        row = self.indices.index(base)
        telling = self.variance[row] <= self.summaries[row].fine.variance
        known = self.variance[row], self.likely_kurtosis[row], self._jumps(slice(1, row + 1))
        return Dropped(*(part * telling for part in known))

    @property
    def axes(self) -> range:
        return range(self.offsets.shape[1])

    def line(self, axis: int) -> np.ndarray:
        """The rows of the differences along one axis from the base, coarsest first."""
        along = self.offsets[:, axis]
        return np.flatnonzero((along > 0) & (along == self.offsets.sum(axis=1)))

    def steps(self, axis: int) -> tuple[np.ndarray, np.ndarray]:
        """The rows (lower, upper) of neighbours along an axis that are both differences in it."""
        upper = np.flatnonzero(self.offsets[:, axis] > 1)
        return self.below[upper, axis], upper
