"""Particle systems that approximate a McKean–Vlasov equation.

An index (i, j) has `4 * 2**i` particles and `2 * 2**j` Euler steps, and a level refines both.
The system with fewer particles is the mean of the two halves of the finer one, each run by
itself, which doubles the rate of the variance (Haji-Ali and Tempone).
"""

import math
from collections.abc import Callable
from itertools import product
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jmlmc.models.functions import coupled
from jmlmc.models.noise import normal
from jmlmc.models.protocol import Sampler
from jmlmc.problems._problem import Problem

_NOISE = 0.4
_START_VARIANCE, _FREQUENCY = 0.2, 0.2  # of the oscillators


def _system(
    start: Callable[[Array, int], tuple[Array, Array]],
    drift: Callable[[Array, Array], Array],
    observe: Callable[[Array], Array],
) -> Sampler:
    """`start` gives positions and fixed traits. `drift` acts on arrays (systems, particles)."""

    def sampler(key: Array, level: Any) -> Any:
        index = level if isinstance(level, tuple) else (level, level)
        particles, steps = 4 * 2 ** index[0], 2 * 2 ** index[1]
        start_key, path_key = jax.random.split(key)
        x0, traits = start(start_key, particles)
        increments = normal(path_key, (steps, particles)) * (_NOISE / math.sqrt(steps))

        def corner(halved: int, coarsened: int) -> Array:
            shape, count = (2**halved, -1), steps >> coarsened

            def step(x: Array, noise: Array) -> tuple[Array, None]:
                return x + drift(x, traits.reshape(shape)) / count + noise.reshape(shape), None

            noise = increments.reshape(count, -1, particles).sum(axis=1)
            return observe(lax.scan(step, x0.reshape(shape), noise)[0].ravel()).mean(axis=-1)

        if isinstance(level, tuple):
            offsets = product(*(range(min(i, 1) + 1) for i in index))
            return {offset: corner(*offset) for offset in offsets}
        return corner(0, 0), corner(1, 1) if level else None

    return coupled(sampler)


def mckean_vlasov() -> Problem:
    """E[X] and E[X²] at time 1 of dX = (E[X] / 2 - X) dt + 0.4 dW, from N(1, 0.25). Two axes."""
    sampler = _system(
        start=lambda key, n: (1 + 0.5 * normal(key, n), jnp.zeros(n)),
        drift=lambda x, _: x.mean(axis=1, keepdims=True) / 2 - x,
        observe=lambda x: jnp.stack([x, x * x]),
    )
    variance = 0.25 * math.exp(-2) + _NOISE**2 * (1 - math.exp(-2)) / 2
    return Problem("McKean–Vlasov", sampler, np.array([math.exp(-0.5), math.exp(-1) + variance]))


def _mean_field_cosine(coupling: float) -> float:
    """E[cos X(1)] with infinitely many oscillators, from the Fourier modes of their density."""
    from scipy.integrate import solve_ivp

    nodes, weights = np.polynomial.legendre.leggauss(12)
    k = np.arange(40)[:, None]

    def change(t: float, flat: np.ndarray) -> np.ndarray:
        modes = flat.reshape(len(k), -1)
        order, padded = modes[1] @ weights / 2, np.pad(modes, ((1, 1), (0, 0)))
        pull = coupling * k / 2 * (order * padded[:-2] - order.conjugate() * padded[2:])
        return (pull + (1j * k * _FREQUENCY * nodes - (_NOISE * k) ** 2 / 2) * modes).ravel()

    first = np.exp(-_START_VARIANCE * k**2 / 2) * np.ones(len(nodes), complex)
    last = solve_ivp(change, (0, 1), first.ravel(), method="DOP853", rtol=1e-11, atol=1e-13).y[
        :, -1
    ]
    return float((last.reshape(len(k), -1)[1] @ weights).real / 2)


def kuramoto(coupling: float = 0.4) -> Problem:
    """E[cos X] at time 1 for oscillators in which all pairs interact. Two axes.

    dX = (ω + coupling · mean of sin(Y - X) over the oscillators Y) dt + 0.4 dW, with
    ω ~ U[-0.2, 0.2] and X(0) ~ N(0, 0.2). The sum over pairs is done as it would be for any
    kernel, so the cost is quadratic in the number of particles.
    """

    def start(key: Array, n: int) -> tuple[Array, Array]:
        frequencies = jax.random.uniform(key, (n,), minval=-_FREQUENCY, maxval=_FREQUENCY)
        return math.sqrt(_START_VARIANCE) * normal(key, n), frequencies

    def drift(x: Array, frequencies: Array) -> Array:
        return frequencies + coupling * jnp.sin(x[:, None, :] - x[:, :, None]).mean(axis=2)

    return Problem("Kuramoto", _system(start, drift, jnp.cos), _mean_field_cosine(coupling))
