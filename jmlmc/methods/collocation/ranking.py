"""Index sets that are chosen a priori: the order in which their terms join."""

import heapq
import math
from collections.abc import Callable, Iterator, Sequence

import numpy as np

from jmlmc._indices import Index
from jmlmc.methods.collocation.terms import Steps, Term
from jmlmc.planning.index_sets import TotalDegree

SMOLYAK = TotalDegree()

Rank = Callable[[np.ndarray], np.ndarray]
"""From rows of offsets to numbers that do not fall as an offset grows."""


def in_order(rank: Rank, tops: Sequence[int] | np.ndarray) -> Iterator[tuple[float, Steps]]:
    """The offsets up to `tops` with their ranks, the lowest first and parents before children."""
    heap: list[tuple[float, int, Steps]] = [(0.0, 0, ())]
    directions, unit = len(tops), np.eye(len(tops), dtype=np.int8)
    while heap:
        value, depth, steps = heapq.heappop(heap)
        yield value, steps
        offsets = np.bincount(steps, minlength=directions) if steps else np.zeros(directions, int)
        last = steps[-1] if steps else 0  # so that each offset is reached by one path
        onward = last + np.flatnonzero((offsets < tops)[last:])
        for child, direction in zip(rank(offsets + unit[onward]), onward.tolist(), strict=True):
            heapq.heappush(heap, (float(child), depth + 1, (*steps, direction)))


def as_term(steps: Steps, base: Index) -> Term:
    """The term at an offset whose first directions are the mesh axes."""
    mesh = tuple(level + steps.count(axis) for axis, level in enumerate(base))
    return Term(mesh, tuple(step - len(base) for step in steps if step >= len(base)))


def quasi_optimal(mesh_rates: np.ndarray, decay: np.ndarray) -> Rank:
    """Minus the logarithm of the profit in the model of Haji-Ali, Nobile, Tamellini and Tempone.

    A term adds Π 2^(-alpha a) Π exp(-decay (m(b) - 1)) to the mean, where level b has m(b) nodes,
    and costs Π 2^(gamma a) Π 2^b. `mesh_rates` are alpha + gamma.
    """

    def rank(offsets: np.ndarray) -> np.ndarray:
        meshes, inputs = offsets[:, : len(mesh_rates)], offsets[:, len(mesh_rates) :]
        doublings = meshes @ mesh_rates + inputs.sum(axis=1)
        return np.round(math.log(2) * doublings + np.where(inputs, 2.0**inputs, 0) @ decay, 9)

    return rank
