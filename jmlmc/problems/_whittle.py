"""Matérn fields from white noise, and groundwater flow through them."""

from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array

from jmlmc import _checks
from jmlmc.models.fields.covariances import Matern
from jmlmc.models.meshes.matern import MaternSPDE
from jmlmc.models.meshes.mesh import Mesh
from jmlmc.models.meshes.sampler import finite_elements
from jmlmc.problems._problem import Problem

_LENGTH = 0.1  # the paper's λ = 0.2, whose Matérn argument is √(8ν) ρ/λ


def _inner(x: Array | np.ndarray) -> Array | np.ndarray:
    return (abs(x[0]) < 0.5) & (abs(x[1]) < 0.5)


def matern_norm(k: int = 1, levels: int = 6, *, nested: bool = False) -> Problem:
    """The test of Croci, Giles, Rognes and Farrell: ∫ u² over (−½, ½)² for a Matérn field u.

    u solves (I − κ⁻²Δ)ᵏ u = η Ẇ on (−1, 1)² with u = 0 on the boundary, for unit variance and a
    length of 0.1. The mean is 1, but for the boundary's effect of 5·10⁻⁷ or less.

    Args:
        k: 1 or 2, for a smoothness of 1 or 3.
        levels: How many meshes. The coarsest has 16 cells across, of which 10 are in the square.
        nested: Whether the meshes are.
    """
    k, line = _checks.choice("k", k, (1, 2)), np.r_[-1, -0.75, np.arange(-6, 7) / 10, 0.75, 1]
    meshes = Mesh.grid(line, line).hierarchy(levels, nested=nested, keep=_inner)
    field = MaternSPDE(Matern(2 * k - 1, _LENGTH), meshes, padding=0)
    # Each of the four walls takes away the covariance with a point's mirror image.
    mirrored = field.covariance(2 * np.linspace(0.5, 1.5, 1001))
    sampler = field.sampler(lambda u: u.integral(_inner, of=jnp.square))
    return Problem(
        "the norm of a Matérn field", sampler, 1 - 4 * float(np.trapezoid(mirrored, dx=1e-3))
    )


def mesh_darcy(meshes: Sequence[Mesh], covariance: Matern) -> Problem:
    """∫ u for −∇·(eᶻ∇u) = 1 with u = 0 on the boundary, where z is a `MaternSPDE` on `meshes`.

    The mean has no closed form, so `value` is None.
    """
    field = MaternSPDE(covariance, meshes)
    sampler = finite_elements(lambda x, z: jnp.exp(z), field, lambda u: u.integral(), meshes)
    return Problem("Darcy flow on a mesh", sampler, None)
