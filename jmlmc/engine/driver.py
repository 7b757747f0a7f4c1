"""From a sampler and keywords to a `Result`: set a run up, see it through, and report."""

import math
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import replace
from functools import partial
from typing import Any, cast

import jax

from jmlmc._errors import Interrupted, SampleError
from jmlmc._indices import Index, Level, first_entry
from jmlmc._options import Options
from jmlmc._progress import Progress
from jmlmc._warnings import warn
from jmlmc.engine import float64, resuming
from jmlmc.engine.assembly import assemble
from jmlmc.engine.fields import Fields
from jmlmc.engine.first_level import FirstLevel
from jmlmc.engine.loop import NeedsFloat64, Run
from jmlmc.engine.resuming import Earlier
from jmlmc.engine.state import State
from jmlmc.outside.scheduling import Unanswered
from jmlmc.outside.source import OutsideSource, is_outside
from jmlmc.planning.assessment import Assessment
from jmlmc.planning.stopping import Reason
from jmlmc.planning.store import Checks, SampleStore
from jmlmc.results.result import Result
from jmlmc.samplers.functions import as_sampler
from jmlmc.samplers.protocol import Sampler
from jmlmc.sampling import fingerprints
from jmlmc.sampling.pilot import Pilots
from jmlmc.sampling.source import Source
from jmlmc.statistics.estimand import Estimand
from jmlmc.statistics.kinds import MEAN
from jmlmc.storage.checkpoints import Checkpoint
from jmlmc.storage.files import Refused

Ending = tuple[Assessment, Reason]

_ENOUGH = 4  # samples on every level, before a checkpoint holds an estimate beside them


class Driver:
    """One call of an estimator. Making it checks every argument, and draws nothing but the pilots
    that the sampler and the statistic ask for, and what shows an outside sampler's output.

    A `phased` run first looks for the one level that it then samples.
    """

    run: Run
    source: Source

    def __init__(
        self,
        name: str,
        sampler: Any,
        options: Options,
        axes: int = 1,
        to_level: Callable[[Index], Level] = first_entry,
        phased: bool = False,
    ) -> None:
        self._started = time.monotonic()
        sampler, base = as_sampler(sampler), options.base(axes)
        if any(each != MEAN for each in jax.tree.leaves(options.statistic)):
            sampler = sampler.plain()
        self._outside: OutsideSource | None = None
        self._checkpoint = None if options.checkpoint is None else Checkpoint(options.checkpoint)
        self._progress = Progress(name, options.progress)
        self._start: State | None = None  # set once it is sure that nothing will be refused
        self._written = 0
        self._float32_work: float | None = None

        def bind(args: Any) -> Source:
            if not is_outside(sampler):
                return Source(
                    sampler, to_level, base, options.key, args, options.cost, options.batch_size
                )
            options.check(axes, None)
            self._outside = OutsideSource(sampler, to_level, base, options, self._pause)
            return cast(Source, self._outside)

        def start_in_float64(problem: dict[str, Any], work: float, earlier: Earlier | None) -> None:
            self.source.close()
            self._float32_work, self._start = work, None
            vars(self).pop("run", None)
            with self._guarded():
                wide = replace(options, args=float64.widened(options.args))
                self.source = bind(wide.args)
                self._set_up(problem, earlier, sampler, wide, base, bind, phased)

        self.source = bind(options.args)
        with self._guarded():
            title = name + ' with level="auto"' * phased
            problem = resuming.problem_of(title, options, self.source, axes)
            earlier = self._earlier(options.resume, problem)
            if (work := earlier and earlier.state.float32_work) is None:
                self._set_up(problem, earlier, sampler, options, base, bind, phased)
        self._start_in_float64 = partial(start_in_float64, problem)
        if work is not None:
            self._start_in_float64(work, earlier)

    def _set_up(
        self,
        problem: dict[str, Any],
        earlier: Earlier | None,
        sampler: Sampler,
        options: Options,
        base: Index,
        bind: Callable[[Any], Source],
        phased: bool,
    ) -> None:
        source, axes = self.source, len(base)
        level = source.to_level(base)
        # One axis may go as deep as all of them together may.
        last_level = sampler.last_level and sampler.last_level * axes
        estimand = Estimand.of(options.statistic, options.norm, sampler, source.layout)
        layout = source.layout if estimand is None else estimand.layout
        settings = options.settings(axes, last_level, layout, source.to_level)
        settings = replace(settings, groups=sampler.groups, gradual=estimand is not None)
        pilots = Pilots(options.key, options.cost, options.batch_size)
        if self._outside is not None:
            settings, pilots.source = replace(settings, expensive=True), source
        goal = resuming.goal_of(settings)
        standing = earlier and earlier.standing(settings, goal, phased)

        args = sampler.tune(level, tuple(options.args), pilots)
        fitted = resuming.fitted_in(args, options.args) if pilots.work else []
        if pilots.work:
            source.close()
            source = self.source = bind(args)
        tuning = pilots.work
        self._fields = fields = Fields(
            sampler, source, settings, args, pilots, estimand is None, earlier and earlier.state
        )
        settings, checked = replace(settings, reserved=fields.reserved), pilots.work - tuning
        traced = partial(
            Source,
            fields.sampler,
            source.to_level,
            base,
            options.key,
            cost=options.cost,
            batch_size=options.batch_size,
        )
        if fields.completed:
            source.close()
            source = self.source = traced(args=args)
        if self._outside is None:
            settings = replace(settings, hierarchy=source.hierarchy(scan=settings.extrapolates))
        is_known = earlier is None or earlier.require_model(source, fitted)
        seconds = (earlier.state.seconds, earlier.state.sampling_seconds) if earlier else (0.0, 0.0)
        start = State(problem, fitted, {}, goal, settings.max_work, standing, *seconds)
        start = start._replace(completed=fields.completed, float32_work=self._float32_work)
        self._require_one_mind(start, options.max_seconds, earlier)
        if self._outside is not None:  # its pilots are long enough to need the checkpoint
            self._start = start

        self._warnings = tuple(sampler.warnings(level, tuple(args), pilots))
        first = FirstLevel(
            lambda index, count: pilots(fields.sampler, source.to_level(index), args)[1](count),
            settings,
            source,
            base,
        )
        if estimand is not None:
            estimand.prepare(settings, first)
            source.measure(estimand)
        deadline = self._started + (options.max_seconds or math.inf)
        work = pilots.work + (self._float32_work or 0)
        store = SampleStore(first.base, work=work, checks=Checks(work=checked + first.work))
        run = Run(source, settings, store, deadline, self._progress.report, estimand=estimand)
        run.pause, run.agree = self._pause, source.team.first
        if earlier is not None and not is_known:
            earlier.require_samples(run)
        if standing is not None:
            run.restore(standing)
        if self._outside is None:
            source.sampling_seconds = start.sampling_seconds
            if not jax.config.jax_enable_x64:  # type: ignore[attr-defined]
                run.in_float64 = partial(float64.draw, traced, args, estimand, run.stop)
        else:
            run.foresee = self._outside.foresee
        self.run, self._start = run, start

    def _earlier(self, resume: Any, problem: dict[str, Any]) -> Earlier | None:
        """The checkpoint's run or `resume`'s, whichever has more samples."""
        found, checkpoint, team = [], self._checkpoint, self.source.team
        reads = checkpoint is not None and team.rank == 0
        kept = team.each(lambda: checkpoint.read() if checkpoint and reads else None)[0]
        if kept is not None:
            found.append(Earlier.of(checkpoint.label if checkpoint else "checkpoint", kept))
        if isinstance(resume, Earlier | Result):
            found.append(resume if isinstance(resume, Earlier) else Earlier.of("resume", resume))
        elif resume is not None:
            raise TypeError(
                f"resume must be an earlier Result, not {resume!r}. For one in a file, pass"
                " jmlmc.load(path)."
            )
        for each in found:
            each.require_problem(problem)
        return max(found, key=lambda each: each.samples, default=None)

    def _require_one_mind(
        self, start: State, max_seconds: float | None, earlier: Earlier | None
    ) -> None:
        """Raise unless every process has made this very call."""
        if (team := self.source.team).size == 1:
            return
        limits = start.max_work, (max_seconds or math.inf) < math.inf
        own = {
            **start.problem,
            "sampler": fingerprints.digest(self.source.memo(())),
            "tolerance, levels or limits": (start.goal, *limits),
            "resume": earlier and earlier.samples,
        }
        for other in team.gather(own):
            if names := [name for name in own if other[name] != own[name]]:
                raise ValueError(
                    f"The processes differ in their {names[0]}. They share one run, so all must"
                    " make the same call. For a run of its own, a process calls the estimator"
                    " under `with jax.default_device(jax.local_devices()[0])`."
                )

    def _state(self) -> State:
        assert self._start is not None
        standing = self.run.standing() if hasattr(self, "run") else self._start.standing
        return self._start._replace(
            model=self.source.memo(standing.drawn if standing else ()),
            standing=standing,
            seconds=self._start.seconds + time.monotonic() - self._started,
            sampling_seconds=self.source.sampling_seconds,
        )

    def _result(self, assessment: Assessment, reason: Reason) -> Result:
        state = self._state()
        result = assemble(self.run, self.source, assessment, reason, state.seconds)
        record = result._record._replace(restarted_in_float64=self._float32_work is not None)
        result = self._fields.noted_in(replace(result, _record=record))
        result = replace(result, warnings=(*self._warnings, *result.warnings), _state=state)
        return result if self._outside is None else self._outside.with_skipped(result)

    def _so_far(self, least: int = 1) -> Result | None:
        if not hasattr(self, "run") or self.run.store.base not in self.run.store.summaries:
            return None
        if min(map(self.run.store.count, self.run.store.summaries)) < least:
            return None
        return self._result(self.run.assess(), Reason.INTERRUPTED)

    def _kept(self) -> Result | State:
        return self._so_far(_ENOUGH) or self._state()

    def _write(self, content: Callable[[], Result | State]) -> None:
        if self._checkpoint is not None and self._start is not None and self.source.team.rank == 0:
            self._written = self.source.arrivals
            self._checkpoint.write(content)
            if self._checkpoint.trouble:
                self._written = -1

    def _pause(self) -> None:
        if self._checkpoint and self._checkpoint.is_due() and self.source.arrivals != self._written:
            self._write(self._kept)

    @contextmanager
    def _guarded(self) -> Iterator[None]:
        """Whatever ends the run early, its samples are kept."""
        # An outside function's values are float64, whatever JAX's own setting is.
        wide = self._outside is not None or self._float32_work is not None
        with jax.enable_x64(True) if wide else nullcontext():
            try:
                yield
            except NeedsFloat64:
                raise
            except BaseException as error:
                self._progress.close(False)
                self.source.close()
                if self.source.arrivals != self._written and not isinstance(error, Refused):
                    self._write(self._kept)
                if isinstance(error, KeyboardInterrupt):
                    raise Interrupted(self._so_far()) from None
                if isinstance(error, SampleError):
                    error.result = self._so_far()
                elif isinstance(error, Unanswered):
                    error.kept = self._kept()
                raise

    def result(self, finish: Callable[[Run], Ending] = Run.finish) -> Result:
        """Run to the end, and warn the estimator's caller of anything doubtful."""
        try:
            with self._guarded():
                result = self._result(*finish(self.run))
        except NeedsFloat64:
            self._start_in_float64(self.run.store.work, None)
            with self._guarded():
                result = self._result(*finish(self.run))
        self._progress.close(result.converged)
        self.source.close()
        self._write(lambda: result)
        warn(result.warnings, stacklevel=3)
        return result if self._checkpoint is None else self._checkpoint.noted_in(result)
