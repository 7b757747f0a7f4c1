"""What it takes to interpret a program, if that can be done at all."""

from collections.abc import Iterable
from typing import NamedTuple

OPERATIONS_PER_CALL = 8000
"""A call of NumPy takes as long as this many of its operations, however small its arrays."""


class Unsupported(Exception):
    """The program has something for which there is no rule, so it must be compiled."""


class Effort(NamedTuple):
    """The `calls` of NumPy for a batch, the `operations` for each of its lanes, and those that are
    made only `once`."""

    calls: float = 0.0
    operations: float = 0.0
    once: float = 0.0

    def times(self, trips: float) -> "Effort":
        return Effort(trips * self.calls, trips * self.operations, self.once)

    def total(self, samples: float, batches: float) -> float:
        """As a number of operations."""
        return self.once + batches * self.calls * OPERATIONS_PER_CALL + samples * self.operations


def added(each_batch: Iterable[Effort], shared: Iterable[Effort] = ()) -> Effort:
    """That of some steps, and of others that all batches share."""
    once = Effort(once=sum(effort.total(1, 1) for effort in shared))
    return Effort(*map(sum, zip(once, *each_batch, strict=True)))
