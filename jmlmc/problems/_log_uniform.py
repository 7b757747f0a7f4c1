"""Diffusion with a log-uniform coefficient: the tests of multi-index stochastic collocation."""

import math
from itertools import product

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.polynomial.legendre import leggauss

from jmlmc import _boxes, _checks
from jmlmc.models.elliptic import Elliptic, elliptic
from jmlmc.models.inputs import Uniform
from jmlmc.problems._problem import Problem

BUMP_WIDTH, BUMP_CENTRE = 0.16, (0.3, 0.2, 0.6)
_CUBE_MEAN = 0.0258709304  # for 10 terms, by the spectral solver in bench/collocation_reference.py
_ORDERS = (7, 5, 4, 4, 3, 3, 2, 2, 2)  # of the Gauss rules in the inputs after the first


def waves(numbers: np.ndarray, x: Array | np.ndarray) -> Array | np.ndarray:
    """Rows of φₙ(x) for n = 0, 1, 2, 3, 4, ...: 1, sin πx, cos πx, sin 2πx, cos 2πx, ..."""
    phases = np.pi * ((numbers[:, None] + 1) // 2) * x + np.pi / 2 * (numbers[:, None] % 2 == 0)
    return np.sin(phases) if isinstance(x, np.ndarray) else jnp.sin(phases)


def bump(x: Array | np.ndarray, axis: int) -> Array | np.ndarray:
    """The quantity's weight along one axis."""
    gauss = math.e ** (-((x - BUMP_CENTRE[axis]) ** 2) / (2 * BUMP_WIDTH**2))
    return gauss / (BUMP_WIDTH * math.sqrt(2 * math.pi))


def _sampler(modes: np.ndarray, amplitudes: np.ndarray) -> Elliptic:
    dim, sides = modes.shape[1], modes.max(axis=0) + 1

    def coefficient(x: Array, y: Array) -> Array:
        # Axis by axis, so that thousands of terms cost little more than a few.
        series = jnp.zeros(sides).at[tuple(modes.T)].set(amplitudes * y, unique_indices=True)
        for axis in range(dim):
            line = jnp.moveaxis(x[axis], axis, 0)[(slice(None), *(0,) * (dim - 1))]
            table = waves(np.arange(sides[axis]), line)
            series = jnp.tensordot(series, table, (0, 0), precision="highest")
        return jnp.exp(series)

    def weight(x: Array) -> Array:
        return jnp.asarray(math.prod(bump(x[axis], axis) for axis in range(dim)))

    return elliptic(coefficient, Uniform(-1, 1, n=len(modes)), lambda u: u.integral(weight), dim)


def exponential_modes(dim: int, terms: int) -> tuple[np.ndarray, np.ndarray]:
    """The wave numbers on each axis, by their sum, and the amplitudes of `log_uniform`."""
    modes = sorted(product(range(terms), repeat=dim), key=lambda m: (sum(m), [-n for n in m]))
    return np.array(modes[:terms]), math.sqrt(3) * np.exp(-np.arange(1.0, terms + 1))


def _line_mean(amplitudes: np.ndarray) -> float:
    """From u′ = (c − x) / a, by Gauss rules. The first input only scales u."""
    x, dx = leggauss(48)
    x, dx = (x + 1) / 2, dx / 2
    beyond = -np.vectorize(math.erf)((np.append(x, 1) - BUMP_CENTRE[0]) / BUMP_WIDTH / 2**0.5) / 2
    inverse = np.ones((1, len(x)))
    weights: np.ndarray = np.ones(1)
    shapes = amplitudes[:, None] * waves(np.arange(len(amplitudes)), x)
    for shape, order in zip(shapes[1:], _ORDERS, strict=False):
        y, dy = leggauss(order)
        inverse = (inverse[:, None] * np.exp(-y[:, None] * shape)).reshape(-1, len(x))
        weights = np.kron(weights, dy / 2)
    slopes = ((inverse @ (x * dx) / (inverse @ dx))[:, None] - x) * inverse
    mean = weights @ slopes @ ((beyond[:-1] - beyond[-1]) * dx)
    return float(mean * math.sinh(amplitudes[0]) / amplitudes[0])


def log_uniform(dim: int = 1, terms: int = 10) -> Problem:
    """After the test of Haji-Ali, Nobile, Tamellini and Tempone with finitely many inputs.

    −∇·(a∇u) = 1 on the unit box, with u = 0 on its boundary, log a = Σₙ √3 e⁻ⁿ ψₙ(x) yₙ for
    n = 1…terms, and y ~ U[−1, 1]. The ψₙ are products of 1, sin πx, cos πx, sin 2πx, ... along the
    axes, the slowest first. The quantity is the integral of u against a normal density with mean
    (0.3, 0.2, 0.6) and standard deviation 0.16.

    `value` is known in one dimension, and in three with 10 terms.
    """
    dim, terms = _boxes.dimension(dim), _checks.integer("terms", terms, 1)
    if terms > len(_ORDERS) + 1:
        raise ValueError(f"terms must be at most 10, not {terms}. For more, use log_uniform_field.")
    modes, amplitudes = exponential_modes(dim, terms)
    value = _line_mean(amplitudes) if dim == 1 else _CUBE_MEAN if (dim, terms) == (3, 10) else None
    return Problem("log-uniform diffusion", _sampler(modes, amplitudes), value)


def log_uniform_field(dim: int = 1, smoothness: float = 2.5, terms: int = 256) -> Problem:
    """The same authors' test with infinitely many inputs, cut off after the largest `terms`.

    It is `log_uniform` with a term for every product of sin πkᵢxᵢ or cos πkᵢxᵢ. Its amplitude is
    √3 2^(m/2) (1 + |k|²)^(−(ν + dim/2)/2), where m of the kᵢ are not 0, which falls as in a Matérn
    field of `smoothness` ν. The mean has no closed form, so `value` is None.
    """
    dim, terms = _boxes.dimension(dim), _checks.integer("terms", terms, 1)
    power = (_checks.positive("smoothness", smoothness) + dim / 2) / 2
    modes = np.indices([math.ceil(2 * terms ** (1 / dim)) + 2] * dim).reshape(dim, -1).T
    squares = (((modes + 1) // 2) ** 2).sum(axis=1)
    amplitudes = np.sqrt(3 * 2.0 ** (modes > 0).sum(axis=1)) * (1.0 + squares) ** -power
    largest = np.argsort(-amplitudes, kind="stable")[:terms]
    return Problem("log-uniform field", _sampler(modes[largest], amplitudes[largest]), None)
