"""A sampling estimator as a `Method`: set its loop up, and turn the loop's state into results."""

import math
import operator
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import jax
import numpy as np

from jmlmc._arguments import Args
from jmlmc._indices import Index, Level, Stencil, first_entry
from jmlmc._jax import compiler
from jmlmc.execution import opening, workers
from jmlmc.execution.pilot import PilotRuns, too_small
from jmlmc.execution.source import Source
from jmlmc.methods.monte_carlo import float64, resuming
from jmlmc.methods.monte_carlo.assembly import assemble
from jmlmc.methods.monte_carlo.fields import Fields
from jmlmc.methods.monte_carlo.first_level import FirstLevel
from jmlmc.methods.monte_carlo.loop import Ending, NeedsFloat64, Run
from jmlmc.methods.monte_carlo.state import State
from jmlmc.methods.proposals import fitting
from jmlmc.models.functions import as_sampler
from jmlmc.models.protocol import Sampler, SamplerLike
from jmlmc.models.questions.proposed import Fit
from jmlmc.planning import budget, growth
from jmlmc.planning.assessment import Assessment
from jmlmc.planning.settings import Settings
from jmlmc.planning.stopping import Reason
from jmlmc.planning.store import Checks, SampleStore
from jmlmc.results.result import Result
from jmlmc.run import sizes
from jmlmc.run.options import Options
from jmlmc.run.resuming import Earlier, earlier_runs
from jmlmc.run.supervisor import Supervisor
from jmlmc.statistics.estimand import Estimand, serving
from jmlmc.statistics.kinds import Parametric


@dataclass(eq=False)
class Driver:
    """One call of the estimator `name`, whose loop `rounds` takes to its end.

    A `phased` run first looks for the one level that it then samples. One with `whole_fields` adds
    the terms that default fields drop, however little they matter, or else warns. One that
    `fits_rates` samples differences even where a rare event's survey could spare them.
    """

    name: str
    sampler: SamplerLike
    options: Options
    axes: int = 1
    to_level: Callable[[Index], Level] = first_entry
    rounds: Callable[[Run], Ending] = Run.finish
    phased: bool = False
    whole_fields: bool = False
    fits_rates: bool = False
    source_type: type[Source] | None = None

    def result(self) -> Result:
        self._sampler = serving(as_sampler(self.sampler), self.options.statistic)
        if self._sampler.traits.has_step and self.options.finest is not None:
            self._keep_stepping()
        self._is_external = opening.is_external(self._sampler)
        self._supervisor = Supervisor(self.name, self.options, opening.group_of(self._sampler))
        self._start: State | None = None  # set once it is sure that nothing will be refused
        self.run: Run | None = None
        self._fitting: State | None = None
        self._fit: Fit | None = None
        self._base_is_free = self.options.min_level is None
        with ExitStack() as self._exits:
            return self._supervisor.run(self)

    def _keep_stepping(self) -> None:
        """The finest level is the model's truth, but a finite difference still has a bias there."""
        options = self.options
        finest = options.ceiling(self.axes, self._sampler.traits.last_level)
        self._sampler = self._sampler.held_at(self.to_level(finest), always=False)
        self.options = replace(
            options, finest=None, max_level=None if options.samples is None else finest
        )

    def _source_of(self, sampler: Sampler, args: Args, at_nodes: bool = False) -> Source:
        kind, first = self.source_type or opening.source_type(sampler), self.options.base(self.axes)
        make = self._as_called(kind) if self._is_external else kind
        source = make(
            sampler, self.to_level, first, self.options.key, args, self._supervisor, at_nodes
        )
        self._exits.callback(source.close)
        return source

    def _open(self, args: Args) -> None:
        self.source = self._source_of(self._sampler, args)

    def _fit_proposal(self, problem: dict[str, Any], earlier: Earlier | None) -> Earlier | None:
        """Go on with a question's fitted sampler, from the level that suits it. Returns the
        `earlier` run, unless that had not got past its fit."""
        options, then = self.options, earlier and earlier.state
        ceiling = options.ceiling(self.axes, self._sampler.traits.last_level)
        if options.samples is not None and not self.phased:
            ceiling = max(options.counts(options.base(self.axes), ceiling) or (), key=sum)
        if then is None or (fit := then.fit) is None:
            log, earlier = list(then.fit_log or ()) if then else [], None
            self._fitting = State(problem, [], {}, "", math.inf, None, 0.0, 0.0, fit_log=log)
            at_nodes = partial(self._source_of, args=options.args, at_nodes=True)
            fit = fitting.fit(
                self._sampler, at_nodes, self._supervisor, ceiling, log, not self.fits_rates
            )
        self._fit, self._sampler = fit, self._sampler.fitted(fit)
        if options.min_level is None and (options.samples is None or self.phased):
            # The bias estimate needs two differences above the coarsest level.
            room = np.subtract(ceiling, 0 if options.finest is not None or fit.biases else 2)
            if (first := np.clip(room, 0, fit.index)).any():
                self.options = replace(options, min_level=tuple(first.tolist()))
        self._open(options.args)
        return earlier

    def finish(self) -> Result:
        options = self.options
        options.check(self.axes, None)
        # An outside solver may use JAX itself, with the settings under which it was called.
        self._as_called = partial(partial, compiler.with_settings(operator.call))
        self._open(options.args)
        if self._is_external:  # its values are float64, whatever JAX's own setting is
            self._exits.enter_context(jax.enable_x64(True))
            self._exits.enter_context(workers.on_host())  # its solver may need the whole GPU
        title = self.name + ' with level="auto"' * self.phased
        problem = resuming.problem_of(title, options, self.source)
        found = earlier_runs(self._supervisor, State)
        has_code = any(isinstance(each, Parametric) for each in jax.tree.leaves(options.statistic))
        for each in found:
            # Version 0.1 knew a statistic's function by its code. The samples tell instead.
            excused = (
                {"statistic": problem["statistic"]} if has_code and not each.state.functions else {}
            )
            each.require_same(each.state.problem | excused, problem)
        earlier = max(found, key=lambda each: each.state.samples, default=None)
        if self._sampler.traits.needs_fit:
            earlier = self._fit_proposal(problem, earlier)
        if (work := earlier and earlier.state.float32_work) is None:
            try:
                return self._sample(problem, earlier, None)
            except NeedsFloat64 as restart:
                work, earlier, self.run, self._start = restart.work, None, None, None
        self._exits.enter_context(jax.enable_x64(True))
        self._open(float64.widened(options.args))
        return self._sample(problem, earlier, work)

    def _sample(
        self, problem: dict[str, Any], earlier: Earlier | None, float32_work: float | None
    ) -> Result:
        options = self.options
        source = self.source
        sampler = self._sampler
        supervisor = self._supervisor
        points = sum(each._size for each in jax.tree.leaves(options.statistic))
        sizes.require_few_components(source, max(points, 1) * source.layout.size)
        estimand = Estimand.of(options.statistic, options.norm, sampler, source.layout)
        layout, last_level = (estimand or source).layout, sampler.traits.last_level
        # One axis may go as deep as all of them together may.
        settings = options.settings(
            self.axes, last_level and last_level * self.axes, layout, self.to_level
        )
        settings = replace(
            settings,
            replicates=sampler.traits.replicates,
            has_step=sampler.traits.has_step,
            gradual=estimand is not None,
            expensive=settings.expensive or self._is_external,
            is_weighted=sampler.traits.question is not None and sampler.traits.weighted,
            is_timed=self._is_external and options.cost is None,
        )
        then = earlier and earlier.state
        if self._fit is not None:
            if self._fit.biases:
                settings = replace(settings, choose_base=self._base_is_free)
            drawn = then.loop.drawn if then and then.loop else ()
            settings = fitting.informed(settings, self._fit, max([0, *(s.top[0] for s in drawn)]))
        sizes.require_feasible(source, settings, settings.counts)
        goal = resuming.goal_of(settings)
        loop = earlier and resuming.start(earlier, settings, goal, self.phased)

        spent = float32_work or (self._fit.work if self._fit else 0.0)
        self._require_budget(settings, spent)
        pilots = PilotRuns(options.key, supervisor, source if self._is_external else None)
        pilots.budget = None if settings.is_timed else settings.budget and settings.budget - spent
        args = sampler.tune(source.level, source.args, pilots)
        fitted, tuning = resuming.fitted_in(args, source.args) if pilots.work else [], pilots.work
        source = replace(source, args=args) if tuning else source
        may_bound = estimand is None and not self.whole_fields
        self._fields = fields = Fields(source, settings, pilots, may_bound, then)
        checked, self.source = pilots.work - tuning, (source := fields.source)
        hierarchy = source.hierarchy(scan=settings.extrapolates)
        settings = replace(settings, reserved=fields.reserved, hierarchy=hierarchy)

        functions = estimand.functions() if estimand else []
        is_known = earlier is None or resuming.is_same_model(earlier, source, fitted, functions)
        start = State(
            problem, fitted, {}, goal, settings.max_work, loop, 0.0, 0.0, fields.completed
        )
        start = start._replace(float32_work=float32_work, functions=[f.stored for f in functions])
        start = start._replace(fit=self._fit)
        if then is not None:
            start = start._replace(seconds=then.seconds, sampling_seconds=then.sampling_seconds)
        self._require_agreement(start, then)
        if self._is_external and is_known:  # its pilots are long enough to need the checkpoint
            self._start = start

        self._warnings = tuple(sampler.warnings(source.level, args, pilots))
        first = FirstLevel(
            lambda index: pilots(source.sampler, self.to_level(index), args),
            settings,
            source,
            source.first,
        )
        if estimand is not None:
            estimand.prepare(settings, first)
            source.measure(estimand)
        checks = Checks(work=checked + first.work)
        store = SampleStore(first.base, work=pilots.work + spent, checks=checks)
        run = Run(source, settings, store, supervisor, estimand)
        if earlier is not None and not is_known:
            resuming.require_same_samples(earlier, run)
        if loop is not None:
            run.restore(loop)
        source.sampling_seconds = start.sampling_seconds
        if not compiler.setting("enable_x64"):
            run.in_float64 = partial(float64.draw, source, estimand, run.stop)
        self.run, self._start = run, start
        return self._result(run, *self.rounds(run))

    def _require_budget(self, settings: Settings, spent: float) -> None:
        if settings.budget is None or settings.is_timed or spent:
            return
        source, top = self.source, growth.first_indices(settings.base, settings)[-1]
        if (least := budget.least_work(settings, source) * (1 + self.phased)) > settings.budget:
            cost = source.cost(Stencil.at(top, top))
            raise too_small(settings.budget, least, cost, source.to_level(top))

    def _require_agreement(self, start: State, then: State | None) -> None:
        if (group := self._supervisor.group).size > 1:
            limits = start.goal, start.max_work, self._supervisor.deadline < math.inf
            # The sketch of a trace's constants is left out, since a digest of them comes before it.
            programs = [stored[:3] for stored in self.source.memo(())["programs"].values()]
            parts = {"sampler": programs, "tolerance, levels or limits": limits}
            group.require_agreement(start.problem | parts | {"resume": then and then.samples})

    def _state(self, start: State) -> State:
        loop = self.run.snapshot() if self.run else start.loop
        return start._replace(
            model=self.source.memo(loop.drawn if loop else ()),
            loop=loop,
            seconds=start.seconds + self._supervisor.seconds,
            sampling_seconds=self.source.sampling_seconds,
        )

    def _result(self, run: Run, assessment: Assessment, reason: Reason) -> Result:
        assert self._start is not None
        state = self._state(self._start)
        result = self._fields.noted_in(assemble(run, assessment, reason, state))
        return self.source.noted_in(replace(result, warnings=(*self._warnings, *result.warnings)))

    def so_far(self, reason: Reason) -> Result | None:
        if (run := self.run) is None or run.store.base not in run.store.summaries:
            return None
        return self._result(run, run.assess(), reason)

    def state(self) -> Result | State | None:
        if self._start is None:
            return self._fitting
        return self.so_far(Reason.INTERRUPTED) or self._state(self._start)
