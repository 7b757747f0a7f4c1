"""The moments of a statistic's columns, and those of any weighted sum of them.

Weights have shape (..., series, components).
"""

from typing import Any, NamedTuple

import numpy as np

from jmlmc._indices import Stencil
from jmlmc._moments import Moments, Replicates


class Block(NamedTuple):
    """One block of columns on one stencil. `epsilon` is the rounding unit of its sums."""

    n: int
    mean: np.ndarray
    covariance: np.ndarray
    kurtosis: np.ndarray
    replicates: Replicates | None
    epsilon: float

    @classmethod
    def all_of(cls, moments: Moments, epsilon: float) -> list["Block"]:
        cross, replicates, n = moments.cross, moments.replicates, moments.n
        assert cross is not None
        means, kurtoses = cross.split(moments.mean), cross.split(moments.kurtosis)
        sums: list[Any] = (
            [None] * len(means) if replicates is None else cross.split(replicates.sums)
        )
        return [
            cls(
                n,
                mean,
                matrix / max(n - 1, 1),
                kurtosis,
                replicates and Replicates(replicates.n, own),
                epsilon,
            )
            for mean, matrix, kurtosis, own in zip(
                means, cross.matrices(), kurtoses, sums, strict=True
            )
        ]

    def series(self, which: slice) -> "Block":
        """The block of some of its series alone."""
        return self._replace(
            mean=self.mean[which],
            covariance=self.covariance[which, which],
            kurtosis=self.kurtosis[which],
            replicates=self.replicates
            and Replicates(self.replicates.n, self.replicates.sums[:, which]),
        )

    def average(self, weights: np.ndarray) -> np.ndarray:
        return (weights * self.mean).sum(axis=-2)

    def _parts(self, weights: np.ndarray) -> np.ndarray:
        return weights**2 * np.maximum(np.einsum("kkc->kc", self.covariance), 0)

    def variance(self, weights: np.ndarray) -> np.ndarray:
        """The variance of one sample, raised by what rounding may have cancelled."""
        exact = (np.einsum("...kc,klc->...lc", weights, self.covariance) * weights).sum(axis=-2)
        return np.maximum(exact, 0) + self.epsilon * self._parts(weights).sum(axis=-2)

    def deviations(self, weights: np.ndarray) -> np.ndarray:
        """Each replicate's sum less its share of the total, shaped (..., replicates,
        components)."""
        assert self.replicates is not None
        centred = self.replicates.sums - self.replicates.n[:, None, None] * self.mean
        return np.einsum("...kc,gkc->...gc", weights, centred)

    def noise(self, weights: np.ndarray) -> np.ndarray:
        """The variance of the average."""
        plain = self.variance(weights) / self.n
        if self.replicates is None or self.n <= (count := len(self.replicates.n)):
            return plain
        between = (self.deviations(weights) ** 2).sum(axis=-2) * count / (count - 1) / self.n**2
        return between + plain / self.n

    def moments(
        self, weights: np.ndarray, mean: np.ndarray, variance: np.ndarray, least: float
    ) -> Moments:
        """The moments of the weighted sum, with the given `mean` and `variance`.

        Its kurtosis is taken from those of its columns, each by its share of the variance, and is
        no less than `least`.
        """
        parts = self._parts(weights)
        kurtosis = (parts * self.kurtosis).sum(axis=0) / np.maximum(parts.sum(axis=0), 1e-300)
        m2, replicates = variance * max(self.n - 1, 1), self.replicates
        if replicates is not None:
            replicates = Replicates(
                replicates.n, self.deviations(weights) + replicates.n[:, None] * mean
            )
        return Moments(
            self.n, mean, m2, 0 * m2, np.maximum(kurtosis, least) * m2 * m2 / self.n, replicates
        )


class Rows(NamedTuple):
    """One statistic's blocks for the `differences` on `stencils`, and for their finest corners."""

    stencils: list[Stencil]
    cost: np.ndarray
    differences: list[Block]
    fine: list[Block]

    def series(self, which: slice) -> "Rows":
        differences, fine = ([b.series(which) for b in side] for side in self[2:])
        return self._replace(differences=differences, fine=fine)

    def total(self, weights: np.ndarray) -> np.ndarray:
        """The multilevel estimate of a weighted sum."""
        return np.sum([block.average(weights) for block in self.differences], axis=0)

    def stderr(self, weights: np.ndarray) -> np.ndarray:
        return np.sqrt(np.sum([block.noise(weights) for block in self.differences], axis=0))

    def variances(self, weights: np.ndarray) -> np.ndarray:
        return np.array([block.variance(weights) for block in self.differences])
