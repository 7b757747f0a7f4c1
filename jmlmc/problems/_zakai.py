"""A stochastic partial differential equation of Zakai type."""

import math
from statistics import NormalDist
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jmlmc.models.noise import brownian
from jmlmc.problems._problem import Problem

_DRIFT, _SHARED, _START, _HALF_WIDTH = 0.1, 0.3, 1.0, 12.0


def zakai() -> Problem:
    """The mass below zero at time 1 in dv = (v_xx / 2 - 0.1 v_x) dt - √0.3 v_x dW. Two axes.

    v starts as the density of N(1, 1). An index (i, j) has `32 * 2**i` cells and `2 * 2**j`
    semi-implicit Milstein steps, and a level refines both. The central differences have constant
    coefficients on a periodic grid, so each step is applied to the Fourier modes.
    """

    def mass(key: Array, level: Any) -> Array:
        space, time = level if isinstance(level, tuple) else (level, level)
        cells = 32 * 2**space
        x, dx = np.linspace(-_HALF_WIDTH, _HALF_WIDTH, cells, endpoint=False, retstep=True)
        angles = 2 * np.pi * np.fft.rfftfreq(cells)
        first, second = 1j * np.sin(angles) / dx, -((2 * np.sin(angles / 2) / dx) ** 2)
        increments = math.sqrt(_SHARED) * brownian(key, time, steps=2)
        dt = 1 / len(increments)
        implicit = 1 / (1 + dt * (_DRIFT * first - second / 2))

        def step(modes: Array, dw: Array) -> tuple[Array, None]:
            explicit = 1 - dw * first + (dw**2 - _SHARED * dt) / 2 * first**2
            return modes * explicit * implicit, None

        start = np.fft.rfft(np.exp(-((x - _START) ** 2) / 2) / math.sqrt(2 * math.pi))
        density = jnp.fft.irfft(lax.scan(step, jnp.asarray(start), increments)[0], cells)
        return jnp.trapezoid(density[: cells // 2 + 1], dx=float(dx))

    return Problem("Zakai equation", mass, NormalDist(_START + _DRIFT, math.sqrt(2)).cdf(0))
