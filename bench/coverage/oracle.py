"""The least work that anyone who knew the true biases, variances and costs would need."""

from collections.abc import Callable
from statistics import NormalDist
from typing import Any, NamedTuple

import numpy as np

import jmlmc

LEVELS = np.arange(26)


class Profile(NamedTuple):
    """Arrays over levels, or over levels and components. `cost` is that of one level alone."""

    bias: np.ndarray
    variance: np.ndarray
    fine_variance: np.ndarray
    cost: np.ndarray


def measured(sampler: Any, alpha: float, beta: float, top: int = 6, n: int = 10**6) -> Profile:
    """A profile from `n` samples on each level up to `top`, and the known rates beyond it."""
    test = jmlmc.diagnose(sampler, samples=n, max_level=top, key=2**40, progress=False)
    beyond = np.maximum(LEVELS - top, 0)[:, None]

    def extended(field: str, rate: float) -> np.ndarray:
        values = np.array([np.atleast_1d(getattr(row, field)) for row in test.levels])
        return values[np.minimum(LEVELS, top)] * 2.0 ** (-rate * beyond)

    means, pairs = extended("mean", alpha), extended("cost", -test.rates.gamma)[:, 0]
    cost = pairs.copy()
    for level in LEVELS[1:]:
        cost[level] = pairs[level] - cost[level - 1]
    bias = abs(means.sum(axis=0) - means.cumsum(axis=0))
    return Profile(bias, extended("variance", beta), extended("fine_variance", 0), cost)


def _allocate(variance: np.ndarray, cost: np.ndarray, least: np.ndarray) -> float:
    """The work to bring Σ variance / n to 1 in each component, by bisection on the multiplier."""
    shares, low, high = np.sqrt(variance.max(axis=1) / cost), -60.0, 120.0
    for _ in range(30):
        middle = (low + high) / 2
        counts = np.maximum(least, 2.0**middle * shares)
        enough = (variance / counts[:, None]).sum(axis=0).max() <= 1
        low, high = (low, middle) if enough else (middle, high)
    return float(counts @ cost)


def least_work(
    profile: Profile, tol: np.ndarray, confidence: float, least: Callable[[int, int], int]
) -> float:
    """The minimum over the coarsest and finest level. `least(level, base)` is the fewest samples.

    The quantile is the library's, and so is the need for two differences above the base.
    """
    bias, variance, fine, cost = (np.reshape(part, (len(part), -1)) for part in profile)
    z = -NormalDist().inv_cdf((1 - confidence) / 2 / variance.shape[1])
    # A level on which the bias happens to pass through zero is not one that anybody could pick.
    bias, cost = np.maximum.accumulate(bias[::-1])[::-1], cost[:, 0]
    best = np.inf
    for base in range(min(len(cost), 6)):
        last = np.inf
        for top in range(min(base + 2, len(cost) - 1), len(cost)):
            if (bias[top] >= tol).any():
                continue
            above = np.arange(base + 1, top + 1)
            work = _allocate(
                np.vstack([fine[base], variance[above]]) * (z / (tol - bias[top])) ** 2,
                np.append(cost[base], cost[above] + cost[above - 1]),
                np.array([least(level, base) for level in range(base, top + 1)]),
            )
            if work > last:
                break
            best, last = min(best, work), work
    return best
