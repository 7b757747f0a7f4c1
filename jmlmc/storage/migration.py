"""Records that earlier versions wrote, in today's form."""

import re
from typing import Any

from jmlmc._warnings import Message

# How each warning began while warnings were plain strings. These are part of the file format,
# and do not follow today's wording.
_OPENINGS = {
    "checkpoint_failed": r"The checkpoint .* could not be written",
    "gradient_jump": r"The pathwise derivative",
    "heavy_tail": r"Level .* has kurtosis",
    "infinite_variance": r"The rates are alpha",
    "interrupted": r"The run was interrupted",
    "max_level": r"The run met max_level",
    "max_seconds": r"The run met max_seconds",
    "max_work": r"The run met max_work",
    "no_decay": r"The differences do not decay",
    "no_saving": r"Multilevel saves nothing",
    "no_variation": r"The samples show no variation",
    "not_smooth": r"The model does not look smooth",
    "not_telescoping": r"The coarse value on level",
    "rounding": r"(The tolerance|The run ended) .* is below what",
    "skipped_samples": r"[\d,]+ failed samples were skipped",
    "too_long": r"The run (gave up|stopped with)",
    "uncoupled": r"The difference on level",
    "unresolved": r"The samples do not pin|The error of interpolation",
    "unstable": r"The levels look unstable",
    "zero_mean": r"The mean cannot be told from zero",
}


def _coded(text: str) -> Message:
    if isinstance(text, Message):
        return text
    found = (code for code, opening in _OPENINGS.items() if re.match(opening, text))
    return Message(text, next(found, "unknown"))


def with_codes(cls: type, warnings: tuple[str, ...], **fields: Any) -> Any:
    """A result of the type `cls`, with a code on each warning that was stored as a plain string."""
    return cls(warnings=tuple(map(_coded, warnings)), **fields)


def unpickle(result: Any, state: dict[str, Any]) -> None:
    """The same for a pickle, as the `__setstate__` of a result."""
    vars(result).update(state, warnings=tuple(map(_coded, state["warnings"])))
