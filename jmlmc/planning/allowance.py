"""What a check may spend, and how fine a level that reaches.

The allowance is counted in operations and never in seconds, so a key still fixes the result.
"""

from typing import NamedTuple

import numpy as np

from jmlmc._indices import Index, Stencil, shifted
from jmlmc.planning.look_ahead import FAR
from jmlmc.planning.settings import CostModel, Settings
from jmlmc.planning.store import SampleStore

ROUTINE, WITH_CAUSE = 2e9, 2e10
"""The operations of one check: about 0.02 s and 0.2 s on two cores."""

LEAST = 32
"""The samples that a check draws at least, so that their standard error means something."""

USUAL = 256  # samples that tell two variances apart which differ by a factor of 2
_SHARE = 0.1  # of max_work, and of the run's own work if that is dear or beyond the allowance
# One sample of a leap may take as many operations as 4,096 steps with 500 each. Its trace may hold
# about a second's compilation in equations, and as many constants as a grid of 128² has. Those
# bound what the model computes in NumPy while it is traced, which no count of operations shows.
_LEAP_SIZE = np.array([2.0**21, 1500, 2.0**14])


class Allowance(NamedTuple):
    """What one check may take, in `operations` and in `work`."""

    operations: float
    work: float

    @classmethod
    def of(cls, store: SampleStore, settings: Settings, cause: bool) -> "Allowance":
        spent, most = store.checks.work, settings.max_work
        own = store.operations - store.checks.operations
        # Half of what is left stays for the samples that a check may call for.
        work = min(_SHARE * most - spent, (most - store.work) / 2)
        if settings.expensive:
            work = min(work, _SHARE * (store.work - spent) - spent)
        return cls(max(WITH_CAUSE if cause else ROUTINE, _SHARE * own / 2), work)

    def fitted(
        self, wanted: np.ndarray, drawn: np.ndarray, stencils: list[Stencil], costs: CostModel
    ) -> np.ndarray:
        """The `wanted` counts, scaled down until they fit. `drawn` samples cost no more work."""
        operations, cost = np.array([(costs.operations(s), costs.cost(s)) for s in stencils]).T
        wanted = wanted * min(self.operations / max(wanted @ operations, 1), 1)
        more = np.maximum(wanted - drawn, 0)
        return drawn + more * np.clip(self.work / max(more @ cost, 1e-300), 0, 1)


def last_affordable(
    top: Index, axis: int, allowance: Allowance, settings: Settings, costs: CostModel
) -> int:
    """The finest level up to which each difference above `top` can have a batch of samples."""
    assert settings.hierarchy is not None
    # A quarter is left for more samples on the nearest levels, which have most of the variance.
    operations, work = 0.75 * allowance.operations, allowance.work
    while top[axis] < settings.ceiling[axis]:
        stencil = Stencil.between(finer := shifted(top, axis, 1), top)
        operations -= settings.hierarchy.batch(stencil) * costs.operations(stencil)
        work -= LEAST * costs.cost(stencil)
        if operations < 0 or work < 0:
            break
        top = finer
    return top[axis]


def leap_end(top: Index, axis: int, work: float, settings: Settings, costs: CostModel) -> Index:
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
    first_limit = np.maximum(limit, [WITH_CAUSE / USUAL, 0, 0])
    deepest = min(max(settings.base[axis] + FAR, top[axis] + 2), settings.ceiling[axis])
    end = top
    while end[axis] < deepest:
        finer, most = shifted(end, axis, min(deepest - end[axis], 2)), limit
        if end == top:
            most = first_limit
        predicted = last * np.maximum(last / np.maximum(before, 1), [4, 1, 1])
        if (predicted > most).any() or (now := size(finer)) is None or (now > 2 * most).any():
            break
        if LEAST * costs.cost(Stencil.between(finer, top)) > work:
            break
        end, last, before = finer, now, last
    return end
