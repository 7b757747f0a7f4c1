"""Kinks and bumps on a smooth background, for `misc`. Its first nodes often see none of them."""

from functools import cache, partial
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from numpy.random import Generator
from scipy.special import erf

import jmlmc
from bench.generated.model import Method, Model, first_feasible, log_uniform, pick, rounded, sign
from bench.generated.tolerances import accuracy


class Feature(NamedTuple):
    """The model is `constant` + `slopes` · y, plus `height` times a kink or a bump.

    A kink is the excess of `direction` · y over `threshold`. A bump is at `centre`.
    """

    constant: Any
    slopes: Any
    height: Any
    bump: Any
    direction: Any
    threshold: Any
    centre: Any
    width: Any


def function(y: Any, p: Feature) -> Any:
    kink = jnp.maximum((y * p.direction).sum(axis=-1) - p.threshold, 0)
    bump = jnp.exp(-(((y - p.centre) / p.width) ** 2).sum(axis=-1))
    return p.constant + (y * p.slopes).sum(axis=-1) + p.height * jnp.where(p.bump, bump, kink)


@cache
def sampler(law: str, dim: int) -> Any:
    inputs = jmlmc.Normal(n=dim) if law == "normal" else jmlmc.Uniform(0, 1, n=dim)
    return jmlmc.from_inputs(function, inputs)


def _feature_mean(law: str, p: Feature) -> float:
    if p.bump and law == "normal":
        wider = p.width**2 + 2
        return float(np.prod(p.width / np.sqrt(wider) * np.exp(-(p.centre**2) / wider)))
    if p.bump:
        inside = erf((1 - p.centre) / p.width) + erf(p.centre / p.width)
        return float(np.prod(p.width * np.sqrt(np.pi) / 2 * inside))
    if law == "normal":
        std = np.linalg.norm(p.direction)
        z = p.threshold / std
        return float(
            std * (np.exp(-(z**2) / 2) / np.sqrt(2 * np.pi) - z * (1 - erf(z / 2**0.5)) / 2)
        )
    # Integrating along each axis in turn leaves a signed sum over the corners of the cube.
    dim = len(p.direction)
    corners = np.indices((2,) * dim).reshape(dim, -1).T
    powers = np.maximum(corners @ p.direction - p.threshold, 0) ** (dim + 1)
    total = (-1.0) ** (dim - corners.sum(axis=1)) @ powers
    return float(total / np.prod(p.direction) / np.prod(np.arange(1, dim + 2)))


def _model(law: str, dim: int, bump: bool, rng: Generator) -> Model | None:
    middle, std = (0.0, 1.0) if law == "normal" else (0.5, 12**-0.5)
    direction = rng.uniform(0.3, 1, dim) * rng.choice([-1, 1], dim)
    direction /= np.linalg.norm(direction)
    p = rounded(
        Feature(
            constant=rng.integers(2),
            slopes=rng.normal(size=dim) * rng.integers(2),
            height=sign(rng) * log_uniform(rng, 0.3, 10),
            bump=bump,
            direction=direction,
            threshold=middle * direction.sum() + std * rng.uniform(-0.5, 2.5),
            centre=middle + std * rng.uniform(-1.6, 1.6, dim),
            width=std * log_uniform(rng, 0.15, 1.5),
        )
    )
    share = _feature_mean(law, p)
    if share < 0.002 * (1 if bump else std):  # no method that takes few solves could find it
        return None
    truth = float(p.constant + middle * p.slopes.sum() + p.height * share)
    asked = accuracy(rng, abs(p.height) * share * log_uniform(rng, 0.02, 0.5), truth)
    about = "a bump" if bump else "a kink"
    return Model(sampler, (law, dim), (p,), Method("misc"), asked, truth, about)


def misc(rng: Generator) -> Model:
    law, dim = pick(rng, {"normal": 1, "uniform": 1}), int(rng.integers(1, 4))
    return first_feasible(partial(_model, law, dim, rng.random() < 0.5, rng))
