"""The one loop behind every sampling estimator: draw, summarise, fit, plan, repeat."""

import math
import time
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Protocol

import numpy as np

from jmlmc._indices import Stencil
from jmlmc.planning import continuation
from jmlmc.planning.assessment import Assessment, assess
from jmlmc.planning.continuation import Round
from jmlmc.planning.ledger import Ledger, Prices, Settings
from jmlmc.planning.outlook import predicted_work
from jmlmc.planning.stopping import Reason
from jmlmc.planning.table import Table
from jmlmc.sampling.reductions import Features
from jmlmc.statistics.estimand import Estimand
from jmlmc.statistics.moments import Summary

_TOO_LONG_SECONDS = 86400.0
_TIMED_SECONDS = 0.5  # sampling for less says little about the speed
_MOST_BLOCKS, _MOST_BLOCK_MEANS = 256, 2**18


class Draws(Prices, Protocol):
    """Where samples come from. See `sampling.source.Source`."""

    sampling_seconds: float

    def measure(self, features: Features) -> None: ...

    def draw(
        self, ranges: Mapping[Stencil, range], stop: Callable[[], bool]
    ) -> Iterator[tuple[Stencil, Summary]]: ...


@dataclass
class Run:
    """A run's state, which is whole between any two summaries, so it may end at any time.

    `history` holds (work, value, error) after each round, and `blocks` the first (count, mean)
    pairs that each stencil drew. `report(work done, work predicted)` shows progress. With an
    `estimand`, the ledger holds the moments of its columns, and not those of the output.
    """

    source: Draws
    settings: Settings
    ledger: Ledger
    deadline: float = math.inf
    report: Callable[[float, float], None] = lambda done, predicted: None
    history: list[tuple[float, np.ndarray, np.ndarray]] = field(default_factory=list)
    blocks: dict[Stencil, list[tuple[int, np.ndarray]]] = field(default_factory=dict)
    predicted_work: float = 0.0
    estimand: Estimand | None = None

    def assess(self) -> Assessment:
        if self.estimand is None:
            return assess(Table.of(self.ledger, self.source), self.settings)
        may_refit = self._can_start_again()
        table, slack = self.estimand.read(self.ledger, self.source, self.settings, may_refit)
        return assess(table, self.settings, slack)

    @property
    def predicted_seconds(self) -> float:
        return self.predicted_work * self.source.sampling_seconds / self.ledger.work

    def finish(self) -> tuple[Assessment, Reason]:
        """Run rounds until the planner or a limit ends them."""
        settings = self.settings
        step: Round | Reason = continuation.opening(self.ledger.base, settings, self.source)
        while isinstance(step, Round):
            whole = self._draw(step)
            state = self.assess()
            self.history.append((self.ledger.work, state.value, state.error))
            if whole and self._start_again():
                step = continuation.opening(self.ledger.base, settings, self.source)
                continue
            step = continuation.plan(state, self.ledger, settings, self.source)
            if settings.counts is None and step is not Reason.DONE:
                self.predicted_work = predicted_work(state, settings)
            elif step is Reason.DONE and (whole or self._has_pilot()):
                break
            if self._late():
                step = Reason.MAX_SECONDS
            elif not whole:
                step = Reason.MAX_WORK
            elif isinstance(step, Round) and self._too_long():
                step = Reason.TOO_LONG
        assert isinstance(step, Reason)
        return state, step

    def _can_start_again(self) -> bool:
        """Whether the limits leave room to draw twice the samples so far."""
        in_time = time.monotonic() + 2 * self.source.sampling_seconds < self.deadline
        return in_time and 3 * self.ledger.work < self.settings.max_work

    def _start_again(self) -> bool:
        """Drop the samples if the statistic has found that it needs other columns."""
        if self.estimand is None or not self.estimand.refit():
            return False
        self.source.measure(self.estimand)
        self.ledger.summaries.clear()
        self.blocks.clear()
        return True

    def _has_pilot(self) -> bool:
        pilot = continuation.opening(self.ledger.base, self.settings, self.source)
        return all(self.ledger.count(index) >= count for index, count in pilot.counts.items())

    def _late(self) -> bool:
        return time.monotonic() > self.deadline and self.ledger.base in self.ledger.summaries

    def _too_long(self) -> bool:
        timed = self.source.sampling_seconds > _TIMED_SECONDS and not self.settings.patient
        return timed and _TOO_LONG_SECONDS < self.predicted_seconds < math.inf

    def _draw(self, step: Round) -> bool:
        """Draw as much of a round as the limits allow, and say whether that was all."""
        ledger, source = self.ledger, self.source
        ledger.move_base(step.base)
        missing = {
            ledger.stencil(index): count - ledger.count(index)
            for index, count in step.counts.items()
            if count > ledger.count(index)
        }
        work = sum(count * source.cost(stencil) for stencil, count in missing.items())
        if (budget := self.settings.max_work - ledger.work) < work:
            missing = self._affordable(missing, budget)
        ranges = {s: range(n := ledger.count(s.top), n + more) for s, more in missing.items()}
        goal = min(max(ledger.work + work, self.predicted_work), self.settings.max_work)
        for stencil, summary in source.draw(ranges, self._late):
            ledger.add(stencil, summary, source)
            most = min(_MOST_BLOCKS, _MOST_BLOCK_MEANS // summary.difference.mean.size)
            if len(blocks := self.blocks.setdefault(stencil, [])) < most:
                blocks.append((summary.difference.n, summary.difference.mean))
            self.report(ledger.work, goal)
        return all(ledger.count(index) >= count for index, count in step.counts.items())

    def _affordable(self, missing: dict[Stencil, int], budget: float) -> dict[Stencil, int]:
        """The same round scaled down, less the finest new indices if they would get too few."""
        ledger, missing = self.ledger, dict(missing)
        while missing:
            share = min(budget / sum(n * self.source.cost(s) for s, n in missing.items()), 1)
            counts = {stencil: int(n * share) for stencil, n in missing.items()}
            thin = [s for s, n in counts.items() if n + ledger.count(s.top) < 2]
            if not thin:
                return {stencil: n for stencil, n in counts.items() if n}
            del missing[max(thin, key=lambda stencil: sum(stencil.top))]
        return {} if ledger.summaries else {ledger.stencil(ledger.base): 1}
