"""The samples drawn so far: those of the estimate, and those of its checks."""

from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from jmlmc._indices import Index, Stencil, shifted
from jmlmc._moments import Summary


class Dropped(NamedTuple):
    """The `variance` and `kurtosis` of the last difference that a move of the base has dropped, and
    the number and net sign of the rare `jumps` in all of them."""

    variance: np.ndarray
    kurtosis: np.ndarray
    jumps: np.ndarray


class Checks(NamedTuple):
    """What a run has done to check its estimate. It is replaced as a whole, and never changed.

    Attributes:
        ahead: The summaries of differences beyond the estimate's levels.
        work, operations: Those of all checks so far.
        failed: The latest index on which a check met a failed sample.
        compared: The depth to which float32 was compared with float64, as a sum over the axes.
        comparable: False if that was called for, and the model could not be run in float64.
        dropped: What is known of the levels below the base, if that has moved.
    """

    ahead: dict[Stencil, Summary] = {}  # noqa: RUF012
    work: float = 0.0
    operations: float = 0.0
    failed: Index | None = None
    compared: int = -1
    comparable: bool = True
    dropped: Dropped | None = None


@dataclass
class SampleStore:
    """The summaries in use. `work` and `operations` count the discarded ones and the checks too.

    In an `extended` store, `stand_ins` holds the true stencil of each index that was added.
    """

    base: Index
    summaries: dict[Index, Summary] = field(default_factory=dict)
    work: float = 0.0
    operations: float = 0.0
    checks: Checks = field(default_factory=Checks)
    stand_ins: dict[Index, Stencil] = field(default_factory=dict)

    def stencil(self, index: Index) -> Stencil:
        return self.stand_ins.get(index) or Stencil.at(index, self.base)

    def count(self, index: Index) -> int:
        return self.summaries[index].difference.n if index in self.summaries else 0

    def count_ahead(self, stencil: Stencil) -> int:
        ahead = self.checks.ahead
        return ahead[stencil].difference.n if stencil in ahead else 0

    def add(self, stencil: Stencil, summary: Summary) -> None:
        known = self.summaries.get(stencil.top)
        self.summaries[stencil.top] = known.merge(summary) if known else summary

    def add_ahead(self, stencil: Stencil, summary: Summary) -> None:
        ahead = self.checks.ahead
        merged = ahead[stencil].merge(summary) if stencil in ahead else summary
        self.checks = self.checks._replace(ahead={**ahead, stencil: merged})

    def promote(self, index: Index) -> None:
        """Let the estimate use the samples that the look-ahead has drawn on `index`, if any."""
        ahead = dict(self.checks.ahead)
        if summary := ahead.pop(self.stencil(index), None):
            self.summaries.setdefault(index, summary)
            self.checks = self.checks._replace(ahead=ahead)

    def top(self, axis: int) -> Index:
        """The finest index in use on the line along `axis` from the base."""
        index = self.base
        while (finer := shifted(index, axis, 1)) in self.summaries:
            index = finer
        return index

    def beyond(self, axis: int) -> list[Stencil]:
        """The sampled differences that lead on from `top(axis)`, each from the end of the last."""
        chain, index = [], self.top(axis)
        onward = {
            stencil.corners[-1]: stencil
            for stencil in sorted(self.checks.ahead)
            if stencil.offsets[-1][axis]
        }
        while index in onward:
            chain.append(onward[index])
            index = chain[-1].top
        return chain

    def extended(self) -> "SampleStore":
        """With the differences `beyond` each line as its next indices."""
        summaries, stand_ins = dict(self.summaries), {}
        for axis in range(len(self.base)):
            for steps, stencil in enumerate(self.beyond(axis), start=1):
                index = shifted(self.top(axis), axis, steps)
                summaries[index], stand_ins[index] = self.checks.ahead[stencil], stencil
        return replace(self, summaries=summaries, stand_ins=stand_ins)

    def move_base(self, base: Index) -> None:
        """Start the hierarchy at `base`, whose fine values become its samples."""
        if base == self.base:
            return
        fine = self.summaries[base].fine
        kept = {
            index: summary
            for index, summary in self.summaries.items()
            if all(i > b or b == old for i, b, old in zip(index, base, self.base, strict=True))
        }
        self.base, self.summaries = base, {**kept, base: Summary(fine, fine)}
