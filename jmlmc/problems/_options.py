"""Options on dS = 0.05 S dt + 0.2 S dW, with S(0) = strike = 100 and one year to run.

Payoffs are discounted, and paths are monitored continuously.
"""

import math
from collections.abc import Callable
from statistics import NormalDist
from typing import Any

import jax.numpy as jnp
from jax import Array

from jmlmc import _checks
from jmlmc.models.sde import sde
from jmlmc.models.tracking import Minimum, TimeAverage
from jmlmc.problems._problem import Problem

RATE, VOLATILITY, SPOT = 0.05, 0.2, 100.0
DISCOUNT = math.exp(-RATE)

_CDF = NormalDist().cdf
_LOG_DRIFT = RATE - VOLATILITY**2 / 2
_ARITHMETIC_ASIAN = 5.7630879  # no closed form: a numerical reference, good to the digits shown


def _option(
    name: str, value: float, payoff: Callable[..., Array], scheme: str, **kw: Any
) -> Problem:
    sampler = sde(
        drift=lambda t, s: RATE * s,
        diffusion=lambda t, s: VOLATILITY * s,
        x0=SPOT,
        t1=1.0,
        quantity=lambda *path: DISCOUNT * payoff(*path),
        scheme=scheme,
        **kw,
    )
    return Problem(name, sampler, value)


def _lognormal_call(mean: float, std: float) -> float:
    """The price of a call at the money on SPOT · exp(N(mean, std²))."""
    return (
        DISCOUNT * SPOT * (math.exp(mean + std**2 / 2) * _CDF(mean / std + std) - _CDF(mean / std))
    )


def european_call(scheme: str = "euler") -> Problem:
    """max(S(1) - 100, 0), with the Black–Scholes price."""
    value = _lognormal_call(_LOG_DRIFT, VOLATILITY)
    return _option("European call", value, lambda s: jnp.maximum(s - SPOT, 0), scheme)


def digital_call(scheme: str = "milstein") -> Problem:
    """1 if S(1) > 100."""
    value = DISCOUNT * _CDF(_LOG_DRIFT / VOLATILITY)
    return _option("digital call", value, lambda s: s > SPOT, scheme)


def asian_call(scheme: str = "milstein", *, average: str = "arithmetic") -> Problem:
    """A call on the `"arithmetic"` or `"geometric"` time average of S."""
    if _checks.choice("average", average, ("arithmetic", "geometric")) == "arithmetic":
        value, track, undo = _ARITHMETIC_ASIAN, TimeAverage(), jnp.asarray
    else:
        value = _lognormal_call(_LOG_DRIFT / 2, VOLATILITY / math.sqrt(3))
        # One long Euler step can end below zero, about once in ten million.
        track, undo = TimeAverage(lambda s: jnp.log(jnp.maximum(s, 1e-6))), jnp.exp  # type: ignore[assignment]

    def payoff(s: Array, mean: Array) -> Array:
        return jnp.maximum(undo(mean) - SPOT, 0)

    return _option(f"{average} Asian call", value, payoff, scheme, track=track)


def lookback_call(scheme: str = "milstein", *, bridge: bool = True) -> Problem:
    """S(1) - min S, with the price of Goldman, Sosin and Gatto. `bridge` is as for `Minimum`."""
    d1, share = RATE / VOLATILITY + VOLATILITY / 2, VOLATILITY**2 / (2 * RATE)
    value = SPOT * (_CDF(d1) - share * _CDF(-d1) - DISCOUNT * (1 - share) * _CDF(d1 - VOLATILITY))
    track = Minimum(bridge=bridge)
    return _option("lookback call", value, lambda s, low: s - low, scheme, track=track)
