"""A mesh's Laplacian on the host, solved as a banded matrix."""

import hashlib
from functools import cached_property

import numpy as np

from jmlmc_kernels.fem import laplacian
from jmlmc_kernels.fem.sparse import csr
from jmlmc_kernels.poisson import banded


class Band:
    """The nodes that are `free`, in an order that keeps the ends of the `links` close together."""

    def __init__(self, links: np.ndarray, free: np.ndarray) -> None:
        self._links, self._free = links, free
        self._digest = hashlib.sha256(links.tobytes() + free.tobytes()).digest()

    def __hash__(self) -> int:
        return hash(self._digest)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Band) and other._digest == self._digest

    @cached_property
    def _order(self) -> np.ndarray:
        from scipy.sparse.csgraph import reverse_cuthill_mckee

        graph = laplacian.slots(self._links[self._free[self._links].all(axis=1)], len(self._free))
        order = reverse_cuthill_mckee(graph, symmetric_mode=True)
        return order[self._free[order]]

    @cached_property
    def _ends(self) -> np.ndarray:
        """Of each link, as places in the order, the lower first. A node that is held has -1."""
        places = np.full(len(self._free), -1)
        places[self._order] = np.arange(len(self._order))
        return np.sort(places[self._links], axis=1)

    @cached_property
    def width(self) -> int:
        lower, upper = self._ends.T
        return int((upper - lower).max(initial=0, where=lower >= 0))

    def solve(self, weights: np.ndarray, load: np.ndarray, tolerance: float) -> list[np.ndarray]:
        """As `banded.solve`, with zeros on the nodes that are held."""
        (lower, upper), order = self._ends.T, self._order
        across, row_sums = np.split(weights, [len(lower)])
        # A link to a node that is held at zero is part of the other node's row sum.
        (held,) = np.nonzero((lower < 0) & (upper >= 0))
        sums = row_sums[order] + csr(1.0, upper[held], held, (len(order), len(lower))) @ across
        inner = lower >= 0
        found, trusted = banded.solve(
            self._ends[inner], across[inner], sums, load[order], tolerance
        )
        values = np.zeros((len(load), found.shape[1]))
        values[order] = found
        return [values, trusted]
