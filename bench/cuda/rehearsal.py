"""A whole run as it would go on a card, with the real planner, tiers and batches.

No program is compiled. A call's samples are made up from the means and the variances of a short run
on the CPU, continued at their fitted rates. The clock advances by the operations of the call,
padding included, at an assumed speed, so that the run gives up if it ever would at that speed.
"""

import warnings
from collections.abc import Callable
from dataclasses import dataclass, field
from types import SimpleNamespace
from typing import Any
from unittest.mock import patch

import numpy as np

import jmlmc
from bench.cuda.cards import Card
from bench.cuda.programs import done
from jmlmc._moments import Moments, Summary
from jmlmc.execution import cache, processes, workers
from jmlmc.execution.jobs import Summing

# In seconds. The card is taken for no more than ten cores, and a call for a millisecond at least.
_CARD_OPERATION, _HOST_OPERATION, _CALL = 8e-12, 3e-10, 1e-3


@dataclass
class Rehearsal:
    """`useful` and `padded` count the operations on the card, and `programs` has their names."""

    short: jmlmc.Result
    useful: float = 0.0
    padded: float = 0.0
    clock: float = 0.0
    programs: set[Any] = field(default_factory=set)

    def _law(self, level: int) -> tuple[float, float]:
        """The mean and the variance of the difference on `level`."""
        rows, rates = self.short.levels, self.short.rates
        row, beyond = rows[min(level, len(rows) - 1)], max(level - len(rows) + 1, 0)
        return row.mean * 2 ** (-rates.alpha * beyond), row.variance * 2 ** (-rates.beta * beyond)

    def _summary(self, job: Summing, samples: range) -> Summary:
        (level,), n = job.stencil.top, len(samples)
        noise = np.random.default_rng([level, samples.start]).standard_normal()

        def moments(mean: float, variance: float) -> Moments:
            sums = mean + noise * np.sqrt(variance / n), (n - 1) * variance, 0, 3 * n * variance**2
            return Moments(n, *np.array(sums, float)[:, None])

        fine = moments(sum(self._law(k)[0] for k in range(level + 1)), self._law(0)[1])
        return Summary(moments(*self._law(level)) if len(job.stencil.offsets) > 1 else fine, fine)

    def _call(self, job: Summing, samples: range, scales: Any) -> tuple[Summary, Any]:
        padded = job.padded_operations(len(samples))
        self.clock += _CALL + padded * (_CARD_OPERATION if job.programs else _HOST_OPERATION)
        if job.programs:
            self.padded += padded
            self.useful += len(samples) * sum(operations for _, operations in job.batches)
        return self._summary(job, samples), scales

    def _compiled(self, name: Any, traces: Any, *_: Any, **__: Any) -> Any:
        self.programs.add((name, *(trace.fingerprint.key for trace in traces)))
        return done()

    def of(self, card: Card, run: Callable[[], jmlmc.Result]) -> jmlmc.Result:
        with (
            card.posing(),
            patch.object(cache, "compiled", self._compiled),
            patch.object(Summing, "__call__", lambda *given: self._call(*given)),
            patch.object(workers, "submit", lambda task, *given: done(task(*given))),
            patch.object(processes, "time", SimpleNamespace(perf_counter=lambda: self.clock)),
            warnings.catch_warnings(),
        ):
            warnings.simplefilter("ignore", jmlmc.ConvergenceWarning)
            return run()
