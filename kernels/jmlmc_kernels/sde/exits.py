"""Stopping a path where it leaves a domain, with a weak error of the order of the time step.

Over one step the distance is taken for a Brownian bridge, which may have touched zero although both
of its ends are inside (Gobet). A coarse step is split at the fine points and reads the fine path's
uniforms, so that the two nearly always agree.
"""

from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jmlmc_kernels.arithmetic import ratio
from jmlmc_kernels.sde.trackers import Observable, Step, Tracker, bridged

_LANDINGS = 3


class Exit(NamedTuple):
    """The `time` of leaving, or the end. A path that has left by a jump has not `touched`."""

    time: Array
    inside: Array
    touched: Array


@dataclass(frozen=True)
class Boundary:
    """The scalar `distance(x)` is positive inside."""

    distance: Observable

    def cut(self, state: Exit, step: Step) -> tuple[Exit, Step]:
        """The state after `step`, and the part of the step before the path leaves.

        When and where it leaves depends on the whole step alone. So a step that is split gives the
        same law as one that is not, and the levels telescope.
        """
        points, variances, response = bridged(self.distance, step)
        before, after = points[0], points[-1]
        leaves = after <= 0
        for (a, b), variance, uniform in zip(
            pairwise(points), variances, step.uniforms, strict=True
        ):
            leaves |= 2 * a * b < -variance * jnp.log(uniform)
            leaves |= b <= 0
        touched = leaves & (step.dt > 0)
        share = ratio(before, before + abs(after))
        # From the chord to the boundary, in the direction in which the noise is likeliest to go.
        steepest = jax.grad(response)(jnp.zeros_like(step.parts[0]))
        gap = before + share * (after - before)
        way_out = step.noise(steepest * ratio(-gap, (steepest**2).sum()))
        x = jnp.where(touched, step.x + share * (step.x_next - step.x) + way_out, step.x_next)
        dt = jnp.where(touched, share * step.dt, step.dt)
        area = None if step.area is None else jnp.where(touched, 0, step.area)
        cut = step._replace(dt=dt, x_next=jnp.where(jnp.isnan(after), jnp.nan, x), area=area)
        return Exit(jnp.where(leaves, step.t + dt, state.time), ~leaves, touched), cut

    def landed(self, state: Exit, x: Array) -> Array:
        """`x` on a curved boundary itself, which `cut` only comes near."""
        for _ in range(_LANDINGS):
            gap, slope = jax.value_and_grad(self.distance)(x)
            nearer = x - slope * ratio(gap, (slope**2).sum())
            x = jnp.where(state.touched & (abs(self.distance(nearer)) <= abs(gap)), nearer, x)
        return x


def exit_time(distance: Observable, x0: Array, t1: Array) -> Tracker:
    """The first time that `distance(x)` is not positive, or `t1`."""
    inside = ~(distance(x0) <= 0)
    start = Exit(jnp.where(inside, t1, 0), inside, jnp.asarray(False))
    return Tracker(
        start,
        lambda state, step: state,
        lambda state: jnp.minimum(state.time, t1),
        bridges=1,
        uniform_shape=(),
        boundary=Boundary(distance),
    )
