"""Running summaries of a path, in memory that does not grow with the number of steps."""

from collections.abc import Callable, Sequence
from functools import partial
from itertools import accumulate, pairwise
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jmlmc_kernels.arithmetic import root

Observable = Callable[[Array], Array]


class Step(NamedTuple):
    """One step of one path, as a tracker sees it.

    `parts` are Brownian increments over these `shares` of the step, and `uniforms` has one draw
    for each part. `area`, if it is drawn, is the time integral of the Brownian motion above its
    chord. A jump is a step with `dt` 0.
    """

    t: Array
    dt: Array
    x: Array
    x_next: Array
    noise: Callable[[Array], Array]
    parts: Sequence[Array]
    shares: Sequence[Any]
    uniforms: Sequence[Array]
    area: Array | None


class Tracker(NamedTuple):
    """A state, its update and its final value.

    `bridges` counts the scalar extremes or crossings that the tracker models between grid
    points, and `uniform_shape` is the shape of the random numbers that it needs per step. If it
    `records`, then `finish` gets its state at every knot. `rest(state, x, time)` is its state
    after the path has stood at `x` for that time.

    One tracker may have an `exits.Boundary`, which stops the path and keeps its state.
    """

    start: Any
    update: Callable[[Any, Step], Any]
    finish: Callable[[Any], Any] = lambda state: state
    bridges: int = 0
    uniform_shape: tuple[int, ...] | None = None
    uses_area: bool = False
    records: bool = False
    rest: Callable[[Any, Array, Array], Any] = lambda state, x, time: state
    boundary: Any = None


def _linearised(of: Observable, step: Step) -> tuple[Array, Observable]:
    """`of` at the start of the step, and its derivative. Where it has none there, as a norm at 0,
    that at the end of the step serves."""
    x = lax.stop_gradient(step.x)
    is_smooth = jnp.isfinite(jax.jvp(of, (x,), (jnp.ones_like(x),))[1]).all()
    return of(step.x), jax.linearize(of, jnp.where(is_smooth, step.x, step.x_next))[1]


def time_average(of: Observable, x0: Array, t1: Array) -> Tracker:
    """The mean of `of(x)` over [0, t1]: trapezoids, and the Brownian area above each."""
    first = of(x0)  # summing the change from it keeps more of float32's digits

    def update(total: Array, step: Step) -> Array:
        left, linear = _linearised(of, step)
        integral = ((left - first) + (of(step.x_next) - first)) * (step.dt / 2)
        if step.area is not None:
            integral += linear(step.noise(step.area))
        return total + integral

    return Tracker(
        jnp.zeros_like(first),
        update,
        lambda total: first + total / t1,
        uses_area=True,
        rest=lambda total, x, time: total + (of(x) - first) * time,
    )


def at_dates(of: Observable, x0: Array, wanted: Sequence[int]) -> Tracker:
    """`of(x)` at the `wanted` ones of the grid's knots, of which number 0 is the start."""
    return Tracker(
        of(x0), lambda _, step: of(step.x_next), lambda kept: kept[np.asarray(wanted)], records=True
    )


def last_step(x0: Array, noise_shape: tuple[int, ...]) -> Tracker:
    """The last step's time, length and first state, its Brownian increment up to its last part,
    and the length of that part."""

    def update(_: Any, step: Step) -> tuple[Array, ...]:
        known = sum(step.parts[:-1], jnp.zeros_like(step.parts[0]))
        return step.t, step.dt, step.x, known, step.dt * step.shares[-1]

    zero = jnp.zeros((), x0.dtype)
    return Tracker((zero, zero, x0, jnp.zeros(noise_shape, x0.dtype), zero), update)


def variance_rate(response: Observable, dw: Array) -> Array:
    """The variance per unit of time of a linear `response` to increments shaped like `dw`."""
    if dw.ndim == 0:
        return response(jnp.ones_like(dw)) ** 2
    return jnp.sum(jax.jacfwd(response)(dw) ** 2, axis=tuple(range(-dw.ndim, 0)))


class Bridged(NamedTuple):
    """A function of the state at the ends of each part of a step, its variance over each part, and
    its `response` to an increment of the motions."""

    points: list[Array]
    variances: list[Array]
    response: Observable


def bridged(of: Observable, step: Step) -> Bridged:
    """With the volatility frozen at the start of the step, `of(x)` is a Brownian bridge between
    its end values, and the parts' increments place the points in between."""
    first, linear = _linearised(of, step)
    last, total = of(step.x_next), sum(step.parts[1:], step.parts[0])

    def response(dw: Array) -> Array:
        return linear(step.noise(dw))

    points, walked = [first], jnp.zeros_like(total)
    for part, share in zip(step.parts[:-1], accumulate(step.shares), strict=False):
        walked += part
        points.append(first + share * (last - first) + response(walked - share * total))
    rate = variance_rate(response, total)
    return Bridged([*points, last], [rate * (step.dt * share) for share in step.shares], response)


def extreme(of: Observable, x0: Array, sign: int, bridge: bool) -> Tracker:
    """The running maximum (`sign` 1) or minimum (`sign` -1) of `of(x)`."""
    better = jnp.maximum if sign > 0 else jnp.minimum
    first = of(x0)

    def update(best: Array, step: Step) -> Array:
        points, variances, _ = bridged(of, step)
        for (a, b), variance, uniform in zip(
            pairwise(points), variances, step.uniforms, strict=True
        ):
            spread = root((b - a) ** 2 - 2 * variance * jnp.log(uniform))
            best = better(best, (a + b + sign * spread) / 2)
        return best

    if bridge:
        return Tracker(first, update, bridges=first.size, uniform_shape=first.shape)
    return Tracker(first, lambda best, step: better(best, of(step.x_next)))


def survival(
    of: Observable, x0: Array, barriers: Sequence[tuple[int, Array]], bridge: bool
) -> Tracker:
    """The probability, given the grid values, that `of(x)` has touched no barrier.

    A barrier is (1, upper) or (-1, lower).
    """

    def gap(side: int, level: Array, y: Array) -> Array:
        return jnp.maximum(side * (level - y), 0)

    def inside(alive: Array, y: Array) -> Array:
        for side, level in barriers:
            # The sign is 0 or 1 and, unlike a comparison, passes on the NaN of a failed path.
            alive = alive * jnp.sign(gap(side, level, y))
        return alive

    def update(alive: Array, step: Step) -> Array:
        points, variances, _ = bridged(of, step)
        for side, level in barriers:
            gaps = list(map(partial(gap, side, level), points))
            for (a, b), variance in zip(pairwise(gaps), variances, strict=True):
                still = variance == 0  # dividing by a floor in its place would spoil the derivative
                exponent = -2 * a * b / jnp.where(still, 1, variance)
                alive = alive * jnp.where(still, jnp.sign(a * b), 1 - jnp.exp(exponent))
        return alive

    start = inside(jnp.ones_like(of(x0)), of(x0))
    if bridge:
        return Tracker(start, update, bridges=start.size * len(barriers))
    return Tracker(start, lambda alive, step: inside(alive, of(step.x_next)))
