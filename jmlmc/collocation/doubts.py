"""What a collocation run found doubtful, each as a plain sentence with a remedy."""

from collections.abc import Iterator

import numpy as np

from jmlmc._remedies import INSIST, cut_short, precision
from jmlmc.collocation import rates
from jmlmc.collocation.run import Run, State
from jmlmc.planning.stopping import CUT_SHORT, Reason

_SAMPLE = "jmlmc.miqmc, mlqmc or qmc"


def doubts(run: Run, state: State, error: np.ndarray, k: int, reason: Reason) -> Iterator[str]:
    """The warnings of a run that ended for `reason`, with `k` as its worst component."""
    layout, asked = run.solves.model.layout, run.settings.counts is None
    reached = f"with an estimated error of {error[k]:.2g}"
    reached += f" where {state.allowed[k]:.2g} was asked" * asked
    reached += f" in component {layout.names()[k]}" * (layout.size > 1)
    if run.rough is not None:
        yield (
            f"The model does not look smooth in input {run.rough.input}: at"
            f" {2**run.rough.level + 1} nodes, doubling them leaves {run.rough.ratio:.0%} of the"
            " difference, as at a kink, a jump or noise. Collocation then converges slowly, and"
            f" its error estimate may be too small. Use {_SAMPLE}."
        )
    if reason in CUT_SHORT:
        yield cut_short(CUT_SHORT[reason], reached)
        if (axis := run.stuck_axis(state)) is not None:
            yield _no_decay(run, axis, k)
    elif reason is Reason.NO_DECAY:
        yield f"{_no_decay(run, run.stuck_axis(state) or 0, k)} {INSIST}"
    elif reason is Reason.MAX_LEVEL and _meshes_ran_out(run, state):
        yield (
            f"The run met max_level {reached}. Raise max_level, loosen the tolerance, or pass"
            " finest= if that level is the truth."
        )
    elif reason is not Reason.DONE:
        yield (
            f"The run gave up {reached}, after {sum(run.solves.counts.values()):,} solves. Loosen"
            f" the tolerance. For a model that is not smooth, or has many strong inputs, use"
            f" {_SAMPLE}.{f' {INSIST}' * (reason is Reason.TOO_LONG)}"
        )
    elif asked and (error > state.allowed).any():
        name, remedy = precision(run.epsilons[k])
        if not run.settings.accuracy.tol[run.gauge.owner[k]] and abs(state.value[k]) <= error[k]:
            remedy = ": the mean cannot be told from zero, so add tol= to rtol"
        yield (
            f"The run ended {reached}, which is below what {name} can resolve here."
            f" Loosen the tolerance{remedy}."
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
