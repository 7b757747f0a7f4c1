"""Samples that have been evaluated, in whatever order they arrived, until they are summarised."""

from bisect import bisect_left, bisect_right
from collections.abc import Iterable

import numpy as np


class ReorderBuffer:
    """Runs of consecutive samples, one row each."""

    def __init__(self, runs: Iterable[tuple[int, np.ndarray]] = ()) -> None:
        self._starts: list[int] = []
        self._stops: list[int] = []
        self._parts: list[list[np.ndarray]] = []
        for start, rows in runs:
            self.put(start, rows)

    def put(self, start: int, rows: np.ndarray) -> None:
        """Add samples that are not here yet, from number `start` on."""
        if not len(rows):
            return
        k = bisect_left(self._starts, start)
        self._starts.insert(k, start)
        self._stops.insert(k, start + len(rows))
        self._parts.insert(k, [rows])
        for later in (k + 1, k):
            if 0 < later < len(self._starts) and self._starts[later] == self._stops[later - 1]:
                del self._starts[later], self._stops[later - 1]
                self._parts[later - 1].extend(self._parts.pop(later))

    def reach(self, start: int) -> int:
        """The first sample from `start` on that is not here."""
        k = bisect_right(self._starts, start) - 1
        return max(start, self._stops[k]) if k >= 0 else start

    def _rows(self, k: int) -> np.ndarray:
        if len(self._parts[k]) > 1:
            self._parts[k] = [np.concatenate(self._parts[k])]
        return self._parts[k][0]

    def get(self, samples: range) -> np.ndarray:
        """The rows of `samples`, which are all here."""
        k = bisect_right(self._starts, samples.start) - 1
        return self._rows(k)[samples.start - self._starts[k] :][: len(samples)]

    def drop(self, samples: range) -> None:
        """Forget `samples`, which are all here."""
        k = bisect_right(self._starts, samples.start) - 1
        start, rows = self._starts[k], self._rows(k)
        del self._starts[k], self._stops[k], self._parts[k]
        self.put(start, rows[: samples.start - start].copy())
        self.put(samples.stop, rows[samples.stop - start :])

    def runs(self) -> list[tuple[int, np.ndarray]]:
        return [(start, self._rows(k)) for k, start in enumerate(self._starts)]

    def missing(self, samples: range, busy: Iterable[range]) -> list[range]:
        """The parts of `samples` that are neither here nor `busy`."""
        taken = [*zip(self._starts, self._stops, strict=True), *((r.start, r.stop) for r in busy)]
        gaps, position = [], samples.start
        for start, stop in [*sorted(taken), (samples.stop, samples.stop)]:
            gaps.append(range(position, min(start, samples.stop)))
            position = max(position, stop)
        return [gap for gap in gaps if gap]
