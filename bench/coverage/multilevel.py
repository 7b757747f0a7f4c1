"""The cases for `mc` and `mlmc`."""

import math
from collections.abc import Callable
from functools import cache, partial
from statistics import NormalDist
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

import jmlmc
from bench.coverage.oracle import LEVELS, Profile, measured
from bench.coverage.study import COSTLY, Case, Instance
from jmlmc import problems

BOTH = (0.95, 0.99)
_TABLED = np.arange(41)


def tabled(key: Array, level: int, biases: Array, spreads: Array) -> Array:
    """1 + Z plus a tabulated bias and noise. The noise is skewed, as a payoff's error is."""
    z = jmlmc.normal(key, 2)
    return 1 + z[0] + biases[level] + spreads[level] * (0.8 * z[1] + 0.6 * (z[0] ** 2 - 1) / 2**0.5)


def _tabled(bias: np.ndarray, spread: np.ndarray, gamma: float) -> Instance:
    variance = np.append(1 + spread[0] ** 2, np.diff(spread) ** 2)
    parts = (abs(bias), variance, 1 + spread**2, 2.0 ** (gamma * _TABLED))
    profile = Profile(*(part[LEVELS] for part in parts))
    return Instance(
        1.0, (bias, spread), lambda: profile, {"cost": lambda level: 2 ** (gamma * level)}
    )


def _fall(rate: float) -> np.ndarray:
    return 2.0 ** (-rate * _TABLED)


def _random_rates(rng: np.random.Generator) -> Instance:
    alpha = rng.uniform(0.5, 2.5)
    beta, gamma = rng.uniform(0.5, 2) * alpha, rng.uniform(0.5, min(2 * alpha, 3))
    weak, strong = rng.choice([-1, 1]) * 10 ** rng.uniform(-1, 0.3), 10 ** rng.uniform(-1, 0)
    return _tabled(weak * _fall(alpha), strong * _fall(beta / 2), gamma)


def _far_from_asymptotic() -> Instance:
    bias, spread = 0.8 * _fall(1), 0.8 * _fall(1)
    bias[:4], spread[:4] = (2.5, -1.5, -1.1, 0.6), (0.2, 1.5, -0.7, 0.4)
    return _tabled(bias, spread, 1)


def _known(problem: problems.Problem, alpha: float, beta: float, **how: Any) -> Instance:
    return Instance(
        problem.value, (), cache(partial(measured, problem.sampler, alpha, beta, **how))
    )


def _case(
    problem: problems.Problem,
    name: str,
    rates: tuple[float, float],
    *tolerances: float,
    **rest: Any,
) -> Case:
    return Case(name, problem.sampler, _known(problem, *rates), tolerances, **rest)


def _one_level(
    name: str,
    f: Callable[[Array], Array],
    mean: float,
    variance: float,
    *tolerances: float,
    **rest: Any,
) -> Case:
    profile = Profile(np.zeros(1), np.array([variance]), np.array([variance]), np.ones(1))

    def priced() -> Profile:
        return profile._replace(cost=np.array([jmlmc.mc(f, samples=2, scale=1).levels[0].cost]))

    instance = Instance(mean, (), priced)
    return Case(name, f, instance, tolerances, jmlmc.mc, **rest)


def _strikes() -> problems.Problem:
    strikes = np.linspace(80, 120, 10)
    d2 = (np.log(100 / strikes) + 0.03) / 0.2
    cdf = np.vectorize(NormalDist().cdf)
    sampler = jmlmc.sde(
        lambda t, s: 0.05 * s,
        lambda t, s: 0.2 * s,
        100.0,
        1.0,
        lambda s: jnp.maximum(s - strikes, 0),
        "milstein",
    )
    return problems.Problem(
        "strikes", sampler, 100 * math.exp(0.05) * cdf(d2 + 0.2) - strikes * cdf(d2)
    )


def _volatile() -> problems.Problem:
    sampler = jmlmc.sde(lambda t, s: 0.5 * s, lambda t, s: s, 1.0, 1.0, lambda s: s, "milstein")
    return problems.Problem("volatile", sampler, math.exp(0.5))


def cases() -> list[Case]:
    european, rare = problems.european_call(), NormalDist().cdf(-3.5)
    return [
        _case(european, "European call, Euler", (1, 1), 0.3, 0.03, confidences=BOTH),
        _case(problems.asian_call(), "Asian call, Milstein", (1, 2), 0.2, 0.02),
        _case(problems.predator_prey(), "predator and prey", (2, 4), 0.02, 0.002),
        _case(_strikes(), "ten strikes at once", (1, 2), 1.0, 0.15),
        _case(
            problems.digital_call("euler"),
            "digital call",
            (1, 0.5),
            0.03,
            0.005,
            hard=True,
            confidences=BOTH,
        ),
        _case(
            problems.lookback_call("euler", bridge=False),
            "lookback, no bridge",
            (0.5, 1),
            3.0,
            0.4,
            keys=4 * COSTLY,
            hard=True,
        ),
        _case(_volatile(), "lognormal SDE, σ = 1", (1, 2), 0.15, 0.015, hard=True),
        Case(
            "European call, classical",
            european.sampler,
            Instance(european.value),
            (0.3, 0.05),
            options={"method": "classical"},
        ),
        Case(
            "European call, mc", european.sampler, Instance(european.value), (0.5, 0.15), jmlmc.mc
        ),
        _one_level(
            "rare event, rtol",
            lambda key: jmlmc.normal(key) > 3.5,
            rare,
            rare * (1 - rare),
            0.4,
            0.1,
            accuracy="rtol",
            hard=True,
        ),
        _one_level(
            "lognormal, σ = 2",
            lambda key: jnp.exp(2 * jmlmc.normal(key) - 2),
            1.0,
            math.expm1(4),
            0.2,
            0.02,
            hard=True,
        ),
        Case(
            "mean changes sign",
            tabled,
            _tabled(0.6 * _fall(1) - 3 * _fall(2), 0.7 * _fall(0.75), 1),
            (0.05, 0.005),
            hard=True,
        ),
        Case("far from asymptotic", tabled, _far_from_asymptotic(), (0.1, 0.005), hard=True),
        Case(
            "expensive, tens of samples",
            tabled,
            _tabled(2 * _fall(2), _fall(2), 3),
            (0.4, 0.1),
            hard=True,
            confidences=BOTH,
        ),
        Case("random rates and constants", tabled, _random_rates, (0.1, 0.01)),
    ]
