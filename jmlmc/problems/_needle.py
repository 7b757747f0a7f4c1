"""Buffon's needle."""

import math

import jax.numpy as jnp
from jax import Array

from jmlmc import _checks
from jmlmc.models.functions import from_inputs
from jmlmc.models.inputs import Uniform
from jmlmc.problems._problem import Problem


def buffon_needle(length: float = 1.0, spacing: float = 2.0) -> Problem:
    """Whether a needle thrown on ruled paper crosses a line. By default the chance is 1/π.

    The inputs are the distance of its centre from the nearest line, and its angle with the lines.
    It has no levels, so it is for `mc` and `qmc`.
    """
    length, spacing = _checks.positive("length", length), _checks.positive("spacing", spacing)

    def crosses(y: Array) -> Array:
        return y[0] <= length / 2 * jnp.sin(y[1])

    steep = math.asin(min(spacing / length, 1))  # beyond this angle a long needle always crosses
    value = 1 + 2 / math.pi * (length / spacing * (1 - math.cos(steep)) - steep)
    inputs = Uniform(0, [spacing / 2, math.pi / 2])
    return Problem("Buffon's needle", from_inputs(crosses, inputs), value)
