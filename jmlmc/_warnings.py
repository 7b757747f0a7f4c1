"""Warnings as strings with a code. `docs/error-bars.md` lists the codes."""

import warnings
from collections.abc import Iterable
from typing import Self

from jmlmc._errors import ConvergenceWarning

VALUE_IS_WRONG = frozenset(
    {"gradient_jump", "no_decay", "not_telescoping", "rounding", "unresolved", "unstable"}
)
"""The codes of warnings which say that the interval does not hold. Such a run is not converged."""


class Message(str):
    """The text of a warning, with a `code` that stays the same when the wording changes."""

    code: str

    def __new__(cls, text: str, code: str) -> Self:
        message = super().__new__(cls, text)
        message.code = code
        return message

    def __getnewargs__(self) -> tuple[str, str]:  # type: ignore[override]
        return str(self), self.code


def value_is_wrong(messages: Iterable[Message]) -> bool:
    """Whether one of these warnings keeps a run from being converged."""
    return any(message.code in VALUE_IS_WRONG for message in messages)


def warn(messages: Iterable[Message], stacklevel: int) -> None:
    """Raise each as a `ConvergenceWarning`. `stacklevel` counts from the caller, as Python's."""
    for message in messages:
        warnings.warn(ConvergenceWarning(message), stacklevel=stacklevel + 1)
