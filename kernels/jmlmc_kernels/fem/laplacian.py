"""Symmetric matrices as graph Laplacians: a weight on each link, and then each row's sum.

A product is then a sum of differences of neighbouring values. That keeps its digits in float32 on
any mesh, where a diagonal entry would have to cancel the rest of its row.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jmlmc_kernels.fem.sparse import Sparse, csr, take


def differences(links: np.ndarray, size: int) -> Any:
    """The matrix D for which the matrix is Dᵀ diag(weights) D."""
    count, nodes = len(links), np.arange(size)
    shape = (count + size, size)
    across = csr([1.0, -1.0], np.arange(count)[:, None], links, shape)
    return across + csr(1.0, count + nodes, nodes, shape)


def matrix(links: np.ndarray, weights: np.ndarray) -> Any:
    """The Laplacian as a SciPy matrix."""
    across = differences(links, len(weights) - len(links))
    return (across.T @ (across * weights[:, None])).tocsr()


def slots(links: np.ndarray, size: int) -> Any:
    """The matrix whose entries count the links from 1. It tells where each weight goes."""
    return csr(np.arange(1, len(links) + 1)[:, None], links, links[:, ::-1], (size, size))


def fill(numbers: Array, weights: Array) -> Array:
    """The weights that some `slots` stand for, which have a last axis of lanes."""
    return jnp.where(numbers[..., None] > 0, take(weights, jnp.maximum(numbers - 1, 0)), 0)


class Laplacian(NamedTuple):
    """A matrix on the device. It and its vectors have a last axis of lanes."""

    links: Sparse
    row_sums: Any

    @classmethod
    def of(cls, pattern: Sparse, weights: Array) -> "Laplacian":
        """From the `slots` of its links, and its weights."""
        links = pattern._replace(
            values=fill(pattern.values, weights), rest_values=fill(pattern.rest_values, weights)
        )
        return cls(links, weights[-len(pattern.columns) :])

    @classmethod
    def fixed(cls, links: np.ndarray, weights: np.ndarray) -> "Laplacian":
        """In one lane, on the host."""
        across, row_sums = np.split(weights, [len(links)])
        both = Sparse.of(
            csr(across[:, None], links, links[:, ::-1], (len(row_sums), len(row_sums)))
        )
        lane = both._replace(values=both.values[..., None], rest_values=both.rest_values[:, None])
        return cls(lane, row_sums[:, None])

    def times(self, u: Array) -> Array:
        def flow(weights: Array, rows: Any, columns: Array) -> Array:
            return weights * (
                (u[:, None, None] if rows is None else take(u, rows)) - take(u, columns)
            )

        return self.links.total(flow) + self.row_sums * u

    def row_norms(self) -> Array:
        """The sum of the magnitudes in each row."""
        return self.row_sums + 2 * self.links.total(lambda weights, *_: jnp.maximum(weights, 0))
