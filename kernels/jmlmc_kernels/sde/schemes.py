"""One step of dX = a(t, X) dt + b(t, X) dW."""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array


class Equation(NamedTuple):
    """`noise(t, x, dw)` is b(t, x) applied to independent increments of shape `noise_shape`.

    `elementwise` is b itself when it is shaped like x and component i depends on x[i] alone.
    """

    drift: Callable[[Array, Array], Array]
    noise: Callable[[Array, Array, Array], Array]
    noise_shape: tuple[int, ...]
    elementwise: Callable[[Array, Array], Array] | None = None


Scheme = Callable[[Equation, Array, Array, Array, Array], Array]


def euler(equation: Equation, t: Array, dt: Array, x: Array, dw: Array) -> Array:
    """Euler–Maruyama."""
    return x + (equation.drift(t, x) * dt + equation.noise(t, x, dw))


def milstein(equation: Equation, t: Array, dt: Array, x: Array, dw: Array) -> Array:
    """Milstein without Lévy areas, which is the whole scheme when the noise commutes."""

    def along_itself(direction: Array) -> Array:
        tangent = equation.noise(t, x, direction)
        return jax.jvp(lambda y: equation.noise(t, y, direction), (x,), (tangent,))[1]

    if (diffusion := equation.elementwise) is not None:
        expected = jax.jvp(lambda y: diffusion(t, y), (x,), (diffusion(t, x),))[1]
    else:
        count = math.prod(equation.noise_shape)
        basis = np.eye(count, dtype=x.dtype).reshape(count, *equation.noise_shape)
        if count <= 4:  # unrolled, the sum fuses into the step
            expected = sum(along_itself(jnp.asarray(direction)) for direction in basis)
        else:
            expected = jax.vmap(along_itself)(jnp.asarray(basis)).sum(axis=0)
    correction = (along_itself(dw) - dt * expected) / 2
    # A truncated square root has no derivative at zero. There the step is Euler's.
    return euler(equation, t, dt, x, dw) + jnp.where(jnp.isfinite(correction), correction, 0)
