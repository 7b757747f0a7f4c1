"""`multifidelity` as a `Method`: draw a round, estimate, choose the models, and repeat."""

import math
from collections import defaultdict
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace

import numpy as np

from jmlmc import _addresses
from jmlmc._indices import first_entry
from jmlmc._jax import fingerprints
from jmlmc.methods.multifidelity.assembly import assemble
from jmlmc.methods.multifidelity.ensemble import Ensemble
from jmlmc.methods.multifidelity.result import MultifidelityResult
from jmlmc.methods.multifidelity.state import EnsembleState, Filling
from jmlmc.models.protocol import Sampler
from jmlmc.planning.ensembles import rounds
from jmlmc.planning.ensembles.groups import GroupSamples, count
from jmlmc.planning.ensembles.regression import Estimate
from jmlmc.planning.ensembles.rounds import Choice, Planner, Runs
from jmlmc.planning.stopping import PATIENCE, TOO_LONG_SECONDS, Reason
from jmlmc.run.options import Options
from jmlmc.run.resuming import Earlier, earlier_runs
from jmlmc.run.supervisor import Supervisor

_SPENT = 0.99
_TIMED_SECONDS = 3.0  # a shorter run is mostly compilation
_COMPARED_ROWS = 16


@dataclass(eq=False)
class Driver:
    """One call. `counts`, if given, has the runs of each model."""

    samplers: Sequence[Sampler]
    costs: np.ndarray
    counts: np.ndarray | None
    options: Options

    def result(self) -> MultifidelityResult:
        self._supervisor = Supervisor("multifidelity", self.options)
        self._groups: list[Filling] = []
        self._start: EnsembleState | None = None  # set once it is sure that nothing is refused
        with ExitStack() as exits:
            self._ensemble = Ensemble(self.samplers, self._supervisor, exits)
            return self._supervisor.run(self)

    @property
    def _samples(self) -> list[GroupSamples]:
        return [group.samples for group in self._groups]

    @property
    def _work(self) -> float:
        return math.fsum(n * self.costs[j] for g in self._groups for j, n in g.runs.items())

    def _open(self) -> None:
        numbered = reversed(list(enumerate(self._groups)))
        self._ensemble.open({j: number for number, g in numbered for j in g.samples.models})

    def _want(self, runs: Runs) -> None:
        groups = {group.samples.models: group for group in self._groups}
        for models, more in runs.items():
            group = groups.get(models) or Filling.of(models)
            groups[models] = group._replace(target=max(group.target, group.samples.n + more))
        self._groups = list(groups.values())

    def _resume(self, earlier: Earlier, is_same_goal: bool) -> None:
        then: EnsembleState = earlier.state
        self._groups, self._choice, self._history = (
            list(then.groups),
            then.choice,
            list(then.history),
        )
        self._open()
        for model, memo in then.memos.items():
            first = next(g.joined().samples for g in self._groups if model in g.samples.models)
            rows = first.of([model])[1][:_COMPARED_ROWS, 0] if first.n else np.zeros((0, 0))
            if not self._ensemble.recalls(model, memo, rows):
                raise earlier.refusal(
                    f"another problem: models[{model}], inputs or args have changed"
                )
        if not is_same_goal:  # the round under way ends with the samples that it has begun
            self._groups = [g._replace(target=max(g.runs.values())) for g in self._groups]

    def _begin(self) -> None:
        options, ensemble = self.options, self._ensemble
        problem = {
            "estimator": "multifidelity",
            "number of models": len(self.samplers),
            "key": _addresses.root(options.key),
        }
        asked = options.tolerances, options.confidence, options.scale, options.budget
        goal = fingerprints.digest([asked, options.most_work, self.costs, self.counts])
        found = earlier_runs(self._supervisor, EnsembleState)
        for each in found:
            each.require_same(each.state.problem, problem)
        earlier = max(found, key=lambda each: each.state.samples, default=None)
        self._choice, self._history = Choice((0,), ()), []
        if earlier is not None:
            self._resume(earlier, earlier.state.goal == goal)
        if earlier is None or earlier.state.goal != goal:
            planned = [group.samples for group in self._groups]
            if self.counts is None:
                left = options.most_work - self._work
                candidates, runs = rounds.pilot(planned, self.costs, left)
                chain = self._choice.chain if set(self._choice.chain) <= {0, *candidates} else (0,)
                self._choice = Choice(chain, candidates)
            else:
                self._choice, runs = rounds.given(planned, self.counts)
            self._want(runs)
        self._open()
        settings = options.settings(1, None, ensemble.layout, first_entry)
        counts: dict[tuple[int, ...], int] | None
        counts = None if self.counts is None else {(j,): int(n) for j, n in enumerate(self.counts)}
        self._planner = Planner(self.costs, ensemble.epsilons, replace(settings, counts=counts))
        seconds = earlier.state.seconds if earlier else 0.0
        self._start = EnsembleState(problem, {}, goal, [], self._choice, [], seconds)

    def _stop(self) -> bool:
        has_run = any(
            0 in group.samples.models and min(group.runs.values()) for group in self._groups
        )
        return self._supervisor.pause(can_stop=has_run)

    def _draw(self, predicted: float) -> bool:
        """Fill the groups, and say whether there was time for that."""
        goal = sum(g.target * self.costs[list(g.samples.models)].sum() for g in self._groups)
        while True:
            wanted: dict[int, dict[int, range]] = defaultdict(dict)
            for number, group in enumerate(self._groups):
                for model, n in group.runs.items():
                    if missing := range(n, group.block_end(self._ensemble.layout.size)):
                        wanted[model][number] = missing
            if not wanted:
                self._groups = [group.joined() for group in self._groups]
                return True
            if self._stop():
                return False
            for model, number, rows in self._ensemble.outputs(wanted, self._stop):
                self._groups[number] = self._groups[number].with_rows(model, rows)
                self._supervisor.arrived()
                self._supervisor.progress.report(self._work, max(goal, predicted))

    def _reason_to_stop(self, found: Estimate) -> Reason | None:
        planner, settings, work = self._planner, self._planner.settings, self._work
        if settings.counts is not None or (settings.has_tolerance and planner.is_done(found)):
            return Reason.DONE
        if settings.budget is not None and work >= _SPENT * settings.budget:
            return Reason.DONE
        if self._supervisor.is_late():
            return Reason.MAX_SECONDS
        if settings.patient:
            return None
        operations = sum(
            n * self._ensemble.operations(j) for g in self._groups for j, n in g.runs.items()
        )
        if settings.has_tolerance and operations > PATIENCE and (reason := planner.obstacle(found)):
            return reason
        seconds = self._supervisor.seconds
        predicted = seconds * planner.predicted_work(self._samples, found) / work
        is_timed = seconds > _TIMED_SECONDS and len(self._history) > 2
        return Reason.TOO_LONG if is_timed and predicted > TOO_LONG_SECONDS else None

    def finish(self) -> MultifidelityResult:
        self._begin()
        planner, predicted = self._planner, 0.0
        while self._draw(predicted):
            samples = self._samples
            found = planner.estimate(samples, self._choice.chain)
            if not self._history or self._history[-1][0] < self._work:
                self._history.append((self._work, found.value, planner.error(found)))
            if reason := self._reason_to_stop(found):
                return self._result(reason)
            choice = planner.choose(samples, self._choice)
            found = planner.estimate(samples, choice.chain)
            predicted = min(planner.predicted_work(samples, found), planner.settings.max_work)
            choice, runs = planner.next_round(samples, choice, found)
            if not runs:
                return self._result(Reason.DONE if planner.settings.budget else Reason.MAX_WORK)
            self._choice = choice
            self._want(runs)
        return self._result(Reason.MAX_SECONDS)

    def _state(self, start: EnsembleState) -> EnsembleState:
        return start._replace(
            memos=self._ensemble.memos(),
            groups=list(self._groups),
            choice=self._choice,
            history=list(self._history),
            seconds=start.seconds + self._supervisor.seconds,
        )

    def _result(self, reason: Reason) -> MultifidelityResult:
        assert self._start is not None
        return assemble(self._planner, self._ensemble, self._state(self._start), self._work, reason)

    def so_far(self, reason: Reason) -> MultifidelityResult | None:
        joined = [group.joined().samples for group in self._groups]
        return self._result(reason) if self._start and count(joined, self._choice.chain) else None

    def state(self) -> MultifidelityResult | EnsembleState | None:
        return self._start and (self.so_far(Reason.INTERRUPTED) or self._state(self._start))
