"""The one loop behind every sampling estimator: draw, summarise, fit, plan, repeat."""

import math
import time
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any, Protocol

import numpy as np

from jmlmc._indices import Index, Stencil
from jmlmc._moments import Summary
from jmlmc.engine.state import Holdings, Standing
from jmlmc.planning import continuation
from jmlmc.planning.assessment import Assessment, assess
from jmlmc.planning.continuation import Round
from jmlmc.planning.ledger import Ledger, Prices, Settings
from jmlmc.planning.outlook import predicted_work
from jmlmc.planning.stopping import TOO_LONG_SECONDS, Reason
from jmlmc.planning.table import Table
from jmlmc.sampling.reductions import Features
from jmlmc.statistics.estimand import Estimand

_TIMED_SECONDS = 0.5  # sampling for less says little about the speed
_MOST_BLOCKS, _MOST_BLOCK_MEANS = 256, 2**18
_LIKELY = 0.5  # the share of the predicted work that a run is all but sure to need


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

    With an `estimand`, the ledger holds the moments of its columns, and not those of the output.

    Attributes:
        report: Shows the work done and the work predicted.
        history: (work, value, error) after each round.
        blocks: (first sample, count, mean) of the first blocks that each stencil drew.
        step: The round that is under way, and `targets` the counts that `max_work` leaves of it.
        drawn: The number of samples of each stencil, discarded ones included.
        notes: What an estimator that runs in phases has decided so far.
        pause: Called often while samples are drawn, at moments when the state is whole.
        agree: Turns this process's reading of the clock into the one that all processes use.
        foresee: Told the counts that later rounds are likely to reach.
    """

    source: Draws
    settings: Settings
    ledger: Ledger
    deadline: float = math.inf
    report: Callable[[float, float], None] = lambda done, predicted: None
    history: list[tuple[float, np.ndarray, np.ndarray]] = field(default_factory=list)
    blocks: dict[Stencil, list[tuple[int, int, np.ndarray]]] = field(default_factory=dict)
    predicted_work: float = 0.0
    estimand: Estimand | None = None
    step: Round | None = None
    targets: dict[Index, int] | None = None
    drawn: dict[Stencil, int] = field(default_factory=dict)
    notes: dict[str, Any] = field(default_factory=dict)
    pause: Callable[[], None] = lambda: None
    agree: Callable[[float], float] = float
    foresee: Callable[[dict[Stencil, int]], None] | None = None

    def __post_init__(self) -> None:
        self._pilot_work, self._seconds_left = self.ledger.work, math.inf
        self._states = None if self.estimand is None else self.estimand.states
        self._frozen: Standing | None = None

    def holdings(self) -> Holdings:
        return Holdings(self.ledger.base, dict(self.ledger.summaries), self._states)

    def hold(self, holdings: Holdings, notes: dict[str, Any]) -> None:
        """Take these samples in place of the ledger's, and the `notes` that go with them."""
        ledger, summaries = self.ledger, dict(holdings.summaries)
        # No call comes between these, so neither can Ctrl-C.
        ledger.base, ledger.summaries = holdings.base, summaries
        self._states, self.notes = holdings.states, notes
        if self.estimand is not None and holdings.states is not None:
            self.estimand.states = holdings.states
            self.source.measure(self.estimand)

    def standing(self) -> Standing:
        """A copy of the state, from which `restore` goes on."""
        return self._frozen or Standing(
            self.holdings(),
            self.step,
            self.targets,
            dict(self.drawn),
            list(self.history),
            {stencil: list(blocks) for stencil, blocks in self.blocks.items()},
            dict(self.notes),
        )

    def restore(self, standing: Standing) -> None:
        self.hold(standing.holdings, dict(standing.notes))
        self.step, self.targets, self.drawn = standing.step, standing.targets, dict(standing.drawn)
        self.history = list(standing.history)
        self.blocks = {stencil: list(blocks) for stencil, blocks in standing.blocks.items()}
        self._price()

    def freeze(self) -> None:
        """Let a later call go on from here. What follows only makes the best of a run cut short."""
        self._frozen = self.standing()
        self.step = self.targets = None

    def _price(self) -> None:
        """Count the work afresh, since costs may be measured ones, or those of another call."""
        source, drawn = self.source, self.drawn.items()
        self.ledger.work = self._pilot_work + math.fsum(n * source.cost(s) for s, n in drawn)
        self.ledger.operations = math.fsum(n * source.operations(s) for s, n in drawn)

    def assess(self) -> Assessment:
        self._price()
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
        step: Round | Reason = self.step or self._opening()
        while isinstance(step, Round):
            whole = self._draw(step)
            self._read_clock()
            state = self.assess()
            if self.history and self.history[-1][0] == self.ledger.work:
                self.history.pop()
            self.history.append((self.ledger.work, state.value, state.error))
            if whole and self._start_again():
                step = self._opening()
                continue
            step = continuation.plan(state, self.ledger, settings, self.source)
            if settings.counts is None and step is not Reason.DONE:
                self.predicted_work = predicted_work(state, settings)
            elif step is Reason.DONE and (whole or self._has_pilot()):
                self.step = self.targets = None
                break
            if self._late():
                step = Reason.MAX_SECONDS
            elif not whole:
                step = Reason.MAX_WORK
            elif isinstance(step, Round) and self._too_long():
                step = Reason.TOO_LONG
            if self.foresee is not None and isinstance(step, Round):
                self.foresee(self._likely(state) if step.base == self.ledger.base else {})
        assert isinstance(step, Reason)
        return state, step

    def _opening(self) -> Round:
        return continuation.opening(self.ledger.base, self.settings, self.source)

    def _likely(self, state: Assessment) -> dict[Stencil, int]:
        """Counts well short of those that the tolerance is predicted to take."""
        table, work = state.table, _LIKELY * min(self.predicted_work, self.settings.max_work)
        shares = np.sqrt(state.variance[:, state.worst] / table.cost)
        if self.settings.groups > 1 or not 0 < work < math.inf or not 0 < shares.sum() < math.inf:
            return {}
        counts = np.minimum(shares * work / (shares @ table.cost), 2.0**60)
        return dict(zip(map(self.ledger.stencil, table.indices), map(int, counts), strict=True))

    def _can_start_again(self) -> bool:
        """Whether the limits leave room to draw twice the samples so far."""
        in_time = 2 * self.source.sampling_seconds < self._seconds_left
        return in_time and 3 * self.ledger.work < self.settings.max_work

    def _start_again(self) -> bool:
        """Drop the samples if the statistic has found that it needs other columns."""
        if self.estimand is None or not self.estimand.refit():
            return False
        self.blocks.clear()
        self.hold(Holdings(self.ledger.base, {}, self.estimand.states), self.notes)
        return True

    def _has_pilot(self) -> bool:
        return self._has(self._opening())

    def _has(self, step: Round) -> bool:
        return all(self.ledger.count(index) >= count for index, count in step.counts.items())

    def _read_clock(self) -> None:
        if self.deadline < math.inf:
            self._seconds_left = self.agree(self.deadline - time.monotonic())

    def _late(self) -> bool:
        self._read_clock()
        return self._seconds_left < 0 and self.ledger.base in self.ledger.summaries

    def _stop(self) -> bool:
        self.pause()
        return self._late()

    def _too_long(self) -> bool:
        timed = self.source.sampling_seconds > _TIMED_SECONDS and not self.settings.patient
        return timed and TOO_LONG_SECONDS < self.predicted_seconds < math.inf

    def _draw(self, step: Round) -> bool:
        """Draw as much of a round as the limits allow, and say whether that was all."""
        ledger, source = self.ledger, self.source
        if step is not self.step:
            self.step, self.targets = step, None
        ledger.move_base(step.base)
        missing = self._missing(step.counts)
        work = sum(count * source.cost(stencil) for stencil, count in missing.items())
        if self.targets is None:
            if (budget := self.settings.max_work - ledger.work) < work:
                missing = self._affordable(missing, budget)
            self.targets = {s.top: ledger.count(s.top) + more for s, more in missing.items()}
        missing = self._missing(self.targets)
        ranges = {s: range(n := ledger.count(s.top), n + more) for s, more in missing.items()}
        goal = min(max(ledger.work + work, self.predicted_work), self.settings.max_work)
        for stencil, summary in source.draw(ranges, self._stop):
            first, (n, mean, *_) = ledger.count(stencil.top), summary.difference
            ledger.add(stencil, summary, source)
            self.drawn[stencil] = self.drawn.get(stencil, 0) + n
            most = min(_MOST_BLOCKS, _MOST_BLOCK_MEANS // mean.size)
            if len(blocks := self.blocks.setdefault(stencil, [])) < max(most, 1):
                blocks.append((first, n, mean))
            self.report(ledger.work, goal)
        if whole := self._has(step):
            self.step = self.targets = None
        return whole

    def _missing(self, counts: dict[Index, int]) -> dict[Stencil, int]:
        ledger = self.ledger
        return {
            ledger.stencil(i): n - ledger.count(i) for i, n in counts.items() if n > ledger.count(i)
        }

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
