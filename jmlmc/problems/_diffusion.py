"""Diffusion and groundwater flow with random coefficients."""

import math

import jax.numpy as jnp
from jax import Array

from jmlmc.models.elliptic import elliptic
from jmlmc.models.fields.covariances import Matern
from jmlmc.models.fields.field import Field
from jmlmc.models.fields.karhunen_loeve import KarhunenLoeve
from jmlmc.models.inputs import Uniform
from jmlmc.problems._problem import Problem
from jmlmc_kernels.poisson import Dirichlet, Neumann, Solution

_LINE_MEAN = 0.13152773874558  # by Gauss–Legendre quadrature of the solution's integral formula
_CUBE_MEAN = 1.76189369  # no closed form: a numerical reference, good to the digits shown
_BUMP_WIDTH, _BUMP_CENTRE = 0.04, (0.5, 0.2, 0.6)


def diffusion_1d() -> Problem:
    """u(½) for −(a u′)′ = 1 on (0, 1), with u = 0 at both ends.

    a = exp(Σₙ yₙ sin(nπx)/n) for n = 1…4, and y ~ U[−1, 1]⁴.
    """

    def coefficient(x: Array, y: Array) -> Array:
        return jnp.exp(sum(y[n - 1] * jnp.sin(n * math.pi * x[0]) / n for n in range(1, 5)))

    sampler = elliptic(coefficient, Uniform(-1, 1, n=4), lambda u: u.at(0.5), dim=1)
    return Problem("diffusion in one dimension", sampler, _LINE_MEAN)


def diffusion_3d() -> Problem:
    """The test of multi-index Monte Carlo by Haji-Ali, Nobile and Tempone.

    −∇·(a∇u) = 1 on the unit cube, with u = 0 on its boundary, a = 1 + exp(2Y₁Φ₁₂₁ + 2Y₂Φ₈₇₇) and
    Y ~ U[−1, 1]². Φᵢⱼₖ(x) = φᵢ(x₁)φⱼ(x₂)φₖ(x₃), where φᵢ(x) is cos(iπx/2) for even i and
    sin((i + 1)πx/2) for odd i. The quantity is 100 times the integral of u against a normal density
    with mean (0.5, 0.2, 0.6) and standard deviation 0.04.
    """

    def wave(x: Array, numbers: tuple[int, ...]) -> Array:
        first, *rest = (
            jnp.sin((i + 1) * math.pi / 2 * line) if i % 2 else jnp.cos(i * math.pi / 2 * line)
            for i, line in zip(numbers, x, strict=True)
        )
        return math.prod(rest, start=first)

    def coefficient(x: Array, y: Array) -> Array:
        return 1 + jnp.exp(2 * y[0] * wave(x, (1, 2, 1)) + 2 * y[1] * wave(x, (8, 7, 7)))

    def bump(x: Array) -> Array:
        squared = sum((x[i] - centre) ** 2 for i, centre in enumerate(_BUMP_CENTRE))
        return jnp.exp(-squared / (2 * _BUMP_WIDTH**2)) / (2 * math.pi * _BUMP_WIDTH**2) ** 1.5

    sampler = elliptic(coefficient, Uniform(-1, 1, n=2), lambda u: 100 * u.integral(bump), dim=3)
    return Problem("diffusion in three dimensions", sampler, _CUBE_MEAN)


def darcy(field: Field | None = None) -> Problem:
    """Flow through a box, from pressure 1 on the low face of axis 0 to 0 on the high one.

    The other faces are closed. The output is a dict of the `"pressure"` at the centre and the
    `"outflow"` through the high face. By symmetry the mean pressure is ½ unless the field is
    conditioned. The mean outflow has no closed form, so `value` is None.

    Args:
        field: The logarithm of the permeability, which also sets the box. By default it is a
            Matérn field on the unit square with smoothness 1.5, length 0.3 and variance 1, in the
            Karhunen–Loève terms that hold 99% of its variance.
    """
    if field is None:
        field = KarhunenLoeve(Matern(smoothness=1.5, length=0.3), dim=2, captured=0.99)
    if not isinstance(field, Field):
        raise TypeError(f"field must be a KarhunenLoeve or a CirculantEmbedding, not {field!r}.")
    centre = [side / 2 for side in field.extent]

    def quantity(u: Solution) -> dict[str, Array]:
        return {"pressure": u.at(centre), "outflow": u.flux(0, "high")}

    closed = dict.fromkeys(range(1, field.dim), Neumann(0.0))
    sampler = elliptic(
        field.lognormal,
        field.inputs,
        quantity,
        field.dim,
        source=0.0,
        extent=field.extent,
        boundary={(0, "low"): Dirichlet(1.0), **closed},
    )
    return Problem("Darcy flow", sampler, None)
