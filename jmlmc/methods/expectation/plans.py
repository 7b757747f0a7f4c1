"""The plans that `expectation` takes, and their checks."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from jmlmc import _checks
from jmlmc._indices import Index, Level, Stencil, shown
from jmlmc.models.protocol import Sampler
from jmlmc.results.result import Plan, Result
from jmlmc.run.options import as_index

_MOST_SAMPLES = 2**31 - 1


@dataclass(frozen=True, kw_only=True)
class RandomisedPlan(Plan):
    """A `Plan`, and after its last level the `chances` that each further one gets a sample.

    `bias` is the estimated size of what lies beyond `last_level`, in the worst component.
    """

    chances: tuple[float, ...]
    last_level: int | None
    bias: float


def _index(plan: Plan, level: Any) -> Index:
    return as_index("plan", level, np.size(plan.coarsest))


def stencils(plan: Plan) -> list[Stencil]:
    return [Stencil.at(_index(plan, level), _index(plan, plan.coarsest)) for level in plan.indices]


def levels(plan: Plan, stencil: Stencil) -> list[Level]:
    """What the sampler gets on each corner."""
    if not plan.takes_level:
        return [None]
    return stencil.corners if np.ndim(plan.coarsest) else [index[0] for index in stencil.corners]


def _from_counts(counts: Any) -> Plan:
    if isinstance(counts, Mapping) and counts:
        return Plan(tuple(counts), min(counts, key=np.sum), tuple(counts.values()))
    if isinstance(counts, list | tuple | np.ndarray) and np.ndim(counts) == 1 and len(counts):
        return Plan(tuple(range(len(counts))), 0, tuple(counts))
    if isinstance(counts, int | float | np.number):
        return Plan((0,), 0, (_checks.integer("plan", counts, 1),), takes_level=False)
    raise TypeError(
        "plan must be a result's plan, a list with a count for each level, a dict from index to"
        f" count, or one count for a function without a level, not {counts!r}."
    )


def as_plan(plan: Any) -> Plan:
    """A plan whose differences telescope, from a plan, a result or counts."""
    plan = plan.plan if isinstance(plan, Result) else plan
    plan = plan if isinstance(plan, Plan) else _from_counts(plan)
    samples = tuple(_checks.integer("plan's count", n, 1) for n in plan.samples)
    base, indices = _index(plan, plan.coarsest), [_index(plan, i) for i in plan.indices]
    if not samples or not len(set(indices)) == len(indices) == len(samples):
        raise ValueError(f"plan must have distinct indices and one count for each, not {plan}.")
    if len(samples) > 1 and not plan.takes_level:
        raise ValueError(
            "plan counts the runs of multifidelity's models, which are not levels of one sampler."
            " Give one count, or the plan of an mlmc run."
        )
    if max(samples) > _MOST_SAMPLES:
        raise ValueError("plan has 2**31 samples or more of one index. Average over several keys.")
    if np.less(indices, base).any():
        raise ValueError(f"plan has an index below its coarsest, {plan.coarsest}.")
    if gaps := {corner for stencil in stencils(plan) for corner in stencil.corners} - set(indices):
        raise ValueError(f"plan needs a count for level {shown(min(gaps))} too.")
    return replace(plan, coarsest=base if np.ndim(plan.coarsest) else base[0], samples=samples)


def check_fits(plan: Plan, sampler: Sampler) -> None:
    """Raise unless `sampler` has the plan's levels."""
    if sampler.traits.is_hierarchy and not plan.takes_level:
        raise ValueError("plan names no level, but the sampler needs one. Write {level: count}.")
    if np.ndim(plan.coarsest) and sampler.traits.axes not in (None, axes := len(plan.coarsest)):
        raise ValueError(
            f"plan has indices with {axes} axes, but the sampler has {sampler.traits.axes}."
        )
    deepest = max(np.mean(level) for level in plan.indices)
    if sampler.traits.last_level is not None and deepest > sampler.traits.last_level:
        raise ValueError(f"plan goes past level {sampler.traits.last_level}, the sampler's last.")
