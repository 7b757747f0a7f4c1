"""Warnings as strings with a code. `docs/warnings.md` lists the codes."""

import inspect
import os
import warnings
from collections.abc import Iterable
from typing import Self

from jmlmc._errors import ConvergenceWarning

PACKAGE = os.path.dirname(__file__) + os.sep
FLOAT64 = 'float64: jax.config.update("jax_enable_x64", True)'

VALUE_IS_WRONG = frozenset(
    {
        "gradient_jump",
        "no_decay",
        "nonlinear",
        "not_telescoping",
        "poor_proposal",
        "rounding",
        "skipped_samples",
        "unresolved",
        "unstable",
    }
)
"""The codes of warnings which say that the interval does not hold. Such a run is not converged."""

LIMITS = frozenset({"max_level", "max_seconds", "max_work"})
"""The codes of warnings which say that a run met the keyword of that name."""

FELL_SHORT = LIMITS | {
    "interrupted",
    "max_nodes",
    "nonlinear",
    "rounding",
    "too_long",
    "unresolved",
    "zero_mean",
}
"""The codes of warnings which say that a run ended before it reached its tolerance."""


class Message(str):
    """The text of a warning, with a `code` that stays the same when the wording changes."""

    code: str

    def __new__(cls, text: str, code: str) -> Self:
        message = super().__new__(cls, text)
        message.code = code
        return message

    @property
    def text(self) -> str:
        return str(self)

    def __getnewargs__(self) -> tuple[str, str]:  # type: ignore[override]
        return self.text, self.code


def codes(messages: Iterable[str]) -> set[str]:
    """The codes of these warnings. A user's own plain string has none."""
    return {message.code for message in messages if isinstance(message, Message)}


def value_is_wrong(messages: Iterable[str]) -> bool:
    """Whether one of these warnings keeps a run from being converged."""
    return not VALUE_IS_WRONG.isdisjoint(codes(messages))


def warn(messages: Iterable[str]) -> None:
    """Raise each as a `ConvergenceWarning`, at the line that called the library."""
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_code.co_filename.startswith(PACKAGE):
        frame, level = frame.f_back, level + 1
    for message in messages:
        warnings.warn(ConvergenceWarning(message), stacklevel=level)
