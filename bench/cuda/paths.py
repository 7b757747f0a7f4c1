"""How often a deep level of an SDE launches a kernel and waits for the host."""

from typing import Any, NamedTuple
from unittest.mock import patch

import jmlmc
from bench.cuda.cards import Card
from bench.cuda.programs import Program, Run
from jmlmc.execution import tracing
from jmlmc_kernels.target import for_accelerator

LEVEL = 10
# The fine steps in a trip of the loop, for a single path and for coupled ones.
_STEPS_PER_TRIP = {"mlmc": (2, 2), "mlqmc": (0.5, 1)}
ESTIMATORS = tuple(_STEPS_PER_TRIP)


class PerStep(NamedTuple):
    kernels: float
    waits: float
    seconds: float  # to compile


def _per_step(program: Program, steps: int, per_trip: float) -> PerStep:
    """Of one batch. Its trips go to the loop with the longest blocks, and the rest to the next."""
    (batch,) = program.structure.loops
    left, kernels, waits = steps / per_trip, batch.kernels, batch.waits
    for loop in sorted(batch.loops, key=lambda loop: -loop.repeats):
        trips, left = divmod(left, loop.repeats)
        kernels, waits = kernels + trips * loop.kernels, waits + trips * loop.waits + 1
    return PerStep(kernels / steps, waits / steps, program.seconds)


def measured(card: Card, estimator: str) -> list[tuple[PerStep, PerStep]]:
    """For a single path and then for coupled ones: our loop, and the CPU's as in release 0.1."""
    call: Any = jmlmc.problems.european_call().sampler
    run = Run(lambda: getattr(jmlmc, estimator)(call, samples=[32, 32], min_level=LEVEL))
    ours = run.programs(card)
    with patch.object(tracing, "for_accelerator", lambda _: for_accelerator(False)):
        plain = run.programs(card)
    rows = zip(ours, plain, (2**LEVEL, 2 ** (LEVEL + 1)), _STEPS_PER_TRIP[estimator], strict=True)
    return [(_per_step(own, *rest), _per_step(other, *rest)) for own, other, *rest in rows]
