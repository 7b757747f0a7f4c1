"""Derivatives by differences of an option on a geometric motion, in its start or its volatility."""

from functools import cache, partial
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from numpy.random import Generator

import jmlmc
from bench.generated.model import Method, Model, first_feasible, log_uniform, pick, rounded
from bench.generated.quantities import Law, Quantity
from bench.generated.tolerances import accuracy

_METHODS = {Method(): 5, Method(scheme="milstein"): 3, Method("mc"): 1, Method("mlqmc"): 1}


class Moved(NamedTuple):
    value: Any


class Motion(NamedTuple):
    """The parameter that is moved stands in for `x0`, or with `is_vega` for `volatility`."""

    x0: Any
    t1: Any
    rate: Any
    volatility: Any
    is_vega: Any


@cache
def sampler(scheme: str) -> Any:
    option = jmlmc.sde(
        lambda t, x, moved, p, _: p.rate * x,
        lambda t, x, moved, p, _: jnp.where(p.is_vega, moved.value, p.volatility) * x,
        lambda moved, p, _: jnp.where(p.is_vega, p.x0, moved.value),
        lambda moved, p, _: p.t1,
        lambda x, moved, p, q: q.of(x, jnp),
        scheme,
    )
    return jmlmc.grad(option, method="difference")


def law_of(p: Motion) -> Law:
    return Law(np.log(p.x0) + (p.rate - p.volatility**2 / 2) * p.t1, p.volatility * p.t1**0.5, True)


def _derivative(p: Motion, quantity: Quantity) -> tuple[float, float]:
    """By the likelihood ratio, and the size that such derivatives have."""
    law = law_of(p)
    x, weights = law.nodes(quantity.centre)
    z, values = (np.log(x) - law.mean) / law.std, quantity.of(x)
    score = (z**2 - 1 - z * law.std) / p.volatility if p.is_vega else z / (law.std * p.x0)
    spread = np.sqrt(weights @ (values - weights @ values) ** 2)
    return weights @ (values * score), spread * np.sqrt(weights @ score**2)


def _model(method: Method, rng: Generator) -> Model:
    t1 = log_uniform(rng, 0.1, 5)
    noise = log_uniform(rng, 0.03, 0.5)  # down to less than the first step
    rate = noise * rng.uniform(-0.5, 1) / t1
    p = rounded(Motion(log_uniform(rng, 0.1, 1000), t1, rate, noise / t1**0.5, rng.random() < 0.4))
    quantity = law_of(p).draw_quantity(rng)
    truth, size = _derivative(p, quantity)
    tolerance = size * log_uniform(rng, 0.04 if quantity.name == "indicator" else 0.01, 0.2)
    args = Moved(p.volatility if p.is_vega else p.x0), p, quantity
    about = f"{'vega' if p.is_vega else 'delta'} of {quantity.name}"
    return Model(
        sampler, (method.scheme,), args, method, accuracy(rng, tolerance, truth), truth, about
    )


def greeks(rng: Generator) -> Model:
    return first_feasible(partial(_model, pick(rng, _METHODS), rng))
