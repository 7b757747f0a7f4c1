"""A covariance operator in the basis of cosines on a box.

Stationarity turns the integral over pairs of points into one over their lag, so the covariance is
evaluated on one grid of lags. Even and odd cosines are uncorrelated, so the matrix falls into one
block for each choice of parity along the axes.
"""

import itertools
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from jmlmc_kernels.fields.covariance import Covariance


def basis(size: int, fraction: Any, xp: Any = np) -> Any:
    """1, √2 cos(πt), √2 cos(2πt), ... along a new last axis, at t = `fraction`."""
    numbers = np.arange(size)
    return np.where(numbers, np.sqrt(2), 1) * xp.cos(fraction[..., None] * (np.pi * numbers))


class Projection:
    """The covariance of a field's coefficients on the first `sizes[i]` cosines of each axis."""

    def __init__(
        self, covariance: Covariance, extent: Sequence[float], sizes: Sequence[int]
    ) -> None:
        from scipy.special import roots_legendre

        self.sizes = tuple(sizes)
        # Gauss points crowd toward lag zero, which is where the covariance has its kink.
        rules = [roots_legendre(size + 48) for size in sizes]
        self._lags = [(points + 1) / 2 for points, _ in rules]
        self._weights = [weights / 2 for _, weights in rules]
        self._values = covariance.on_lines(
            [t * side for t, side in zip(self._lags, extent, strict=True)]
        )

    def variances(self) -> np.ndarray:
        """The diagonal, with shape `sizes`. Its sum tends to the variance of the field."""
        values = self._values
        for axis, size in enumerate(self.sizes):
            values = np.tensordot(values, self._own(axis, np.arange(size)), (0, 1))
        return values

    def blocks(self) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """For each block, its places in the flattened coefficients, and its matrix."""
        dim = len(self.sizes)
        for parities in itertools.product((0, 1), repeat=dim):
            numbers = [np.arange(p, size, 2) for p, size in zip(parities, self.sizes, strict=True)]
            values = self._values
            for axis, line in enumerate(numbers):
                values = self._pairs(values, axis, line)
            places = np.ravel_multi_index(np.ix_(*numbers), self.sizes).ravel()
            rows_first = values.transpose(*range(0, 2 * dim, 2), *range(1, 2 * dim, 2))
            yield places, rows_first.reshape(len(places), -1)

    def _own(self, axis: int, numbers: np.ndarray) -> np.ndarray:
        """The overlap of each cosine with itself shifted both ways, times the Gauss weights."""
        t = self._lags[axis]
        overlap = 2 * (
            (1 - t) * np.cos(np.pi * np.outer(numbers, t)) - t * np.sinc(np.outer(numbers, t))
        )
        return np.where(numbers[:, None], overlap, 2 * (1 - t)) * self._weights[axis]

    def _pairs(self, values: np.ndarray, axis: int, numbers: np.ndarray) -> np.ndarray:
        """Integrates the first axis of `values` against each pair of cosines, as two last axes.

        For a ≠ b of one parity, cos(ax) and cos(bx) shifted both ways by t overlap by
        2 (b sin bt − a sin at) / (a² − b²), so one sine transform serves all pairs.
        """
        waves = np.pi * numbers
        sines = waves[:, None] * np.sin(np.outer(waves, self._lags[axis])) * self._weights[axis]
        transform = np.tensordot(values, sines, (0, 1))
        norms = np.where(numbers, np.sqrt(2), 1)
        gaps = np.subtract.outer(waves**2, waves**2) + np.eye(len(waves))
        pairs = (transform[..., None, :] - transform[..., None]) * (
            2 * np.outer(norms, norms) / gaps
        )
        own = np.arange(len(waves))
        pairs[..., own, own] = np.tensordot(values, self._own(axis, numbers), (0, 1))
        return pairs
