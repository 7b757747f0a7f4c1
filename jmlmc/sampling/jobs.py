"""Draw a range of samples of one stencil with a compiled program, and summarise them."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from jmlmc.statistics.moments import Groups, Moments, Summary


class Failure(Exception):
    """Sample number `sample` is not finite."""

    def __init__(self, sample: int) -> None:
        self.sample = sample


def _moments(start: int, count: int, rows: np.ndarray, scale: np.ndarray) -> Moments:
    moments = Moments.from_sums(count, rows[0], scale, rows[1:5])
    if not (groups := len(rows[6:])):
        return moments
    position = (np.arange(groups) - start % groups) % groups  # of each group's first sample
    n = (count - position + groups - 1) // groups
    return moments._replace(groups=Groups(n, n[:, None] * rows[0] + scale * rows[6:][position]))


@dataclass
class Job:
    """`run(start, count, scales)` gives, per series, the rows of `programs._Sums.total`."""

    run: Callable[[int, int, np.ndarray], np.ndarray]
    per_call: int
    scales: np.ndarray

    def draw(self, start: int, count: int, scales: np.ndarray) -> tuple[Summary, np.ndarray]:
        """The summary of `count` samples from number `start` on, and the scales that served."""
        rows = self.run(start, count, scales)
        if not np.isfinite(rows[:, 5]).all():
            raise Failure(self._first_failure(start, count, scales))
        # Outside this range a fourth power would overflow or vanish. That takes another run,
        # once for a quantity in unusual units, and later calls start from its scale.
        reach = 2.0 ** (np.finfo(scales.dtype).maxexp // 5)
        for _ in range(2):
            total = rows[:, 5]
            size = rows[:, 2] / np.where(total > 0, total, 1)
            safe = (size > 1 / reach) & (size < reach) & np.isfinite(rows[:, 4])
            if not (unsafe := (total > 0) & ~safe).any():
                break
            size = np.where((size > 0) & np.isfinite(size), size, total)
            scales = np.where(unsafe, scales * size, scales).astype(scales.dtype)
            rows = self.run(start, count, scales)
        series = [
            _moments(start, count, row, scale.astype(np.float64))
            for row, scale in zip(rows, scales, strict=True)
        ]
        return Summary(series[0], series[-1]), scales

    def _first_failure(self, start: int, count: int, scales: np.ndarray) -> int:
        # Bisection after the fact, so that sound samples pay nothing for it.
        while count > 1:
            half = count // 2
            if np.isfinite(self.run(start, half, scales)[:, 5]).all():
                start, count = start + half, count - half
            else:
                count = half
        return start
