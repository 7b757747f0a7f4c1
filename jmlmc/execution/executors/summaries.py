"""Summaries of values that are already on the host."""

from collections.abc import Callable
from typing import Any

import numpy as np

from jmlmc._indices import Stencil, mixed
from jmlmc._moments import Moments, Replicates, Summary
from jmlmc.execution import batching
from jmlmc.execution.batching import Load
from jmlmc.execution.building import padded, reducing
from jmlmc.execution.jobs import Scales, Summing
from jmlmc.execution.sums import Reduction

Summariser = Callable[[range, np.ndarray], Summary]
"""(samples, their values with shape (corners, samples, components)) -> their summary."""

_MOST_LANES = 128  # blocks of an external sampler are short


def of_outputs(replicates: int) -> Summariser:
    """For the plain mean, which needs no program."""

    def moments(samples: range, values: np.ndarray) -> Moments:
        if replicates == 1:
            return Moments.of(values)
        owners = (samples.start % replicates + np.arange(len(samples))) % replicates
        sums = np.zeros((replicates, values.shape[1]))
        np.add.at(sums, owners, values)
        return Moments.of(values)._replace(
            replicates=Replicates(np.bincount(owners, minlength=replicates), sums)
        )

    def summarise(samples: range, corners: np.ndarray) -> Summary:
        fine = moments(samples, corners[0])
        return Summary(moments(samples, mixed(list(corners))) if len(corners) > 1 else fine, fine)

    return summarise


def of_features(stencil: Stencil, reduction: Reduction) -> Summariser:
    """For a statistic, by the program that reduces the stored corners of a JAX sampler."""
    capacity, sums = batching.capacity(reduction.outputs), Load(bytes=8 * reduction.accumulators)
    program = reducing(reduction, min(batching.cpu_lanes(sums), _MOST_LANES, capacity))

    def summarise(samples: range, corners: np.ndarray) -> Summary:
        def run(shares: list[range], scales: Scales) -> Any:
            (share,) = shares
            part = corners[:, share.start - samples.start :][:, : len(share)]
            stored = [padded(values, capacity) for values in part]
            return program.result()(stored, np.int32(len(share)), reduction.tuning(scales))

        job = Summing(run, capacity, 1, [program], stencil, reduction)
        return job(samples, job.scales)[0]

    return summarise
