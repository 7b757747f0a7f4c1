"""Draw a range of samples of one stencil with a compiled program, and summarise them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from jmlmc.sampling.reductions import Reduction
from jmlmc.statistics.moments import Cross, Groups, Moments, Summary

Scales = list[np.ndarray]


class Failure(Exception):
    """Sample number `sample` is not finite."""

    def __init__(self, sample: int) -> None:
        self.sample = sample


def _moments(start: int, count: int, rows: np.ndarray, scale: np.ndarray, crossed: bool) -> Moments:
    """The moments of one block, shaped (series, components)."""
    rows, scale = rows.swapaxes(0, 1), scale.astype(np.float64)
    moments = Moments.from_sums(count, rows[0], scale, rows[1:5])
    products, grouped = np.split(rows[6:], [len(scale) * crossed])
    if crossed:
        centred = (products - rows[1] * rows[1, :, None] / count) * scale * scale[:, None]
        moments = moments._replace(cross=Cross(np.array([scale.shape]), centred.ravel()))
    if not (groups := len(grouped)):
        return moments
    position = (np.arange(groups) - start % groups) % groups  # of each group's first sample
    n = (count - position + groups - 1) // groups
    return moments._replace(
        groups=Groups(n, n[:, None, None] * rows[0] + scale * grouped[position])
    )


def _rescaled(rows: np.ndarray, scales: np.ndarray) -> np.ndarray:
    """`scales` itself, or others if a fourth power was near to overflowing or vanishing."""
    reach, total = 2.0 ** (np.finfo(scales.dtype).maxexp // 5), rows[:, 5]
    size = rows[:, 2] / np.where(total > 0, total, 1)
    safe = (size > 1 / reach) & (size < reach) & np.isfinite(rows[:, 4])
    if not (unsafe := (total > 0) & ~safe).any():
        return scales
    size = np.where((size > 0) & np.isfinite(size), size, total)
    return np.where(unsafe, scales * size, scales).astype(scales.dtype)


def _is_sound(blocks: Sequence[np.ndarray]) -> bool:
    return all(np.isfinite(rows[:, 5]).all() for rows in blocks)


@dataclass
class Job:
    """`run(start, count, scales)` gives, per block, the rows of `programs._Sums.total`."""

    run: Callable[[int, int, Scales], Sequence[np.ndarray]]
    per_call: int
    reduction: Reduction
    scales: Scales

    def _sums(self, start: int, count: int, scales: Scales) -> list[np.ndarray]:
        return [np.asarray(rows, np.float64) for rows in self.run(start, count, scales)]

    def draw(self, start: int, count: int, scales: Scales) -> tuple[Summary, Scales]:
        """The summary of `count` samples from number `start` on, and the scales that served."""
        blocks = self._sums(start, count, scales)
        if not _is_sound(blocks):
            raise Failure(self._first_failure(start, count, scales))
        # A quantity in unusual units takes another run, once: later calls start from its scale.
        for _ in range(2):
            better = list(map(_rescaled, blocks, scales))
            if all(new is old for new, old in zip(better, scales, strict=True)):
                break
            blocks, scales = self._sums(start, count, better), better
        moments = [
            _moments(start, count, rows, scale, self.reduction.crossed)
            for rows, scale in zip(blocks, scales, strict=True)
        ]
        return self.reduction.summary(moments), scales

    def _first_failure(self, start: int, count: int, scales: Scales) -> int:
        # Bisection after the fact, so that sound samples pay nothing for it.
        while count > 1:
            half = count // 2
            if _is_sound(self._sums(start, half, scales)):
                start, count = start + half, count - half
            else:
                count = half
        return start
