"""Mixtures of Gaussians that differ from the standard normal law in a few directions."""

from statistics import NormalDist
from typing import Any, NamedTuple

import numpy as np

from jmlmc_kernels.arithmetic import matmul


class Mixture(NamedTuple):
    """A law of the leading standard normals z. The others keep their own.

    In component k, the coordinates a = zᵀ `basis` are `means[k]` + `factors[k]` ξ for standard
    normal ξ, and the rest of z is `spreads[k]` times standard normal. `inverses` are those of the
    factors, and `volumes` the logarithms of their determinants.

    The methods take NumPy or JAX as `xp`, and arrays with any leading axes for the samples.
    """

    basis: Any
    shares: Any
    means: Any
    factors: Any
    inverses: Any
    volumes: Any
    spreads: Any

    @classmethod
    def of(cls, basis: Any, shares: Any, means: Any, covariances: Any, spreads: Any) -> "Mixture":
        factors = np.linalg.cholesky(covariances)
        volumes, shares = np.linalg.slogdet(factors)[1], np.divide(shares, np.sum(shares))
        given = np.array(means), factors, np.linalg.inv(factors), volumes, np.array(spreads, float)
        return cls(basis, shares, *given)

    @classmethod
    def standard(cls) -> "Mixture":
        return cls.of(np.eye(1), [1.0], np.zeros((1, 1)), np.ones((1, 1, 1)), [1.0])

    @property
    def width(self) -> int:
        """The standard normals that a sample needs beside one for each z."""
        return 1 + self.basis.shape[1]

    def split(self, xp: Any, z: Any) -> tuple[Any, Any]:
        """The coordinates of the leading `z` in the basis, and what remains of them."""
        leading = z[..., : len(self.basis)]
        along = _apply(xp, self.basis.T, leading)
        return along, leading - _apply(xp, self.basis, along)

    def joined(self, xp: Any, along: Any, across: Any, z: Any) -> Any:
        """`z`, with leading entries that `split` into these two."""
        leading = across + _apply(xp, self.basis, along)
        return xp.concatenate([leading, z[..., len(self.basis) :]], axis=-1)

    def component(self, xp: Any, normal: Any) -> Any:
        """The one that a standard `normal` number chooses."""
        edges = _normal_quantiles(np.cumsum(self.shares)[:-1])
        return (normal[..., None] > edges).sum(axis=-1)

    def draw(self, xp: Any, normals: Any) -> Any:
        """From `width` + len(z) standard normals. Those that matter most come first."""
        k, z = self.component(xp, normals[..., 0]), normals[..., self.width :]
        means, factors, spreads = (
            xp.asarray(x)[k] for x in (self.means, self.factors, self.spreads)
        )
        along = means + (factors * normals[..., None, 1 : self.width]).sum(axis=-1)
        return self.joined(xp, along, spreads[..., None] * self.split(xp, z)[1], z)

    def log_parts(self, xp: Any, z: Any) -> Any:
        """Of each component's share times its density, over the standard normal density."""
        along, across = self.split(xp, z)
        own = (self.inverses * (along[..., None, :] - self.means)[..., None, :]).sum(axis=-1)
        inside = ((along**2).sum(axis=-1)[..., None] - (own**2).sum(axis=-1)) / 2 - self.volumes
        outside = (across**2).sum(axis=-1)[..., None] * (1 - self.spreads**-2) / 2
        others = self.basis.shape[0] - self.basis.shape[1]
        return inside + outside + (np.log(self.shares) - others * np.log(self.spreads))

    def log_weight(self, xp: Any, z: Any) -> Any:
        """Of the standard normal density over the mixture's."""
        parts = self.log_parts(xp, z)
        largest = parts.max(axis=-1)
        return -largest - xp.log(xp.exp(parts - largest[..., None]).sum(axis=-1))


def _apply(xp: Any, matrix: Any, vectors: Any) -> Any:
    if xp is np:
        return vectors @ matrix.T
    return matmul(vectors, matrix.T.copy())


def _normal_quantiles(probabilities: np.ndarray) -> np.ndarray:
    return np.array([NormalDist().inv_cdf(p) for p in probabilities.tolist()])
