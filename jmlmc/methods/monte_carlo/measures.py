"""What is read from a finished run beside its estimate, for its result and its warnings."""

import numpy as np

from jmlmc._indices import Index, Stencil
from jmlmc.execution.source import Source
from jmlmc.methods.monte_carlo.loop import Run
from jmlmc.planning.assessment import Assessment
from jmlmc.planning.table import Table

_THIN = 16  # with fewer samples, a level's variance is often under half the true one


def inconsistency(table: Table) -> np.ndarray:
    """Per row and component, how far the coarse mean is from the fine mean of the level below,
    in standard errors. In a multi-index, only the lines along the axes are compared."""
    scores = np.zeros_like(table.mean)
    for axis in table.axes:
        spread = np.zeros(table.mean.shape[1])
        for row in table.line(axis):
            difference, fine = table.summaries[row]
            lower = table.summaries[table.below[row, axis]].fine
            # Both samples have the same law if all is well, so the larger variance serves both.
            # Two thin levels may both show far too little, and then take that of the pair below.
            least = spread * (max(fine.n, lower.n) < _THIN)
            spread = np.maximum(np.sqrt(np.maximum(fine.variance, lower.variance)), least)
            coarse = np.maximum(spread, np.sqrt(fine.variance) + np.sqrt(difference.variance))
            error = np.sqrt(coarse**2 / fine.n + spread**2 / lower.n)
            error += 1e-6 * (abs(fine.mean) + abs(lower.mean)) + 1e-300
            scores[row] = abs(fine.mean - difference.mean - lower.mean) / error
    return scores


def effective_samples(run: Run, state: Assessment) -> np.ndarray:
    """(Σ w Q)² / Σ (w Q)² over the weighted values of the coarsest level, or for a posterior the
    same of the weights alone."""
    if (
        run.estimand is not None
        and (known := run.estimand.extras.get("effective_samples")) is not None
    ):
        return np.full(len(state.value), known)
    moments = run.store.summaries[run.store.base].difference
    square = moments.mean**2
    found = moments.n * square / np.maximum(square + moments.m2 / moments.n, 1e-300)
    return found if run.estimand is None else np.full(len(state.value), found.min())


def finest_cost(table: Table, source: Source) -> float:
    """That of one call on the finest level in use, which in a multi-index is the dearest."""
    top = table.indices[-1 if len(table.axes) == 1 else int(table.cost.argmax())]
    return source.cost(Stencil.at(top, top))


def single_level_work(state: Assessment, source: Source) -> float:
    """The work of plain Monte Carlo for the same bias and standard error."""
    table, k = state.table, state.worst
    variance = max(table.summaries, key=lambda summary: summary.fine.n).fine.variance[k]
    ample = [s.fine.variance[k] for s in table.summaries if s.fine.n >= 1000]
    cost = finest_cost(table, source)
    return float((ample or [variance])[-1] * cost / max(state.stderr[k] ** 2, 1e-300))


def finest_checked(run: Run) -> Index:
    """On each axis, the finest level that the estimate or the look-ahead has sampled."""
    store = run.store
    tops = [*store.summaries, *(s.top for a in range(len(store.base)) for s in store.beyond(a))]
    # A run on one level has learnt that level's bias from a multilevel one.
    if earlier := run.notes.get("multilevel"):
        tops += [*earlier.summaries, *(stencil.top for stencil in earlier.checks.ahead)]
    return tuple(np.max(tops, axis=0).tolist())
