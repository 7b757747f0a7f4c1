"""A stencil on the host, solved as a banded matrix."""

import math
from collections.abc import Sequence

import numpy as np

from jmlmc_kernels.poisson import banded


def solve(stencil: Sequence[np.ndarray], load: np.ndarray, tolerance: float) -> list[np.ndarray]:
    """As `banded.solve`. All arrays have a last axis of lanes."""
    shape, lanes = load.shape[:-1], max(links.shape[-1] for links in stencil)
    # The band is narrowest if the longest axis varies slowest.
    order = np.argsort(shape, kind="stable")[::-1]
    numbers = np.arange(math.prod(shape)).reshape(np.take(shape, order))
    pairs, weights, row_sums = [], [], np.zeros((*numbers.shape, lanes))
    for storing in stencil[len(shape) :]:
        row_sums += storing.transpose(*order, -1)
    for place, axis in enumerate(order):
        links = np.broadcast_to(stencil[axis], (*stencil[axis].shape[:-1], lanes))
        links, own, sums = (
            np.moveaxis(x, place, 0) for x in (links.transpose(*order, -1), numbers, row_sums)
        )
        pairs.append(np.stack([own[:-1].ravel(), own[1:].ravel()], axis=1))
        weights.append(links[1:-1].reshape(-1, lanes))
        sums[0] += links[0]
        sums[-1] += links[-1]
    values, trusted = banded.solve(
        np.concatenate(pairs),
        np.concatenate(weights),
        row_sums.reshape(numbers.size, -1),
        load.transpose(*order, -1).reshape(numbers.size, -1),
        tolerance,
    )
    return [values.reshape(*numbers.shape, -1).transpose(*np.argsort(order), -1), trusted]
