"""Antithetic inputs."""

from typing import Any

import jax
from jax import Array

from jmlmc._arguments import Args
from jmlmc._indices import Level
from jmlmc.models.protocol import Levels, Point, Sampler, SamplerLike
from jmlmc.models.wrapper import OnPoints, with_inputs
from jmlmc_kernels.arithmetic import midpoint


def _mirrored(point: Point) -> Point:
    return lambda block, width: ~point(block, width)


class Antithetic(OnPoints):
    """See `antithetic`."""

    def changes(self) -> dict[str, Any]:
        only_mean = (
            "antithetic averages two calls, which keeps the quantity's mean but not its"
            " distribution. Pass the sampler without it."
        )
        return {"only_mean": only_mean, "repeats": 2 * self.inner.traits.repeats}

    def evaluate_at(self, point: Point, levels: Levels, args: Args) -> list[Any]:
        one = self.inner.evaluate_at(point, levels, args)
        other = self.inner.evaluate_at(_mirrored(point), levels, args)
        return jax.tree.map(midpoint, one, other)

    def inputs_at(self, point: Point, level: Level, args: Args) -> list[Array]:
        return [y for p in (point, _mirrored(point)) for y in self.inner.inputs_at(p, level, args)]


def antithetic(sampler: SamplerLike) -> Sampler:
    """The mean of `sampler` at its inputs and at their mirror image.

    Each input's quantile u becomes 1 - u, and an `sde`'s Brownian motion W becomes -W. A sample is
    the pair and costs two calls. Its variance is (1 + ρ) / 2 times that of one call, where ρ is
    the pair's correlation, which is negative if the quantity is monotone in each input.

    Args:
        sampler: One with declared inputs, such as `from_inputs`, `sde` or `elliptic`.

    Example:
        >>> import jax.numpy as jnp, jmlmc
        >>> growth = jmlmc.from_inputs(lambda y: jnp.exp(y[0]), jmlmc.Uniform(n=1))
        >>> result = jmlmc.mc(jmlmc.antithetic(growth), tol=1e-3)
        >>> bool(abs(result.value - (jnp.e - 1)) < 2e-3)
        True
    """
    return Antithetic(with_inputs(sampler, "antithetic"))
