"""The probability that a margin is negative."""

from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from jmlmc.models.protocol import Sampler, SamplerLike
from jmlmc.models.questions.proposed import Fit, proposed
from jmlmc.models.questions.subjects import subject_of

_LARGEST = 1e30
_ONLY_MEAN = (
    "rare_event weights its samples, which keeps the probability but no other statistic. For a"
    " quantile of the margin, pass the sampler without it."
)


@dataclass(frozen=True)
class Failure:
    """The `Target` of a rare event."""

    name = "rare_event"

    def changes(self, fit: Fit) -> dict[str, Any]:
        return {"only_mean": _ONLY_MEAN, "extent": None}

    def score(self, xp: Any, output: Any, axes: int) -> Any:
        margin = xp.asarray(output) if jax.tree_util.all_leaves([output]) else None
        if margin is None or margin.dtype == bool or np.prod(margin.shape[axes:]) != 1:
            kind = (
                "True or False"
                if margin is not None and margin.dtype == bool
                else "several numbers"
            )
            raise TypeError(
                f"sampler must return one number for rare_event, not {kind}: a margin such as"
                " capacity - load, which is negative at a failure and shows how far off one is."
                " If any of several margins may fail, return the least."
            )
        return xp.clip(margin.reshape(*margin.shape[:axes], 1).astype(float), -_LARGEST, _LARGEST)

    def weigh(self, xp: Any, output: Any, log_weight: Any, axes: int) -> Any:
        margin = self.score(xp, output, axes)[..., 0]
        return xp.where(xp.isnan(margin), xp.nan, xp.where(margin < 0, xp.exp(log_weight), 0))


def rare_event(sampler: SamplerLike) -> Sampler:
    """A sampler whose mean is P(margin < 0), for any sampling estimator.

    Each run first fits a proposal by the cross-entropy method, on the coarsest level whose failures
    the next one shares. The fit counts in the result's `work`, and is kept in a checkpoint. The
    result's `effective_samples` tells how good it is, and a poor one warns.

    Args:
        sampler: One with declared inputs, such as `from_inputs`, `elliptic`, or `external` with
            `inputs`. It returns one number, the margin, which falls as a failure comes nearer.

    Example:
        >>> import jmlmc
        >>> margin = jmlmc.from_inputs(lambda y: 5 - y.sum() / 10**0.5, jmlmc.Normal(n=10))
        >>> result = jmlmc.mc(jmlmc.rare_event(margin), rtol=0.05)
        >>> bool(abs(result.value / 2.8665e-7 - 1) < 0.1)
        True
    """
    return proposed(subject_of(sampler, Failure.name), Failure())
