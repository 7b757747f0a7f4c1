"""A model and its answer."""

from dataclasses import dataclass
from typing import Any

from jmlmc.models.protocol import SamplerLike


@dataclass(frozen=True)
class Problem:
    """A `sampler` for any estimator, and the true mean of its limit, or None if it is unknown."""

    name: str
    sampler: SamplerLike
    value: Any
