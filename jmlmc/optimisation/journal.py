"""A driver's runs, its limits, its history and its result."""

import inspect
import math
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import numpy as np

from jmlmc import _checks
from jmlmc._errors import Interrupted, SampleError
from jmlmc._progress import Progress
from jmlmc._warnings import Message, value_is_wrong, warn
from jmlmc.collocation.estimator import misc
from jmlmc.estimators.subruns import fell_short, quietly, subkey
from jmlmc.results.result import Result
from jmlmc.results.text import duration, with_error
from jmlmc.sampling.arguments import as_tuple

LOOSE = 1e30
"""The tolerance of what needs no accuracy. With no other, a run ends after its pilot."""

_RESERVED = ("rtol", "rmse", "samples", "norm", "checkpoint", "resume")


class Step(NamedTuple):
    """The design `x` at one step, with the objective's `value` and `error` there.

    `constraints` holds the constraints' values. `residual` is what the driver brings below `tol`,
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
    """Where a driver ended. `x`, `value`, `error` and `constraints` are those of the last step.

    Attributes:
        converged: Whether the tolerance and the constraints were met, and no warning of the last
            step says that its values are wrong.
        history: One `Step` for each step or generation.
        work: The sum of the `work` of all runs.
        seconds: The wall time.
        warnings: What was doubtful: strings, each with a `code`. Each was also raised as a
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
    """Runs `estimator` with the driver's `options`, within the limits among them."""

    def __init__(
        self, name: str, estimator: Any, tol: Any, max_steps: Any, options: dict[str, Any]
    ) -> None:
        self.estimator = _checks.function("estimator", estimator, "such as jmlmc.mlmc")
        if estimator is misc:
            raise ValueError(f"{name} needs an estimator that samples. Pass estimator=jmlmc.mlqmc.")
        self.tol = _checks.positive("tol", tol)
        self.max_steps = _checks.integer("max_steps", max_steps, 1)
        self.options, self.started = dict(options), time.monotonic()
        if reserved := [word for word in _RESERVED if word in options]:
            raise TypeError(f"{name} sets the accuracy of its runs, so leave out {reserved[0]}.")
        self.args = as_tuple(self.options.pop("args", ()))
        self._key = subkey(self.options.pop("key", 0))
        self._limits = {
            limit: _checks.positive(limit, value, infinite=True)
            for limit in ("max_work", "max_seconds")
            if (value := self.options.pop(limit, None)) is not None
        }
        wanted = _checks.choice("progress", self.options.pop("progress", None), (None, True, False))
        self._progress = Progress(name, wanted)
        self.steps: list[Step] = []
        self.work = 0.0
        self.jumps: list[Message] = []  # the warnings of the search for jumps in the objective
        self.latest: list[Message] = []  # those of the last step's runs
        self.stopped: Message | None = None

    def stop(self, why: str, code: str = "optimiser_stopped") -> None:
        """Allow no further step. The last warning ends with `why`, and has this `code`."""
        self.stopped = Message(why, code)

    def key(self, *name: int) -> np.ndarray:
        return subkey(self._key, len(self.steps), *name)

    def _left(self) -> dict[str, float]:
        spent = {"max_work": self.work, "max_seconds": time.monotonic() - self.started}
        return {limit: value - spent[limit] for limit, value in self._limits.items()}

    def run(self, sampler: Any, **keywords: Any) -> Result:
        """A run to a tolerance. If it falls short, the driver is `stopped`."""
        left = {limit: max(value, 1e-9) for limit, value in self._left().items()}
        result = quietly(
            self.estimator, sampler, progress=False, **self.options, **left, **keywords
        )
        self.work += result.work
        self.latest += result.warnings
        if fell_short(result):
            self.stop("An estimate fell short of the accuracy that the step needed.")
        return result

    def repeat(self, sampler: Any, result: Result, **keywords: Any) -> Result:
        """A run with the counts of `result`."""
        plan, options = result.plan, dict(self.options)
        if "level" in inspect.signature(self.estimator).parameters:
            options |= dict.fromkeys(("min_level", "max_level", "finest", "bias"))
            options |= {
                "samples": plan.samples[0],
                "level": plan.coarsest if plan.takes_level else None,
            }
        else:
            counts = dict(zip(plan.indices, plan.samples, strict=True))
            options |= {"samples": counts, "min_level": plan.coarsest}
        repeated = quietly(self.estimator, sampler, progress=False, **options, **keywords)
        self.work += repeated.work
        return repeated

    def record(self, x: Any, values: np.ndarray, error: float, residual: float) -> bool:
        """Add a step with the terms' `values`, and say whether the limits allow another."""
        objective, *constraints = values.tolist()
        self.steps.append(Step(x, objective, float(error), tuple(constraints), residual, self.work))
        first = max(self.steps[0].residual, 2 * self.tol)
        best = max(min(step.residual for step in self.steps), self.tol)
        if math.isfinite(first):
            self._progress.report(math.log(first / best), math.log(first / self.tol))
        left = {**self._left(), "max_steps": self.max_steps - len(self.steps)}
        if met := [limit for limit, value in left.items() if value <= 0]:
            self.stop(f"It met {met[0]}. Raise that, or loosen tol.", met[0])
        return self.stopped is None

    def _optimum(self, converged: bool) -> Optimum | None:
        if not self.steps:
            return None
        last, found = self.steps[-1], [*self.jumps, *self.latest]
        if not converged:
            assert self.stopped is not None
            text = (
                f"The optimisation stopped after {len(self.steps)} steps with a residual of"
                f" {last.residual:.2g}, where {self.tol:.2g} was asked"
                f"{' and the constraints' * bool(last.constraints)}. {self.stopped}"
            )
            found.append(Message(text, self.stopped.code))
        converged = converged and not value_is_wrong(found)
        seconds, unique = time.monotonic() - self.started, tuple(dict.fromkeys(found))
        return Optimum(*last[:4], converged, tuple(self.steps), self.work, seconds, unique)

    def finish(self, search: Callable[[], bool]) -> Optimum:
        """The result of `search`, which says whether it converged. A failure keeps the history."""
        converged = False
        try:
            converged = search()
        except KeyboardInterrupt:
            self.stop("It was interrupted.", "interrupted")
            raise Interrupted(self._optimum(False)) from None
        except SampleError as error:
            self.stop("A sample failed.")
            error.result = self._optimum(False)
            raise
        finally:
            self._progress.close(converged)
        optimum = self._optimum(converged)
        assert optimum is not None
        warn(optimum.warnings, stacklevel=3)
        return optimum
