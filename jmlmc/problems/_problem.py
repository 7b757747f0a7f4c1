"""A model and its answer."""

from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True)
class Problem:
    """A `sampler` for any estimator, and the true mean of its limit, or None if it is unknown."""

    name: str
    sampler: Any
    value: Any
