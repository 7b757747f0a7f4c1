"""Stochastic differential equations as samplers."""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jmlmc import _checks
from jmlmc._arguments import Args, as_real, is_traced
from jmlmc._checks import resolve
from jmlmc._indices import Level
from jmlmc.models import correlations, scanning
from jmlmc.models.dynamics import jumps as jumping
from jmlmc.models.dynamics import schemes, solvers, state
from jmlmc.models.dynamics.equation import Posed, pose
from jmlmc.models.dynamics.jumps import Jumps
from jmlmc.models.gradients.jacobian import forward_only
from jmlmc.models.inputs import Inputs, Normal
from jmlmc.models.last_step import LastStep
from jmlmc.models.protocol import Levels, Point, Sampler, Traits
from jmlmc.models.remedies import of_sde
from jmlmc.models.tracking import AtDates, Barrier, ExitTime, Running, Setting, Tracked
from jmlmc_kernels.sde import jumps as adapted
from jmlmc_kernels.sde.bridge import Bridge
from jmlmc_kernels.sde.paths import Path, Simulation, inner_ends
from jmlmc_kernels.sde.trackers import last_step

_MOST_STEPS = 2**30  # steps are counted in int32
_SAME_TIME = 1e-6  # a date this near t1, relatively, is t1 up to float32's rounding

T = TypeVar("T")

_Routes = tuple[Callable[[Array], Path], Callable[[Array, int, bool], list[Path]]]
"""A simulation's `single` and `coupled`, bound to their noise."""
_Drive = Callable[[Simulation, list[adapted.Process]], _Routes]


def _if_fixed(name: str, value: Any) -> Any:
    return None if callable(value) else value


@dataclass(eq=False, repr=False)
class SDE(Sampler):
    """See `sde`."""

    drift: Callable[..., Any]
    diffusion: Callable[..., Any]
    x0: Any
    t1: Any
    quantity: Callable[..., Any]
    scheme: Any
    steps: int
    track: Any
    correlation: Any
    refinement: int
    antithetic: bool | None
    smooth: bool
    breaks: tuple[float, ...] = ()
    calculus: str = "ito"
    jumps: tuple[Jumps, ...] = ()

    def _tracked(self, kind: type[T]) -> list[T]:
        return [leaf for leaf in jax.tree.leaves(self.track) if isinstance(leaf, kind)]

    @property
    def _is_milstein(self) -> bool:
        return isinstance(self.scheme, str) and self.scheme == "milstein"

    @cached_property
    def traits(self) -> Traits:  # type: ignore[override]
        bridges = [barrier.bridge for barrier in self._tracked(Barrier)]
        averaged = {
            "smooth=True": self.smooth,
            "antithetic=True": self.antithetic,
            "a Barrier with bridge=True": any(bridges),
        }
        reasons = (
            f"With {cause}, a sample is an average over paths, which has the quantity's mean but"
            " not its distribution. Set that option to False."
            for cause, present in averaged.items()
            if present
        )
        return Traits(
            axes=1,
            last_level=int(math.log(_MOST_STEPS / self._steps_on(0), self.refinement)),
            is_hierarchy=True,
            separable=False,
            fused=True,
            takes_points=True,
            only_mean=next(reasons, None),
            remedies=of_sde(
                self.scheme if isinstance(self.scheme, str) else "",
                self.smooth,
                self.track is not None,
                bridges,
                has_events=bool(self.jumps or self._tracked(ExitTime)),
                is_thinned=any(callable(each.rate) for each in self.jumps),
            ),
        )

    @cached_property
    def _unpaired(self) -> "SDE":
        return replace(self, antithetic=False)

    def plain(self) -> Sampler:
        return self._unpaired if self.antithetic is None and self._is_milstein else self

    @cached_property
    def _dates(self) -> list[float]:
        """The knots of the grid before `t1`."""
        dates = [date for leaf in self._tracked(AtDates) for date in leaf.dates]
        end = math.inf if callable(self.t1) else self.t1 * (1 - _SAME_TIME)
        known = np.array(sorted({0.0, *(date for date in dates if date < end)}))
        # A break that is a date up to rounding would make an interval of no length.
        breaks = np.array([time for time in self.breaks if time < end])
        below = np.searchsorted(known, breaks * (1 - _SAME_TIME))
        above = np.searchsorted(known, breaks * (1 + _SAME_TIME), "right")
        return np.union1d(known, breaks[below == above]).tolist()

    @cached_property
    def _candidates(self) -> float:
        """The mean number of candidates for a jump. What depends on `args` is guessed at."""
        rates = (each.most(_if_fixed) for each in self.jumps)
        return sum(1 if rate is None else rate for rate in rates) * (_if_fixed("t1", self.t1) or 1)

    def _steps_on(self, level: int) -> int:
        return len(self._dates) * self.steps * self.refinement**level

    def cost(self, levels: Levels) -> float:
        # A batch goes on until its sample with the most jumps is done.
        jumped = len(self._dates) * adapted.most_in_a_batch(self._candidates / len(self._dates))
        steps = (self._steps_on(np.ravel(level)[0].item()) for level in levels)
        return sum(each + 2 * jumped if self.jumps else each for each in steps)

    def trips(self, levels: Levels) -> int:
        steps, intervals = self._steps_on(np.ravel(levels[-1])[0].item()), len(self._dates)
        trips = steps if len(levels) > 1 else (steps + 1) // 2
        if self.jumps:
            return intervals * adapted.rounds(trips / intervals, self._candidates / intervals)
        return trips

    def check(self, level: Level, args: Args) -> None:
        if level is None:
            raise ValueError("An sde needs a level.")
        _checks.accepts("drift", self.drift, ["t", "x"], args)
        _checks.accepts("diffusion", self.diffusion, ["t", "x"], args)
        leading = ["x"] if self.track is None else ["x", "tracked"]
        _checks.accepts("quantity", self.quantity, leading, args)
        if not is_traced(args):
            with jax.ensure_compile_time_eval():
                self.check_values(lambda name, value: resolve(name, value, args))
                for leaf in state.leaves_of(resolve("x0", self.x0, args)):
                    _checks.in_range("x0", leaf)

    def check_values(self, known: Callable[[str, Any], Any]) -> None:
        """Check each of the parameters that may depend on `args`, if `known` gives its value."""
        if (x0 := known("x0", self.x0)) is not None:
            sizes = [_checks.finite("x0", leaf).size for leaf in state.leaves_of(x0)]
            if not any(sizes):
                raise ValueError("x0 is empty. Give a number, an array or a pytree of them.")
        rate = sum(each.most(known) or 0 for each in self.jumps)
        if (t1 := known("t1", self.t1)) is not None:
            end = (t1 := _checks.positive("t1", t1)) * (1 + _SAME_TIME)
            dated = [("dates", leaf.dates) for leaf in self._tracked(AtDates)]
            for name, times in (*dated, ("breaks", self.breaks)):
                if max(times, default=0) > end:
                    raise ValueError(f"{name} must not pass t1={t1}, but reach {max(times)}.")
            if rate * t1 > adapted.MOST_JUMPS:
                raise ValueError(
                    f"jumps would come {rate * t1:.2g} times in a path, and the limit is"
                    f" {adapted.MOST_JUMPS:.0e}. Lower rate or bound, or put the small jumps into"
                    " the diffusion."
                )
        if (correlation := known("correlation", self.correlation)) is not None:
            correlations.lower_factor(correlation)

    def _posed(self, setting: Setting) -> Posed:
        return pose(
            lambda t, x: self.drift(t, x, *setting.args),
            lambda t, x: self.diffusion(t, x, *setting.args),
            setting.form,
            setting.x0,
            resolve("correlation", self.correlation, setting.args),
            self.calculus,
        )

    def declared(self, level: Level, args: Args) -> Inputs:
        """W(t1) / √t1. Later blocks of a point fill the path in, by a Brownian bridge."""
        return Normal(n=math.prod(self._posed(self._start(args)[0]).equation.noise_shape))

    def evaluate(self, key: Array, levels: Levels, args: Args) -> list[Any]:
        def in_time_order(simulation: Simulation, processes: list[adapted.Process]) -> _Routes:
            if not processes:
                return partial(simulation.single, key), partial(simulation.coupled, key)
            driver = adapted.Jumping(simulation, processes, adapted.keyed(key))
            return driver.single, driver.coupled

        return self._outcome(in_time_order, levels, args)

    def evaluate_given(self, y: Array, point: Point, levels: Levels, args: Args) -> list[Any]:
        def from_the_end(simulation: Simulation, processes: list[adapted.Process]) -> _Routes:
            driver: Any = Bridge(simulation, point, y)
            if processes:
                driver = adapted.Jumping(
                    simulation, processes, adapted.at_point(y, point, processes)
                )
            return driver.single, driver.coupled

        return self._outcome(from_the_end, levels, args)

    def _first_state(self, args: Args) -> Any:
        """A named tuple of numbers is an array, unless the drift returns one like it."""
        if not state.is_named_array(x0 := resolve("x0", self.x0, args)):
            return x0
        named = type(x0)(*(as_real("x0", entry) for entry in x0))
        with suppress(TypeError, AttributeError):
            drift = jax.eval_shape(lambda x: self.drift(jnp.zeros(()), x, *args), named)
            if isinstance(drift, type(x0)):
                return x0
        return tuple(x0)

    def _start(self, args: Args) -> tuple[Setting, Array]:
        """What the trackers may know, and the knots of the grid."""
        form = state.Form.of(x0 := self._first_state(args))
        t1 = as_real("t1", resolve("t1", self.t1, args))
        knots = jnp.append(jnp.asarray(self._dates), jnp.maximum(t1, self._dates[-1]))
        return Setting(form, form.inward("x0", x0), t1, self._dates, args), knots

    def over_time(self, args: Args) -> Array | None:
        setting, knots = self._start(args)
        functions: list[Callable[[Array, Array], Any]] = [
            lambda t, x: self.drift(t, setting.form.outward(x), *args),
            lambda t, x: self.diffusion(t, setting.form.outward(x), *args),
            *(partial(leaf.first_step, setting) for leaf in self._tracked(Running)),
        ]
        starts = inner_ends(knots, knots)[0] if self.breaks else knots
        return scanning.scan(functions, setting.x0, starts, self.steps, self.refinement)

    def _outcome(self, drive: _Drive, levels: Levels, args: Args) -> list[Any]:
        outcome = partial(self._simulate, drive, levels, args)
        # Static levels are asked for where reverse mode may follow, and these loops have none.
        is_forward = self.jumps or solvers.is_of_diffrax(self.scheme)
        if is_forward and not isinstance(levels[-1], Array):
            return forward_only(outcome)
        return outcome()

    def _simulate(self, drive: _Drive, levels: Levels, args: Args) -> list[Any]:
        setting, knots = self._start(args)
        form, x0, posed = setting.form, setting.x0, self._posed(setting)
        structure: Any
        leaves, structure = jax.tree.flatten(self.track)
        trackers = [leaf.build(setting) for leaf in leaves]
        if self.smooth:
            trackers = [last_step(x0, posed.equation.noise_shape)]
        scheme = schemes.build(self.scheme, posed, setting)
        simulation = Simulation(posed.equation, scheme, x0, knots, trackers, bool(self.breaks))
        single, coupled = drive(simulation, [each.build(setting) for each in self.jumps])

        def quantity(path: Path) -> Any:
            pairs = zip(leaves, path.tracked, strict=False)
            own = [leaf.outward(form, value) for leaf, value in pairs]
            tracked = [] if self.track is None else [structure.unflatten(own)]
            x = form.outward(path.x)
            if self.smooth:
                x = LastStep(posed.equation, form, *path.tracked[0])
            value = self.quantity(x, *tracked, *args)
            # An indicator would turn a failed path into a plausible 0, even times NaN. So it is
            # selected away, and the factor spoils the selection's derivative.
            finite = jnp.isfinite(path.x).all()
            spoilt = jnp.where(finite, 1.0, jnp.nan)
            return jax.tree.map(lambda leaf: jnp.where(finite, leaf, jnp.nan) * spoilt, value)

        # A level that is not traced keeps the trip counts static, as reverse mode needs.
        xp: Any = jnp if isinstance(levels[-1], Array) else np
        coarsest = xp.asarray(levels[-1], xp.int32).reshape(())
        steps = self.steps << coarsest * xp.int32(self.refinement // 2)
        if len(levels) == 1:
            return [jax.vmap(quantity)(single(steps))]
        antithetic = self.antithetic
        if antithetic is None:
            antithetic = self._is_milstein and not posed.commutes
        paths = coupled(steps, self.refinement, antithetic)
        coarse, *fine = map(jax.vmap(quantity), paths)
        return [jax.tree.map(lambda *values: sum(values) / len(values), *fine), coarse]


def sde(
    drift: Callable[..., Any],
    diffusion: Callable[..., Any],
    x0: Any,
    t1: Any,
    quantity: Callable[..., Any],
    scheme: Any = "euler",
    steps: int = 1,
    *,
    track: Any = None,
    correlation: Any = None,
    refinement: int = 2,
    antithetic: bool | None = None,
    smooth: bool = False,
    breaks: Any = (),
    calculus: str = "ito",
    jumps: Any = None,
) -> Sampler:
    """A quantity of the equation dX = drift dt + diffusion dW on [0, t1].

    Args:
        drift: `drift(t, x, *args)`, shaped like `x`.
        diffusion: `diffusion(t, x, *args)`. A scalar or an array shaped like `x` is diagonal
            noise, with an independent motion for each component. Shape `(n, m)` is a matrix
            that multiplies `m` motions.
        x0: The first state, or a function of `args`. It may be a pytree, and then `drift` and
            `diffusion` return trees like it. A list or tuple of numbers is one array.
        t1: The end time, or a function of `args`.
        quantity: `quantity(x, *args)` of the last state. With `track` it is
            `quantity(x, tracked, *args)`.
        scheme: `"euler"`, `"milstein"`, `"tamed"` for a drift that grows faster than linearly, or
            `"implicit"` for a stiff one. Or your own `step(t, dt, x, dw, *args) -> x_next`, or a
            diffrax solver such as `diffrax.Heun()`.
        steps: Level `l` takes `steps * refinement**l` time steps.
        track: `TimeAverage`, `AtDates`, `Minimum`, `Maximum`, `Barrier`, `ExitTime` or `Running`,
            or a pytree of them. `tracked` has the same structure, with their values.
        correlation: The correlation matrix of the motions, or a function of `args`. It may be
            singular.
        refinement: 2 or 4.
        antithetic: Whether the fine value is the mean of two paths that take each coarse step's
            increments in opposite orders (Giles and Szpruch). By default it is, for Milstein
            with noise that may not commute.
        smooth: In place of the last state, `quantity` gets its normal law given the path before
            the last step. That offers `above(level)`, `excess(level)` and `mean()`, and the
            quantity must be linear in them. A jump or a kink then has derivatives of all orders.
        breaks: Times that every level's grid contains. A coefficient may jump there. Each interval
            between them takes the level's number of steps.
        calculus: `"ito"` or `"stratonovich"`. It defines the equation, whatever the scheme.
        jumps: `Jumps(rate, inputs, effect)`, or a list of them.
    """
    if _checks.choice("smooth", smooth, (True, False)) and track is not None:
        raise ValueError(
            "smooth integrates the last step out, but track needs its outcome. Leave out one."
        )
    for leaf in jax.tree.leaves(track):
        if not isinstance(leaf, Tracked):
            raise TypeError(
                "track must hold TimeAverage(), AtDates(...), Minimum(), Maximum(), Barrier(...),"
                f" ExitTime(...) or Running(...), not {leaf!r}."
            )
    if sum(isinstance(leaf, ExitTime) for leaf in jax.tree.leaves(track)) > 1:
        raise ValueError(
            "track holds several ExitTime, but a path stops only once. Give one whose distance"
            " returns all the distances."
        )
    times = _checks.finite("breaks", () if breaks is None else breaks)
    if times.ndim > 1 or (times < 0).any():
        raise ValueError(f"breaks must be a list of times in [0, t1], not {breaks!r}.")
    sampler = SDE(
        _checks.function("drift", drift, "drift(t, x, *args)"),
        _checks.function("diffusion", diffusion, "diffusion(t, x, *args)"),
        x0 if callable(x0) else state.checked(x0),
        t1 if callable(t1) else _checks.positive("t1", t1),
        _checks.function("quantity", quantity, "quantity(x, *args)"),
        schemes.checked(scheme),
        _checks.integer("steps", steps, 1),
        track,
        correlation,
        int(_checks.choice("refinement", refinement, (2, 4))),
        _checks.choice("antithetic", antithetic, (None, True, False)),
        bool(smooth),
        tuple(times.ravel().tolist()),
        _checks.choice("calculus", calculus, ("ito", "stratonovich")),
        jumping.checked(jumps),
    )
    sampler.check_values(_if_fixed)
    return sampler
