"""Recognise an external function by running a few of its earlier samples again.

Its code cannot tell: the model may be a program on the disk, or behind a socket.
"""

from typing import Any

import numpy as np

from jmlmc._addresses import PILOT
from jmlmc._jax import fingerprints
from jmlmc.execution.executors import code
from jmlmc.execution.executors.scheduling import Scheduler, Track
from jmlmc.models.external.sampler import External

_COARSEST_SAMPLES = 3  # and one of each difference
_LEAST_SECONDS, _SHARE_OF_TIME = 1.0, 0.01
_ROUNDING = 1e-7  # a solver's threads may add in another order each time


def _count(track: Track) -> int:
    return 1 if len(track.levels) > 1 else _COARSEST_SAMPLES


class ReplayCheck:
    """The first samples of each track, as rows of its buffer."""

    def __init__(self, model: External, scheduler: Scheduler) -> None:
        self._repeatable, self._scheduler = model.repeatable, scheduler
        self._code = code.digest(model.f) if model.repeatable else None
        self._rows: dict[Track, np.ndarray] = {}

    def note(self, track: Track, samples: range, rows: np.ndarray) -> None:
        known = self._rows.get(track, rows[:0])
        if samples.start <= len(known) < (end := min(samples.stop, _count(track))):
            self._rows[track] = np.vstack(
                [known, rows[len(known) - samples.start : end - samples.start]]
            )

    def memo(self) -> dict[str, Any]:
        for track, buffer in self._scheduler.buffers.items():
            if track.index != PILOT and (first := range(min(buffer.reach(0), _count(track)))):
                self.note(track, first, buffer.get(first))
        return {"code": self._code, "rows": {tuple(t): rows for t, rows in self._rows.items()}}

    def _affordable(self) -> dict[Track, range]:
        """The cheapest sample, and as many more as a small share of the time so far pays for."""
        scheduler, ranges = self._scheduler, dict[Track, range]()
        seconds = max(_LEAST_SECONDS, _SHARE_OF_TIME * scheduler.timing.total)
        for track in sorted(self._rows, key=scheduler.seconds):
            count = min(int(seconds / scheduler.seconds(track)), len(self._rows[track]))
            if count := max(count, not ranges):
                ranges[track] = range(count)
                seconds = max(seconds - count * scheduler.seconds(track), 0)
        return ranges

    def confirm(self, memo: dict[str, Any]) -> bool:
        """Whether the function gives what it gave. The samples of `memo` are kept from now on."""
        self._rows = {Track(*track): rows for track, rows in memo["rows"].items()}
        if not self._repeatable:
            return True
        layout = self._scheduler.layout
        assert layout is not None
        rounding, telling = _ROUNDING + 32 * max(layout.epsilons), np.zeros(layout.size, bool)
        for track, now in self._scheduler.fetch(self._affordable()).items():
            then = self._rows[track][: len(now)]
            alike = then[:, -1] == now[:, -1]  # a sample may have been skipped only once
            if not fingerprints.agree(then[alike], now[alike], rounding):
                return False
            telling |= (then[alike, :-1].reshape(-1, layout.size) % 1).any(axis=0)
        # Whole numbers, such as an indicator's, agree by chance. Then the code has to vouch.
        return bool(telling.all()) or memo["code"] in (self._code, None)
