"""What an `sde` keeps of its path. Each of these goes into its `track` argument.

`of` is a function `of(x, *args)` of the state, by default the state itself.
"""

from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jmlmc import _checks
from jmlmc._arguments import Args, as_real
from jmlmc._checks import resolve
from jmlmc.models.dynamics.state import Form
from jmlmc_kernels.sde import exits, trackers
from jmlmc_kernels.sde.trackers import Observable, Step, Tracker


class Setting(NamedTuple):
    """What a tracker may know of the simulation. `dates` are the grid's knots before `t1`."""

    form: Form
    x0: Array
    t1: Array
    dates: list[float]
    args: Args

    def observable(self, of: Callable[..., Any] | None) -> Observable:
        if of is None:
            return lambda x: x
        _checks.accepts("of", _checks.function("of", of, "of(x, *args)"), ["x"], self.args)
        return lambda x: as_real("of", of(self.form.outward(x), *self.args))


class Tracked:
    """A description of one running quantity."""

    def build(self, setting: Setting) -> Tracker:
        raise NotImplementedError

    def outward(self, form: Form, value: Any) -> Any:
        """Its value for the quantity. That of the state itself has the state's form."""
        return form.outward(value) if getattr(self, "of", True) is None else value


@dataclass(frozen=True)
class TimeAverage(Tracked):
    """The mean of `of(x)` over [0, t1]."""

    of: Callable[..., Any] | None = None

    def build(self, setting: Setting) -> Tracker:
        return trackers.time_average(setting.observable(self.of), setting.x0, setting.t1)


@dataclass(frozen=True)
class AtDates(Tracked):
    """`of(x)` on each of `dates`, stacked on a new first axis.

    The dates become points of every level's grid: each interval between them takes the level's
    number of steps.
    """

    dates: Sequence[float]
    of: Callable[..., Any] | None = None

    def __post_init__(self) -> None:
        dates = _checks.finite("dates", self.dates)
        if dates.ndim != 1 or not dates.size or (dates < 0).any():
            raise ValueError(f"dates must be a list of times in [0, t1], not {self.dates!r}.")
        object.__setattr__(self, "dates", tuple(dates.tolist()))

    def build(self, setting: Setting) -> Tracker:
        wanted = np.searchsorted(setting.dates, self.dates).tolist()
        return trackers.at_dates(setting.observable(self.of), setting.x0, wanted)


@dataclass(frozen=True)
class _Extreme(Tracked):
    of: Callable[..., Any] | None = None
    _: KW_ONLY
    bridge: bool = True

    def build(self, setting: Setting) -> Tracker:
        sign = 1 if isinstance(self, Maximum) else -1
        return trackers.extreme(setting.observable(self.of), setting.x0, sign, self.bridge)


class Minimum(_Extreme):
    """The least value of `of(x)` on [0, t1].

    With `bridge`, each step's minimum is drawn from a Brownian bridge, which keeps the weak
    order at 1. Without it only grid points count, and the order is ½.
    """


class Maximum(_Extreme):
    """The greatest value of `of(x)` on [0, t1]. `bridge` is as for `Minimum`."""


@dataclass(frozen=True, kw_only=True)
class Barrier(Tracked):
    """The probability, given the grid values, that `of(x)` stays between `lower` and `upper`.

    Multiply a payoff by it to knock out, or by one minus it to knock in. The quantity must be
    linear in it. A barrier is a value or a function of `args`. Without `bridge` only grid
    points count, and the value is 0 or 1.
    """

    lower: Any = None
    upper: Any = None
    of: Callable[..., Any] | None = None
    bridge: bool = True

    def __post_init__(self) -> None:
        given = {"lower": self.lower, "upper": self.upper}
        if all(value is None for value in given.values()):
            raise ValueError("Barrier needs lower=, upper= or both.")
        fixed = [
            _checks.finite(k, v) for k, v in given.items() if v is not None and not callable(v)
        ]
        if len(fixed) == 2 and (fixed[0] >= fixed[1]).any():
            raise ValueError(f"lower must be below upper, but they are {fixed[0]} and {fixed[1]}.")

    def build(self, setting: Setting) -> Tracker:
        barriers = [
            (side, as_real(name, resolve(name, value, setting.args)))
            for side, name, value in ((-1, "lower", self.lower), (1, "upper", self.upper))
            if value is not None
        ]
        return trackers.survival(setting.observable(self.of), setting.x0, barriers, self.bridge)


@dataclass(frozen=True)
class ExitTime(Tracked):
    """The first time that `distance(x, *args)` is not positive, or `t1`.

    The path stops there, so the quantity's `x` is where it left. `distance` is any function that is
    positive inside the domain and has a slope at its boundary. If it returns several numbers, such
    as one for each face of a box, the least counts.
    """

    distance: Callable[..., Any]

    def __post_init__(self) -> None:
        _checks.function("distance", self.distance, "distance(x, *args)")

    def build(self, setting: Setting) -> Tracker:
        _checks.accepts("distance", self.distance, ["x"], setting.args)

        def distance(x: Array) -> Array:
            value = self.distance(setting.form.outward(x), *setting.args)
            if not jnp.issubdtype(jnp.asarray(value).dtype, jnp.inexact):
                raise TypeError(
                    "distance must give a float that falls to 0 at the boundary, not a truth value"
                    " or an integer. Write 1 - abs(x) for abs(x) < 1."
                )
            return as_real("distance", value).min()

        return exits.exit_time(distance, setting.x0, setting.t1)


@dataclass(frozen=True)
class Running(Tracked):
    """A state of your own, updated after every step.

    Args:
        start: A pytree of numbers, or a function of `args` that returns one. Integers are
            converted to floats.
        update: `update(state, t, dt, x, x_next, *args) -> state`, for the step from `t` to
            `t + dt`. A jump is a step with `dt` 0.
    """

    start: Any
    update: Callable[..., Any]

    def first_step(self, setting: Setting, t: Array, x: Array) -> Any:
        """The state after a step at time `t` that leaves `x` where it is."""
        start, dt = self.build(setting).start, setting.t1 / 1000
        return self.update(start, t, dt, *[setting.form.outward(x)] * 2, *setting.args)

    def build(self, setting: Setting) -> Tracker:
        leading = ["state", "t", "dt", "x", "x_next"]
        _checks.function("update", self.update, f"update({', '.join(leading)}, *args)")
        _checks.accepts("update", self.update, leading, setting.args)

        def as_state(leaf: Any) -> Array:
            array = jnp.asarray(leaf)
            return array if array.dtype == bool else as_real("Running", array)

        def update(state: Any, step: Step) -> Any:
            ends = map(setting.form.outward, (step.x, step.x_next))
            new = self.update(state, step.t, step.dt, *ends, *setting.args)
            new = jax.tree.map(as_state, new)
            before, after = (jax.tree.map(lambda a: f"{a.dtype}{a.shape}", s) for s in (state, new))
            if before != after:
                raise TypeError(f"update must return a state like start, {before}, not {after}.")
            return new

        return Tracker(jax.tree.map(as_state, resolve("start", self.start, setting.args)), update)
