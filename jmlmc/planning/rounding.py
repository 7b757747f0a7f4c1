"""Signs that rounding drives the differences between levels, and the test that settles it.

The error of a discretisation falls as the level grows, and that of rounding grows with the number
of steps. In the end a step is too small to change the state, and the quantity stops varying.
"""

import numpy as np

from jmlmc._indices import Stencil
from jmlmc._moments import Moments, Summary
from jmlmc.planning.allowance import LEAST, USUAL, Allowance
from jmlmc.planning.assessment import Assessment
from jmlmc.planning.settings import CostModel, Settings
from jmlmc.planning.store import SampleStore
from jmlmc.planning.table import Table

# Over N steps, rounding adds a noise of √(N / 12) spacings and a bias of up to N / 2. For some
# thousands of steps, a noise below this share of the allowed error leaves the bias inside it.
_NOTICEABLE = 0.005
_CLEAR = 3.0  # standard errors. A false alarm only costs the time to compile in float64.


def _exceeds(one: Moments, other: Moments, factor: float) -> np.ndarray:
    """Where the first variance is clearly above `factor` times the second."""
    # The standard error of the ratio's logarithm. Either sample may have missed its rare values.
    kurtosis = np.maximum(np.maximum(one.kurtosis, other.kurtosis), 3)
    error = np.sqrt((kurtosis - 1) * (1 / one.n + 1 / other.n))
    # A variance that rests on a few rare samples says nothing against a variance of 0.
    return (one.variance > factor * np.exp(_CLEAR * error) * other.variance) & (error < 0.6)


def _grows(table: Table, row: int, lower: int, factor: float, allowed: np.ndarray) -> bool:
    one, other = (table.summaries[each].difference for each in (row, lower))
    noticeable = np.sqrt(one.variance) > _NOTICEABLE * allowed
    return bool((_exceeds(one, other, factor) & noticeable).any())


def _rises(table: Table, axis: int, allowed: np.ndarray) -> bool:
    """Whether the last variance is above one of the two before it, other than the very first."""
    *before, last = table.line(axis)[1:][-3:].tolist() or [0]
    return any(_grows(table, last, lower, 1, allowed) for lower in before)


def is_rising(state: Assessment) -> bool:
    """Whether the variances of the estimate's own last differences rise."""
    return any(_rises(state.table, axis, state.allowed) for axis in state.table.axes)


def _stands_still(table: Table, axis: int, settings: Settings) -> bool:
    """Whether the quantity hardly varies on the finest level, though it does or may elsewhere."""
    fine = [table.summaries[row].fine for row in (0, *table.line(axis))]
    variance, kurtosis = np.array([(each.variance, each.kurtosis) for each in fine]).swapaxes(0, 1)
    # A rare event is no sign of it, if the finest level has too few samples to show one.
    telling = fine[-1].n > 2 * np.take_along_axis(kurtosis, variance.argmax(axis=0)[None], 0)[0]
    still = telling & (variance[-1] <= variance.max(axis=0) / 16)
    return bool((still & (variance.any(axis=0) | (settings.scale is None))).any())


def _is_suspected(state: Assessment, settings: Settings) -> bool:
    """Whether the levels show one of the signs, or a bias that the extrapolation did not expect."""
    ahead, allowed = state.ahead, state.allowed
    table = state.table if ahead is None else ahead.table
    for axis in table.axes:
        if not len(line := table.line(axis)):
            continue
        if ahead and (ahead.bias[axis] > np.maximum(2 * state.extrapolated, allowed)).any():
            return True
        if settings.has_step:  # its variances rise, and a thin level misses the jumps in them
            continue
        if _rises(state.table, axis, allowed) or _stands_still(table, axis, settings):
            return True
        if ahead is None:
            continue
        if ahead.is_consecutive(axis) and _rises(table, axis, allowed):
            return True
        # All the differences that a leap passes over add up to at most 6 times the variance of
        # the one before it, if they fall at the rate β = 1.
        coupled = ahead.leaps[axis] and settings.hierarchy and settings.hierarchy.separable
        if coupled and _grows(table, line[-1], line[-2], 6, allowed):
            return True
    return False


def differ(narrow: Summary, wide: Summary) -> bool:
    """Whether the samples of one stencil in float32 and in float64 have different laws."""
    for one, other in zip(narrow, wide, strict=True):
        noise = np.sqrt(one.variance / one.n + other.variance / other.n)
        noise += np.finfo(np.float32).eps * np.maximum(abs(one.mean), abs(narrow.fine.mean).min())
        if (abs(one.mean - other.mean) > (_CLEAR + 1) * noise).any():
            return True
        if (_exceeds(one, other, 1.5) | _exceeds(other, one, 1.5)).any():
            return True
    return False


def to_compare(
    state: Assessment, store: SampleStore, settings: Settings, costs: CostModel
) -> dict[Stencil, tuple[int, Summary]]:
    """If rounding is suspected, the finest stencils, each with a count for float64 and its summary.

    Rounding grows with the level, so levels below one that has passed need no comparison.
    """
    if (hierarchy := settings.hierarchy) is None or settings.counts is not None:
        return {}
    summaries: dict[Stencil, Summary] = {}
    for axis in state.table.axes:
        beyond, top = store.beyond(axis) if state.ahead else [], store.top(axis)
        summaries |= {stencil: store.checks.ahead[stencil] for stencil in beyond}
        if hierarchy.fused or not beyond:
            summaries[store.stencil(top)] = store.summaries[top]
    depth = max(sum(stencil.top) for stencil in summaries)
    if depth <= store.checks.compared or not _is_suspected(state, settings):
        return {}
    stencils, drawn = list(summaries), np.array([s.difference.n for s in summaries.values()])
    wanted = np.minimum(drawn, [max(hierarchy.batch(stencil), USUAL) for stencil in stencils])
    counts = Allowance.of(store, settings, True).fitted(wanted, 0 * drawn, stencils, costs)
    pairs = zip(stencils, map(int, counts), strict=True)
    return {stencil: (count, summaries[stencil]) for stencil, count in pairs if count >= LEAST}
