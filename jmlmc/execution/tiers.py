"""The choice between ways to run a traced program, which trade the wait against the speed.

It follows counted operations and never a clock or a cache, so a key fixes the result. The times
below were measured on one core, and only their ratios matter.
"""

import contextlib
import math
from collections.abc import Callable, Sequence
from concurrent.futures import Future
from enum import Enum
from typing import Any, NamedTuple

from jmlmc._jax import cost
from jmlmc._jax.interpreter import Effort, Program, Unsupported
from jmlmc._jax.traces import Trace
from jmlmc.execution import batching, cache, workers


class Tier(Enum):
    INTERPRETED = "in NumPy, with direct solves"
    SHARED = "in NumPy, with solves by a program that all grids share"
    QUICK = "compiled without optimisation"
    OPTIMISED = "compiled with it"

    @property
    def on_host(self) -> bool:
        return self in (Tier.INTERPRETED, Tier.SHARED)


class _Compiled(NamedTuple):
    """Seconds: to compile any program, and each of its equations, and to run an operation."""

    program: float
    equation: float
    operation: float


_COMPILED = {
    Tier.QUICK: _Compiled(0.15, 5e-4, 6e-10),
    Tier.OPTIMISED: _Compiled(0.4, 1.5e-3, 8e-11),
}
_HOST_OPERATION, _SHARED_PROGRAM = 3e-10, 0.8  # seconds, likewise
_SUM_OPERATIONS = 6  # for each of the sums of a sample, which the host keeps in float64
_LEAST_GAIN = 2  # of an optimised program over NumPy
HIDDEN = 64
"""A loop of unknown length may take this many times its counted operations."""


def _shared(f: Callable[..., Any], examples: Sequence[Any]) -> Future[Any]:
    return cache.compiled(f, [], lambda: lambda *given: f(*given), examples)


class Ways:
    """The tiers that can run a `trace`, whose first `varying` inputs differ between samples."""

    def __init__(self, trace: Trace, varying: int = 1) -> None:
        self._trace, self._varying = trace, varying
        self._programs: dict[Tier, Program | None] = {}
        self._routines = cost.routine_equations(trace.jaxpr)

    def program(self, tier: Tier) -> Program | None:
        """That of a tier on the host, if the tier can run the trace."""
        if tier not in self._programs:
            self._programs[tier] = None
            if tier is Tier.INTERPRETED or (self._routines and workers.on_cpu()):
                with contextlib.suppress(Unsupported):
                    compiles = _shared if tier is Tier.SHARED else None
                    self._programs[tier] = Program(self._trace.expanded, self._varying, compiles)
        return self._programs[tier]

    def running(self, tier: Tier, operations: float, samples: float, lanes: int) -> float:
        """The seconds for `samples` of so many `operations` each, in batches of `lanes` on the
        host."""
        if tier.on_host:
            effort = program.effort if (program := self.program(tier)) else Effort(once=math.inf)
            return _HOST_OPERATION * effort.total(samples, -(-samples // lanes))
        hidden = cost.hides_cost(self._trace.jaxpr)
        each = operations * _COMPILED[tier].operation * (HIDDEN if hidden else 1)
        # The count has what all samples share too, and allows for a hard linear problem.
        for host in (Tier.INTERPRETED, Tier.SHARED) * (tier is Tier.OPTIMISED):
            if program := self.program(host):
                each = min(each, program.effort.operations * _HOST_OPERATION / _LEAST_GAIN)
        return samples * each / batching.speedup()

    def _waiting(self, tier: Tier, axes: int) -> float:
        if tier.on_host:
            # A grid repays only its part, and with each axis there are about four times as many.
            return _SHARED_PROGRAM / (2 * 4 ** (axes - 1)) * (tier is Tier.SHARED)
        equations = self._trace.equations + self._routines
        return _COMPILED[tier].program + _COMPILED[tier].equation * equations

    def best(
        self, operations: float, samples: float, lanes: int, repeats: float, axes: int
    ) -> Tier:
        """The tier that is done soonest, if it is to run these samples `repeats` times, in a
        hierarchy with so many `axes`."""

        def seconds(tier: Tier) -> float:
            running = self.running(tier, operations, samples, lanes)
            return self._waiting(tier, axes) + repeats * running

        tiers = list(Tier) if workers.on_cpu() else [Tier.INTERPRETED, Tier.OPTIMISED]
        if seconds(Tier.INTERPRETED) < min(self._waiting(tier, axes) for tier in tiers[1:]):
            return Tier.INTERPRETED  # before any other would have its program
        return min(tiers, key=seconds)


def is_brief(operations: float) -> bool:
    """Whether so many `operations` take less time than optimising any program would."""
    return operations * _COMPILED[Tier.QUICK].operation < _COMPILED[Tier.OPTIMISED].program


def sums_on_host(programs: Sequence[Program | None], accumulators: int, samples: float) -> bool:
    """Whether NumPy sums `samples` sooner than a compiled program does. A statistic has `programs`
    for its columns."""
    columns = sum(program.effort.operations if program else math.inf for program in programs)
    seconds = samples * _HOST_OPERATION * (columns + _SUM_OPERATIONS * accumulators)
    return seconds < _COMPILED[Tier.OPTIMISED].program
