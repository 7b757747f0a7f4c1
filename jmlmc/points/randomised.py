"""A sampler driven by a randomised low-discrepancy rule, which the engine sees as keyed.

The keys of an index count up from a multiple of 2³², so the low word of a key is the number of
its sample. From the lowest bit up, it holds the group, the point, and how often the rule has run
out. Without the point's bits, the key names the randomisation. So the groups are independent and
grow side by side, and each takes a new randomisation when the rule's points are used up.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from jax import Array

from jmlmc._indices import Level
from jmlmc.points.rules import as_rule
from jmlmc.samplers.protocol import Point
from jmlmc.samplers.wrapper import Wrapper, with_inputs

_MOST_BITS = 24  # of a point's number, which shares a word with its group


class Randomised(Wrapper):
    """`sampler` on the `points` of the estimator `name`."""

    # Outside of `__dict__`, where two spellings of one rule would count as a change of the model.
    __slots__ = ("points",)

    def __init__(self, name: str, sampler: Any, points: Any) -> None:
        super().__init__(with_inputs(sampler, name))
        self.points, self.rule = points, as_rule(points)
        self.groups, self.shared_owner = self.rule.randomisations, self.inner.owner

    @property
    def variant(self) -> tuple[Any, ...]:
        return super().variant, self.rule._identity()

    def point(self, key: Array) -> Point:
        high, low = self.key_words(key)
        bits = min(self.rule.size.bit_length() - 1, _MOST_BITS)
        mask = np.uint32((2**bits - 1) * self.groups)
        number = (low & mask) >> (self.groups.bit_length() - 1)
        return self.rule._point(number, bits, (high, low & ~mask), (high, low))

    def evaluate_at(
        self, point: Point, levels: Sequence[Level], args: tuple[Any, ...]
    ) -> list[Any]:
        return self.inner.evaluate_at(point, levels, args)
