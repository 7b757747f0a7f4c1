"""Summaries of values that are already on the host."""

from collections.abc import Callable
from typing import Any

import numpy as np

from jmlmc._indices import Stencil, mixed
from jmlmc._moments import Groups, Moments, Summary
from jmlmc.sampling import batching, programs, workers
from jmlmc.sampling.cache import Cache
from jmlmc.sampling.jobs import Job, Scales
from jmlmc.sampling.reductions import Features, Reduction

Summariser = Callable[[range, np.ndarray], Summary]
"""(samples, their values with shape (corners, samples, components)) -> their summary."""

_LANES, _LANE_NUMBERS = 128, 2**19


def of_outputs(groups: int) -> Summariser:
    """For the plain mean, which needs no program."""

    def moments(samples: range, values: np.ndarray) -> Moments:
        if groups == 1:
            return Moments.of(values)
        owners = (samples.start % groups + np.arange(len(samples))) % groups
        sums = np.zeros((groups, values.shape[1]))
        np.add.at(sums, owners, values)
        return Moments.of(values)._replace(
            groups=Groups(np.bincount(owners, minlength=groups), sums)
        )

    def summarise(samples: range, corners: np.ndarray) -> Summary:
        fine = moments(samples, corners[0])
        return Summary(moments(samples, mixed(list(corners))) if len(corners) > 1 else fine, fine)

    return summarise


def of_features(
    stencil: Stencil, size: int, groups: int, features: Features, cache: Cache
) -> Summariser:
    """For a statistic, by the program that reduces the stored corners of a JAX sampler."""
    reduction, capacity = Reduction(stencil, size, features, cache), batching.capacity(size)
    lanes = int(np.clip(_LANE_NUMBERS // reduction.accumulators, 1, min(_LANES, capacity)))
    room = np.zeros((reduction.corners, capacity, size))
    program = cache.get(
        ("reduce", reduction.name, size),
        lambda: workers.compile_soon(
            programs.reducing(reduction, lanes, groups),
            list(room),
            np.int32(1),
            (reduction.unit_scales(), reduction.knobs),
            hasty=True,
        ),
    )

    def summarise(samples: range, corners: np.ndarray) -> Summary:
        def run(shares: list[range], scales: Scales) -> Any:
            (share,) = shares
            part = corners[:, share.start - samples.start :][:, : len(share)]
            stored = np.pad(part, ((0, 0), (0, capacity - len(share)), (0, 0)), "edge")
            return program.result()(list(stored), np.int32(len(share)), (scales, reduction.knobs))

        job = Job(run, capacity, reduction, reduction.unit_scales())
        return job.draw(samples, job.scales)[0]

    return summarise
