"""What a sampling run keeps, so that another call can go on with it."""

from typing import Any, NamedTuple

import numpy as np

from jmlmc._indices import Index, Stencil
from jmlmc._moments import Summary
from jmlmc.models.questions.proposed import Fit
from jmlmc.planning.continuation import Round
from jmlmc.planning.store import Checks


class LevelSums(NamedTuple):
    """A store's summaries, with the `states` of the statistics under which they were made."""

    base: Index
    summaries: dict[Index, Summary]
    states: list[dict[str, np.ndarray]] | None
    checks: Checks = Checks()


class LoopState(NamedTuple):
    """Where the loop stands. The fields are those of a `Run`."""

    sums: LevelSums
    step: Round | None
    targets: dict[Index, int] | None
    drawn: dict[Stencil, int]
    history: list[tuple[float, np.ndarray, np.ndarray]]
    blocks: dict[Stencil, list[tuple[int, int, np.ndarray]]]
    notes: dict[str, Any]


class State(NamedTuple):
    """A run, and what it is a run of.

    Attributes:
        problem: By name, what a call must share with this run to use its samples.
        fitted: What the sampler fitted to a pilot, which must agree up to rounding.
        model: What the source of the samples needs to recognise the model, and has in hand.
        goal: A digest of the accuracy and of what else shapes the rounds, but for `max_work`.
        loop: None until the pilots are drawn.
        completed: Whether the samples include the terms that default fields drop.
        float32_work: If the run has started again in float64, the work that it did before.
        functions: The stored fingerprints of the functions in its statistics.
        fit: The proposal of a question's sampler.
        fit_log: While that is being fitted, what the model has given so far.
    """

    problem: dict[str, Any]
    fitted: list[np.ndarray]
    model: dict[str, Any]
    goal: str
    max_work: float
    loop: LoopState | None
    seconds: float
    sampling_seconds: float
    completed: bool = False
    float32_work: float | None = None
    functions: list[Any] | None = None
    fit: Fit | None = None
    fit_log: list[Any] | None = None

    @property
    def samples(self) -> int:
        return sum(self.loop.drawn.values()) if self.loop else 0


class Exchange(NamedTuple):
    """A run by ask and tell: its `Result` or `State`, and the answers that it has yet to use."""

    kept: Any
    ids: list[str]
    values: np.ndarray
