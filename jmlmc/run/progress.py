"""A progress bar that appears only when a run turns out to be long."""

import sys
import time
import warnings
from typing import Any

_DELAY_SECONDS = 2.0
_FORMAT = (
    "{desc}: {percentage:3.0f}% of the way to the tolerance |{bar}| {elapsed}, {remaining} left"
)


def _is_watched() -> bool:
    return "ipykernel" in sys.modules or bool(getattr(sys.stderr, "isatty", bool)())


class Progress:
    """Work done, out of the work that the tolerance is predicted to take."""

    def __init__(self, name: str, wanted: bool | None) -> None:
        self._name = name
        self._wanted = _is_watched() if wanted is None else wanted
        self._from = time.monotonic() + (0 if wanted else _DELAY_SECONDS)
        self._bar: Any = None
        self._last = 0.0, 1.0

    def _is_shown(self) -> bool:
        if self._bar is None and self._wanted and time.monotonic() >= self._from:
            with warnings.catch_warnings():  # without ipywidgets, tqdm warns and falls back to text
                warnings.simplefilter("ignore")
                from tqdm.auto import tqdm

            done, total = self._last
            self._bar = tqdm(desc=self._name, initial=done, bar_format=_FORMAT, total=total)
        return self._bar is not None

    def report(self, done: float, predicted: float) -> None:
        self._last = done, max(predicted, done)
        if self._is_shown():
            self._bar.total = max(predicted, done)
            self._bar.update(done - self._bar.n)

    def compiling(self, is_waiting: bool) -> None:
        if self._is_shown():
            self._bar.set_description_str(self._name + " (compiling)" * is_waiting)

    def close(self, finished: bool) -> None:
        if self._bar is not None:
            if finished:
                self._bar.total = self._bar.n
            self._bar.close()
