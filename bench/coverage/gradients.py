"""The cases for `grad` and for `unbiased`."""

import math
from statistics import NormalDist
from typing import Any

import jax.numpy as jnp
import numpy as np

import jmlmc
from bench.coverage.study import COSTLY, Case, Instance
from jmlmc import problems

_NORMAL = NormalDist()
_MARKET = np.array([100.0, 0.2, 0.05])  # spot, volatility and rate
_D1, _D2 = 0.35, 0.15
_DISCOUNT = math.exp(-0.05)


def _option(payoff: Any, **options: Any) -> Any:
    return jmlmc.sde(
        lambda t, s, m: m[2] * s,
        lambda t, s, m: m[1] * s,
        lambda m: m[0],
        1.0,
        lambda s, m: jnp.exp(-m[2]) * payoff(s),
        "milstein",
        **options,
    )


def cases() -> list[Case]:
    call = jmlmc.grad(_option(lambda s: jnp.maximum(s - 100, 0)))
    digital = jmlmc.grad(_option(lambda s: s.above(100), smooth=True))
    greeks = [_NORMAL.cdf(_D1), 100 * _NORMAL.pdf(_D1), 100 * _DISCOUNT * _NORMAL.cdf(_D2)]
    density = _DISCOUNT * _NORMAL.pdf(_D2)
    slopes = [density / 20, -density * _D1 / 0.2, density / 0.2 - _DISCOUNT * _NORMAL.cdf(_D2)]
    plain, asian = problems.european_call("milstein"), problems.asian_call()

    def gradient(name: str, sampler: Any, truth: list[float], *tolerances: float) -> Case:
        instance = Instance(np.array(truth), (_MARKET,))
        return Case(
            f"gradient, {name}", sampler, instance, tolerances, accuracy="rtol", keys=3 * COSTLY
        )

    def unbiased(problem: problems.Problem, *tolerances: float) -> Case:
        name, instance = f"unbiased, {problem.name}", Instance(problem.value)
        # The rare deeper levels take most of the time, and hold under 1% of the tolerance.
        rest: dict[str, Any] = {"options": {"max_level": 11}, "keys": 3 * COSTLY}
        return Case(name, problem.sampler, instance, tolerances, jmlmc.unbiased, **rest)

    return [
        gradient("delta, vega and rho of a call", call, greeks, 0.05, 0.015),
        gradient("the same of a smoothed digital", digital, slopes, 0.1, 0.03),
        unbiased(plain, 0.3, 0.05),
        unbiased(asian, 0.1, 0.03),
    ]
