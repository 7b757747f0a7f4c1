"""Particles that leave a domain, or settle in a potential."""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np

from jmlmc import _checks
from jmlmc.models.sde import sde
from jmlmc.models.tracking import ExitTime
from jmlmc.problems._problem import Problem


def exit_time(domain: str = "cube") -> Problem:
    """The mean time that a Brownian motion takes to leave a `domain` from its centre.

    The `"cube"` is [-1, 1]³, with the time capped at 1. The `"disc"` has the radius 1, and its cap
    of 8 changes the mean by under 10⁻¹⁰.
    """
    if _checks.choice("domain", domain, ("cube", "disc")) == "cube":
        dim, cap, value, track = 3, 1.0, 0.4359297, ExitTime(lambda x: 1 - abs(x))
    else:
        dim, cap, value, track = 2, 8.0, 0.5, ExitTime(lambda x: 1 - jnp.linalg.norm(x))
    given = lambda t, x: 0.0, lambda t, x: 1.0, np.zeros(dim), cap, lambda x, time: time
    return Problem(
        f"exit time of the {domain}", sde(*given, steps=int(4 * cap), track=track), value
    )


def double_well(scheme: Any = "tamed") -> Problem:
    """X(8)² for dX = (X - X³) dt + dW from X(0) = 1, which has then reached its stationary mean to
    within 10⁻⁸. Euler's scheme overflows on it."""
    x = np.linspace(-4, 4, 801)
    density = np.exp(x**2 - x**4 / 2)
    sampler = sde(lambda t, x: x - x**3, lambda t, x: 1.0, 1.0, 8.0, jnp.square, scheme, steps=32)
    return Problem("double well", sampler, math.fsum(x**2 * density) / math.fsum(density))
