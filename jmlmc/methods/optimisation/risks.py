"""Risks as least values of a mean over extra variables, so that their gradients are means too.

    CVaR = min over θ of E[θ + (Q - θ)₊ / (1 - τ)]
    μ + kσ = the stationary value over m and s of E[Q + k s (1 + z²) / 2], with z = (Q - m) / s

Each extra variable has a score, whose mean is zero at its best value and whose variance is about 1.
Newton's method moves it, so it needs no learning rate.
"""

import math
from collections.abc import Callable
from statistics import NormalDist
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jmlmc.statistics import kinds

_NORMAL = NormalDist()


class Risk:
    """The mean, which has no extra variables."""

    start: tuple[float, ...] = ()

    def integrand(self, q: Array, extra: Array) -> Array:
        return q

    def scores(self, q: Array, extra: Array) -> Array | None:
        return None

    def improved(self, extra: np.ndarray, mean: float, value: float, scores: Any) -> np.ndarray:
        """Better extra variables, from the means of Q, of the integrand and of the scores."""
        return extra


class _Spread(Risk):
    """`weight` times the mean, and `multiple` times the `power` of the standard deviation."""

    start = (0.0, 1.0)

    def __init__(self, weight: float, multiple: float, power: int = 1) -> None:
        self.weight, self.multiple, self.power = weight, multiple, power

    def integrand(self, q: Array, extra: Array) -> Array:
        square = (q - extra[0]) ** 2
        spread = square if self.power == 2 else (extra[1] + square / extra[1]) / 2
        return self.weight * q + self.multiple * spread

    def scores(self, q: Array, extra: Array) -> Array:
        z = (q - extra[0]) / extra[1]
        return jnp.stack([z, (z * z - 1) / 2])

    def improved(self, extra: np.ndarray, mean: float, value: float, scores: Any) -> np.ndarray:
        square = 2 * scores[1] + 1
        # Far from the mean the variance is lost in rounding, and noise can make it negative.
        ratio = math.sqrt(max(square - scores[0] ** 2, 1e-4 * abs(square), 1e-6))
        return np.array([mean, max(extra[1] * ratio, 1e-15)])


class _Tail(Risk):
    start = (0.0,)

    def __init__(self, tau: float) -> None:
        self.tau = tau

    def integrand(self, q: Array, extra: Array) -> Array:
        return kinds.CVaR.shortfall(q, extra[0], self.tau)

    def scores(self, q: Array, extra: Array) -> Array:
        return (((q > extra[0]) - (1 - self.tau)) / math.sqrt(1 - self.tau))[None]

    def improved(self, extra: np.ndarray, mean: float, value: float, scores: Any) -> np.ndarray:
        """The quantile of the normal law that has the tail's probability and its mean excess."""
        rare = 1 - self.tau
        above, excess = rare + scores[0] * math.sqrt(rare), (value - extra[0]) * rare
        if not (1e-3 * rare < above < 1 - 1e-3 * self.tau and excess > 0):
            return np.array([mean])
        z = -_NORMAL.inv_cdf(above)
        return extra + excess / (_NORMAL.pdf(z) - z * above) * (_NORMAL.inv_cdf(self.tau) - z)


class OfMeans(Risk):
    """A function `g` of the means. Its extra variables are those means and their gradients, about
    which `g` and its own gradient are linearised."""

    def __init__(self, g: Callable[..., Any]) -> None:
        self._g = g
        self.exact = jax.jit(self._exact)

    def _one(self, means: Any) -> Array:
        if not jax.tree_util.all_leaves([value := self._g(means)]) or jnp.size(value) != 1:
            raise ValueError(
                f"g must return one number to be minimised, not {jax.tree.map(jnp.shape, value)}."
            )
        return jnp.reshape(value, ())

    def _exact(self, means: tuple[Any, Any]) -> dict[str, Array]:
        """From the means of the output and of its gradient, whose last axis is the design's."""
        value, slopes = jax.value_and_grad(self._one)(means[0])
        parts = jax.tree.map(
            lambda a, b: (a[..., None] * b).reshape(-1, b.shape[-1]), slopes, means[1]
        )
        return {"value": value, "gradient": jnp.concatenate(jax.tree.leaves(parts)).sum(axis=0)}

    def linearised(self, sample: tuple[Any, Any], means: tuple[Any, Any]) -> dict[str, Array]:
        change = jax.tree.map(jnp.subtract, sample, means)
        return jax.tree.map(jnp.add, *jax.jvp(self._exact, (means,), (change,)))


def of(statistic: Any) -> Risk:
    if isinstance(statistic, kinds.Mean):
        return Risk()
    if isinstance(statistic, kinds.FunctionOfMeans):
        return OfMeans(statistic.g)
    if isinstance(statistic, kinds.CVaR):
        return _Tail(statistic.tau)
    if isinstance(statistic, kinds.MeanPlusStd):
        return _Spread(1, statistic.multiple)
    if isinstance(statistic, kinds.StandardDeviation):
        return _Spread(0, 1)
    if statistic == kinds.CentralMoment(2):
        return _Spread(0, 1, power=2)
    raise ValueError(
        "statistic must be Mean(), MeanPlusStd(k), StandardDeviation(), CentralMoment(2),"
        f" CVaR(tau) or FunctionOfMeans(g) for minimise, not {statistic!r}. minimise_cma takes any"
        " statistic."
    )
