"""Gradient descent with any optax optimiser, on estimates that tighten as the gradient shrinks."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from jmlmc._arguments import Split, flat
from jmlmc.methods.monte_carlo.estimators import mlmc
from jmlmc.methods.optimisation.gradients import Estimate, Gradients
from jmlmc.methods.optimisation.journal import LOOSE, Journal, Optimum
from jmlmc.methods.optimisation.problem import Constraint, Problem
from jmlmc.methods.optimisation.projection import project
from jmlmc.methods.optimisation.stepping import Stepper
from jmlmc.models.functions import as_sampler
from jmlmc.models.protocol import SamplerLike
from jmlmc.statistics import kinds

_SHARE = 0.8  # of its norm, by which a gradient may be wrong: it then still points downhill
_AHEAD = 0.7  # a step asks for this much less, since its gradient will be smaller
_MOST_RUNS = 10  # per step


class _Descent:
    """Bounds and constraints are met by projection onto their linearisation. The optimiser sees
    only the part of the gradient that they leave free, which vanishes at the optimum."""

    def __init__(self, gradients: Gradients, problem: Problem, journal: Journal) -> None:
        self.gradients, self.problem, self.journal = gradients, problem, journal
        self.accuracy, self.multipliers = LOOSE, np.zeros(len(problem.slack))
        self.pushed = np.zeros(len(problem.slack))
        self.last: Estimate | None = None

    def _free(self, x: np.ndarray, estimate: Estimate) -> np.ndarray:
        """The objective's gradient, less what the active bounds and constraints take up."""
        problem, values = self.problem, estimate.values[1:]
        low = (values <= problem.lower) | (self.pushed < 0) | (problem.lower == problem.upper)
        high = (values >= problem.upper) | (self.pushed > 0) | (problem.lower == problem.upper)
        box = np.where(x <= problem.low, 0, -np.inf), np.where(x >= problem.high, 0, np.inf)
        ends = np.where(low, 0, -np.inf), np.where(high, 0, np.inf)
        downhill, self.multipliers = project(
            -estimate.gradients[0], box, estimate.gradients[1:], ends
        )
        return -downhill

    def _demands(self) -> tuple[np.ndarray, np.ndarray]:
        """The noise that each term's gradient may have, and the error that its value may."""
        problem, count = self.problem, len(self.problem.terms)
        if self.last is None:
            return np.full(count, LOOSE), np.full(count, LOOSE)
        weights = np.append(1, abs(self.multipliers))
        noise = self.accuracy / np.sqrt(np.count_nonzero(weights)) / np.maximum(weights, 1 / LOOSE)
        # A constraint is estimated well enough to tell its side, and at the end to its tolerance.
        errors = problem.slack / 3 * self.accuracy / (self.journal.tol / 2)
        errors = np.maximum(errors, abs(problem.violations(self.last.values[1:])) / 3)
        return np.minimum(noise, LOOSE), np.minimum(np.append(LOOSE, errors), LOOSE)

    def measure(self, x: np.ndarray) -> tuple[Estimate, np.ndarray, float]:
        """An estimate at `x` that is good enough, its free gradient, and that one's error."""
        journal = self.journal
        for run in range(_MOST_RUNS):
            journal.latest = []
            estimate = self.last = self.gradients.estimate(x, *self._demands(), run)
            free = self._free(x, estimate)
            weights = np.append(1, abs(self.multipliers))
            noise, lag = (
                float(np.linalg.norm(weights * np.where(weights, part, 0)))
                for part in (estimate.noise, estimate.lag)
            )
            error, enough = float(np.hypot(noise, lag)), _SHARE * float(np.linalg.norm(free))
            if np.isfinite(estimate.lag).all():
                self.accuracy = max(_AHEAD * enough, noise / 4, journal.tol / 2)
                if error <= max(enough, 0.6 * journal.tol):
                    break
            if journal.stopped:
                break
        return estimate, free, error

    def feasible(self, proposal: np.ndarray, x: np.ndarray, estimate: Estimate) -> np.ndarray:
        """The nearest point to `proposal` that the linearised constraints allow."""
        problem, held = self.problem, self.multipliers
        rows = estimate.gradients[1:]
        shift = rows @ x - estimate.values[1:]
        # A constraint that takes up gradient stays on its end, even if the step has left it.
        ends = np.where(held > 0, problem.upper, problem.lower) + shift
        tops = np.where(held < 0, problem.lower, problem.upper) + shift
        point, pushed = project(proposal, (problem.low, problem.high), rows, (ends, tops))
        self.pushed = np.where(held, held, pushed)
        return point

    def settled(self, estimate: Estimate) -> bool:
        """Whether the constraints hold, and each that takes up gradient is at its end."""
        problem, values, errors = self.problem, estimate.values[1:], estimate.errors[1:]
        at_end = -problem.violations(values) + errors <= problem.slack
        return problem.feasible(values, errors) and bool(at_end[self.multipliers != 0].all())

    def search(self, optimiser: Any) -> bool:
        problem, journal = self.problem, self.journal

        stepper = Stepper(optimiser, self.gradients.model, Split.of(journal.args))
        x, has_moved = problem.start, True
        while True:
            estimate, free, error = self.measure(x)
            residual = float(np.linalg.norm(free)) + error
            done = residual <= journal.tol and self.settled(estimate)
            if done or not journal.steps:
                self.gradients.check(x)
            more = journal.record(problem.design(x), estimate.values, estimate.errors[0], residual)
            if journal.jumps:
                journal.stop("Its gradient is wrong. minimise_cma needs none.")
                return False
            if done or not more:
                return done
            here, gradient = problem.design(x, others=False), problem.design(free, others=False)
            given = here, float(estimate.values[0]), gradient
            if not np.isfinite(step := flat(stepper.step(*given))).all():
                journal.stop("The optimiser's update was not finite. Lower its learning rate.")
                return False
            had_moved, has_moved = has_moved, bool(step.any() or not free.any())
            left = journal.max_steps - len(journal.steps)
            if not (had_moved or has_moved or stepper.would_move(*given, left)):
                journal.stop(
                    "The optimiser's updates have become zero, as when a schedule has reached 0."
                    " Lengthen the schedule, or let it end above 0."
                )
                return False
            x = self.feasible(x + step, x, estimate)


def minimise(
    sampler: SamplerLike,
    x0: Any,
    optimiser: Any,
    *,
    tol: float,
    statistic: Any = kinds.MEAN,
    output: Any = None,
    bounds: Any = None,
    constraints: Sequence[Constraint] = (),
    estimator: Callable[..., Any] = mlmc,
    max_steps: int = 500,
    **options: Any,
) -> Optimum:
    """Minimise a statistic over the sampler's first argument, by its pathwise gradient.

    Each step estimates the gradient to a fixed share of its own norm, bias included. So early
    steps use few samples on coarse levels, and only the last ones are dear.

    Args:
        sampler: Any sampler that `grad` takes. Its `args` are `(x, *args)`.
        x0: The first design: a number, an array or a pytree.
        optimiser: Any optax optimiser, such as `optax.adam(0.05)` or `optax.lbfgs()`.
        tol: It ends when the norm of the true gradient is at most this, with the estimator's
            confidence. What bounds and constraints take up of the gradient does not count.
        statistic: `Mean()`, `MeanPlusStd(k)`, `StandardDeviation()`, `CentralMoment(2)`,
            `CVaR(tau)` or `FunctionOfMeans(g)`.
        output: The key or index of the objective, if the sampler returns several numbers.
        bounds: `(lower, upper)`. Each is None, a number, or shaped like `x0`.
        constraints: A list of `Constraint`, on the same statistics.
        estimator: `mlmc`, `mc`, `mimc` or one of their QMC forms.
        max_steps: A limit on the steps.
        options: The estimator's keywords, such as `args`, `key` and `progress`. `max_work` and
            `max_seconds` limit the whole optimisation.

    Returns:
        An `Optimum`. At a limit it has `converged=False`, and a `ConvergenceWarning` is raised.
    """
    if not (hasattr(optimiser, "init") and hasattr(optimiser, "update")):
        raise TypeError(f"optimiser must be one like optax.adam(0.05), not {optimiser!r}.")
    problem = Problem(x0, statistic, output, bounds, constraints)
    journal = Journal("minimise", estimator, tol, max_steps, options)
    descent = _Descent(Gradients(as_sampler(sampler), problem, journal), problem, journal)
    return journal.optimum(lambda: descent.search(optimiser))
