"""The level on which a statistic takes its pilot, and from which its run starts.

A statistic fits its centre and its grid to the pilot. They are of no use if that comes from a level
that blows up, or whose values lie far from those of the fine levels.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from jmlmc._errors import SampleError
from jmlmc._indices import Index, Stencil
from jmlmc.planning import checks
from jmlmc.planning.ledger import Ledger, Prices, Settings

_ALIKE = 4.0  # a statistic's grid reaches about this far beyond the range of its pilot


def _range(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The middle and the half-width of all but the outermost values, per component."""
    low, high = np.quantile(values, [0.02, 0.98], axis=0)
    return (low + high) / 2, (high - low) / 2


def _resembles(values: np.ndarray, finest: np.ndarray) -> bool:
    (middle, width), (true_middle, true_width) = _range(values), _range(finest)
    far = (abs(middle - true_middle) > 2 * true_width) | (width > _ALIKE * true_width)
    return not (far & (true_width > 0)).any()


@dataclass
class FirstLevel:
    """A statistic's pilot. `draw(index, count)` gives the outputs of a level.

    Attributes:
        base: Where the pilot was drawn: the coarsest level from which all resemble a far one.
        work: That of the search.
    """

    draw: Callable[[Index, int], np.ndarray]
    settings: Settings
    prices: Prices
    base: Index
    work: float = 0.0
    _found: np.ndarray | None = None

    def __call__(self, count: int) -> np.ndarray:
        settings, hierarchy = self.settings, self.settings.hierarchy
        may_move = settings.choose_base and settings.counts is None and len(self.base) == 1
        if self._found is None and may_move and hierarchy and hierarchy.fused:
            self._found = self._search(count)
        if self._found is None or len(self._found) < count:
            self._found = self.draw(self.base, count)
        return self._found

    def _sound(self, level: int, count: int) -> np.ndarray | None:
        self.work += count * self.prices.cost(Stencil.at((level,), (level,)))
        try:
            return self.draw((level,), count)
        except SampleError:
            return None

    def _search(self, count: int) -> np.ndarray | None:
        """Go down from a far level for as long as the levels resemble it."""
        settings, first = self.settings, self.base[0]
        for cause in (False, True):
            operations, work = checks.Allowance.of(Ledger(self.base), settings, cause)
            allowance = checks.Allowance(operations / 4, work * checks.FEWEST / (2 * count))
            far = checks.last_rung(self.base, 0, allowance, settings, self.prices)
            if far < first + 2 or (finest := self._sound(far, count)) is None:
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
