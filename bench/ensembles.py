"""Ensembles of models with known means, for `multifidelity`. They take NumPy's arrays or JAX's."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

import jmlmc


class Ensemble(NamedTuple):
    """`variance` is that of the truth, and `best_gain` that of the best linear unbiased estimator
    over plain Monte Carlo, with the true covariance, counts that need not be whole, and any
    groups."""

    models: list[Callable[..., Any]]
    inputs: Any
    costs: list[float]
    mean: float
    variance: float
    best_gain: float = math.nan
    args: tuple[Any, ...] = ()


def _power(degree: int, y: Any) -> Any:
    return y[0] ** degree


def monomials() -> Ensemble:
    """Of Gorodetsky, Geraci, Eldred and Jakeman."""
    models: list[Any] = [partial(_power, degree) for degree in range(5, 0, -1)]
    return Ensemble(models, jmlmc.Uniform(), [1, 0.1, 0.01, 1e-3, 1e-4], 1 / 6, 25 / 396, 232)


def tunable() -> Ensemble:
    """Of the same authors."""
    models = [
        lambda y: 11**0.5 * y[1] ** 5,
        lambda y: 7**0.5 * (y[0] ** 3 * math.cos(1) + y[1] ** 3 * math.sin(1)),
        lambda y: 3**0.5 * (y[0] * 3**0.5 / 2 + y[1] / 2),
    ]
    return Ensemble(models, jmlmc.Uniform(-1, 1, n=2), [1, 0.1, 0.01], 0.0, 1.0, 2.26)


def _column(number: int, y: Any) -> Any:
    width, depth, force, moment, strength = y
    bending, axial = moment / (width * depth**2 * strength), force / (width * depth * strength)
    factor = [4, 3.8, 1, 1, 1][number]
    scale = [1, 1 + (moment - 2000) / 4000, width * (1 + moment), 1 + moment, 1][number]
    return 1 - factor * bending - (axial * scale) ** 2


def short_column() -> Ensemble:
    """Of Peherstorfer, Willcox and Gunzburger. The inputs are independent, so the variance follows
    from the moments of each."""

    def inverse(low: float, high: float, k: int) -> float:
        whole = math.log(high / low) if k == 1 else (low ** (1 - k) - high ** (1 - k)) / (k - 1)
        return whole / (high - low)

    def moment(b: int, a: int) -> float:
        """E[bending ** b * axial ** a]."""
        k, force = b + a, {0: 1, 2: 500**2 + 100**2, 4: 500**4 + 6 * 500**2 * 100**2 + 3 * 100**4}
        strength = math.exp(-5 * k + (0.5 * k) ** 2 / 2)
        loads = [1, 2000, 2000**2 + 400**2][b] * force[a]
        return loads * inverse(5, 15, k) * inverse(15, 25, 2 * b + a) * strength

    loss = 4 * moment(1, 0) + moment(0, 2)
    variance = 16 * moment(2, 0) + 8 * moment(1, 2) + moment(0, 4) - loss**2
    inputs = jmlmc.Joint(
        jmlmc.Uniform([5, 15], [15, 25]),
        jmlmc.Normal([500, 2000], [100, 400]),
        jmlmc.LogNormal(5, 0.5),
    )
    models: list[Any] = [partial(_column, number) for number in range(5)]
    return Ensemble(models, inputs, [100, 50, 20, 10, 5], 1 - loss, variance, 10.1)


def _skewed(number: int, y: Any, slopes: Any, scales: Any, offsets: Any) -> Any:
    return offsets[number] + scales[number] * math.e ** (slopes[number] @ y)


SKEWED_MODELS: list[Any] = [partial(_skewed, number) for number in range(8)]
SKEWED_INPUTS = jmlmc.Normal(n=4)


def skewed(generator: np.random.Generator, count: int | None = None) -> Ensemble:
    """Lognormal outputs with a log-deviation of up to 1, and surrogates from near copies to useless
    ones, at any scale and cost."""
    count = count or int(generator.integers(2, 7))
    truth = generator.normal(size=4)
    distances = np.append(0, 10 ** generator.uniform(-2, 0.3, count - 1))
    slopes = (
        truth / np.linalg.norm(truth) + distances[:, None] * generator.normal(size=(count, 4)) / 2
    )
    spread = generator.uniform(0.3, 1)
    slopes *= spread / np.maximum(np.linalg.norm(slopes, axis=1, keepdims=True), 1)
    scales = np.append(
        1, generator.choice([-1, 1], count - 1) * 10 ** generator.uniform(-2, 2, count - 1)
    )
    offsets = np.append(0, scales[1:] * generator.normal(size=count - 1))
    costs = [1.0, *10 ** generator.uniform(-3, -0.5, count - 1)]
    mean = math.exp(spread**2 / 2)
    variance, args = mean**2 * math.expm1(spread**2), (slopes, scales, offsets)
    return Ensemble(SKEWED_MODELS[:count], SKEWED_INPUTS, costs, mean, variance, args=args)


PUBLISHED = {"monomials": monomials, "tunable": tunable, "short column": short_column}
