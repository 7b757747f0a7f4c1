"""The next round of a run: which indices, and how many samples of each.

Continuation MLMC (Collier, Haji-Ali, Nobile, von Schwerin and Tempone) aims each round at an
error about half the present one, so that no large decision rests on a small pilot. Giles's
classical algorithm aims at the tolerance at once, with a fixed share for the bias.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jmlmc._indices import Index, Stencil, shifted
from jmlmc.planning import allocation, checks, growth, loose
from jmlmc.planning.accuracy import HEAVY_TAIL_CAUTION
from jmlmc.planning.assessment import Assessment
from jmlmc.planning.coarsest import best_base
from jmlmc.planning.forecast import REACH
from jmlmc.planning.growth import FEWEST
from jmlmc.planning.settings import CostModel, Settings
from jmlmc.planning.stability import first_stable
from jmlmc.planning.stopping import FLAT_LEVELS, Reason, levels_off, reason_to_stop
from jmlmc.planning.store import SampleStore

_AIM = 0.99  # just inside the target, or each round would fall short half of the time
_LEAST_ROOM = 0.1  # the smallest share of the target that the statistical error is left
_WORTHWHILE = 0.97  # further indices must bring the predicted work below this share
_MOST_CHARGED = 4  # times the work, for all compilation: it keeps the work near the least
_DIVISORS, _FIRST_STEP = (1024, 32), 31
_FREE_OPERATIONS = 2**20
_LEAST_OF_BUDGET = 0.02  # the share that an index gets for its least samples, at most
_FEWEST_WEIGHTED = 512  # on the base, since only a few tenths of them are effective
_NO_ROWS = np.arange(0)


class Round(NamedTuple):
    """Draw until each index has its count, in the hierarchy that starts at `base`.

    A round that checks the estimate also has counts for the differences `ahead` of it, if any.
    """

    base: Index
    counts: dict[Index, int]
    ahead: dict[Stencil, int] | None = None


class _Choice(NamedTuple):
    """Forecast rows to open, and the counts of the table's rows followed by theirs."""

    opened: np.ndarray
    counts: np.ndarray
    work: float = np.inf


def least_samples(stencil: Stencil, base: Index, settings: Settings, costs: CostModel) -> int:
    """The fewest samples that an index gets. It is more where they are nearly free."""
    depth = sum(stencil.top) - sum(base)
    fewest = FEWEST * (4 if depth == 0 else 2 if depth <= 2 else 1)
    fewest = _FEWEST_WEIGHTED if settings.is_weighted and depth == 0 else fewest
    free = 0 if settings.expensive else _FREE_OPERATIONS / costs.operations(stencil)
    count = int(np.clip(free, fewest, 1024))
    if settings.budget is not None:
        count = int(
            np.clip(_LEAST_OF_BUDGET * settings.budget / costs.cost(stencil), FEWEST, count)
        )
    return count if settings.replicates == 1 else 2 ** (count.bit_length() - 1)


def with_least(
    base: Index, counts: dict[Index, int], settings: Settings, costs: CostModel
) -> Round:
    """A round with these `counts`, raised to the least that each index gets."""
    least = {i: least_samples(Stencil.at(i, base), base, settings, costs) for i in counts}
    return Round(base, {index: max(count, least[index]) for index, count in counts.items()})


def _toward(counts: dict[Index, int], base: Index, drawn: int, settings: Settings) -> Round:
    """The first step toward the given `counts` that passes the samples `drawn` on the base."""
    for divisor in _DIVISORS if settings.gradual else ():
        if counts[base] // divisor > max(drawn, _FIRST_STEP):
            return Round(base, {i: max(n // divisor, min(n, FEWEST)) for i, n in counts.items()})
    return Round(base, counts)


def opening(base: Index, settings: Settings, costs: CostModel) -> Round:
    """The first round: the given counts, or a pilot."""
    if settings.counts is not None:
        return _toward(settings.counts, base, 0, settings)
    indices = growth.first_indices(base, settings)
    step = with_least(base, dict.fromkeys(indices, 0), settings, costs)
    work = sum(n * costs.cost(Stencil.at(index, base)) for index, n in step.counts.items())
    is_tight = settings.budget is not None and work > settings.budget / 2
    return Round(base, dict.fromkeys(indices, FEWEST)) if is_tight else step


def _next_target(achieved: np.ndarray, allowed: np.ndarray) -> np.ndarray:
    step = np.where(achieved > 16 * allowed, achieved / 4, achieved / 2)
    return np.where(achieved > 1.5 * allowed, np.maximum(step, 1.25 * allowed), allowed)


def _reach(
    state: Assessment, settings: Settings, opened: np.ndarray, stderr: np.ndarray
) -> _Choice:
    """The counts that reach `stderr` with the `opened` forecast rows."""
    variance, cost, least = growth.with_opened(state, opened)
    variance = variance / np.maximum(stderr, 1e-140) ** 2
    if settings.replicates == 1:
        counts = allocation.optimal(variance, cost, least)
    else:
        counts = allocation.doubled(variance, cost, least, settings.replicates)
    return _Choice(opened, counts, float(counts @ cost))


def sharpened(state: Assessment) -> Assessment:
    """The same error, with the noise in the bias estimate counted as variance of the last means.

    Planning with it gives those levels the samples that resolve the bias.
    """
    forecast = state.forecast
    noise_variance = forecast.noise_variance.sum(axis=0)
    if not np.isfinite(forecast.bias).all():
        return state
    square = np.maximum(forecast.bias**2 - noise_variance, 1e-300)
    relative_std = np.sqrt(
        np.clip((forecast.bias * forecast.relative_std) ** 2 - noise_variance, 0, square) / square
    )
    return replace(
        state,
        forecast=forecast._replace(bias=np.sqrt(square), relative_std=relative_std),
        variance=state.variance + forecast.noise_variance * state.table.n[:, None],
    )


def _least_work(
    state: Assessment,
    settings: Settings,
    options: list[np.ndarray],
    target: np.ndarray,
    spread: np.ndarray,
    charge: float,
) -> _Choice | None:
    """The cheapest of all splits of `target` into bias and noise."""
    state, best = sharpened(state), None
    forecast = state.forecast
    for opened in options:
        bias = np.maximum(forecast.bias - forecast.size[opened].sum(axis=0), 0)
        room = settings.accuracy.room(target, bias, forecast.relative_std)
        if (room >= _LEAST_ROOM * target).all():
            choice = _reach(state, settings, opened, room / spread)
            choice = choice._replace(work=choice.work + charge * len(opened))
            if best is None or choice.work < _WORTHWHILE * best.work:
                best = choice
    return best


def _further(state: Assessment, options: list[np.ndarray]) -> np.ndarray:
    """The first option that removes a fair part of the bias within reach: on a line, one level."""
    removed = np.array([state.forecast.size[rows, state.worst].sum() for rows in options[1:]])
    return options[1 + int(np.argmax(removed >= 0.4 * removed[-1]))]


def _fixed_split(
    state: Assessment,
    settings: Settings,
    options: list[np.ndarray],
    target: np.ndarray,
    spread: np.ndarray,
) -> _Choice | None:
    """Giles's rule: reach the variance, then add a level while the bias exceeds its share."""
    accuracy = settings.accuracy
    share = 0 if settings.exact else 0.5**0.5 if accuracy.rmse else 0.5
    stderr = accuracy.room(target, share * target, 0 * target) / spread
    if (state.stderr > stderr / _AIM).any():
        return _reach(state, settings, _NO_ROWS, stderr)
    return _reach(state, settings, _further(state, options), stderr) if len(options) > 1 else None


def _at_ceiling(state: Assessment, settings: Settings, spread: np.ndarray) -> _Choice | None:
    """With no index left to open: sample until the noise is well below the bias, or fits it."""
    forecast, noise = state.forecast, spread * state.stderr
    room = settings.accuracy.room(state.allowed, forecast.bias, forecast.relative_std)
    enough = np.where(room >= _LEAST_ROOM * state.allowed, room, state.bias / 4)
    enough = np.where(np.isfinite(state.bias), enough, state.allowed)
    if (noise <= enough).all() or not enough.all():
        return None
    return _reach(state, settings, _NO_ROWS, _AIM * _next_target(noise, enough) / spread)


def toward_finding(state: Assessment, store: SampleStore, settings: Settings) -> dict[Index, int]:
    """The next indices of each line beyond which the look-ahead has found too large a bias."""
    if (ahead := state.ahead) is None:
        return {}
    found = (ahead.bias > np.maximum(state.allowed, state.extrapolated)).any(axis=1)
    # A leap must be compiled anew from each last level, so it is worth a longer stride.
    return {
        index: 0
        for axis in np.flatnonzero(found).tolist()
        for steps in range(1, 1 + (REACH if ahead.leaps[axis] else 1))
        if (index := shifted(store.top(axis), axis, steps))[axis] <= settings.ceiling[axis]
    }


def past_plateau(
    state: Assessment, store: SampleStore, settings: Settings, costs: CostModel
) -> Round | None:
    """The next index of each line whose means have levelled off, which may be by chance. It may
    take twice the work so far, and half of what `max_work` leaves."""
    finer = {
        index: 0
        for axis in state.table.axes
        if len(state.table.line(axis)) < FLAT_LEVELS and levels_off(state, axis).any()
        if (index := shifted(store.top(axis), axis, 1))[axis] <= settings.ceiling[axis]
    }
    step = with_least(store.base, finer, settings, costs)
    work = sum(n * costs.cost(store.stencil(index)) for index, n in step.counts.items())
    most = min(2 * store.work, (settings.max_work - store.work) / 2)
    return step if finer and settings.extrapolates and work <= most else None


def plan(
    state: Assessment,
    store: SampleStore,
    settings: Settings,
    costs: CostModel,
    may_check: bool = True,
) -> Round | Reason:
    """The next round, or the reason why there is none."""
    if (given := settings.counts) is not None:
        if all(store.count(index) >= count for index, count in given.items()):
            return Reason.DONE
        return _toward(given, store.base, store.count(store.base), settings)
    table, forecast, accuracy = state.table, state.forecast, settings.accuracy
    if settings.choose_base and (base := first_stable(table, settings)) != store.base:
        return opening(base, settings, costs)
    if finer := toward_finding(state, store, settings):
        return with_least(store.base, finer, settings, costs)
    spread = state.spread * np.where(state.heavy_tailed, HEAVY_TAIL_CAUTION, 1)
    achieved = accuracy.combine(forecast.bias, forecast.relative_std, spread * state.stderr)
    done = bool((achieved <= state.allowed).all())
    reason = Reason.DONE if done else reason_to_stop(state, store, settings)
    if may_check and done and (raised := checks.thin_levels(state, store, settings, costs)):
        return Round(store.base, raised, {})
    due = may_check and (reason is not None or checks.is_due_early(state, store))
    if due and (ahead := checks.levels_ahead(state, store, settings, costs)):
        return Round(store.base, {}, ahead)
    if may_check and done and (on := past_plateau(state, store, settings, costs)):
        return on
    if reason:
        return reason
    charge = growth.compilation_charge(store, settings)
    is_loose = loose.is_loose(state, settings)
    may_move = settings.choose_base and not is_loose
    if may_move and (base := best_base(state, settings, costs, charge)) != store.base:
        # Thin levels look better than they are, and a move of the base cannot be undone.
        if may_check and (raised := checks.thin_levels(state, store, settings, costs)):
            return Round(store.base, raised, {})
        return opening(base, settings, costs)

    charge = min(charge, _MOST_CHARGED * store.work / len(table.n))
    options, choice = growth.options(state, settings, charge), None
    target = _AIM * _next_target(achieved, state.allowed)
    waits = is_loose and not settings.classical and not loose.may_open(state, settings)
    options = options[: 1 if waits else 2 if is_loose else None]
    if np.isfinite(target).all() and not settings.classical:
        choice = _least_work(state, settings, options, target, spread, charge)
    elif np.isfinite(target).all():
        # Until the value's size and variance have shown themselves, there is nothing to aim at.
        known = (accuracy.tol > 0) | (abs(state.value) > state.error)
        known &= table.variance.any(axis=0) & ~state.heavy_tailed
        target = np.where(known, _AIM * state.allowed, target)
        choice = _fixed_split(state, settings, options, target, spread)
    if choice is None and waits:
        choice = _reach(sharpened(state), settings, _NO_ROWS, state.stderr / 2**0.5)
        choice.counts[-1] = max(choice.counts[-1], 2 * table.n[-1])
    if choice is None and len(options) > 1:
        opened = _further(state, options)
        choice = _Choice(opened, np.append(table.n, np.ones(len(opened))))
    if (choice := choice or _at_ceiling(state, settings, spread)) is None:
        return Reason.MAX_LEVEL

    counts = (
        loose.tempered(state, settings, choice.counts, choice.work) if is_loose else choice.counts
    )
    more = counts > np.append(table.n, np.zeros(len(choice.opened)))
    if not more.any():  # rounding has left the estimate a hair outside
        counts, more = counts * (1.01 if settings.replicates == 1 else 2), ~more
    counts = np.where(more, allocation.rounded(counts), counts)
    wanted = growth.by_index(state, store.base, choice.opened, counts)
    return with_least(store.base, wanted, settings, costs)
