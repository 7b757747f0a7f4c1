"""Matérn fields as solutions of (I − κ⁻²Δ)ᵏ u = η Ẇ, with u = 0 on the boundary."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jmlmc_kernels.arithmetic import matmul
from jmlmc_kernels.fem import laplacian, linear, rational
from jmlmc_kernels.fem.direct import Band
from jmlmc_kernels.fem.laplacian import Laplacian
from jmlmc_kernels.fem.multigrid import Level, Stage, coarsen, prepare_fixed
from jmlmc_kernels.fem.space import Space
from jmlmc_kernels.fem.sparse import in_lanes, stored
from jmlmc_kernels.fields.covariance import Covariance
from jmlmc_kernels.poisson.cg import MAX_ITERATIONS

# Up to here, a product with the inverse beats the iteration, and leaves little to compile.
DENSE_NODES = 2000


def power(covariance: Covariance, dim: int) -> float:
    """k, from ν = 2k − dim/2."""
    return (covariance.smoothness + dim / 2) / 2


def _shifted_inverses(space: Space, covariance: Covariance) -> tuple[np.ndarray, np.ndarray]:
    """For the fractional part of k, if it has one."""
    mesh, nu = space.mesh, covariance.smoothness
    if power(covariance, mesh.dim).is_integer():
        return np.zeros(0), np.zeros(0)
    # No eigenvalue is above the largest of a single cell, which an inverse inequality bounds.
    reach = covariance.lengths(mesh.dim) / math.sqrt(2 * nu)
    steepest = ((mesh.frames.gradients * reach) ** 2).sum(axis=(1, 2)).max()
    largest = 1 + (mesh.dim + 1) * (mesh.dim + 2) * space.degree**4 * steepest
    return rational.shifted_inverses(nu, mesh.dim, 10.0 ** math.ceil(math.log10(2 * largest)))


def solves(space: Space, covariance: Covariance) -> int:
    """The linear systems of one sample."""
    whole = int(power(covariance, space.mesh.dim))
    return whole + len(_shifted_inverses(space, covariance)[0])


def whittle(space: Space, covariance: Covariance) -> Callable[[Array], Array]:
    """The map from the white noise's load vector to the field."""
    mesh, nu, links = space.mesh, covariance.smoothness, space.links
    whole, fraction = divmod(power(covariance, mesh.dim), 1)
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

    if space.size <= DENSE_NODES:
        matrix = stored(eta * _dense(links, mass, weights, free, whole + fraction))
        return lambda noise: matmul(matrix(), noise)
    band, masses = Band(links, free), Laplacian.fixed(links, mass) if whole + fraction > 1 else None
    levels = (Laplacian.fixed(links, weights), prepare_fixed(links, weights, free)) if whole else ()
    arrays = stored((levels, weights, masses))
    if not fraction:
        return lambda noise: _solve(int(whole), band, arrays(), eta * noise)
    shifts, factors = _shifted_inverses(space, covariance)
    shifted = stored((coarsen(links, weights, free), weights, mass, shifts, factors))

    def field(noise: Array) -> Array:
        values = _sum_of_solves(band, shifted(), eta * noise)
        return _solve(int(whole), band, arrays(), _times(arrays()[2], values)) if whole else values

    return field


def _dense(
    links: np.ndarray, mass: np.ndarray, weights: np.ndarray, free: np.ndarray, k: float
) -> np.ndarray:
    """The whole map as a matrix. A fractional power is exact here, by the eigenvalues."""
    from scipy.linalg import eigh

    block, inverse = np.ix_(free, free), np.zeros((len(free), len(free)))
    operator, masses = laplacian.matrix(links, weights).toarray(), laplacian.matrix(links, mass)
    if not k.is_integer():
        values, modes = eigh(operator[block], masses.toarray()[block])
        inverse[block] = modes * values**-k @ modes.T
        return inverse
    inverse[block] = np.linalg.inv(operator[block])
    whole = inverse
    for _ in range(int(k) - 1):
        whole = inverse @ (masses @ whole)
    return whole


def _sum_of_solves(
    band: Band, arrays: tuple[Level, Array, Array, Array, Array], load: Array
) -> Array:
    level, weights, mass, shifts, factors = arrays

    def add(total: Array, term: tuple[Array, Array]) -> tuple[Array, None]:
        values = linear.solve(level, band, weights + term[0] * mass, load, MAX_ITERATIONS)
        return total + term[1] * values, None

    return jax.lax.scan(add, jnp.zeros_like(load), (shifts, factors))[0]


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
