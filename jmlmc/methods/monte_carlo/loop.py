"""The one loop behind every sampling estimator: draw, summarise, fit, plan, repeat."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np

from jmlmc._errors import SampleError
from jmlmc._indices import Index, Stencil
from jmlmc._moments import Summary
from jmlmc.execution.source import Source
from jmlmc.methods.monte_carlo.state import LevelSums, LoopState
from jmlmc.planning import (
    allocation,
    budget,
    continuation,
    look_ahead,
    outlook,
    rounding,
    stability,
)
from jmlmc.planning.assessment import Assessment, Slack, assess
from jmlmc.planning.continuation import Round
from jmlmc.planning.settings import Settings
from jmlmc.planning.stopping import TOO_LONG_SECONDS, Reason
from jmlmc.planning.store import Checks, SampleStore
from jmlmc.planning.table import Table
from jmlmc.run.supervisor import Supervisor
from jmlmc.statistics.estimand import Estimand

_TIMED_SECONDS = 0.5  # sampling for less says little about the speed
_MOST_BLOCKS, _MOST_BLOCK_MEANS = 256, 2**18

Ending = tuple[Assessment, Reason]


@dataclass
class NeedsFloat64(Exception):
    """Float32's rounding changes the samples, so after this `work` the run starts in float64."""

    work: float


@dataclass
class Run:
    """A run's state, which is whole between any two summaries, so it may end at any time.

    With an `estimand`, the store holds the moments of its columns, and not those of the output.

    Attributes:
        history: (work, value, error) after each round.
        blocks: (first sample, count, mean) of the first blocks that each stencil drew.
        step: The round that is under way, and `targets` the counts that `max_work` leaves of it.
        drawn: The number of samples of each stencil, discarded ones included.
        notes: What an estimator that runs in phases has decided so far.
        in_float64: Draws the first samples of some stencils in float64, or gives None if the model
            cannot be run so. A run that is in float64 already has no such function.
    """

    source: Source
    settings: Settings
    store: SampleStore
    supervisor: Supervisor
    estimand: Estimand | None = None
    history: list[tuple[float, np.ndarray, np.ndarray]] = field(default_factory=list)
    blocks: dict[Stencil, list[tuple[int, int, np.ndarray]]] = field(default_factory=dict)
    predicted_work: float = 0.0
    step: Round | None = None
    targets: dict[Index, int] | None = None
    drawn: dict[Stencil, int] = field(default_factory=dict)
    notes: dict[str, Any] = field(default_factory=dict)
    in_float64: Callable[[dict[Stencil, int]], dict[Stencil, Summary] | None] | None = None

    def __post_init__(self) -> None:
        self.pilot_work = self.store.work
        self._states = None if self.estimand is None else self.estimand.states
        self._frozen: LoopState | None = None
        self._first_failure: SampleError | None = None

    def level_sums(self) -> LevelSums:
        store = self.store
        return LevelSums(store.base, dict(store.summaries), self._states, store.checks)

    def hold(self, sums: LevelSums, notes: dict[str, Any]) -> None:
        """Take these samples in place of the store's, and the `notes` that go with them."""
        store, summaries = self.store, dict(sums.summaries)
        # No call comes between these, so neither can Ctrl-C.
        store.base, store.summaries, store.checks = sums.base, summaries, sums.checks
        self._states, self.notes = sums.states, notes
        if self.estimand is not None and sums.states is not None:
            self.estimand.states = sums.states
            self.source.measure(self.estimand)

    def snapshot(self) -> LoopState:
        """A copy of the state, from which `restore` goes on."""
        return self._frozen or LoopState(
            self.level_sums(),
            self.step,
            self.targets,
            dict(self.drawn),
            list(self.history),
            {stencil: list(blocks) for stencil, blocks in self.blocks.items()},
            dict(self.notes),
        )

    def restore(self, loop: LoopState) -> None:
        self.hold(loop.sums, dict(loop.notes))
        self.step, self.targets, self.drawn = loop.step, loop.targets, dict(loop.drawn)
        self.history = list(loop.history)
        self.blocks = {stencil: list(blocks) for stencil, blocks in loop.blocks.items()}
        self._price()

    def freeze(self) -> None:
        """Let a later call go on from here. What follows only makes the best of a run cut short."""
        self._frozen = self.snapshot()
        self.step = self.targets = None

    def _price(self) -> None:
        """Count the work afresh, since costs may be measured ones, or those of another call."""
        source, drawn = self.source, self.drawn.items()
        self.store.work = self.pilot_work + math.fsum(n * source.cost(s) for s, n in drawn)
        self.store.operations = math.fsum(n * source.operations(s) for s, n in drawn)

    def _read(self, store: SampleStore) -> tuple[Table, Slack | None]:
        if self.estimand is None:
            return Table.of(store, self.source), None
        return self.estimand.read(store, self.source, self.settings, self._can_start_again())

    def assess(self) -> Assessment:
        self._price()
        store, settings, ahead = self.store, self.settings, None
        if settings.extrapolates and (extended := store.extended()).stand_ins:
            ahead = look_ahead.read(self._read(extended)[0], store, settings)
        table, slack = self._read(store)  # last, since a statistic keeps its latest linearisation
        return assess(table, settings, slack, ahead, store.work)

    @property
    def predicted_seconds(self) -> float:
        return self.predicted_work * self.source.sampling_seconds / self.store.work

    def finish(self) -> Ending:
        """Run rounds until the planner or a limit ends them."""
        settings = self.settings
        step: Round | Reason = self.step or self._opening()
        while isinstance(step, Round):
            try:
                whole = self._draw(step)
            except SampleError as error:
                step = self._after_failure(error, step)
                continue
            # A check that a limit cuts short is left out, and does not make the run fall short.
            late = self.supervisor.is_late() and self.store.base in self.store.summaries
            whole = whole or step.ahead is not None
            state = self.assess()
            if self.history and self.history[-1][0] == self.store.work:
                self.history.pop()
            self.history.append((self.store.work, state.value, state.error))
            if whole and self._start_again():
                step = self._opening()
                continue
            step = self._plan(state, may_check=whole and not late)
            if settings.counts is None and step is not Reason.DONE:
                self.predicted_work = settings.budget or outlook.predicted_work(state, settings)
            elif step is Reason.DONE and (whole or self._has_pilot()):
                self.step = self.targets = None
                break
            if late:
                step = Reason.MAX_SECONDS
            elif not whole:
                step = Reason.MAX_WORK
            elif isinstance(step, Round) and self._too_long(step):
                step = Reason.TOO_LONG
            if isinstance(step, Round):
                self.source.foresee(partial(self._likely, state, step))
        assert isinstance(step, Reason)
        return state, step

    def _plan(self, state: Assessment, may_check: bool) -> Round | Reason:
        store = self.store
        plan = continuation.plan if self.settings.budget is None else budget.plan
        step = plan(state, store, self.settings, self.source, may_check)
        if may_check and (isinstance(step, Reason) or step.ahead is None):
            self._rule_out_rounding(state)
        if isinstance(step, Round) and step.base != store.base and len(step.base) == 1:
            store.checks = store.checks._replace(dropped=state.table.left_below(step.base))
        return step

    def _rule_out_rounding(self, state: Assessment) -> None:
        """Where the levels show its signs, draw the finest again in float64, and compare."""
        store, settings = self.store, self.settings
        if self.in_float64 is None:
            return
        if not (narrow := rounding.to_compare(state, store, settings, self.source)):
            return
        counts = {stencil: count for stencil, (count, _) in narrow.items()}
        if (wide := self.in_float64(counts)) is not None:
            for stencil, summary in wide.items():
                self._charge(stencil, summary.difference.n, is_check=True)
            if any(rounding.differ(narrow[stencil][1], it) for stencil, it in wide.items()):
                raise NeedsFloat64(store.work)
        depth = max(sum(stencil.top) for stencil in counts)
        store.checks = store.checks._replace(compared=depth, comparable=wide is not None)

    def _after_failure(self, error: SampleError, step: Round) -> Round:
        """The round that goes on without the level of a failed sample. Raises if there is none."""
        store, stencil = self.store, error._stencil
        if stencil is None or error.sample is None:
            raise error
        base, trials = stability.past_failure(
            stencil, error.sample, store, self.settings, self.source
        )
        if any(self._is_sound(*trial) for trial in trials):
            self._first_failure = self._first_failure or error
            self._drop_samples(base)
            return self._opening()
        if stencil not in (step.ahead or {}):
            raise self._first_failure or error  # the coarsest is the quickest to look into
        store.checks = store.checks._replace(failed=stencil.top)
        return Round(store.base, {}, {})

    def _is_sound(self, stencil: Stencil, samples: range) -> bool:
        self._charge(stencil, len(samples), is_check=True)
        try:
            found = self.source.draw({stencil: samples}, self.stop)
            return sum(summary.difference.n for _, summary in found) == len(samples)
        except SampleError:
            return False

    def _drop_samples(self, base: Index) -> None:
        self.blocks.clear()
        states = None if self.estimand is None else self.estimand.states
        spent = Checks(work=self.store.checks.work, operations=self.store.checks.operations)
        self.hold(LevelSums(base, {}, states, spent), self.notes)

    def _opening(self) -> Round:
        return continuation.opening(self.store.base, self.settings, self.source)

    def _likely(self, state: Assessment, step: Round) -> dict[Stencil, int]:
        counts = outlook.likely_counts(state, self.settings, self.predicted_work)
        return {self.store.stencil(i): n for i, n in counts.items() if step.base == self.store.base}

    def _can_start_again(self) -> bool:
        """Whether the limits leave room to draw twice the samples so far."""
        in_time = 2 * self.source.sampling_seconds < self.supervisor.seconds_left
        return in_time and 3 * self.store.work < self.settings.max_work

    def _start_again(self) -> bool:
        """Drop the samples if the statistic has found that it needs other columns."""
        if self.estimand is None or not self.estimand.refit():
            return False
        self._drop_samples(self.store.base)
        return True

    def _has_pilot(self) -> bool:
        return self._has(self._opening())

    def _has(self, step: Round) -> bool:
        store = self.store
        in_use = all(store.count(index) >= count for index, count in step.counts.items())
        return in_use and all(store.count_ahead(s) >= n for s, n in (step.ahead or {}).items())

    def stop(self) -> bool:
        """Called while samples are drawn. It says whether time is up."""
        return self.supervisor.pause(can_stop=self.store.base in self.store.summaries)

    def _too_long(self, step: Round) -> bool:
        if step.ahead is not None or step.base != self.store.base:
            return False  # a check, or other levels than those that the prediction is for
        timed = self.source.sampling_seconds > _TIMED_SECONDS and not self.settings.patient
        return timed and TOO_LONG_SECONDS < self.predicted_seconds < math.inf

    def _draw(self, step: Round) -> bool:
        """Draw as much of a round as the limits allow, and say whether that was all."""
        store, source = self.store, self.source
        if step is not self.step:
            self.step, self.targets = step, None
        store.move_base(step.base)
        for index in step.counts:
            store.promote(index)
        missing = self._missing(step.counts)
        work = sum(count * source.cost(stencil) for stencil, count in missing.items())
        if self.targets is None:
            if (left := self.settings.max_work - store.work) < work:
                missing = allocation.within(missing, left, store, source)
            self.targets = {s.top: store.count(s.top) + more for s, more in missing.items()}
        missing = self._missing(self.targets)
        ranges = {s: range(n := store.count(s.top), n + more) for s, more in missing.items()}
        ahead = step.ahead or {}
        ranges |= {
            s: range(n, end) for s, end in ahead.items() if (n := store.count_ahead(s)) < end
        }
        goal = min(max(store.work + work, self.predicted_work), self.settings.max_work)
        for stencil, summary in source.draw(ranges, self.stop):
            if stencil in ahead:
                first = store.count_ahead(stencil)
                store.add_ahead(stencil, summary)
            else:
                first = store.count(stencil.top)
                store.add(stencil, summary)
            n, mean, *_ = summary.difference
            self._charge(stencil, n, is_check=step.ahead is not None)
            most = min(_MOST_BLOCKS, _MOST_BLOCK_MEANS // mean.size)
            if len(blocks := self.blocks.setdefault(stencil, [])) < max(most, 1):
                blocks.append((first, n, mean))
            self.supervisor.progress.report(store.work, max(goal, store.work))
        if whole := self._has(step):
            self.step = self.targets = None
        return whole

    def _charge(self, stencil: Stencil, count: int, is_check: bool) -> None:
        store, work = self.store, count * self.source.cost(stencil)
        self.drawn[stencil] = self.drawn.get(stencil, 0) + count
        store.work += work
        if is_check:
            so_far, operations = store.checks, count * self.source.operations(stencil)
            store.checks = so_far._replace(
                work=so_far.work + work, operations=so_far.operations + operations
            )

    def _missing(self, counts: dict[Index, int]) -> dict[Stencil, int]:
        store = self.store
        return {
            store.stencil(i): n - store.count(i) for i, n in counts.items() if n > store.count(i)
        }
