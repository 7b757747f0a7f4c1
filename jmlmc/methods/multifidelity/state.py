"""What a multifidelity run keeps, so that another call can go on with it."""

from typing import Any, NamedTuple

import numpy as np

from jmlmc.planning.ensembles.groups import GroupSamples
from jmlmc.planning.ensembles.rounds import Choice

_BLOCK_NUMBERS, _LEAST_BLOCK = 2**21, 16


class Filling(NamedTuple):
    """A group on its way to `target` samples. Each model's next rows are `waiting` until all have
    them. They join the samples in blocks with fixed ends, so no executor changes even the
    rounding."""

    samples: GroupSamples
    target: int
    waiting: tuple[tuple[np.ndarray, ...], ...]

    @classmethod
    def of(cls, models: tuple[int, ...]) -> "Filling":
        return cls(GroupSamples(models), 0, ((),) * len(models))

    @property
    def runs(self) -> dict[int, int]:
        """How often each model has run."""
        pairs = zip(self.samples.models, self.waiting, strict=True)
        return {model: self.samples.n + sum(map(len, parts)) for model, parts in pairs}

    def block_end(self, components: int) -> int:
        size = max(_BLOCK_NUMBERS // (components * len(self.waiting)), _LEAST_BLOCK)
        return min(self.samples.n + size, self.target)

    def with_rows(self, model: int, rows: np.ndarray) -> "Filling":
        pairs = zip(self.samples.models, self.waiting, strict=True)
        waiting = tuple((*parts, rows) if own == model else parts for own, parts in pairs)
        grown = self._replace(waiting=waiting)
        return (
            grown.joined() if min(grown.runs.values()) >= self.block_end(rows.shape[1]) else grown
        )

    def joined(self) -> "Filling":
        """With the rows that all models have among its samples."""
        if not (ready := min(self.runs.values()) - self.samples.n):
            return self
        rows = [np.concatenate(parts) for parts in self.waiting]
        samples = self.samples.with_rows(np.stack([own[:ready] for own in rows], axis=1))
        waiting = tuple((own[ready:],) if len(own) > ready else () for own in rows)
        return Filling(samples, self.target, waiting)


class EnsembleState(NamedTuple):
    """A run, and what it is a run of.

    Attributes:
        problem: By name, what a call must share with this run to use its samples.
        memos: What recognises each model that has run.
        goal: A digest of what shapes the rounds.
        groups: In the order of their numbers.
        choice: The chain for which the round under way was planned.
        history: (work, value, error) after each round.
    """

    problem: dict[str, Any]
    memos: dict[int, Any]
    goal: str
    groups: list[Filling]
    choice: Choice
    history: list[tuple[float, np.ndarray, np.ndarray]]
    seconds: float

    @property
    def samples(self) -> int:
        return sum(sum(group.runs.values()) for group in self.groups)
