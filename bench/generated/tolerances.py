"""Tolerances that a model can meet at a fair cost, from its own rates and not from any run."""

import numpy as np
from numpy.random import Generator

from bench.generated.model import log_uniform

STEPS = 2 ** np.arange(16)
"""The steps, or inner samples, on each of the levels that a model may need."""

_FEWEST_SAMPLES = 30  # on the finest level, for its variance to be known


def least_tolerance(
    work: float,
    spread: float,
    biases: np.ndarray,
    differences: np.ndarray,
    *,
    steps: np.ndarray = STEPS,
    multilevel: bool = True,
) -> float:
    """Roughly the least tolerance that `work` steps can reach, over all ranges of levels.

    `spread` is the quantity's standard deviation. `biases` and `differences` give, for each level,
    its bias and the variance of its difference from the level below, as a share of `spread**2`.
    """
    biases = np.nan_to_num(abs(biases), nan=np.inf, posinf=np.inf)
    # A bias that happens to pass through zero on some level is of no use to an estimator.
    biases = np.maximum.accumulate(biases[::-1])[::-1]
    # Giles's optimal allocation has a standard error of Σ √(variance × cost / work).
    terms = np.sqrt(np.fmin(differences, 2) * 1.5 * steps)
    least = np.inf
    for top in np.flatnonzero(steps * _FEWEST_SAMPLES <= work):
        bases = range(top + 1) if multilevel else [top]
        total = min(np.sqrt(steps[base]) + terms[base + 1 : top + 1].sum() for base in bases)
        # A bias has to be estimated too, so it gets twice its size.
        least = min(least, 2 * biases[top] + 1.96 * spread * total / np.sqrt(work))
    return least


def draw_work(rng: Generator, estimator: str) -> float:
    """The most steps that a model should need. A quasi-random step takes a few times longer."""
    return log_uniform(rng, 1e6, 1e7) / (4 if "qmc" in estimator else 1)


def draw_tolerance(rng: Generator, spread: float, least: float) -> float | None:
    """From a fifth to a two-hundredth of the spread, or None if only a useless one is in reach."""
    tolerance = max(spread * log_uniform(rng, 0.005, 0.2), least)
    return tolerance if 0 < tolerance <= spread / 2 else None


def accuracy(rng: Generator, tolerance: float, truth: float) -> dict[str, float]:
    """The tolerance as a keyword. It is sometimes relative, if the answer is far enough from 0."""
    if rng.random() < 0.3 and abs(truth) > 5 * tolerance:
        return {"rtol": float(tolerance / abs(truth))}
    return {"tol": float(tolerance)}
