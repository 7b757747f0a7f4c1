"""The samples that a run draws to check its estimate, and the allowance that they come from.

The allowance is counted in operations, so a key still fixes the result. `docs/planner.md` has the
rules as equations.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jmlmc._indices import Index, Stencil, shifted
from jmlmc._moments import Summary
from jmlmc.planning import rounding, variances
from jmlmc.planning.assessment import Assessment
from jmlmc.planning.ledger import Hierarchy, Ledger, Prices, Settings
from jmlmc.planning.look_ahead import FAR
from jmlmc.planning.table import HEAVY_KURTOSIS

ROUTINE, WITH_CAUSE = 2e9, 2e10
"""The operations of one check: about 0.02 s and 0.2 s on two cores."""

RESOLVED = 0.9
"""A grid that sees this share of the coefficients' variation in time has resolved them."""

FEWEST = 32
"""The samples that a check draws at least, so that their standard error means something."""

_USUAL = 256  # samples that tell two variances apart which differ by a factor of 2
_SHARE = 0.1  # of max_work, and of the run's own work if that is dear or beyond the allowance
_CARRIERS = 32  # samples that carry a variance, which is then known to a sixth
_SHARPNESS = 12  # the allowed error over the look-ahead's noise, so that it sees a quarter of it
# One sample of a leap may take as many operations as 4,096 steps with 500 each. Its trace may hold
# about a second's compilation in equations, and as many constants as a grid of 128² has. Those
# bound what the model computes in NumPy while it is traced, which no count of operations shows.
_LEAP_SIZE = np.array([2.0**21, 1500, 2.0**14])


class Allowance(NamedTuple):
    """What one check may take, in `operations` and in `work`."""

    operations: float
    work: float

    @classmethod
    def of(cls, ledger: Ledger, settings: Settings, cause: bool) -> "Allowance":
        spent, most = ledger.checks.work, settings.max_work
        own = ledger.operations - ledger.checks.operations
        # Half of what is left stays for the samples that a check may call for.
        work = min(_SHARE * most - spent, (most - ledger.work) / 2)
        if settings.expensive:
            work = min(work, _SHARE * (ledger.work - spent) - spent)
        return cls(max(WITH_CAUSE if cause else ROUTINE, _SHARE * own / 2), work)

    def fitted(
        self, wanted: np.ndarray, drawn: np.ndarray, stencils: list[Stencil], prices: Prices
    ) -> np.ndarray:
        """The `wanted` counts, scaled down until they fit. `drawn` samples cost no more work."""
        operations, cost = np.array([(prices.operations(s), prices.cost(s)) for s in stencils]).T
        wanted = wanted * min(self.operations / max(wanted @ operations, 1), 1)
        more = np.maximum(wanted - drawn, 0)
        return drawn + more * np.clip(self.work / max(more @ cost, 1e-300), 0, 1)


def _power_of_two(counts: np.ndarray) -> np.ndarray:
    """Rounded down. QMC points need that, and it keeps a check from asking for a few more."""
    return 2.0 ** np.floor(np.log2(np.maximum(counts, 1)))


def thin_levels(
    state: Assessment, ledger: Ledger, settings: Settings, prices: Prices
) -> dict[Index, int]:
    """Higher counts for the levels whose variance rests on a few rare samples.

    About n / kurtosis samples carry a level's variance, and with it the skewed part of its mean.
    """
    if settings.expensive:  # a share of its work would buy too few, so its interval is widened
        return {}
    table = state.table
    kurtosis = table.likely_kurtosis.copy()
    # A difference that has not varied yet may be carried by events as rare as another one's.
    kurtosis[1:] = np.where(kurtosis[1:], kurtosis[1:], kurtosis[1:].max(axis=0, initial=0))
    wanted = _CARRIERS * (kurtosis.max(axis=1) - HEAVY_KURTOSIS)
    if not (thin := np.flatnonzero(wanted > table.n)).size:
        return {}
    indices, drawn = [table.indices[row] for row in thin], table.n[thin]
    wanted = _power_of_two(2 * wanted[thin]) if settings.groups > 1 else 1.5 * wanted[thin]
    stencils = list(map(ledger.stencil, indices))
    counts = Allowance.of(ledger, settings, True).fitted(wanted, drawn, stencils, prices)
    counts = _power_of_two(counts) if settings.groups > 1 else counts
    return {i: int(n) for i, n, old in zip(indices, counts, drawn, strict=True) if n >= 1.5 * old}


def is_due_early(state: Assessment, ledger: Ledger) -> bool:
    """Whether to look ahead before the tolerance is met: because that is cheap beside the run so
    far, or because the levels show nothing, or what may be rounding."""
    silent = ~state.table.variance.any(axis=0) & (state.excess > 1)
    odd = state.ahead is None and (silent.any() or rounding.is_rising(state))
    return ledger.operations - ledger.checks.operations > WITH_CAUSE or bool(odd)


def last_rung(
    top: Index, axis: int, allowance: Allowance, settings: Settings, prices: Prices
) -> int:
    """The finest level up to which each difference above `top` can have a batch of samples."""
    assert settings.hierarchy is not None
    # A quarter is left for more samples on the nearest levels, which have most of the variance.
    operations, work = 0.75 * allowance.operations, allowance.work
    while top[axis] < settings.ceiling[axis]:
        stencil = Stencil.between(finer := shifted(top, axis, 1), top)
        operations -= settings.hierarchy.batch(stencil) * prices.operations(stencil)
        work -= FEWEST * prices.cost(stencil)
        if operations < 0 or work < 0:
            break
        top = finer
    return top[axis]


def leap_end(top: Index, axis: int, work: float, settings: Settings, prices: Prices) -> Index:
    """The finest index above `top` whose trace stays small, and whose samples fit the `work`.

    It is approached two levels at a time, so that no trace is made which is predicted to be large.
    """
    assert settings.hierarchy is not None
    size = settings.hierarchy.size
    last, before = size(top), size(shifted(top, axis, -min(top[axis] - settings.base[axis], 2)))
    if last is None or before is None:
        return top
    limit = np.maximum(_LEAP_SIZE, 2 * last)
    # Two levels are worth a larger share of the allowance, since they may be all that there is.
    first_limit = np.maximum(limit, [WITH_CAUSE / _USUAL, 0, 0])
    deepest = min(max(settings.base[axis] + FAR, top[axis] + 2), settings.ceiling[axis])
    end = top
    while end[axis] < deepest:
        finer, most = shifted(end, axis, min(deepest - end[axis], 2)), limit
        if end == top:
            most = first_limit
        predicted = last * np.maximum(last / np.maximum(before, 1), [4, 1, 1])
        if (predicted > most).any() or (now := size(finer)) is None or (now > 2 * most).any():
            break
        if FEWEST * prices.cost(Stencil.between(finer, top)) > work:
            break
        end, last, before = finer, now, last
    return end


def _ladder(
    state: Assessment, ledger: Ledger, axis: int, settings: Settings, prices: Prices
) -> list[Stencil]:
    """Every difference from the line's last level to as far as the routine allowance goes.

    With cause it goes two levels past the last one, past the first that resolves the coefficients,
    or past a far end where the means have not settled.
    """
    assert settings.hierarchy is not None
    top, ahead, beyond = ledger.top(axis), state.ahead, ledger.beyond(axis)
    needed = max(top[axis], settings.hierarchy.first_to_see(RESOLVED))
    if ahead is not None and beyond and (ahead.tail[axis] > state.allowed / 4).any():
        needed = max(needed, beyond[-1].top[axis])
    routine, most = (
        last_rung(top, axis, Allowance.of(ledger, settings, cause), settings, prices)
        for cause in (False, True)
    )
    steps = range(max(routine, min(needed + 2, most)) - top[axis])
    return [Stencil.between(shifted(top, axis, k + 1), shifted(top, axis, k)) for k in steps]


def _stencils(
    state: Assessment, ledger: Ledger, axis: int, settings: Settings, prices: Prices
) -> list[Stencil]:
    assert settings.hierarchy is not None
    if settings.hierarchy.fused:
        return _ladder(state, ledger, axis, settings, prices)
    if beyond := ledger.beyond(axis):
        return beyond
    top, work = ledger.top(axis), Allowance.of(ledger, settings, False).work
    if settings.expensive or (end := leap_end(top, axis, work, settings, prices)) == top:
        return []
    return [Stencil.between(end, top)]


def _wanted(
    state: Assessment, axis: int, stencils: list[Stencil], settings: Settings, prices: Prices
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
    cost = np.array([prices.cost(stencil) for stencil in stencils])
    sharp = np.sqrt(scaled / cost) * np.sqrt(scaled * cost).sum()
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
    state: Assessment, ledger: Ledger, settings: Settings, prices: Prices
) -> dict[Stencil, int]:
    """The counts of differences beyond the estimate's levels, where they have too few samples."""
    hierarchy, axes = settings.hierarchy, state.table.axes
    if hierarchy is None or not settings.extrapolates or ledger.checks.failed is not None:
        return {}
    for axis in axes:
        if not len(state.table.line(axis)):
            continue
        if not (stencils := _stencils(state, ledger, axis, settings, prices)):
            continue
        cause = _has_cause(state, ledger.top(axis)[axis], axis, hierarchy)
        allowance = Allowance.of(ledger, settings, cause)
        wanted = _wanted(state, axis, stencils, settings, prices)
        drawn = np.array([ledger.count_ahead(stencil) for stencil in stencils])
        # One batch takes the same time however much of it is used. The rest share what is left.
        batch = np.array([max(hierarchy.batch(stencil), FEWEST) for stencil in stencils])
        left = allowance.operations - batch @ [prices.operations(s) for s in stencils]
        wanted = np.maximum(2 * wanted, _USUAL)
        spare = Allowance(max(left, 0), np.inf).fitted(wanted, 0 * drawn, stencils, prices)
        wanted = np.maximum(np.minimum(wanted, batch), spare)
        least = np.maximum(drawn, FEWEST)
        work = allowance.work - (least - drawn) @ [prices.cost(s) for s in stencils]
        counts = _power_of_two(Allowance(np.inf, work).fitted(wanted, least, stencils, prices))
        # Once every difference has samples, only a real gain in sharpness is worth a round.
        if (more := counts >= np.maximum(4 * drawn, 1)).any():
            return {s: int(n) for s, n, new in zip(stencils, counts, more, strict=True) if new}
    return {}


def to_compare(
    state: Assessment, ledger: Ledger, settings: Settings, prices: Prices
) -> dict[Stencil, tuple[int, Summary]]:
    """If rounding is suspected, the finest stencils, each with a count for float64 and its summary.

    Rounding grows with the level, so levels below one that has passed need no comparison.
    """
    if (hierarchy := settings.hierarchy) is None or settings.counts is not None:
        return {}
    summaries = {}
    for axis in state.table.axes:
        beyond, top = ledger.beyond(axis) if state.ahead else [], ledger.top(axis)
        summaries |= {stencil: ledger.checks.ahead[stencil] for stencil in beyond}
        if hierarchy.fused or not beyond:
            summaries[ledger.stencil(top)] = ledger.summaries[top]
    depth = max(sum(stencil.top) for stencil in summaries)
    if depth <= ledger.checks.compared or not rounding.is_suspected(state, settings):
        return {}
    stencils, drawn = list(summaries), np.array([s.difference.n for s in summaries.values()])
    wanted = np.minimum(drawn, [max(hierarchy.batch(stencil), _USUAL) for stencil in stencils])
    counts = Allowance.of(ledger, settings, True).fitted(wanted, 0 * drawn, stencils, prices)
    pairs = zip(stencils, map(int, counts), strict=True)
    return {stencil: (count, summaries[stencil]) for stencil, count in pairs if count >= FEWEST}


def past_failure(
    stencil: Stencil, sample: int, ledger: Ledger, settings: Settings, prices: Prices
) -> tuple[Index, list[tuple[Stencil, range]]]:
    """The base that leaves out a level on which `sample` failed, and trials on far finer levels.

    The failure is one of coarse levels if a trial has none. One that is rare, and far above
    the base, gets no trial: it would cost the run all that its coarse levels save.
    """
    hierarchy, base, (level, *_) = settings.hierarchy, ledger.base, stencil.top
    if hierarchy is None or len(base) > 1 or not settings.choose_base or stencil.is_leap:
        return base, []
    if settings.counts is not None or (sample >= FEWEST and level > base[0] + FAR // 2):
        return base, []
    base, ends = (max(level, base[0] + 1),), []
    for cause in (False, True):
        # The run is lost otherwise, so a dear model's trial is not held to a share of its work.
        allowance = Allowance.of(ledger, replace(settings, expensive=False), cause)
        if hierarchy.fused:
            ends.append(last_rung(base, 0, allowance, settings, prices) + 1)
        elif cause:
            ends.append(leap_end(base, 0, allowance.work, settings, prices)[0])
    trials = []
    for end in sorted({min(end, settings.ceiling[0]) for end in ends}):
        # The keys are those of the failed level, so that a separable model meets the same outcome.
        trial = Stencil(stencil.top, ((level - end,),))
        wanted = np.array([max(4 * (sample + 1), FEWEST)])
        (count,) = allowance.fitted(wanted, 0 * wanted, [trial], prices)
        if count >= 1 and end >= base[0] + 2 * (not settings.exact):
            trials.append((trial, range(sample, sample + int(count))))
    return base, trials
