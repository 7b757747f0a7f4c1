"""One step of dX = a(t, X) dt + b(t, X) dW."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jmlmc_kernels.arithmetic import ratio

Field = Callable[[Array, Array], Array]


class Equation(NamedTuple):
    """An Itô equation. `noise(t, x, dw)` is b(t, x) applied to independent increments of shape
    `noise_shape`.

    `elementwise` is b itself when it is shaped like x and component i depends on x[i] alone.
    `stratonovich` is the drift of the Stratonovich form, if that is how the equation was given.
    """

    drift: Field
    noise: Callable[[Array, Array, Array], Array]
    noise_shape: tuple[int, ...]
    elementwise: Field | None = None
    stratonovich: Field | None = None

    def between(self, first: Array, last: Array) -> "Equation":
        """With every time moved to within these two."""

        def inside(f: Any) -> Any:
            return f and (lambda t, *rest: f(jnp.clip(t, first, last), *rest))

        drift, noise, shape, *others = self
        return Equation(inside(drift), inside(noise), shape, *map(inside, others))


class Increment(NamedTuple):
    """The independent motions over the step from `t` to `t + dt`. `area`, if it is drawn, is their
    time integral above the chord."""

    t: Array
    dt: Array
    dw: Array
    area: Array | None


class Scheme(NamedTuple):
    """`step(equation, x, increment)` is the next state. If it `idles`, a step of no length leaves
    the state as it is."""

    step: Callable[[Equation, Array, Increment], Array]
    uses_area: bool = False
    idles: bool = False


def euler(equation: Equation, x: Array, increment: Increment) -> Array:
    """Euler–Maruyama."""
    t, dt, dw, _ = increment
    return x + (equation.drift(t, x) * dt + equation.noise(t, x, dw))


def _along_itself(equation: Equation, t: Array, x: Array, direction: Array) -> Array:
    tangent = equation.noise(t, x, direction)
    return jax.jvp(lambda y: equation.noise(t, y, direction), (x,), (tangent,))[1]


def _along_each(equation: Equation, t: Array, x: Array) -> Array:
    """The sum over the motions of the derivative of b's column along itself."""
    if (diffusion := equation.elementwise) is not None:
        return jax.jvp(lambda y: diffusion(t, y), (x,), (diffusion(t, x),))[1]
    count, along = math.prod(equation.noise_shape), partial(_along_itself, equation, t, x)
    basis = np.eye(count, dtype=x.dtype).reshape(count, *equation.noise_shape)
    if count <= 4:  # unrolled, the sum fuses into the step
        return sum((along(jnp.asarray(direction)) for direction in basis), jnp.zeros_like(x))
    return jax.vmap(along)(jnp.asarray(basis)).sum(axis=0)


def _if_finite(correction: Array) -> Array:
    """A truncated square root has no derivative at zero, and gets no correction there."""
    return jnp.where(jnp.isfinite(correction), correction, 0)


def induced_drift(equation: Equation, t: Array, x: Array) -> Array:
    """The Itô drift less the Stratonovich one."""
    return _if_finite(_along_each(equation, t, x) / 2)


def milstein(equation: Equation, x: Array, increment: Increment) -> Array:
    """Milstein without Lévy areas, which is the whole scheme when the noise commutes."""
    t, dt, dw, _ = increment
    expected = _along_each(equation, t, x)
    correction = (_along_itself(equation, t, x, dw) - dt * expected) / 2
    return euler(equation, x, increment) + _if_finite(correction)


def tamed(x0: Array, equation: Equation, x: Array, increment: Increment) -> Array:
    """Euler with a drift that takes the state further from 0 by less than max(|x0|, 1) in a step.

    Such a bound keeps the moments finite (Hutzenthaler, Jentzen and Kloeden). This one changes a
    small move only at third order, and lets a state that the noise has thrown far return at once.
    """
    t, dt, dw, _ = increment
    move = jnp.broadcast_to(equation.drift(t, x) * dt, x.shape)
    square, inward = (move**2).sum(), jnp.minimum((move * x).sum(), 0)
    bound = jnp.maximum((x0**2).sum(), 1) + inward * ratio(inward, square)
    return x + (move * lax.rsqrt(1 + square / bound) + equation.noise(t, x, dw))
