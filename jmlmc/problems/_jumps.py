"""Calls on shares that jump, or whose variance is a square-root process."""

import math
from typing import Any

import jax.numpy as jnp
from jax import Array
from jax.scipy.special import erfc

from jmlmc import _checks
from jmlmc.models.dynamics.jumps import Jumps
from jmlmc.models.inputs import Normal, Uniform
from jmlmc.models.sde import sde
from jmlmc.problems._problem import Problem

# κ, θ, ξ, ρ, the years to run, and the price by Fourier inversion.
_ANDERSEN = {
    1: (0.5, 0.04, 1.0, -0.9, 10.0, 13.084670),
    2: (0.3, 0.04, 0.9, -0.5, 15.0, 16.649223),
    3: (1.0, 0.09, 1.0, -0.3, 5.0, 21.795288),
}


def _call(strike: float, rate: float, drift: float, volatility: float, **keywords: Any) -> Any:
    """On a share at 100, with half a year to run."""
    return sde(
        lambda t, s: drift * s,
        lambda t, s: volatility * s,
        100.0,
        0.5,
        lambda s: math.exp(-rate / 2) * jnp.maximum(s - strike, 0),
        **keywords,
    )


def merton(scheme: Any = "milstein") -> Problem:
    """A call at the money under Merton's jump diffusion, with r = 0.08 and half a year to run.

    The variance rate is 0.0625. A quarter of it comes from one lognormal jump a year, of mean 1.
    """
    spread = 0.125
    jumps = Jumps(1.0, Normal(-(spread**2) / 2, spread), lambda t, s, y: s * jnp.exp(y[0]))
    sampler = _call(100.0, 0.08, 0.08, math.sqrt(0.0625 - spread**2), scheme=scheme, jumps=jumps)
    return Problem("Merton call", sampler, 8.954195)


def kou(scheme: Any = "milstein") -> Problem:
    """A call at 98 under Kou's model, with r = 0.05, σ = 0.16 and half a year to run.

    The logarithm jumps once a year: up at the rate 10 with probability 0.4, or down at the rate 5.
    """
    up = Jumps(0.4, Uniform(n=1), lambda t, s, y: s * y[0] ** (-1 / 10))
    down = Jumps(0.6, Uniform(n=1), lambda t, s, y: s * y[0] ** (1 / 5))
    drift = 0.05 - (0.4 / 9 - 0.6 / 6)  # less the jumps' mean effect
    return Problem(
        "Kou call", _call(98.0, 0.05, drift, 0.16, scheme=scheme, jumps=[up, down]), 9.147317
    )


def _next_variance(mean: Array, spread: Array, z: Array) -> Array:
    """Andersen's quadratic-exponential law with this `mean` and variance, at the normal `z`."""
    ratio = spread / mean**2
    inverse = 2 / jnp.minimum(ratio, 1.5)
    shift = inverse - 1 + jnp.sqrt(inverse * (inverse - 1))
    quadratic = mean / (1 + shift) * (jnp.sqrt(shift) + z) ** 2
    positive = 2 / (ratio + 1)
    exponential = mean / positive * jnp.log(jnp.maximum(2 * positive / erfc(z / math.sqrt(2)), 1))
    return jnp.where(ratio <= 1.5, quadratic, exponential)


def heston(case: int = 1) -> Problem:
    """A call at the money in Andersen's `case` 1, 2 or 3, all far from Feller's condition.

    The state is log S and the variance, and the step is Andersen's quadratic-exponential one. The
    quantity is the mean of the call and the put. Their prices are equal, since r = 0, and it varies
    less than they do.
    """
    kappa, theta, xi, rho, years, value = _ANDERSEN[_checks.choice("case", case, _ANDERSEN)]

    def step(t: Array, dt: Array, x: Array, dw: Array) -> Array:
        v, faded = x[1], -jnp.expm1(-kappa * dt)
        spread = xi**2 / kappa * faded * (v * (1 - faded) + theta * faded / 2)
        after = _next_variance(v + (theta - v) * faded, spread, dw[1] / jnp.sqrt(dt))
        # The variance's own equation gives the part of the share's noise that it shares.
        level = (v + after) / 2
        shared = (after - v - kappa * (theta - level) * dt) / xi
        own = jnp.sqrt((1 - rho**2) * level) * dw[0]
        return jnp.stack([x[0] - level * dt / 2 + rho * shared + own, after])

    sampler = sde(
        lambda t, x: jnp.stack([-x[1] / 2, kappa * (theta - x[1])]),
        lambda t, x: jnp.sqrt(x[1]) * jnp.array([[math.sqrt(1 - rho**2), rho], [0, xi]]),
        [math.log(100), theta],
        years,
        lambda x: abs(jnp.exp(x[0]) - 100) / 2,
        scheme=step,
        steps=int(years),
    )
    return Problem(f"Heston call, case {case}", sampler, value)
