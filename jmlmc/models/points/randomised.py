"""A sampler driven by a randomised low-discrepancy rule, which the engine sees as keyed.

The keys of an index count up from a multiple of 2³², so the low word of a key is the number of
its sample. From the lowest bit up, it holds the replicate, the point, and how often the rule has
run out. Without the point's bits, the key names the randomisation. So the replicates are
independent and grow side by side, and each takes a new randomisation when the rule's points are
used up.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from jax import Array

from jmlmc.models.points.rules import Rule, as_rule
from jmlmc.models.protocol import Point, SamplerLike
from jmlmc.models.wrapper import OnPoints, with_inputs

_MOST_BITS = 24  # of a point's number, which shares a word with its replicate


@dataclass(frozen=True, repr=False)
class Randomised(OnPoints):
    """`inner` on the `points` of a QMC estimator."""

    points: str | Rule
    passes_questions = True

    @classmethod
    def of(cls, name: str, sampler: SamplerLike, points: Any) -> "Randomised":
        """From the arguments of the estimator `name`."""
        sampler, _ = with_inputs(sampler, name), as_rule(points)
        return cls(sampler, points)

    def changes(self) -> dict[str, Any]:
        return {"points": self.points, "replicates": as_rule(self.points).randomisations}

    def point(self, key: Array) -> Point:
        (high, low), rule = self.key_words(key), as_rule(self.points)
        bits = min(rule.size.bit_length() - 1, _MOST_BITS)
        mask = np.uint32((2**bits - 1) * rule.randomisations)
        number = (low & mask) >> (rule.randomisations.bit_length() - 1)
        return rule._point(number, bits, (high, low & ~mask), (high, low))
