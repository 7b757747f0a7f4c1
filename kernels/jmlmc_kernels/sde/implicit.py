"""The drift-implicit Euler step: y = x + a(t + dt, y) dt + b(t, x) dW."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jmlmc_kernels.sde.loop import few_trips
from jmlmc_kernels.sde.schemes import Equation, Increment

Function = Callable[[Array], Array]

_MOST_TRIES, _MOST_UNROLLED = 100, 4


def _by_rotations(matrix: Array, vector: Array) -> Array:
    """Solve a small system by Givens rotations, which need no pivots and fuse into the step."""
    size = len(vector)
    rows = [[*(matrix[i, j] for j in range(size)), vector[i]] for i in range(size)]
    for k in range(size):
        for i in range(k + 1, size):
            is_blank = (rows[k][k] == 0) & (rows[i][k] == 0)
            a, b = jnp.where(is_blank, 1, rows[k][k]), rows[i][k]
            cos, sin = (side * lax.rsqrt(a * a + b * b) for side in (a, b))
            pairs = list(zip(rows[k], rows[i], strict=True))
            rows[k], rows[i] = (
                [cos * p + sin * q for p, q in pairs],
                [cos * q - sin * p for p, q in pairs],
            )
    found: list[Array] = []
    for k in reversed(range(size)):
        known = sum(a * y for a, y in zip(rows[k][k + 1 : size], found, strict=True))
        found.insert(0, (rows[k][size] - known) / rows[k][k])
    return jnp.stack(found)


def _solved(is_elementwise: bool, linear: Function, value: Array) -> Array:
    """The argument at which `linear` has this `value`."""
    if is_elementwise or value.size == 1:
        return value / linear(jnp.ones_like(value))
    matrix = jax.jacfwd(linear)(jnp.zeros_like(value)).reshape(value.size, value.size)
    solve = _by_rotations if value.size <= _MOST_UNROLLED else jnp.linalg.solve
    return solve(matrix, value.ravel()).reshape(value.shape)


class _Search(NamedTuple):
    """The `best` state so far, the size of its residual, and the `change` to try next."""

    best: Array
    size: Array
    change: Array
    is_done: Array
    tries: Array


def _newton(
    solved: Callable[[Function, Array], Array], scale: Array, f: Function, start: Array
) -> Array:
    """A root of `f`, or NaN. A change that does not lower the residual is halved."""
    # Convergence is quadratic, so the error after a change of this size is that of rounding.
    small = jnp.finfo(start.dtype).eps ** 0.67

    def attempt(search: _Search) -> _Search:
        value, linear = jax.linearize(f, y := search.best + search.change)
        size, change = abs(value).max(), -solved(linear, value)
        sizes = abs(y) + scale
        is_done = (abs(change) <= small * (sizes + small * sizes.max())).all()
        better = is_done | (size < search.size)
        return _Search(
            jnp.where(better, y, search.best),
            jnp.where(better, size, search.size),
            jnp.where(better, change, search.change / 2),
            is_done,
            search.tries + 1,
        )

    def goes_on(search: _Search) -> Array:
        return ~search.is_done & (search.tries < _MOST_TRIES) & jnp.isfinite(search.change).all()

    worst = jnp.full((), jnp.inf, start.dtype)
    first = _Search(start, worst, 0 * start, jnp.asarray(False), jnp.int32(0))
    end = few_trips(lambda: lax.while_loop(goes_on, attempt, first))
    return jnp.where(end.is_done, end.best + end.change, jnp.nan)


def implicit(
    is_linear: bool, is_elementwise: bool, equation: Equation, x: Array, increment: Increment
) -> Array:
    """The first two arguments say what is known of the drift."""
    t, dt, dw, _ = increment
    noise, solved = equation.noise(t, x, dw), partial(_solved, is_elementwise)

    def residual(y: Array) -> Array:
        return (y - x) - (equation.drift(t + dt, y) * dt + noise)

    if is_linear:
        value, linear = jax.linearize(residual, x)
        return x - solved(linear, value)
    scale = lax.stop_gradient(abs(x) + abs(noise))
    return lax.custom_root(residual, x, partial(_newton, solved, scale), solved)
