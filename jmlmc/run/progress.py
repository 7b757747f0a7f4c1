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

    def report(self, done: float, predicted: float) -> None:
        if not self._wanted or time.monotonic() < self._from:
            return
        if self._bar is None:
            with warnings.catch_warnings():  # without ipywidgets, tqdm warns and falls back to text
                warnings.simplefilter("ignore")
                from tqdm.auto import tqdm

            self._bar = tqdm(desc=self._name, initial=done, bar_format=_FORMAT, total=predicted)
        self._bar.total = max(predicted, done)
        self._bar.update(done - self._bar.n)

    def close(self, finished: bool) -> None:
        if self._bar is not None:
            if finished:
                self._bar.total = self._bar.n
            self._bar.close()
