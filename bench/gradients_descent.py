"""The work that `minimise` takes with multilevel gradients, and with single-level ones.

The design is the drift of two lognormal assets, and the objective is the mean squared distance of
their last values from two targets. Each single-level gradient has the finest level, and so the
bias, and the standard error that a multilevel run has at the same design.
"""

from dataclasses import replace
from typing import Any

import jax.numpy as jnp
import numpy as np
import optax

import jmlmc
from bench.common import command_line, machine, verdict, work_in_use

VOLATILITY, TARGET = np.array([0.2, 0.4]), np.array([1.5, 2.0])
OPTIMUM = np.log(TARGET) - VOLATILITY**2  # E S = exp(μ), and E S² = exp(2μ + σ²)
MODEL = jmlmc.sde(
    lambda t, s, drift: drift * s,
    lambda t, s, drift: VOLATILITY * s,
    [1.0, 1.0],
    1.0,
    lambda s, drift: jnp.sum((s - TARGET) ** 2),
    "milstein",
)


def multilevel(sampler: Any, **options: Any) -> jmlmc.Result:
    """A multilevel estimate, without the work of its checks, which a single level does not make."""
    result = jmlmc.mlmc(sampler, **options)
    return replace(result, work=work_in_use(result))


def single_level(sampler: Any, *, tol: Any, **options: Any) -> jmlmc.Result:
    """A single-level estimate. The multilevel run only sets its terms, and is not charged."""
    model = jmlmc.mlmc(sampler, tol=tol, **options)
    rmse = [{**tol[0], "gradient": model.stderr[0]["gradient"]}]
    result = jmlmc.mc(sampler, level=model.plan.indices[-1], rmse=rmse, **options)
    return replace(result, error=model.error, work=work_in_use(result))


def work_to(distance: float, best: jmlmc.Optimum) -> float:
    """The work before the first step from which all are within `distance` of the optimum."""
    far = [np.linalg.norm(step.x - OPTIMUM) > distance for step in best.history]
    return np.inf if far[-1] else best.history[np.flatnonzero(far)[-1]].work


def savings(tol: float, distances: list[float], keys: int) -> float:
    """Print the work to each distance, and return the last saving."""
    runs = [
        [
            jmlmc.minimise(MODEL, np.zeros(2), optax.sgd(0.1), tol=tol, key=key, estimator=each)
            for key in range(keys)
        ]
        for each in (multilevel, single_level)
    ]
    print("| distance | multilevel | single-level | ratio |")
    print("| ---: " * 4 + "|")
    for distance in distances:
        ours, theirs = (np.median([work_to(distance, best) for best in each]) for each in runs)
        print(f"| {distance} | {ours:.2g} | {theirs:.2g} | {theirs / ours:.3g} |")
    print(flush=True)
    return float(theirs / ours)


def main() -> None:
    quick = command_line(__doc__).parse_args().quick
    machine()
    saving = savings(1.0, [0.3], 1) if quick else savings(0.03, [0.1, 0.025, 0.01], 3)
    verdict("saving at the last distance", saving, low=10)


if __name__ == "__main__":
    main()
