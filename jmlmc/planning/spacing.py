"""The optimal resolutions of a hierarchy (Haji-Ali, Nobile, von Schwerin and Tempone).

With resolutions r_0 < ... < r_L, the model is: bias `weak * r_L**-alpha`, variance `variance`
on level 0 and `strong * r_(l-1)**-beta` above it, and cost `r_l**gamma`.
"""

import math
from typing import NamedTuple

import numpy as np

from jmlmc.planning.settings import Rates

_MOST_LEVELS = 16
_LEAST_RATIO = 1.25


class Constants(NamedTuple):
    weak: float
    strong: float
    variance: float
    rates: Rates


def optimal_for(
    levels: int, model: Constants, tol: float, coarsest: float
) -> tuple[np.ndarray, float]:
    """The best `levels + 1` resolutions from `coarsest` up, and their work per squared quantile.

    The work is (Σ √(variance · cost))² / (tol - bias)². In the logarithms of the resolutions
    its logarithm is convex, so a local search finds the optimum.
    """
    from scipy.optimize import minimize

    alpha, beta, gamma = model.rates

    def log_work(logs: np.ndarray) -> float:
        variances = np.append(model.variance, model.strong * np.exp(-beta * logs[:-1]))
        effort = np.sqrt(variances * np.exp(gamma * logs)).sum()
        return 2 * float(np.log(effort / (tol - model.weak * np.exp(-alpha * logs[-1]))))

    low = np.log(coarsest)
    fine_enough = max(np.log(model.weak / (0.99 * tol)) / alpha, low)
    start = np.linspace(low, fine_enough + 1 / alpha, levels + 1)
    bounds = [(low, fine_enough + 30)] * levels + [(fine_enough, fine_enough + 30)]
    best = minimize(log_work, start, method="L-BFGS-B", bounds=bounds, options={"ftol": 1e-14})
    return np.exp(best.x), float(np.exp(best.fun))


def optimal(model: Constants, tol: float, coarsest: float) -> np.ndarray:
    """The best resolutions, with the two differences that a bias estimate needs or more."""
    best, least = optimal_for(2, model, tol, coarsest)
    for levels in range(3, _MOST_LEVELS):
        resolutions, work = optimal_for(levels, model, tol, coarsest)
        if work > 0.99 * least:
            break
        best, least = resolutions, work
    return best


def whole(resolutions: np.ndarray, model: Constants) -> tuple[int, ...]:
    """Rising whole numbers near `resolutions`, improved by a local search.

    Low resolutions lie close together, so the search counts both sides of a difference in its
    variance and its cost, where the model counts the larger one only.
    """
    _, beta, gamma = model.rates

    def effort(candidate: list[int]) -> float:
        r = np.array(candidate, float)
        if (r[1:] < _LEAST_RATIO * r[:-1]).any():
            return np.inf
        return float(-np.diff(r ** (-beta / 2)) @ np.sqrt(r[1:] ** gamma + r[:-1] ** gamma))

    best: list[int] = []
    for wanted in np.round(resolutions):
        best.append(max(int(wanted), math.ceil(_LEAST_RATIO * max(best, default=0))))
    while True:
        neighbours = [
            [*best[:level], best[level] + sign * max(best[level] // 20, 1), *best[level + 1 :]]
            for level in range(1, len(best) - 1)
            for sign in (-1, 1)
        ]
        if (better := min([best, *neighbours], key=effort)) is best:
            return tuple(best)
        best = better
