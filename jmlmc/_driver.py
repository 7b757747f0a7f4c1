"""From a sampler and keywords to a `Result`: set a run up, see it through, and report."""

import math
import time
import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax

from jmlmc._errors import ConvergenceWarning, Interrupted, SampleError
from jmlmc._indices import Index, Level
from jmlmc._loop import Run
from jmlmc._options import Options
from jmlmc._progress import Progress
from jmlmc.planning.assessment import Assessment
from jmlmc.planning.ledger import Ledger
from jmlmc.planning.stopping import Reason
from jmlmc.results.assembly import assemble
from jmlmc.results.result import Result
from jmlmc.samplers.functions import as_sampler
from jmlmc.sampling.pilot import Pilots
from jmlmc.sampling.source import Source
from jmlmc.statistics.estimand import Estimand
from jmlmc.statistics.kinds import MEAN

Ending = tuple[Assessment, Reason]


def first_entry(index: Index) -> Level:
    return index[0]


class Driver:
    """One call of an estimator. Making it checks every argument, and draws nothing
    but the pilots that the sampler and the statistic ask for."""

    def __init__(
        self,
        name: str,
        sampler: Any,
        options: Options,
        axes: int = 1,
        to_level: Callable[[Index], Level] = first_entry,
    ) -> None:
        self._started = time.monotonic()
        sampler, base = as_sampler(sampler), options.base(axes)
        if any(each != MEAN for each in jax.tree.leaves(options.statistic)):
            sampler = sampler.plain()

        def bind(args: Any) -> Source:
            return Source(
                sampler, to_level, base, options.key, args, options.cost, options.batch_size
            )

        source = bind(options.args)
        # One axis may go as deep as all of them together may.
        last_level = sampler.last_level and sampler.last_level * axes
        estimand = Estimand.of(options.statistic, options.norm, sampler, source.layout)
        layout = source.layout if estimand is None else estimand.layout
        settings = options.settings(axes, last_level, layout, to_level)
        settings = replace(settings, groups=sampler.groups, gradual=estimand is not None)
        pilots = Pilots(options.key, options.cost, options.batch_size)
        args = sampler.tune(to_level(base), tuple(options.args), pilots)
        if pilots.work:
            source.close()
            source = bind(args)
        self.source = source
        self._doubts = tuple(sampler.doubts(to_level(base), tuple(args), pilots))
        if estimand is not None:
            estimand.prepare(
                settings, lambda count: pilots(sampler, to_level(base), args)[1](count)
            )
            source.measure(estimand)
        self._progress = Progress(name, options.progress)
        deadline = self._started + (options.max_seconds or math.inf)
        ledger = Ledger(base, work=pilots.work)
        self.run = Run(source, settings, ledger, deadline, self._progress.report, estimand=estimand)

    def _result(self, state: Assessment, reason: Reason) -> Result:
        result = assemble(self.run, self.source, state, reason, time.monotonic() - self._started)
        return replace(result, warnings=(*self._doubts, *result.warnings))

    def _so_far(self) -> Result | None:
        if self.run.ledger.base not in self.run.ledger.summaries:
            return None
        return self._result(self.run.assess(), Reason.INTERRUPTED)

    def result(self, finish: Callable[[Run], Ending] = Run.finish) -> Result:
        """Run to the end, and warn the estimator's caller of anything doubtful."""
        result = None
        try:
            result = self._result(*finish(self.run))
        except KeyboardInterrupt:
            raise Interrupted(self._so_far()) from None
        except SampleError as error:
            error.result = self._so_far()
            raise
        finally:
            self._progress.close(result is not None and result.converged)
            self.source.close()
        for message in result.warnings:
            warnings.warn(message, ConvergenceWarning, stacklevel=3)
        return result
