"""How long a call takes on each level, as the workers have measured it."""

from typing import NamedTuple

import numpy as np

from jmlmc._indices import Level
from jmlmc_kernels.calls import Outcome

_LEAST_SECONDS = 1e-7
_DEEPEST = 200  # so that a level that is a size, such as 5000, overflows nothing


class _Total(NamedTuple):
    seconds: float = 0.0
    samples: int = 0
    longest: tuple[float, int] = (0.0, 1)


def _depth(level: Level) -> int:
    return int(min(np.sum(level or 0, dtype=float), _DEEPEST))


def guessed_seconds(level: Level) -> float:
    """Before any call has been timed."""
    return 2.0 ** _depth(level)


class Timing:
    def __init__(self) -> None:
        self._totals: dict[Level, _Total] = {}

    def add(self, level: Level, samples: int, outcome: Outcome) -> None:
        known = self._totals.get(level, _Total())
        longest = max(known.longest, outcome.longest, key=lambda call: call[0] / call[1])
        self._totals[level] = _Total(
            known.seconds + outcome.seconds, known.samples + samples, longest
        )

    def samples(self, level: Level) -> int:
        return self._totals[level].samples if level in self._totals else 0

    def seconds(self, level: Level) -> float:
        """The mean for one sample. On a level without any, twice that of the level below."""
        if level in self._totals:
            seconds, samples, (longest, its_samples) = self._totals[level]
            # The slowest call is left out, since a first one pays for imports and caches.
            if samples > its_samples:
                seconds, samples = seconds - longest, samples - its_samples
            return max(seconds / samples, _LEAST_SECONDS)
        if not self._totals:
            return guessed_seconds(level)
        nearest = min(self._totals, key=lambda known: abs(_depth(known) - _depth(level)))
        return self.seconds(nearest) * 2.0 ** (_depth(level) - _depth(nearest))

    @property
    def total(self) -> float:
        return sum(total.seconds for total in self._totals.values())

    def memo(self) -> dict[Level, tuple[float, int, tuple[float, int]]]:
        return {level: (t.seconds, t.samples, t.longest) for level, t in self._totals.items()}

    def recall(self, memo: dict[Level, tuple[float, int, tuple[float, int]]]) -> None:
        self._totals |= {level: _Total(*total) for level, total in memo.items()}
