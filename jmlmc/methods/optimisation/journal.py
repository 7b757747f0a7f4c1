"""An optimiser as a `Method`: its runs of an estimator, its history and its result."""

import inspect
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import numpy as np

from jmlmc import _checks
from jmlmc._addresses import subkey
from jmlmc._arguments import as_tuple
from jmlmc._warnings import Message, value_is_wrong
from jmlmc.methods.collocation.estimator import misc
from jmlmc.models.protocol import Sampler
from jmlmc.planning.stopping import Reason
from jmlmc.results.result import Result
from jmlmc.results.text import duration, with_error
from jmlmc.run.endings import fell_short
from jmlmc.run.options import Options
from jmlmc.run.supervisor import Supervisor

LOOSE = 1e30
"""The tolerance of what needs no accuracy. With no other, a run ends after its pilot."""

_CUT_SHORT = {
    Reason.INTERRUPTED: ("It was interrupted.", "interrupted"),
    Reason.FAILED: ("A sample failed.", "optimiser_stopped"),
    Reason.MAX_SECONDS: ("It met max_seconds. Raise that, or loosen tol.", "max_seconds"),
}
_LIMITS = "max_work", "max_seconds"
_OWN = *_LIMITS, "args", "key", "cost", "batch_size", "progress"
_LIKELY_STEPS = 50
_RESERVED = ("rtol", "rmse", "samples", "norm", "checkpoint", "resume")


class Step(NamedTuple):
    """The design `x` at one step, with the objective's `value` and `error` there.

    `constraints` holds the constraints' values. `residual` is what must fall below `tol`,
    and `work` is all the work so far.
    """

    x: Any
    value: float
    error: float
    constraints: tuple[float, ...]
    residual: float
    work: float


@dataclass(repr=False)
class _Short:
    """An array that shows five digits and no type, also inside a pytree."""

    array: Any

    def __repr__(self) -> str:
        return np.array2string(np.asarray(self.array), formatter={"float": "{:.5g}".format})


@dataclass(frozen=True, eq=False, repr=False)
class Optimum:
    """Where an optimiser ended. `x`, `value`, `error` and `constraints` are those of the last step.

    Attributes:
        converged: Whether the tolerance and the constraints were met, and no warning of the last
            step says that its values are wrong.
        history: One `Step` for each step or generation.
        work: The sum of the `work` of all runs.
        seconds: The wall time.
        warnings: Its warnings: strings, each with a `code`. Each was also raised as a
            `ConvergenceWarning`.
    """

    x: Any
    value: float
    error: float
    constraints: tuple[float, ...]
    converged: bool
    history: tuple[Step, ...]
    work: float
    seconds: float
    warnings: tuple[Message, ...]

    def __repr__(self) -> str:
        lines = [
            f"{with_error(self.value, self.error)} at {jax.tree.map(_Short, self.x)}",
            *(f"constraint {i}: {value:.6g}" for i, value in enumerate(self.constraints)),
            f"{'converged' if self.converged else 'not converged'} after {len(self.history)} steps,"
            f" residual {self.history[-1].residual:.2g}, work {self.work:.3g},"
            f" {duration(self.seconds)}",
            *(f"warning: {message}" for message in self.warnings),
        ]
        return "\n".join(lines)


class Journal:
    """Runs `estimator` with the optimiser's `options`, within the limits among them.

    Attributes:
        jumps: The warnings of the search for jumps in the objective.
        latest: Those of the last step's runs.
    """

    def __init__(
        self, name: str, estimator: Any, tol: Any, max_steps: Any, options: dict[str, Any]
    ) -> None:
        self.estimator = _checks.function("estimator", estimator, "such as jmlmc.mlmc")
        if estimator is misc:
            raise ValueError(f"{name} needs an estimator that samples. Pass estimator=jmlmc.mlqmc.")
        if reserved := [word for word in _RESERVED if word in options]:
            raise TypeError(f"{name} sets the accuracy of its runs, so leave out {reserved[0]}.")
        self.tol = _checks.positive("tol", tol)
        self.max_steps = _checks.integer("max_steps", max_steps, 1)
        own = Options(tol=self.tol, **{word: options[word] for word in _OWN if word in options})
        self.supervisor = Supervisor(name, own, repeats=min(self.max_steps, _LIKELY_STEPS))
        self.args = as_tuple(own.args)
        self._key = subkey(own.key)
        self.options = {k: v for k, v in options.items() if k not in _LIMITS} | {"progress": False}
        self.steps: list[Step] = []
        self.jumps, self.latest = list[Message](), list[Message]()
        self.stopped: Message | None = None

    def run(self, sampler: Sampler, **keywords: Any) -> Result:
        """A run to a tolerance. If it falls short, the optimiser is `stopped`."""
        result = self.supervisor.subrun(self.estimator, sampler, **self.options | keywords)
        self.latest += result.warnings
        if fell_short(result):
            self.stop("An estimate fell short of the accuracy that the step needed.")
        return result

    def stop(self, why: str, code: str = "optimiser_stopped") -> None:
        """Allow no further step. The last warning ends with `why`, and has this `code`."""
        self.stopped = Message(why, code)

    def key(self, *name: int) -> np.ndarray:
        return subkey(self._key, len(self.steps), *name)

    def repeat(self, sampler: Sampler, result: Result, **keywords: Any) -> Result:
        """A run with the counts of `result`."""
        plan, options = result.plan, self.options | dict.fromkeys(self.supervisor.left())
        if "level" in inspect.signature(self.estimator).parameters:
            options |= dict.fromkeys(("min_level", "max_level", "finest", "bias"))
            level = plan.coarsest if plan.takes_level else None
            options |= {"samples": plan.samples[0], "level": level}
        else:
            counts = dict(zip(plan.indices, plan.samples, strict=True))
            options |= {"samples": counts, "min_level": plan.coarsest}
        return self.supervisor.subrun(self.estimator, sampler, **options | keywords)

    def record(self, x: Any, values: np.ndarray, error: float, residual: float) -> bool:
        """Add a step with the terms' `values`, and say whether the limits allow another."""
        (objective, *constraints), work = values.tolist(), self.supervisor.work
        self.steps.append(Step(x, objective, float(error), tuple(constraints), residual, work))
        first = max(self.steps[0].residual, 2 * self.tol)
        best = max(min(step.residual for step in self.steps), self.tol)
        if math.isfinite(first):
            self.supervisor.progress.report(math.log(first / best), math.log(first / self.tol))
        left = {**self.supervisor.left(), "max_steps": self.max_steps - len(self.steps)}
        if met := [limit for limit, value in left.items() if value <= 0]:
            self.stop(f"It met {met[0]}. Raise that, or loosen tol.", met[0])
        return self.stopped is None

    def optimum(self, search: Callable[[], bool]) -> Optimum:
        """The result of `search`, which says whether it has converged."""
        self._search = search
        return self.supervisor.run(self)

    def finish(self) -> Optimum:
        return self._optimum(self._search())

    def so_far(self, reason: Reason) -> Optimum | None:
        self.stop(*_CUT_SHORT[reason])
        return self._optimum(False) if self.steps else None

    def state(self) -> None:
        """An optimisation has no checkpoint."""

    def _optimum(self, converged: bool) -> Optimum:
        last, found = self.steps[-1], [*self.jumps, *self.latest]
        if not converged:
            assert self.stopped is not None
            text = (
                f"The optimisation stopped after {len(self.steps)} steps with a residual of"
                f" {last.residual:.2g}, where {self.tol:.2g} was asked"
                f"{' and the constraints' * bool(last.constraints)}. {self.stopped}"
            )
            found.append(Message(text, self.stopped.code))
        converged, spent = converged and not value_is_wrong(found), self.supervisor
        warnings = tuple(dict.fromkeys(found))
        return Optimum(*last[:4], converged, tuple(self.steps), spent.work, spent.seconds, warnings)
