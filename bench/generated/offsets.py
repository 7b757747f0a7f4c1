"""Small changes to a large number, some or all of which float32 rounds away."""

from functools import cache
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from numpy.random import Generator

import jmlmc
from bench.generated.model import Method, Model, log_uniform, pick, rounded, sign


class Account(NamedTuple):
    """Over a unit of time, `offset` grows at the rate `inflow` exp(−`decay` t), with noise. The
    quantity is the last balance less `subtracted`, which is 0 or the offset."""

    offset: Any
    inflow: Any
    decay: Any
    noise: Any
    subtracted: Any


@cache
def sde_sampler(steps: int) -> Any:
    return jmlmc.sde(
        lambda t, x, p: p.inflow * jnp.exp(-p.decay * t),
        lambda t, x, p: p.noise,
        lambda p: p.offset,
        1.0,
        lambda x, p: x - p.subtracted,
        steps=steps,
    )


def increments(z: Any, steps: int, p: Account) -> Any:
    """What each step adds, given one standard normal `z`."""
    return (p.inflow + p.noise * z) * jnp.exp(-p.decay * jnp.arange(steps) / steps) / steps


@cache
def sum_sampler(first: int) -> Any:
    def model(key: Any, level: int, p: Account) -> Any:
        added = increments(jmlmc.normal(key), first * 2**level, p)
        return jax.lax.scan(lambda total, a: (total + a, None), p.offset, added)[0] - p.subtracted

    return model


def _model(rng: Generator, build: Any, steps: int, method: Method, about: str) -> Model:
    offset = log_uniform(rng, 1e2, 1e7)
    offset = pick(rng, {offset: 1, 10.0 ** round(np.log10(offset)): 1})
    subtracted = offset * rng.integers(2)
    # Float32 resolves 1e-7 of the offset. A tolerance below that is plain to see if the answer is
    # as large as the offset, so the least changes go with answers from which it is subtracted.
    inflow = sign(rng) * offset * log_uniform(rng, 1e-8 if subtracted else 3e-6, 1e-2)
    noise, decay = (
        abs(inflow) * log_uniform(rng, 0.05, 2),
        pick(rng, {0.0: 1, rng.uniform(0, 3): 2}),
    )
    p = rounded(Account(offset, inflow, decay, noise, subtracted))
    change = p.inflow * (-np.expm1(-p.decay) / p.decay if p.decay else 1)
    # The second bound keeps the samples on level 0 to about 1e7 steps.
    tolerance = max(abs(change) * log_uniform(rng, 0.005, 0.2), 4 * noise * np.sqrt(steps / 1e7))
    truth = float(p.offset - p.subtracted + change)
    return Model(build, (steps,), (p,), method, {"tol": float(tolerance)}, truth, about)


def float32_sde(rng: Generator) -> Model:
    method = pick(rng, {Method(): 9, Method("mc"): 1})
    steps = pick(rng, {1: 2, 365: 1}) if method == Method() else 1
    return _model(rng, sde_sampler, steps, method, "an SDE far from 0")


def float32_sum(rng: Generator) -> Model:
    return _model(rng, sum_sampler, 16, Method(), "a running sum far from 0")
