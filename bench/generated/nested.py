"""Functions of a conditional mean, where each level doubles the inner samples."""

from collections.abc import Callable
from functools import cache, partial
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from numpy.random import Generator

import jmlmc
from bench.generated.model import Method, Model, first_feasible, log_uniform, pick, rounded
from bench.generated.quantities import Law, Quantity
from bench.generated.tolerances import STEPS, accuracy, draw_tolerance, draw_work, least_tolerance

_FIRST = 2  # inner samples on level 0
_INNER = _FIRST * STEPS[:10]  # each level compiles apart, so fewer are used than by an SDE


class Scenario(NamedTuple):
    """X is normal, and Y is X plus `noise` times a variable of mean 0 and variance 1. A share
    `skew` of that variance is from a χ² law."""

    mean: Any
    std: Any
    noise: Any
    skew: Any
    antithetic: Any


class Experiment(NamedTuple):
    """A standard normal parameter is seen as `gain` times itself, plus standard normal noise."""

    gain: Any
    antithetic: Any


def _pair(estimate: Callable[[Any], Any], inner: Any, antithetic: Any) -> tuple[Any, Any]:
    """The coarse value is from the first half of the inner samples, or is the mean over halves."""
    first, second = map(estimate, jnp.split(inner, 2))
    return estimate(inner), jnp.where(antithetic, (first + second) / 2, first)


def conditional_mean(z: Any, p: Scenario, quantity: Quantity) -> tuple[Any, Any]:
    """The fine and the coarse value, from the standard normals `z`."""
    errors = jnp.sqrt(1 - p.skew) * z[2:] + jnp.sqrt(p.skew / 2) * (z[2:] ** 2 - 1)
    inner = p.mean + p.std * z[0] + p.noise * errors
    return _pair(lambda y: quantity.of(y.mean(axis=0), jnp), inner, p.antithetic)


def information_gain(z: Any, p: Experiment) -> tuple[Any, Any]:
    """The log-likelihood of the true parameter, less the logarithm of the evidence."""

    def estimate(logs: Any) -> Any:
        top = logs.max(axis=0)
        return -(z[1] ** 2) / 2 - top - jnp.log(jnp.exp(logs - top).mean(axis=0))

    return _pair(estimate, -((p.gain * (z[0] - z[2:]) + z[1]) ** 2) / 2, p.antithetic)


@cache
def sampler(name: str) -> Any:
    pair: Any = {"conditional_mean": conditional_mean, "information_gain": information_gain}[name]

    def model(key: Any, level: int, *args: Any) -> tuple[Any, Any]:
        return pair(jmlmc.normal(key, 2 + _FIRST * 2**level), *args)

    return jmlmc.coupled(model)


def _model(name: str, rng: Generator) -> Model | None:
    antithetic, method = rng.random() < 0.5, Method()
    args: tuple[Any, ...]
    if name == "information_gain":
        p = rounded(Experiment(log_uniform(rng, 0.3, 4), antithetic))
        args, about = (p,), "expected information gain"
        truth, spread = np.log1p(p.gain**2) / 2, p.gain / np.hypot(1, p.gain)
        biases = p.gain**2 / 2 / _INNER
        differences = 2 * biases / spread**2
    else:
        std, skew = log_uniform(rng, 0.1, 10), pick(rng, {0.0: 1, rng.random(): 1})
        noise = std * log_uniform(rng, 0.3, 6)
        p = rounded(Scenario(std * rng.normal(), std, noise, skew, antithetic))
        law = Law(p.mean, p.std)
        if (quantity := law.draw_quantity(rng)).name == "value":  # that needs no nesting
            return None
        args, about = (p, quantity), f"{quantity.name} of a conditional mean"
        truth, spread = law.answer(quantity, method)
        blurred = [law._replace(std=np.hypot(std, noise / n**0.5)) for n in _INNER]
        biases = np.array([each.answer(quantity, method)[0] for each in blurred]) - truth
        differences = quantity.difference(noise / std / np.sqrt(_INNER))
    least = least_tolerance(draw_work(rng, "mlmc"), spread, biases, differences, steps=_INNER)
    if (tolerance := draw_tolerance(rng, spread, least)) is None:
        return None
    return Model(sampler, (name,), args, method, accuracy(rng, tolerance, truth), truth, about)


def nested(rng: Generator) -> Model:
    name = pick(rng, {"conditional_mean": 2, "information_gain": 1})
    return first_feasible(partial(_model, name, rng))
