"""Matérn fields as solutions of (I − κ⁻²Δ)ᵏ u = η Ẇ, with u = 0 on the boundary."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jmlmc_kernels.fem import laplacian, linear
from jmlmc_kernels.fem.direct import Band
from jmlmc_kernels.fem.laplacian import Laplacian
from jmlmc_kernels.fem.multigrid import Stage, prepare_fixed
from jmlmc_kernels.fem.space import Space
from jmlmc_kernels.fem.sparse import in_lanes, stored
from jmlmc_kernels.fields.covariance import Covariance
from jmlmc_kernels.poisson.cg import MAX_ITERATIONS

# Up to here, a product with the inverse beats the iteration, and leaves little to compile.
DENSE_NODES = 2000


def power(covariance: Covariance, dim: int) -> float:
    """k, from ν = 2k − dim/2."""
    return (covariance.smoothness + dim / 2) / 2


def whittle(space: Space, covariance: Covariance) -> Callable[[Array], Array]:
    """The map from the white noise's load vector to the field."""
    mesh, nu, links = space.mesh, covariance.smoothness, space.links
    solves = round(power(covariance, mesh.dim))
    reach = covariance.lengths(mesh.dim) / math.sqrt(2 * nu)  # 1/κ along each axis
    ratio = (4 * math.pi) ** (mesh.dim / 2) * math.gamma(nu + mesh.dim / 2) / math.gamma(nu)
    mass = space.mass().sum(axis=1)
    weights = mass + space.stiffness(reach).sum(axis=1)
    unit = float(weights.max())
    mass, weights, eta = (
        mass / unit,
        weights / unit,
        covariance.std * math.sqrt(ratio * reach.prod()) / unit,
    )
    free = space.used.copy()
    free[space.nodes_of(mesh.boundary.vertices)] = False

    if space.size > DENSE_NODES:
        masses = Laplacian.fixed(links, mass) if solves > 1 else None
        levels = Laplacian.fixed(links, weights), prepare_fixed(links, weights, free)
        arrays, band = stored((levels, weights, masses)), Band(links, free)
        return lambda noise: _solve(solves, band, arrays(), eta * noise)
    block, inverse = np.ix_(free, free), np.zeros((space.size, space.size))
    inverse[block] = np.linalg.inv(laplacian.matrix(links, weights).toarray()[block])
    whole = inverse
    for _ in range(solves - 1):
        whole = inverse @ (laplacian.matrix(links, mass) @ whole)
    matrix = stored(eta * whole)
    return lambda noise: jnp.matmul(matrix(), noise, precision="highest")


def _solve(solves: int, band: Band, arrays: tuple[Any, Array, Laplacian], load: Array) -> Array:
    levels, weights, mass = arrays

    def once(load: Array) -> Array:
        return linear.as_routine(_iterate, levels, band, weights, load, MAX_ITERATIONS)

    def again(load: Array, _: None) -> tuple[Array, Array]:
        return _times(mass, values := once(load)), values

    # A loop, so that the solver is compiled once.
    return once(load) if solves == 1 else jax.lax.scan(again, load, length=solves)[1][-1]


@in_lanes
def _iterate(settings: tuple[tuple[Laplacian, Stage], int], _: Array, load: Array) -> Any:
    (matrix, stage), max_iterations = settings
    return linear.converge(matrix, stage, load, max_iterations)


_times = in_lanes(Laplacian.times)
