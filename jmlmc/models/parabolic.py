"""Diffusion in time with random data as samplers."""

import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from jax import Array

from jmlmc import _boxes, _checks
from jmlmc._arguments import Args
from jmlmc._indices import Level
from jmlmc.models import conditions
from jmlmc.models.elliptic import Elliptic, elliptic
from jmlmc.models.protocol import Levels, Sampler, Traits
from jmlmc_kernels.grid import Grid
from jmlmc_kernels.poisson import Solution, transient
from jmlmc_kernels.poisson.cg import MAX_ITERATIONS

_MOST_TIMES, _MOST_STEPS = 1000, 2**20


@dataclass(eq=False, repr=False)
class Parabolic(Elliptic):
    """See `parabolic`. On level 0, each interval up to one of the `times` has so many `steps`."""

    initial: float | Callable[..., Any]
    storage: float | Callable[..., Any]
    times: tuple[float, ...]
    is_series: bool
    steps: int

    @functools.cached_property
    def traits(self) -> Traits:  # type: ignore[override]
        steady = Elliptic.traits.func(self)  # type: ignore[attr-defined]
        last = (_MOST_STEPS // (self.steps * len(self.times))).bit_length() - 1
        last = last if steady.last_level is None else min(last, steady.last_level)
        return steady._replace(axes=steady.axes + 1, last_level=last)

    def _split(self, level: Level) -> tuple[Level, int]:
        """The level of the grid, and the steps in each interval."""
        axes = len(self.grids.extent) + 1
        if level is None or np.shape(level) not in ((), (1,), (axes,)):
            raise ValueError(
                f"The level of a parabolic problem with dim={axes - 1} is an int or a tuple of"
                f" {axes}, with time last, not {level!r}."
            )
        in_time = _checks.integer("level", np.ravel(level)[-1])
        is_split = isinstance(level, tuple) and len(level) == axes
        return level[:-1] if is_split else level, self.steps * 2**in_time

    def grid(self, level: Level) -> Grid:
        return self.grids.on(self._split(level)[0])

    def cost(self, levels: Levels) -> float:
        cells = (math.prod(self.grid(level).cells) * self._split(level)[1] for level in levels)
        return sum(cells) * len(self.times)

    def check(self, level: Level, args: Args) -> None:
        super().check(level, args)
        for name, f in (("initial", self.initial), ("storage", self.storage)):
            if callable(f):
                _checks.accepts(name, f, ["x", "y"], args)

    def solutions(self, y: Array, level: Level, args: Args) -> list[Solution]:
        with _boxes.centres(self.grid(level)) as x:
            storage = conditions.on("storage", self.storage, x, y, args)
            initial = conditions.on("initial", self.initial, x, y, args)
        problem, steps = self.problem(y, level, args), self._split(level)[1]
        found = transient.solve(problem, storage, initial, self.times, steps)
        return [replace(u, inputs=y) for u in found]

    def shown(self, solutions: list[Solution]) -> Any:
        return solutions if self.is_series else solutions[0]


def _check_times(times: Any, t1: float) -> tuple[float, ...]:
    checked = _checks.finite("times", times)
    if checked.ndim != 1 or not 1 <= len(checked) <= _MOST_TIMES:
        raise ValueError(f"times must be a list of 1 to {_MOST_TIMES} numbers, not {times!r}.")
    if not (np.diff(checked, prepend=0) > 0).all() or checked[-1] > t1 * (1 + 1e-6):
        raise ValueError(f"times must rise, from above 0 to at most t1={t1:g}, but are {times!r}.")
    return tuple(checked.tolist())


def parabolic(
    coefficient: Callable[..., Any],
    inputs: Any,
    quantity: Callable[..., Any],
    dim: int,
    t1: float,
    initial: float | Callable[..., Any] = 0.0,
    storage: float | Callable[..., Any] = 1.0,
    source: float | Callable[..., Any] = 0.0,
    cells: int | Sequence[int] | Callable[[Level], int | Sequence[int]] = 4,
    *,
    times: Sequence[float] | None = None,
    steps: int = 2,
    extent: float | Sequence[float] = 1.0,
    boundary: Any = None,
    wells: Sequence[tuple[Any, Any]] = (),
    refinement: float | Sequence[float] = 2,
    max_iterations: int = MAX_ITERATIONS,
) -> Sampler:
    """A quantity of the solution of storage ∂u/∂t − ∇·(a∇u) = source on a box, from time 0.

    The scheme is of second order in space and time, and L-stable. A level refines every axis and
    halves the time step. A multi-index has the axes of space, and then time. The source, the wells
    and the boundary values start at time 0 and stay as they are. The other arguments are those of
    `elliptic`.

    Args:
        quantity: `quantity(u, *args)`, where `u` is the solution at `t1`, or a list of those at
            `times`.
        t1: The end time.
        initial: u at time 0: a number, or a function like `coefficient`.
        storage: Likewise. It must be positive.
        times: Rising times up to `t1`. Each interval between them gets equally many steps.
        steps: The least number of time steps in all on level 0.

    Example:
        >>> import jax.numpy as jnp, jmlmc
        >>> rod = jmlmc.parabolic(
        ...     lambda x, y: y[0], jmlmc.Uniform(1, 2), lambda u: u.at(0.5), dim=1, t1=0.1,
        ...     initial=lambda x, y: jnp.sin(jnp.pi * x[0]),
        ... )
        >>> bool(abs(jmlmc.mlmc(rod, tol=0.005).value - 0.2369) < 0.01)
        True
    """
    shared = {"extent": extent, "boundary": boundary, "wells": wells, "refinement": refinement}
    steady = elliptic(
        coefficient, inputs, quantity, dim, source, cells, max_iterations=max_iterations, **shared
    )
    t1, storage = _checks.positive("t1", t1), conditions.datum("storage", storage)
    if not callable(storage):
        _checks.positive("storage", storage)
    ends = (t1,) if times is None else _check_times(times, t1)
    return Parabolic(
        **vars(steady),
        initial=conditions.datum("initial", initial),
        storage=storage,
        times=ends,
        is_series=times is not None,
        steps=-(-_checks.integer("steps", steps, 1, _MOST_STEPS // 2) // len(ends)),
    )
