"""Matérn fields as solutions of (I − κ⁻²Δ)ᵏ u = η Ẇ, with u = 0 on the boundary."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jmlmc_kernels.fem import linear, network
from jmlmc_kernels.fem.multigrid import coarsen
from jmlmc_kernels.fem.space import Space
from jmlmc_kernels.fem.sparse import stored
from jmlmc_kernels.fields.covariance import Covariance
from jmlmc_kernels.poisson.solver import MAX_ITERATIONS

# Up to here, a product with the inverse beats the iteration, and leaves little to compile.
DENSE_NODES = 1200


def power(covariance: Covariance, dim: int) -> float:
    """k, from ν = 2k − dim/2."""
    return (covariance.smoothness + dim / 2) / 2


class Whittle:
    """The map from the white noise's load vector to the field, on one space."""

    def __init__(self, space: Space, covariance: Covariance) -> None:
        mesh, nu = space.mesh, covariance.smoothness
        self._power = round(power(covariance, mesh.dim))
        reach = covariance.lengths(mesh.dim) / math.sqrt(2 * nu)  # 1/κ along each axis
        # In units of this volume the weights do not depend on the unit of length.
        volume = float(reach.prod())
        ratio = (4 * math.pi) ** (mesh.dim / 2) * math.gamma(nu + mesh.dim / 2) / math.gamma(nu)
        self._eta = covariance.std * math.sqrt(ratio / volume)
        mass = space.mass().sum(axis=1) / volume
        weights = mass + space.stiffness(reach).sum(axis=1) / volume
        free = space.used.copy()
        free[space.nodes_of(mesh.boundary.vertices)] = False
        self._dense = space.size <= DENSE_NODES
        if not self._dense:
            self._arrays = stored((coarsen(space.links, weights, free), weights, mass))
            return
        block, inverse = np.ix_(free, free), np.zeros((space.size, space.size))
        inverse[block] = np.linalg.inv(network.matrix(space.links, weights).toarray()[block])
        whole = inverse
        for _ in range(self._power - 1):
            whole = inverse @ (network.matrix(space.links, mass) @ whole)
        self._inverse = stored(whole)

    def __call__(self, noise: Array) -> Array:
        load = self._eta * noise
        if self._dense:
            return jnp.matmul(self._inverse(), load, precision="highest")
        level, weights, mass = self._arrays()

        def solve(load: Array, _: None = None) -> tuple[Array, Array]:
            values = linear.iterate((level, MAX_ITERATIONS), weights, load)[0]
            return linear.product(level.pattern, mass, values), values

        # A loop, so that the solver is compiled once.
        return (
            solve(load)[1]
            if self._power == 1
            else jax.lax.scan(solve, load, length=self._power)[1][-1]
        )
