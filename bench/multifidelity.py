"""`multifidelity` against PyApprox's MLBLUE at equal budgets: achieved error, coverage and time.

PyApprox leaves the pilot and the interval to its user. So it gets three sizes of pilot, of which
the one with the least achieved error is shown. Its pilot's runs are kept, and its interval is 1.96
times its own standard error. Its models are scaled alike, and scaled again where its solver fails.
It runs only if `pyapprox` and `cvxpy` are installed.
"""

import time
import warnings
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import partial
from importlib.util import find_spec
from typing import Any

import numpy as np

import jmlmc
from bench import ensembles
from bench.common import command_line, machine, verdict
from bench.ensembles import Ensemble
from jmlmc.planning.accuracy import Accuracy
from jmlmc.planning.ensembles import rounds
from jmlmc.planning.ensembles.groups import GroupSamples
from jmlmc.planning.settings import Settings

PILOTS = 10, 20, 40
LEAST_GAINS_AT_100 = {"monomials": 80, "tunable": 1.6, "short column": 5}
DRAWS: dict[str, Callable[[np.random.Generator, int], Any]] = {
    "monomials": lambda g, n: g.random((1, n)),
    "tunable": lambda g, n: g.uniform(-1, 1, (2, n)),
    "short column": lambda g, n: np.vstack(
        [
            g.uniform([[5], [15]], [[15], [25]], (2, n)),
            g.normal([[500], [2000]], [[100], [400]], (2, n)),
            g.lognormal(5, 0.5, n),
        ]
    ),
}


def ours(ensemble: Ensemble, budget: float, key: int) -> tuple[float, float]:
    result = jmlmc.multifidelity(*ensemble[:3], budget=budget * ensemble.costs[0], key=key)
    return result.value, result.error


def peer(name: str, ensemble: Ensemble, pilot: int, budget: float, key: int) -> tuple[float, float]:
    from cvxpy import SolverError
    from pyapprox.statest import MLBLUEEstimator, MultiOutputMean
    from pyapprox.statest.groupacv.base import FittedGroupACVEstimator
    from pyapprox.statest.groupacv.mlblue_optimizer import MLBLUESPDAllocationOptimizer
    from pyapprox.util.backends.numpy import NumpyBkd

    draw, costs = (
        partial(DRAWS[name], np.random.default_rng(key)),
        np.divide(ensemble.costs, ensemble.costs[0]),
    )
    first, statistic = draw(pilot), MultiOutputMean(1, NumpyBkd())
    values = np.array([model(first) for model in ensemble.models])
    left = budget - pilot * costs.sum()
    for deviation in (budget, budget**0.5, 1):
        scales = values.std(axis=1) / deviation
        statistic.set_pilot_quantities(
            *statistic.compute_pilot_quantities(list((values.T / scales).T[:, None]))
        )
        template = MLBLUEEstimator(statistic, costs)
        with suppress(SolverError):
            found = MLBLUESPDAllocationOptimizer(template).optimize(left, min_nhf_samples=0)
            if found.success:
                break
    else:
        return values[0].mean(), 1.96 * values[0].std() / pilot**0.5
    counts = np.array(found.npartition_samples)
    counts[-1] += pilot  # the last group has all models
    found = replace(
        found, npartition_samples=counts, nsamples_per_model=found.nsamples_per_model + pilot
    )
    fitted = FittedGroupACVEstimator(template, found)
    inputs = fitted.generate_samples_per_model(lambda n: np.hstack([draw(n - pilot), first]))
    outputs = [f(y)[None] / s for f, y, s in zip(ensemble.models, inputs, scales, strict=True)]
    return scales[0] * fitted(outputs).item(), 1.96 * scales[0] * fitted.covariance().item() ** 0.5


def study(
    run: Callable[[float, int], tuple[float, float]], ensemble: Ensemble, budget: float, keys: int
) -> tuple[float, float, float, float]:
    """The gain over plain Monte Carlo, the coverage, and the times of a first and a later call."""
    rows = []
    for key in range(keys):
        started = time.perf_counter()
        rows.append((*run(budget, key), time.perf_counter() - started))
    values, errors, seconds = np.array(rows).T
    misses = abs(values - ensemble.mean)
    gain = ensemble.variance / budget / np.mean(misses**2)
    return gain, np.mean(misses <= errors), seconds[0], np.median(seconds)


def allocation_seconds(models: int) -> float:
    """Of one round's choice of the models and their counts, after a pilot."""
    generator = np.random.default_rng(0)
    rows = (
        generator.normal(size=(50, models))
        * 0.5 ** np.arange(models)
        @ generator.normal(size=(models, models))
    )
    groups = [GroupSamples(tuple(range(models))).with_rows(rows[..., None])]
    settings = Settings(Accuracy(np.zeros(1), np.zeros(1)), (0,), (0,), max_work=1e4, budget=1e4)
    planner = rounds.Planner(0.4 ** np.arange(models), np.zeros((models, 1)), settings)
    started = time.perf_counter()
    choice = planner.choose(groups, rounds.Choice((0,), tuple(range(1, models))))
    planner.next_round(groups, choice, planner.estimate(groups, choice.chain))
    return time.perf_counter() - started


def main() -> None:
    parser = command_line(__doc__)
    parser.add_argument("--keys", type=int, default=400, help="runs for each figure")
    given = parser.parse_args()
    has_peer = all(map(find_spec, ("pyapprox", "cvxpy")))
    machine(*["pyapprox"] * has_peer)
    warnings.simplefilter("ignore")
    print("| ensemble | budget | way | gain | coverage | first call, s | later call, s |")
    print("| --- | ---: | --- |" + " ---: |" * 4)
    keys, gains = 2 if given.quick else given.keys, {}
    for name, make in ensembles.PUBLISHED.items():
        for budget in (100,) if given.quick else (100, 1000):
            ensemble = make()
            ways = {"jmlmc": study(partial(ours, ensemble), ensemble, budget, keys)}
            if has_peer:
                tried = {
                    n: study(partial(peer, name, ensemble, n), ensemble, budget, keys)
                    for n in PILOTS
                }
                best = max(tried, key=tried.__getitem__)
                ways[f"PyApprox, pilot of {best}"] = (
                    *tried[best][:2],
                    tried[PILOTS[0]][2],
                    tried[best][3],
                )
            for way, (gain, covered, first, later) in ways.items():
                figures = f"{gain:.3g} | {covered:.1%} | {first:.2f} | {later:.3f}"
                print(f"| {name} | {budget} | {way} | {figures} |", flush=True)
            least = (
                LEAST_GAINS_AT_100[name] if budget == 100 else round(0.7 * ensemble.best_gain, 2)
            )
            gains[f"{name}, gain at a budget of {budget}"] = ways["jmlmc"][0], least
    print()
    for what, (gain, least) in gains.items():
        verdict(what, gain, low=least)
    for models in (8, 12):
        verdict(f"seconds to allocate {models} models", allocation_seconds(models), high=1)


if __name__ == "__main__":
    main()
