"""The samples that a run draws to check its estimate. `docs/planner.md` has the equations."""

import math
from dataclasses import replace

import numpy as np

from jmlmc._indices import Index, Stencil, shifted
from jmlmc.planning import allocation, rounding, variances
from jmlmc.planning.allowance import LEAST, USUAL, WITH_CAUSE, Allowance, last_affordable, leap_end
from jmlmc.planning.assessment import Assessment
from jmlmc.planning.settings import CostModel, Hierarchy, Settings
from jmlmc.planning.store import SampleStore
from jmlmc.planning.table import HEAVY_KURTOSIS

RESOLVED = 0.9
"""A grid that sees this share of the coefficients' variation in time has resolved them."""

_CARRIERS = 32  # samples that carry a variance, which is then known to a sixth
# One of them may move the mean by a tenth of the allowed error. If it is a jump beyond the
# quantity's own spread, then by far less, since the rate of the bias is read from counting those.
_DILUTED, _DILUTED_JUMP = 10, 200
_DILUTED_MISSED = 30  # shows a jump whose chance makes a mean of a tenth of the allowed error
_SHARPNESS = 12  # the allowed error over the look-ahead's noise, so that it sees a quarter of it


def _power_of_two(counts: np.ndarray) -> np.ndarray:
    """Rounded down. QMC points need that, and it keeps a check from asking for a few more."""
    return 2.0 ** np.floor(np.log2(np.maximum(counts, 1)))


def thin_levels(
    state: Assessment, store: SampleStore, settings: Settings, costs: CostModel
) -> dict[Index, int]:
    """Higher counts for the levels whose variance rests on a few rare samples.

    About n / kurtosis samples carry a level's variance, and with it the skewed part of its mean.
    A level has enough once they are many, or once each of them hardly moves the mean.
    """
    if settings.expensive:  # a share of its work would buy too few, so its interval is widened
        return {}
    table = state.table
    variance = np.array([summary.fine.variance for summary in table.summaries]).max(axis=0)
    kurtosis, size = table.likely_kurtosis.copy(), state.jump
    jumps = (size * state.allowed) ** 2 > 2 * variance
    # In a skewed hierarchy, a difference that shows no jump has merely missed them so far.
    missed = table.is_skewed & ~jumps & table.offsets.any(axis=1, keepdims=True)
    kurtosis = np.where(missed, np.maximum(kurtosis, table.n[:, None] + HEAVY_KURTOSIS), kurtosis)
    size = np.where(missed, np.sqrt(2 * variance) / np.maximum(state.allowed, 1e-140), size)
    diluted = size * np.where(jumps, _DILUTED_JUMP, np.where(missed, _DILUTED_MISSED, _DILUTED))
    wanted = np.minimum(_CARRIERS * (kurtosis - HEAVY_KURTOSIS), np.maximum(diluted, USUAL))
    # A difference that has not varied yet may be carried by events as rare as another one's.
    wanted[1:] = np.where(table.variance[1:], wanted[1:], wanted[1:].max(axis=0, initial=0))
    wanted = wanted.max(axis=1)
    if not (thin := np.flatnonzero(wanted > table.n)).size:
        return {}
    indices, drawn = [table.indices[row] for row in thin], table.n[thin]
    wanted = _power_of_two(2 * wanted[thin]) if settings.replicates > 1 else 1.5 * wanted[thin]
    stencils = list(map(store.stencil, indices))
    counts = Allowance.of(store, settings, True).fitted(wanted, drawn, stencils, costs)
    counts = _power_of_two(counts) if settings.replicates > 1 else counts
    return {i: int(n) for i, n, old in zip(indices, counts, drawn, strict=True) if n >= 1.5 * old}


def is_due_early(state: Assessment, store: SampleStore) -> bool:
    """Whether to look ahead before the tolerance is met: because that is cheap beside the run so
    far, or because the levels show nothing, or what may be rounding."""
    silent = ~state.table.variance.any(axis=0) & (state.excess > 1)
    odd = state.ahead is None and (silent.any() or rounding.is_rising(state))
    return store.operations - store.checks.operations > WITH_CAUSE or bool(odd)


def _consecutive(
    state: Assessment, store: SampleStore, axis: int, settings: Settings, costs: CostModel
) -> list[Stencil]:
    """Every difference from the line's last level to as far as the routine allowance goes.

    With cause it goes two levels past the last one, past the first that resolves the coefficients,
    or past a far end where the means have not settled.
    """
    assert settings.hierarchy is not None
    top, ahead, beyond = store.top(axis), state.ahead, store.beyond(axis)
    needed = max(top[axis], settings.hierarchy.first_to_see(RESOLVED))
    if ahead is not None and beyond and (ahead.tail[axis] > state.allowed / 4).any():
        needed = max(needed, beyond[-1].top[axis])
    routine, most = (
        last_affordable(top, axis, Allowance.of(store, settings, cause), settings, costs)
        for cause in (False, True)
    )
    steps = range(max(routine, min(needed + 2, most)) - top[axis])
    stencils = [Stencil.between(shifted(top, axis, k + 1), shifted(top, axis, k)) for k in steps]
    # A narrower batch is another program, which is not worth compiling without a finding.
    batch, found = settings.hierarchy.batch, needed > top[axis] or state.table.is_skewed.any()
    return [s for s in stencils if found or batch(s) == batch(store.stencil(top))]


def _stencils(
    state: Assessment, store: SampleStore, axis: int, settings: Settings, costs: CostModel
) -> list[Stencil]:
    assert settings.hierarchy is not None
    if settings.hierarchy.fused:
        return _consecutive(state, store, axis, settings, costs)
    if beyond := store.beyond(axis):
        return beyond
    top, work = store.top(axis), Allowance.of(store, settings, False).work
    if (failed := store.checks.failed) is not None:
        # The model may not be meant for so fine a level, so the next leap is half as long.
        middle = shifted(top, axis, max(max(failed) - top[axis], 0) // 2)
        settings = replace(settings, ceiling=tuple(map(min, middle, settings.ceiling)))
    if settings.expensive or (end := leap_end(top, axis, work, settings, costs)) == top:
        return []
    return [Stencil.between(end, top)]


def _wanted(
    state: Assessment, axis: int, stencils: list[Stencil], settings: Settings, costs: CostModel
) -> np.ndarray:
    """Counts that measure the sum of these differences to a small part of the allowed error."""
    table, accuracy = state.table, settings.accuracy
    allowed = np.maximum(state.allowed, 1e-140)
    falls = 2.0 ** -np.clip(state.beta[axis], 0.5, 2)
    variance = state.variance[table.line(axis)[-1]] * falls ** np.c_[1 : len(stencils) + 1]
    if (ahead := state.ahead) is not None:
        known = ahead.rows[axis][: len(stencils)]
        variance[: len(known)] = np.maximum(variance[: len(known)], ahead.table.variance[known])
    scaled = (variance * (_SHARPNESS / allowed) ** 2).max(axis=1)
    cost = np.array([costs.cost(stencil) for stencil in stencils])
    sharp = allocation.optimal(scaled[:, None], cost, np.full(len(cost), 1e-9))
    # A bias as large as the allowed error may come of rare events, of which some must be seen.
    rare = -2 * math.log(accuracy.risk) * (variances.event_size(table, settings) / allowed).max()
    return np.minimum(np.maximum(sharp, rare), 2.0**40)


def _has_cause(state: Assessment, top: int, axis: int, hierarchy: Hierarchy) -> bool:
    """Whether the coefficients are unresolved, or a bias that may be noise would matter."""
    if state.ahead is None:
        return False
    matters = np.maximum(state.forecast.bias, state.allowed / 4)
    unresolved = hierarchy.first_to_see(RESOLVED / 2) > top
    return unresolved or bool((state.ahead.suspected[axis] > 2 * matters).any())


def levels_ahead(
    state: Assessment, store: SampleStore, settings: Settings, costs: CostModel
) -> dict[Stencil, int]:
    """The counts of differences beyond the estimate's levels, where they have too few samples."""
    hierarchy, axes = settings.hierarchy, state.table.axes
    if hierarchy is None or not settings.extrapolates:
        return {}
    if hierarchy.fused and store.checks.failed is not None:
        return {}
    for axis in axes:
        if not len(state.table.line(axis)):
            continue
        if not (stencils := _stencils(state, store, axis, settings, costs)):
            continue
        cause = _has_cause(state, store.top(axis)[axis], axis, hierarchy)
        allowance = Allowance.of(store, settings, cause)
        wanted = _wanted(state, axis, stencils, settings, costs)
        drawn = np.array([store.count_ahead(stencil) for stencil in stencils])
        # One batch takes the same time however much of it is used. The rest share what is left.
        batch = np.array([max(hierarchy.batch(stencil), LEAST) for stencil in stencils])
        left = allowance.operations - batch @ [costs.operations(s) for s in stencils]
        wanted = np.maximum(2 * wanted, USUAL)
        spare = Allowance(max(left, 0), np.inf).fitted(wanted, 0 * drawn, stencils, costs)
        wanted = np.maximum(np.minimum(wanted, batch), spare)
        least = np.maximum(drawn, LEAST)
        work = allowance.work - (least - drawn) @ [costs.cost(s) for s in stencils]
        counts = _power_of_two(Allowance(np.inf, work).fitted(wanted, least, stencils, costs))
        # Once every difference has samples, only a real gain in sharpness is worth a round.
        if (more := counts >= np.maximum(4 * drawn, 1)).any():
            return {s: int(n) for s, n, new in zip(stencils, counts, more, strict=True) if new}
    return {}
