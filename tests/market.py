"""Options whose market data are in `args`, with the Black–Scholes formulas."""

import math
from statistics import NormalDist

import jax.numpy as jnp

import jmlmc

MARKET = {"spot": 100.0, "vol": 0.2, "rate": 0.05}
_NORMAL = NormalDist()


def option(payoff, **options):
    return jmlmc.sde(
        lambda t, s, m: m["rate"] * s,
        lambda t, s, m: m["vol"] * s,
        lambda m: m["spot"],
        1.0,
        lambda *path: jnp.exp(-path[-1]["rate"]) * payoff(*path[:-1]),
        "milstein",
        **options,
    )


CALL = option(lambda s: jnp.maximum(s - 100, 0))


def black_scholes(spot=100.0, vol=0.2, rate=0.05):
    """The call's price and Greeks, and the digital's delta, for a strike of 100 and one year."""
    d1 = (math.log(spot / 100) + rate) / vol + vol / 2
    d2, discount = d1 - vol, math.exp(-rate)
    return {
        "price": spot * _NORMAL.cdf(d1) - 100 * discount * _NORMAL.cdf(d2),
        "spot": _NORMAL.cdf(d1),
        "vol": spot * _NORMAL.pdf(d1),
        "rate": 100 * discount * _NORMAL.cdf(d2),
        "gamma": _NORMAL.pdf(d1) / (spot * vol),
        "digital": discount * _NORMAL.pdf(d2) / (spot * vol),
    }
