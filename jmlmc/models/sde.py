"""Stochastic differential equations as samplers."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jmlmc import _checks
from jmlmc._arguments import Args, as_real, is_traced
from jmlmc._indices import Level
from jmlmc._jax.inspection import dependence
from jmlmc.models import correlations, scanning
from jmlmc.models.inputs import Inputs, Normal
from jmlmc.models.last_step import LastStep
from jmlmc.models.protocol import Levels, Point, Sampler, Traits
from jmlmc.models.remedies import of_sde
from jmlmc.models.tracking import AtDates, Barrier, Running, Setting, Tracked, resolve
from jmlmc_kernels.sde.bridge import Bridge
from jmlmc_kernels.sde.paths import Path, Simulation
from jmlmc_kernels.sde.schemes import Equation, euler, milstein
from jmlmc_kernels.sde.trackers import last_step

_SCHEMES = {"euler": euler, "milstein": milstein}
_MOST_STEPS = 2**30  # steps are counted in int32
_SAME_TIME = 1e-6  # a date this near t1, relatively, is t1 up to float32's rounding

_Routes = tuple[Callable[[Array], Path], Callable[[Array, int, bool], list[Path]]]
"""A simulation's `single` and `coupled`, bound to their noise."""


def _times(matrix: Array, vector: Array) -> Array:
    """A product over the last axis. A small one is written out, so that it fuses into the step."""
    if len(vector) > 8:
        return jnp.matmul(matrix, vector, precision="highest")
    terms = [matrix[..., j] * vector[j] for j in range(len(vector))]
    return sum(terms[1:], terms[0])


@dataclass(eq=False, repr=False)
class SDE(Sampler):
    """See `sde`."""

    drift: Callable[..., Any]
    diffusion: Callable[..., Any]
    x0: Any
    t1: Any
    quantity: Callable[..., Any]
    scheme: str
    steps: int
    track: Any
    correlation: Any
    refinement: int
    antithetic: bool | None
    smooth: bool

    @cached_property
    def traits(self) -> Traits:  # type: ignore[override]
        barriers = [leaf for leaf in jax.tree.leaves(self.track) if isinstance(leaf, Barrier)]
        bridges = [barrier.bridge for barrier in barriers]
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
            remedies=of_sde(self.scheme, self.smooth, self.track is not None, bridges),
        )

    @cached_property
    def _unpaired(self) -> "SDE":
        return replace(self, antithetic=False)

    def plain(self) -> Sampler:
        return self._unpaired if self.antithetic is None and self.scheme == "milstein" else self

    @cached_property
    def _dates(self) -> list[float]:
        """The knots of the grid before `t1`."""
        dated = [leaf for leaf in jax.tree.leaves(self.track) if isinstance(leaf, AtDates)]
        end = math.inf if callable(self.t1) else self.t1 * (1 - _SAME_TIME)
        return sorted({0.0, *(date for leaf in dated for date in leaf.dates if date < end)})

    def _steps_on(self, level: int) -> int:
        return len(self._dates) * self.steps * self.refinement**level

    def cost(self, levels: Levels) -> float:
        return sum(self._steps_on(np.ravel(level)[0].item()) for level in levels)

    def trips(self, levels: Levels) -> int:
        steps = int(self.cost(levels[-1:]))
        return steps if len(levels) > 1 else (steps + 1) // 2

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
                _checks.in_range("x0", resolve("x0", self.x0, args))

    def check_values(self, known: Callable[[str, Any], Any]) -> None:
        """Check each of `x0`, `t1` and `correlation` for which `known` gives a value."""
        if (x0 := known("x0", self.x0)) is not None and not _checks.finite("x0", x0).size:
            raise ValueError("x0 is empty. Give a number or an array.")
        if (t1 := known("t1", self.t1)) is not None:
            end = _checks.positive("t1", t1) * (1 + _SAME_TIME)
            for leaf in jax.tree.leaves(self.track):
                if isinstance(leaf, AtDates) and max(leaf.dates) > end:
                    raise ValueError(f"dates must not pass t1={t1}, but reach {max(leaf.dates)}.")
        if (correlation := known("correlation", self.correlation)) is not None:
            correlations.lower_factor(correlation)

    def _equation(self, x0: Array, args: Args) -> tuple[Equation, bool]:
        """The user's functions in the kernel's terms, and whether the noise surely commutes."""

        def drift(t: Array, x: Array) -> Array:
            value = as_real("drift", self.drift(t, x, *args))
            if value.shape not in ((), x0.shape):
                raise ValueError(f"drift must return x0's shape {x0.shape}, not {value.shape}.")
            return value

        def diffusion(t: Array, x: Array) -> Array:
            return as_real("diffusion", self.diffusion(t, x, *args))

        start = jnp.zeros((), x0.dtype)
        shape = jax.eval_shape(diffusion, start, x0).shape
        diagonal = shape in ((), x0.shape)
        if not diagonal and shape[:-1] != x0.shape:
            raise ValueError(
                f"diffusion must return x0's shape {x0.shape} for diagonal noise, or that shape"
                f" and one more axis for a matrix, not {shape}."
            )
        noise_shape = x0.shape if diagonal else shape[-1:]
        factor = None
        if self.correlation is not None:
            correlation = resolve("correlation", self.correlation, args)
            factor = jnp.asarray(correlations.lower_factor(correlation), x0.dtype)
            if factor.shape[:1] != noise_shape:
                raise ValueError(
                    f"correlation has shape {factor.shape}, but the noise has shape {noise_shape}."
                    " It needs one row for each Brownian motion."
                )

        def noise(t: Array, x: Array, dw: Array) -> Array:
            dw = dw if factor is None else _times(factor, dw)
            return diffusion(t, x) * dw if diagonal else _times(diffusion(t, x), dw)

        def spread(t: Array, x: Array) -> Array:
            return jnp.broadcast_to(diffusion(t, x), x.shape)

        varies, elementwise = dependence(lambda x: diffusion(start, x), x0)
        elementwise &= diagonal
        commutes = elementwise or not varies or math.prod(noise_shape) == 1
        return Equation(drift, noise, noise_shape, spread if elementwise else None), commutes

    def declared(self, level: Level, args: Args) -> Inputs:
        """W(t1) / √t1. Later blocks of a point fill the path in, by a Brownian bridge."""
        equation, _ = self._equation(as_real("x0", resolve("x0", self.x0, args)), args)
        return Normal(n=math.prod(equation.noise_shape))

    def evaluate(self, key: Array, levels: Levels, args: Args) -> list[Any]:
        def in_time_order(simulation: Simulation) -> _Routes:
            return partial(simulation.single, key), partial(simulation.coupled, key)

        return self._simulate(in_time_order, levels, args)

    def evaluate_given(self, y: Array, point: Point, levels: Levels, args: Args) -> list[Any]:
        def in_bridge_order(simulation: Simulation) -> _Routes:
            bridge = Bridge(simulation, point, y)
            return bridge.single, bridge.coupled

        return self._simulate(in_bridge_order, levels, args)

    def _start(self, args: Args) -> tuple[Setting, Array]:
        """What the trackers may know, and the knots of the grid."""
        x0 = as_real("x0", resolve("x0", self.x0, args))
        t1 = as_real("t1", resolve("t1", self.t1, args))
        knots = jnp.append(jnp.asarray(self._dates), jnp.maximum(t1, self._dates[-1]))
        return Setting(x0, t1, self._dates, args), knots

    def over_time(self, args: Args) -> Array | None:
        setting, knots = self._start(args)
        functions: list[Callable[[Array, Array], Any]] = [
            lambda t, x: self.drift(t, x, *args),
            lambda t, x: self.diffusion(t, x, *args),
            *(
                partial(leaf.first_step, setting)
                for leaf in jax.tree.leaves(self.track)
                if isinstance(leaf, Running)
            ),
        ]
        return scanning.scan(functions, setting.x0, knots, self.steps, self.refinement)

    def _simulate(
        self, drive: Callable[[Simulation], _Routes], levels: Levels, args: Args
    ) -> list[Any]:
        setting, knots = self._start(args)
        x0 = setting.x0
        structure: Any
        leaves, structure = jax.tree.flatten(self.track)
        equation, commutes = self._equation(x0, args)
        trackers = [leaf.build(setting) for leaf in leaves]
        if self.smooth:
            trackers = [last_step(x0, equation.noise_shape)]
        single, coupled = drive(Simulation(equation, _SCHEMES[self.scheme], x0, knots, trackers))

        def quantity(path: Path) -> Any:
            tracked = [] if self.track is None else [structure.unflatten(path.tracked)]
            x = LastStep(equation, *path.tracked[0]) if self.smooth else path.x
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
            antithetic = self.scheme == "milstein" and not commutes
        paths = coupled(steps, self.refinement, antithetic)
        coarse, *fine = map(jax.vmap(quantity), paths)
        return [jax.tree.map(lambda *values: sum(values) / len(values), *fine), coarse]


def sde(
    drift: Callable[..., Any],
    diffusion: Callable[..., Any],
    x0: Any,
    t1: Any,
    quantity: Callable[..., Any],
    scheme: str = "euler",
    steps: int = 1,
    *,
    track: Any = None,
    correlation: Any = None,
    refinement: int = 2,
    antithetic: bool | None = None,
    smooth: bool = False,
) -> Sampler:
    """A quantity of the Itô equation dX = drift dt + diffusion dW on [0, t1].

    Args:
        drift: `drift(t, x, *args)`, shaped like `x`.
        diffusion: `diffusion(t, x, *args)`. A scalar or an array shaped like `x` is diagonal
            noise, with an independent motion for each component. Shape `(n, m)` is a matrix
            that multiplies `m` motions.
        x0: The first state, or a function of `args`.
        t1: The end time, or a function of `args`.
        quantity: `quantity(x, *args)` of the last state. With `track` it is
            `quantity(x, tracked, *args)`.
        scheme: `"euler"` or `"milstein"`.
        steps: Level `l` takes `steps * refinement**l` time steps.
        track: `TimeAverage`, `AtDates`, `Minimum`, `Maximum`, `Barrier` or `Running`, or a
            pytree of them. `tracked` has the same structure, with their values.
        correlation: The correlation matrix of the motions, or a function of `args`. It may be
            singular.
        refinement: 2 or 4.
        antithetic: Whether the fine value is the mean of two paths that take each coarse step's
            increments in opposite orders (Giles and Szpruch). By default it is, for Milstein
            with noise that may not commute.
        smooth: In place of the last state, `quantity` gets its normal law given the path before
            the last step. That offers `above(level)`, `excess(level)` and `mean()`, and the
            quantity must be linear in them. A jump or a kink then has derivatives of all orders.
    """
    if _checks.choice("smooth", smooth, (True, False)) and track is not None:
        raise ValueError(
            "smooth integrates the last step out, but track needs its outcome. Leave out one."
        )
    for leaf in jax.tree.leaves(track):
        if not isinstance(leaf, Tracked):
            raise TypeError(
                "track must hold TimeAverage(), AtDates(...), Minimum(), Maximum(), Barrier(...)"
                f" or Running(...), not {leaf!r}."
            )
    sampler = SDE(
        _checks.function("drift", drift, "drift(t, x, *args)"),
        _checks.function("diffusion", diffusion, "diffusion(t, x, *args)"),
        x0 if callable(x0) else _checks.finite("x0", x0),
        t1 if callable(t1) else _checks.positive("t1", t1),
        _checks.function("quantity", quantity, "quantity(x, *args)"),
        _checks.choice("scheme", scheme, _SCHEMES),
        _checks.integer("steps", steps, 1),
        track,
        correlation,
        int(_checks.choice("refinement", refinement, (2, 4))),
        _checks.choice("antithetic", antithetic, (None, True, False)),
        bool(smooth),
    )
    sampler.check_values(lambda name, value: None if callable(value) else value)
    return sampler
