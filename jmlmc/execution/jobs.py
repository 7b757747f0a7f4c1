"""A call of compiled programs, as a worker makes it, and the summary of its sums."""

import math
from collections.abc import Callable, Sequence
from concurrent.futures import Future
from dataclasses import KW_ONLY, dataclass
from functools import reduce
from operator import is_not
from typing import Any

import numpy as np

from jmlmc._indices import Stencil
from jmlmc._moments import LARGEST, Cross, Moments, Replicates, Summary
from jmlmc.execution import batching
from jmlmc.execution.sums import Reduction, partners

Scales = list[np.ndarray]


class Failure(Exception):
    """Sample number `sample` of `stencil` is not finite."""

    def __init__(self, sample: int, stencil: Stencil) -> None:
        self.sample, self.stencil = sample, stencil


def _moments(start: int, count: int, rows: np.ndarray, scale: np.ndarray, crossed: bool) -> Moments:
    """The moments of one block, shaped (series, components)."""
    rows, scale = rows.swapaxes(0, 1), scale.astype(np.float64)
    moments = Moments.from_sums(count, rows[0], scale, rows[1:5])
    products, by_replicate = np.split(rows[6:], [len(scale) // 2 * crossed])
    if crossed:
        own, others = np.arange(len(scale)), partners(len(scale)).T
        sums = np.empty((len(scale), *scale.shape))
        sums[own, own], sums[own, others], sums[others, own] = rows[2], products, products
        centred = (sums - rows[1] * rows[1, :, None] / count) * scale * scale[:, None]
        moments = moments._replace(cross=Cross(np.array([scale.shape]), centred.ravel()))
    if not (replicates := len(by_replicate)):
        return moments
    position = (
        np.arange(replicates) - start % replicates
    ) % replicates  # of each replicate's first sample
    n = (count - position + replicates - 1) // replicates
    return moments._replace(
        replicates=Replicates(n, n[:, None, None] * rows[0] + scale * by_replicate[position])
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


def _is_sound(sums: dict[range, list[np.ndarray]], scales: Scales) -> bool:
    return all(
        (abs(rows[:, 0]) < LARGEST).all()
        and (rows[:, 5] < LARGEST / np.maximum(scale, 1.0, dtype=float)).all()
        for blocks in sums.values()
        for rows, scale in zip(blocks, scales, strict=True)
    )


@dataclass
class Job:
    """A call takes at most `per_call` samples on all devices together, `lanes` at a time on each.

    `programs` are those that `run` waits for. For each piece of the model that it runs, `batches`
    has the samples that a batch is padded to, and the operations of one.
    """

    run: Callable[..., Any]
    per_call: int
    lanes: int
    programs: list[Future[Any]]
    _: KW_ONLY
    batches: Sequence[tuple[int, float]] = ()

    def __call__(self, *given: Any) -> Any:
        return self.run(*given)

    def padded_operations(self, count: int) -> float:
        """Those of the calls for `count` samples, with their padding."""

        def of_call(n: int) -> float:
            return sum(each * lanes * -(-n // lanes) for lanes, each in self.batches)

        whole, rest = divmod(count, self.per_call)
        return whole * of_call(self.per_call) + of_call(rest)


@dataclass
class Summing(Job):
    """`run(shares, scales)` draws a range of samples on each of the `devices`. It gives, per block,
    the rows of `programs._Sums.total`, device after device. `scales` served in the last call."""

    stencil: Stencil
    reduction: Reduction
    devices: int = 1

    def __post_init__(self) -> None:
        self.scales, _ = self.reduction.tuning()

    def _sums(self, samples: range, scales: Scales) -> dict[range, list[np.ndarray]]:
        """The blocks of each device that had samples."""
        width = math.gcd(self.lanes, self.per_call // self.devices)
        shares = batching.shares(samples, self.devices, width)
        blocks = [
            np.asarray(rows, np.float64).reshape(self.devices, -1, *rows.shape[1:])
            for rows in self.run(shares, scales)
        ]
        return {share: [rows[k] for rows in blocks] for k, share in enumerate(shares) if share}

    def __call__(self, samples: range, scales: Scales) -> tuple[Summary, Scales]:
        """The summary of `samples`, and the scales that served."""
        summaries = []
        for first in range(0, len(samples), self.per_call):
            sums, scales = self._sound_sums(samples[first : first + self.per_call], scales)
            for share, blocks in sums.items():
                moments = [
                    _moments(share.start, len(share), rows, scale, self.reduction.crossed)
                    for rows, scale in zip(blocks, scales, strict=True)
                ]
                summaries.append(self.reduction.summary(moments))
        return reduce(Summary.merge, summaries), scales

    def _sound_sums(
        self, samples: range, scales: Scales
    ) -> tuple[dict[range, list[np.ndarray]], Scales]:
        sums = self._sums(samples, scales)
        if not _is_sound(sums, scales):
            raise Failure(self._first_failure(samples, scales), self.stencil)
        # A quantity in unusual units takes another run, once: later calls start from its scale.
        for _ in range(2):
            offers = (list(map(_rescaled, blocks, scales)) for blocks in sums.values())
            if not (better := next((o for o in offers if any(map(is_not, o, scales))), None)):
                break
            sums, scales = self._sums(samples, better), better
        return sums, scales

    def _first_failure(self, samples: range, scales: Scales) -> int:
        # Bisection after the fact, so that sound samples pay nothing for it.
        while half := len(samples) // 2:
            is_later = _is_sound(self._sums(samples[:half], scales), scales)
            samples = samples[half:] if is_later else samples[:half]
        return samples.start
