"""The warnings of a collocation run, each a plain sentence with a remedy."""

from collections.abc import Iterator

import numpy as np

from jmlmc._warnings import Message
from jmlmc.methods.collocation import rates
from jmlmc.methods.collocation.run import Run, State
from jmlmc.planning.stopping import Reason
from jmlmc.run import endings

_SAMPLE = "jmlmc.miqmc, mlqmc or qmc"


def warnings_of(
    run: Run, state: State, error: np.ndarray, k: int, reason: Reason
) -> Iterator[Message]:
    """The warnings of a run that ended for `reason`, with `k` as its worst component."""
    if (bias := run.model_bias) is not None and (
        bias.shift is None or truncation_matters(run, state)
    ):
        instead = "Use jmlmc.mlqmc or qmc, which add the dropped terms to a JAX model."
        yield bias.message(_scale(run, state), instead)
    if run.rough is not None:
        yield Message(
            f"The model does not look smooth in input {run.rough.input}: at"
            f" {2**run.rough.level + 1} nodes, doubling them leaves {run.rough.ratio:.0%} of the"
            " difference, as at a kink, a jump or noise. Collocation then converges slowly, and"
            f" its error estimate may be too small. Use {_SAMPLE}.",
            "not_smooth",
        )
    if (checked := run.checked) is not None:
        asked = run.settings.has_tolerance
        excess = checked.error - (state.allowed if asked else state.error - checked.error)
        if excess[worst := int(excess.argmax())] > 0:
            where = endings.in_component(run.solves.source.layout, worst)
            yield Message(
                f"{len(checked.z)} quasi-random solves of the coarsest mesh disagree with the"
                f" sparse grid: they move the mean by {checked.mean[worst]:.2g} ±"
                f" {checked.reach[worst]:.2g}{where}, which the error now"
                " includes. The model has a kink, a jump or a peak that the nodes do not resolve."
                f" Use {_SAMPLE}.",
                "unresolved",
            )
    yield from _ending(run, state, error, k, reason)


def _scale(run: Run, state: State) -> np.ndarray:
    """The tolerance, or without one twice the error that the run has apart from truncation."""
    if run.settings.has_tolerance:
        return run.gauge.allowed(run.settings.accuracy, state.value)
    return 2 * state.error


def truncation_matters(run: Run, state: State) -> bool:
    """Whether the terms that a default field drops take too much of the tolerance."""
    bias = run.model_bias
    return bias is not None and bias.exceeds(_scale(run, state))


def _ending(run: Run, state: State, error: np.ndarray, k: int, reason: Reason) -> Iterator[Message]:
    asked, where = run.settings.has_tolerance, endings.in_component(run.solves.source.layout, k)
    reached = endings.reached(error[k], state.allowed[k] if asked else None) + where
    solves = f", after {run.solves.counts.total():,} solves"
    instead = f" For a model that is not smooth, or has many strong inputs, use {_SAMPLE}."
    if reason in endings.CUT_SHORT:
        yield endings.stopped(reason, reached, has_budget=run.settings.budget is not None)
        yield from _no_decay(run, state, k)
    elif reason is Reason.NO_DECAY:
        yield from _no_decay(run, state, k, f" {endings.INSIST}")
    elif reason is Reason.MAX_LEVEL and _meshes_ran_out(run, state):
        yield endings.at_max_level(reached, is_last=False)
    elif reason is Reason.MAX_LEVEL:
        yield Message(
            f"The run gave up {reached}{solves}.{instead} Or loosen the tolerance.", "max_nodes"
        )
    elif reason is not Reason.DONE:
        yield endings.stopped(reason, reached + solves, instead)
    elif asked and (error > state.allowed).any():
        yield endings.below_rounding(
            state.allowed[k], where, state.value[k], error[k], run.epsilons[k]
        )


def _no_decay(run: Run, state: State, k: int, more: str = "") -> Iterator[Message]:
    if (axis := run.stuck_axis(state)) is not None:
        line = rates.line(run.expansion, axis)[-3:]
        means = run.expansion.means[[run.expansion.meshes[mesh] for mesh in line], k]
        yield endings.no_decay(run.solves.to_level(line[-1]), means, more=more)


def _meshes_ran_out(run: Run, state: State) -> bool:
    margin, axes = state.margin, len(run.space.base)
    blocked = margin.error.max(axis=1) * margin.blocked
    return run.unknown_bias or 2 * blocked[margin.direction < axes].sum() > blocked.sum()
