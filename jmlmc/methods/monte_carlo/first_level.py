"""The level on which a statistic takes its pilot, and from which its run starts.

A statistic fits its centre and its grid to the pilot. They are of no use if that comes from a level
that blows up, or whose values lie far from those of the fine levels.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from jmlmc._errors import SampleError
from jmlmc._indices import Index, Stencil
from jmlmc.models.protocol import Pilot
from jmlmc.planning.allowance import LEAST, Allowance, last_affordable
from jmlmc.planning.checks import RESOLVED
from jmlmc.planning.settings import CostModel, Settings
from jmlmc.planning.store import SampleStore

# A tail statistic's window is a few tenths of a standard deviation wide, and a shift of a quarter
# of one moves a normal CDF by this much.
_NEAR = 0.1
_WIDER = 4.0  # a level whose outer values spread this many times as far is blowing up
_PROBABILITIES = np.linspace(0.05, 0.95, 19)


def _resembles(values: np.ndarray, finest: np.ndarray) -> bool:
    """Whether each component's CDF is near that of `finest`, up to noise and a small shift."""
    width, true_width = (
        np.ptp(np.quantile(x, [0.02, 0.98], axis=0), axis=0) for x in (values, finest)
    )
    room, shift = _NEAR + 3 / np.sqrt(len(values)), true_width / 50
    lower, upper = _PROBABILITIES - room, _PROBABILITIES + room
    own, low, high = (
        np.quantile(x, np.clip(p, 0, 1), axis=0)
        for x, p in ((values, _PROBABILITIES), (finest, lower), (finest, upper))
    )
    outside = ((own < low - shift) & (lower > 0)[:, None]) | (
        (own > high + shift) & (upper < 1)[:, None]
    )
    return not ((outside.any(axis=0) | (width > _WIDER * true_width)) & (true_width > 0)).any()


@dataclass
class FirstLevel:
    """A statistic's pilot. `pilot(index)` is that of one level.

    Attributes:
        base: Where the pilot was drawn: the coarsest level from which all resemble a far one.
        work: That of the search.
    """

    pilot: Callable[[Index], Pilot]
    settings: Settings
    costs: CostModel
    base: Index
    work: float = 0.0
    _found: np.ndarray | None = None

    def __call__(self, count: int) -> np.ndarray:
        settings, hierarchy = self.settings, self.settings.hierarchy
        may_move = settings.choose_base and settings.counts is None and len(self.base) == 1
        if self._found is None and may_move and hierarchy and hierarchy.fused:
            self._found = self._search(count)
        if self._found is None or len(self._found) < count:
            self._found = self.pilot(self.base).draw(count)
        return self._found

    def _sound(self, level: int, count: int) -> np.ndarray | None:
        self.work += count * self.costs.cost(Stencil.at((level,), (level,)))
        try:
            return self.pilot((level,)).draw(count)
        except SampleError:
            return None

    def _search(self, count: int) -> np.ndarray | None:
        """Go down from a far level for as long as the levels resemble it."""
        settings, first = self.settings, self.base[0]
        resolving = settings.hierarchy.first_to_see(RESOLVED) if settings.hierarchy else 0
        for cause in (False, True):
            operations, work = Allowance.of(SampleStore(self.base), settings, cause)
            allowance = Allowance(operations / 4, work * LEAST / (2 * count))
            far = last_affordable(self.base, 0, allowance, settings, self.costs)
            if far < first + 2 or (far < resolving + 2 and not cause):
                continue
            if (finest := self._sound(far, count)) is None:
                continue
            found, level = finest, far
            while level > first:
                if (values := self._sound(level - 1, count)) is None:
                    break
                if not _resembles(values, finest):
                    break
                found, level = values, level - 1
            if level < far:  # or the far level itself may still be blowing up
                self.base = (min(level, settings.ceiling[0] - 2),)
                return found
        return None
