"""What a collocation run found doubtful, each as a plain sentence with a remedy."""

from collections.abc import Iterator

import numpy as np

from jmlmc._remedies import INSIST, cut_short, precision
from jmlmc._warnings import Message
from jmlmc.collocation import rates
from jmlmc.collocation.run import Run, State
from jmlmc.planning.stopping import CUT_SHORT, Reason

_SAMPLE = "jmlmc.miqmc, mlqmc or qmc"


def doubts(run: Run, state: State, error: np.ndarray, k: int, reason: Reason) -> Iterator[Message]:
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
        asked = run.settings.counts is None
        excess = checked.error - (state.allowed if asked else state.error - checked.error)
        if excess[worst := int(excess.argmax())] > 0:
            yield Message(
                f"{len(checked.z)} quasi-random solves of the coarsest mesh disagree with the"
                f" sparse grid: they move the mean by {checked.mean[worst]:.2g} ±"
                f" {checked.reach[worst]:.2g}{_in_component(run, worst)}, which the error now"
                " includes. The model has a kink, a jump or a peak that the nodes do not resolve."
                f" Use {_SAMPLE}.",
                "unresolved",
            )
    yield from _ending(run, state, error, k, reason)


def _scale(run: Run, state: State) -> np.ndarray:
    """The tolerance, or without one twice the error that the run has apart from truncation."""
    if run.settings.counts is None:
        return run.gauge.allowed(run.settings.accuracy, state.value)
    return 2 * state.error


def truncation_matters(run: Run, state: State) -> bool:
    """Whether the terms that a default field drops take too much of the tolerance."""
    bias = run.model_bias
    return bias is not None and bool((bias.reserved(_scale(run, state)) < bias.bound).any())


def _in_component(run: Run, k: int) -> str:
    layout = run.solves.model.layout
    return f" in component {layout.names()[k]}" * (layout.size > 1)


def _ending(run: Run, state: State, error: np.ndarray, k: int, reason: Reason) -> Iterator[Message]:
    asked = run.settings.counts is None
    reached = f"with an estimated error of {error[k]:.2g}"
    reached += f" where {state.allowed[k]:.2g} was asked" * asked + _in_component(run, k)
    if reason in CUT_SHORT:
        yield Message(cut_short(CUT_SHORT[reason], reached), CUT_SHORT[reason] or "interrupted")
        if (axis := run.stuck_axis(state)) is not None:
            yield Message(_no_decay(run, axis, k), "no_decay")
    elif reason is Reason.NO_DECAY:
        yield Message(f"{_no_decay(run, run.stuck_axis(state) or 0, k)} {INSIST}", "no_decay")
    elif reason is Reason.MAX_LEVEL and _meshes_ran_out(run, state):
        yield Message(
            f"The run met max_level {reached}. Raise max_level, loosen the tolerance, or pass"
            " finest= if that level is the truth.",
            "max_level",
        )
    elif reason is not Reason.DONE:
        yield Message(
            f"The run gave up {reached}, after {sum(run.solves.counts.values()):,} solves. Loosen"
            f" the tolerance. For a model that is not smooth, or has many strong inputs, use"
            f" {_SAMPLE}.{f' {INSIST}' * (reason is Reason.TOO_LONG)}",
            "too_long" if reason is Reason.TOO_LONG else "max_nodes",
        )
    elif asked and (error > state.allowed).any():
        name, remedy = precision(run.epsilons[k])
        if not run.settings.accuracy.tol[run.gauge.owner[k]] and abs(state.value[k]) <= error[k]:
            remedy = ": the mean cannot be told from zero, so add tol= to rtol"
        yield Message(
            f"The run ended {reached}, which is below what {name} can resolve here."
            f" Loosen the tolerance{remedy}.",
            "rounding",
        )


def _no_decay(run: Run, axis: int, k: int) -> str:
    line = rates.line(run.expansion, axis)[-3:]
    means = run.expansion.means[[run.expansion.meshes[mesh] for mesh in line], k]
    return (
        f"The differences do not decay: their means up to level {run.solves.to_level(line[-1])}"
        f" are {', '.join(f'{mean:.2g}' for mean in means)}, so the bias is unknown. Check that"
        " the model converges as the level grows, and that rounding does not dominate it, as"
        " it can in float32."
    )


def _meshes_ran_out(run: Run, state: State) -> bool:
    margin, axes = state.margin, len(run.space.base)
    blocked = margin.error.max(axis=1) * margin.blocked
    return run.unknown_bias or 2 * blocked[margin.direction < axes].sum() > blocked.sum()
