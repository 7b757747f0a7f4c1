"""Antithetic inputs."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jmlmc._indices import Level
from jmlmc.samplers.protocol import Point, Sampler
from jmlmc.samplers.wrapper import Wrapper, with_inputs


def _mirrored(point: Point) -> Point:
    return lambda block, width: ~point(block, width)


class Antithetic(Wrapper):
    """See `antithetic`."""

    def __init__(self, inner: Sampler) -> None:
        super().__init__(inner)
        self.only_mean = (
            "antithetic averages two calls, which keeps the quantity's mean but not its"
            " distribution. Pass the sampler without it."
        )

    def evaluate_at(
        self, point: Point, levels: Sequence[Level], args: tuple[Any, ...]
    ) -> list[Any]:
        one = self.inner.evaluate_at(point, levels, args)
        other = self.inner.evaluate_at(_mirrored(point), levels, args)
        # Halved first, since the sum of two booleans is a boolean.
        return jax.tree.map(lambda a, b: jnp.asarray(a) / 2 + jnp.asarray(b) / 2, one, other)

    def drawn(self, point: Point, level: Level, args: tuple[Any, ...]) -> list[Array]:
        return [y for p in (point, _mirrored(point)) for y in self.inner.drawn(p, level, args)]

    def cost(self, levels: Sequence[Level]) -> float | None:
        cost = self.inner.cost(levels)
        return cost and 2 * cost

    def calls(self, levels: Sequence[Level]) -> Sequence[Level]:
        return [*self.inner.calls(levels)] * 2


def antithetic(sampler: Any) -> Sampler:
    """The mean of `sampler` at its inputs and at their mirror image.

    Each input's quantile u becomes 1 - u, and an `sde`'s Brownian motion W becomes -W. A sample is
    the pair and costs two calls. Its variance is (1 + ρ) / 2 times that of one call, where ρ is
    the pair's correlation, which is negative if the quantity is monotone in each input.

    Args:
        sampler: One whose inputs are declared: the result of `from_inputs`, `sde` or `elliptic`.

    Example:
        >>> import jax.numpy as jnp, jmlmc
        >>> growth = jmlmc.from_inputs(lambda y: jnp.exp(y[0]), jmlmc.Uniform(n=1))
        >>> result = jmlmc.mc(jmlmc.antithetic(growth), tol=1e-3)
        >>> bool(abs(result.value - (jnp.e - 1)) < 2e-3)
        True
    """
    return Antithetic(with_inputs(sampler, "antithetic"))
