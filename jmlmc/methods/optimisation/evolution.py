"""CMA-ES on estimates whose tolerance follows the spread of each generation."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from jmlmc import _checks
from jmlmc.methods.monte_carlo.estimators import mlmc
from jmlmc.methods.optimisation.journal import LOOSE, Journal, Optimum
from jmlmc.methods.optimisation.problem import Constraint, Problem, Term
from jmlmc.models.functions import as_sampler
from jmlmc.models.protocol import Sampler, SamplerLike
from jmlmc.models.wrapper import Mapped
from jmlmc.results.result import Result
from jmlmc.statistics import kinds

_FIRST_SPREAD = 0.3  # of the bounds' width, or else of the start
_PENALTY = 2.0  # times the multiplier: above 1, the penalty is exact
_CALM = 6  # generations in a row within the tolerance


def _of_term(sampler: Sampler, term: Term) -> Sampler:
    return sampler if term.output is None else Mapped(sampler, lambda out, _: term.pick(out))


def _number(tree: Any) -> float:
    return float(Term(None, None).pick(tree))


def _units(problem: Problem, spread: Any) -> np.ndarray:
    """The first standard deviation of each entry of the design."""
    if spread is None:
        width = problem.high - problem.low
        size = np.where(problem.start == 0, 1, abs(problem.start))
        return _FIRST_SPREAD * np.where(np.isfinite(width), width, size)
    units = _checks.finite("spread", problem.per_entry("spread", spread))
    if not (units > 0).all():
        raise ValueError(f"spread must be positive, not {spread!r}.")
    return units


def _search(
    strategy: Any, units: np.ndarray, sampler: Sampler, problem: Problem, journal: Journal
) -> bool:
    def design(point: np.ndarray) -> Any:
        return problem.design(np.clip(problem.start + units * point, problem.low, problem.high))

    terms = [(_of_term(sampler, term), term.statistic) for term in problem.terms]

    def estimates(run: Callable[..., Result], at: Any, name: str, each: Any) -> list[Result]:
        """One `run` for each term at a design, with the keyword `name` from `each`."""
        shared = {"key": journal.key(), "args": (at, *journal.args)}
        pairs = zip(terms, each, strict=True)
        return [
            run(own, statistic=statistic, **shared, **{name: x}) for (own, statistic), x in pairs
        ]

    tols, calm = np.full(len(terms), LOOSE), 0
    while True:
        journal.latest, centre = [], design(strategy.mean)
        results = estimates(journal.run, centre, "tol", np.minimum(tols, LOOSE))
        values, errors = np.array([(_number(r.value), _number(r.error)) for r in results]).T
        if journal.stopped:
            return journal.record(centre, values, errors[0], np.inf)
        points = np.array([strategy.ask() for _ in range(strategy.population_size)])
        # All members get the counts and the random numbers of the centre.
        members = (estimates(journal.repeat, design(point), "result", results) for point in points)
        table = np.array([[_number(each.value) for each in member] for member in members])
        spreads, violations = table.std(axis=0), problem.violations(table[:, 1:])
        # Where a constraint binds, the ratio of the spreads is about its Lagrange multiplier.
        multipliers = (spreads[0] or 1) / np.maximum(spreads[1:], 1e-3 * problem.slack)
        fitness = table[:, 0] + np.maximum(violations, 0) @ (_PENALTY * multipliers)

        quiet = spreads[0] <= journal.tol and errors[0] <= journal.tol
        quiet &= problem.feasible(values[1:], errors[1:]) and points.std(axis=0).min() < 0.5
        calm = calm + 1 if quiet else 0
        more = journal.record(centre, values, errors[0], float(spreads[0]))
        if calm >= _CALM and journal.steps[-_CALM].value - values[0] <= 2 * journal.tol:
            return True
        if not more:
            return False
        strategy.tell(list(zip(points, fitness.tolist(), strict=True)))
        # Noise in a binding constraint stirs the objective, by its multiplier.
        floor = np.minimum(problem.slack, journal.tol / multipliers) / 4
        own = np.max([spreads[1:] / 2, abs(problem.violations(values[1:])) / 3, floor], axis=0)
        tols = np.append(max(spreads[0], journal.tol), own)


def minimise_cma(
    sampler: SamplerLike,
    x0: Any,
    *,
    tol: float,
    statistic: Any = kinds.MEAN,
    output: Any = None,
    bounds: Any = None,
    constraints: Sequence[Constraint] = (),
    spread: Any = None,
    population: int | None = None,
    estimator: Callable[..., Any] = mlmc,
    max_steps: int = 500,
    **options: Any,
) -> Optimum:
    """Minimise any statistic over the sampler's first argument, without derivatives.

    It runs CMA-ES from the package `cmaes`. Each generation estimates the objective at its centre,
    to a tolerance equal to the last generation's spread. All its members then use those counts and
    the same random numbers, so that their ranking is far sharper than their values.

    The other arguments are those of `minimise`, and a step is a generation.

    Args:
        tol: It ends when the objective's standard deviation over a generation has stayed below
            this for six generations. The last value is estimated to it too.
        statistic: Any statistic that is one number, such as `Quantile(0.9)` or `MeanPlusStd(2)`.
        spread: The first standard deviation of the design: a number, or shaped like `x0`. By
            default 0.3 times the width of the bounds, or else times `x0`.
        population: The designs in a generation. By default 4 + 3 ln(entries).
    """
    try:
        from cmaes import CMA
    except ImportError as error:
        raise ImportError('minimise_cma needs an extra: pip install "jmlmc[cma]".') from error

    problem = Problem(x0, statistic, output, bounds, constraints)
    journal = Journal("minimise_cma", estimator, tol, max_steps, options)
    units = _units(problem, spread)
    population = None if population is None else _checks.integer("population", population, 4)
    strategy = CMA(
        np.zeros(len(units)),
        1.0,
        bounds=((np.array([problem.low, problem.high]) - problem.start) / units).T,
        seed=int(journal.key(0)[0]),
        population_size=population,
    )
    return journal.optimum(lambda: _search(strategy, units, as_sampler(sampler), problem, journal))
