"""The next round of a run that has a budget in place of a tolerance.

Each round takes the indices and the counts with the least predicted error for a few times the work
so far. So, as in `continuation.py`, no large decision rests on a small pilot. The error of a
component counts in units of its standard deviation, and the largest of those is made small.
"""

from typing import NamedTuple

import numpy as np

from jmlmc._indices import Stencil
from jmlmc.planning import allocation, checks, continuation, growth, loose
from jmlmc.planning.assessment import Assessment
from jmlmc.planning.coarsest import best_base
from jmlmc.planning.continuation import Round
from jmlmc.planning.growth import FEWEST
from jmlmc.planning.settings import CostModel, Settings
from jmlmc.planning.stability import first_stable
from jmlmc.planning.stopping import Reason
from jmlmc.planning.store import SampleStore

_GROWTH = 3  # of the work, in one round
_LAST = 0.25  # of the budget: a round spends all that is left once it is no more than this
_CHECKED = 0.25  # the checks begin here, so that the rest can answer what they find
_SPENT = 0.99
_SPENT_MEASURED = 0.95  # a measured cost may turn out higher than it was
_WORTHWHILE = 0.985  # further indices must bring the predicted error below this share


class _Choice(NamedTuple):
    """Forecast rows to open, and the counts of the table's rows followed by theirs."""

    opened: np.ndarray
    counts: np.ndarray
    error: float
    is_biased: bool


def least_work(settings: Settings, costs: CostModel) -> float:
    """That of the smallest pilot that gives an error bar."""
    indices = growth.first_indices(settings.base, settings)
    return FEWEST * sum(costs.cost(Stencil.at(index, settings.base)) for index in indices)


def _work(step: Round, store: SampleStore, costs: CostModel) -> float:
    """What the samples of `step` that are not drawn yet will take."""
    missing = {}
    for index, count in step.counts.items():
        stencil = Stencil.at(index, step.base)
        is_kept = index == step.base or stencil == store.stencil(index)
        missing[stencil] = count - is_kept * store.count(index)
    missing |= {s: n - store.count_ahead(s) for s, n in (step.ahead or {}).items()}
    return sum(max(n, 0) * costs.cost(stencil) for stencil, n in missing.items())


def _spend(
    state: Assessment, settings: Settings, opened: np.ndarray, more: float, whole: bool = True
) -> _Choice | None:
    """The best use of `more` work with the `opened` forecast rows, if it pays for them."""
    table, forecast, unit = state.table, state.forecast, np.maximum(state.allowed, 1e-140)
    variance, cost, least = growth.with_opened(state, opened)
    variance *= (state.spread / unit) ** 2
    if (work := table.n @ table.cost + more) < least @ cost:
        return None
    if settings.replicates == 1:
        shares = allocation.proportions(variance, cost)
        counts = np.maximum(np.floor(allocation.spending(shares, cost, work, least)), least)
        factors = 1 / counts
    else:
        counts = allocation.doubled_within(variance, cost, least, settings.replicates, work, whole)
        factors = allocation.quasi_factors(counts, least, settings.replicates)
    noise = np.sqrt(factors @ variance)
    bias = np.maximum(forecast.bias - forecast.size[opened].sum(axis=0), 0) / unit
    error = settings.accuracy.combine(bias, forecast.relative_std, noise)
    return _Choice(opened, counts, error.max(), bool((bias > noise)[error.argmax()]))


def _least_error(
    state: Assessment, store: SampleStore, settings: Settings, more: float, left: float
) -> _Choice:
    """For a round that is to take `more` work, out of what is `left`."""
    charge = min(growth.compilation_charge(store, settings), more / 16)
    options = growth.options(state, settings, charge)
    if loose.is_loose(state, settings):
        options = options[: 2 if loose.may_open(state, settings) else 1]
    state = continuation.sharpened(state)
    best = _spend(state, settings, options[0], more)
    assert best is not None
    for opened in options[1:]:
        choice = _spend(state, settings, opened, more - charge * len(opened))
        if choice is not None and choice.error < _WORTHWHILE * best.error:
            best = choice
    if best.is_biased and len(best.opened) == len(options[-1]) > 0:
        # Still finer levels may be worth more than any samples, so those wait.
        return best._replace(counts=np.append(state.table.n, np.full(len(best.opened), FEWEST)))
    return _spend(state, settings, best.opened, more, whole=more == left) or best


def _other_rounds(
    state: Assessment, store: SampleStore, settings: Settings, costs: CostModel, may_check: bool
) -> Round | None:
    """The first of the checks and the moves of the base that is due and leaves enough work."""
    assert settings.budget is not None
    left = settings.budget - store.work

    def fits(step: Round | None, share: float = 0.5) -> bool:
        return step is not None and 0 < _work(step, store, costs) <= share * left

    base = first_stable(state.table, settings) if settings.choose_base else store.base
    if base != store.base and fits(step := continuation.opening(base, settings, costs), 1):
        return step
    finer = continuation.toward_finding(state, store, settings)
    if fits(step := continuation.with_least(store.base, finer, settings, costs)):
        return step
    if settings.choose_base and not loose.is_loose(state, settings):
        base = best_base(state, settings, costs, growth.compilation_charge(store, settings))
    if may_check and (base != store.base or store.work >= _CHECKED * settings.budget):
        raised = checks.thin_levels(state, store, settings, costs)
        if fits(step := Round(store.base, raised, {})):
            return step
    if base != store.base and fits(step := continuation.opening(base, settings, costs)):
        return step
    if may_check and store.work >= _CHECKED * settings.budget:
        ahead = checks.levels_ahead(state, store, settings, costs)
        if fits(step := Round(store.base, {}, ahead)):
            return step
        if fits(on := continuation.past_plateau(state, store, settings, costs)):
            return on
    return None


def plan(
    state: Assessment,
    store: SampleStore,
    settings: Settings,
    costs: CostModel,
    may_check: bool = True,
) -> Round | Reason:
    """The next round, or the reason why there is none."""
    budget = settings.max_work
    end = Reason.DONE if np.isfinite(state.bias).all() else Reason.MAX_LEVEL
    spent = _SPENT_MEASURED if settings.is_timed else _SPENT
    if store.work >= spent * budget:
        return end
    if step := _other_rounds(state, store, settings, costs, may_check):
        return step
    if (state.achieved <= state.rounding).all():  # no sample could add a digit
        return end

    left = (budget - store.work) * (1 - 1e-12)
    is_last = left <= _LAST * budget and not settings.is_timed
    more = left if is_last else min((_GROWTH - 1) * store.work, left / 2)
    while True:
        choice = _least_error(state, store, settings, more, left)
        counts = growth.by_index(state, store.base, choice.opened, choice.counts)
        if 0 < _work(step := Round(store.base, counts), store, costs) <= left:
            ample = continuation.with_least(store.base, counts, settings, costs)
            return ample if _work(ample, store, costs) <= max(more, left / 2) else step
        if more == left:
            return end
        more = min(2 * more, left)
