"""A sampler around another one."""

import copy
from collections.abc import Iterable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jmlmc._indices import Level
from jmlmc._warnings import Message
from jmlmc.samplers.functions import as_sampler
from jmlmc.samplers.protocol import Drawn, Pilot, Point, Sampler
from jmlmc_kernels.bits import Stream, key_words, word_pair


def with_inputs(sampler: Any, user: str) -> Sampler:
    """`sampler`, which must be a function of a point, because `user` chooses its inputs."""
    sampler = as_sampler(sampler)
    if not sampler.takes_points:
        raise TypeError(
            f"sampler draws from a key, but {user} has to choose its random inputs. Declare them:"
            " in place of a function f(key, ...) that calls jax.random.normal(key, (3,)), pass"
            " jmlmc.from_inputs(f, jmlmc.Normal(n=3)) with a function f(y, ...) of the three"
            " numbers y. An sde or an elliptic problem declares its own."
        )
    return sampler


def is_tuned(sampler: Sampler) -> bool:
    """Whether `sampler`, or one inside it, fits something before a run."""
    if type(sampler).tune is Wrapper.tune:
        return isinstance(sampler, Wrapper) and is_tuned(sampler.inner)
    return type(sampler).tune is not Sampler.tune


class Wrapper(Sampler):
    """Behaves as `inner` does. A subclass defines `evaluate_at`."""

    shared_owner: object = None
    """The `owner` in place of itself, so that a wrapper made anew finds its programs."""

    def __init__(self, inner: Sampler) -> None:
        self.inner = inner
        self.axes, self.last_level = inner.axes, inner.last_level
        self.separable, self.compiles_slowly = inner.separable, inner.compiles_slowly
        self.is_hierarchy, self.fused = inner.is_hierarchy, inner.fused
        self.takes_points, self.weighted = inner.takes_points, inner.weighted
        self.least_lanes, self.remedies = inner.least_lanes, inner.remedies
        self.only_mean, self.extent = inner.only_mean, inner.extent

    def holding(self, inner: Sampler) -> Sampler:
        """This wrapper around another form of the same model."""
        if inner is self.inner:
            return self
        twin = copy.copy(self)
        twin.inner, twin.fused, twin.shared_owner = inner, inner.fused, self.owner
        return twin

    def suited(self, level: Level, args: tuple[Any, ...]) -> Sampler:
        return self.holding(self.inner.suited(level, args))

    def plain(self) -> Sampler:
        return self.holding(self.inner.plain())

    @property
    def owner(self) -> object:
        return self if self.shared_owner is None else self.shared_owner

    @property
    def variant(self) -> tuple[Any, ...]:
        return type(self.inner), self.inner.variant

    def key_words(self, key: Array) -> tuple[Array, Array]:
        return (jax.vmap(key_words) if self.fused else key_words)(key)

    def point(self, key: Array) -> Point:
        """The point that `key` stands for: a pseudo-random one."""
        words = self.key_words(key)

        def point(block: Any, width: int) -> Array:
            streams = np.arange(width, dtype=np.uint32) + np.uint32(Stream.POINT)
            column = streams.reshape(width, *(1,) * self.fused)
            return word_pair(words, column, jnp.asarray(block, jnp.uint32))[0]

        return point

    def evaluate(self, key: Array, levels: Sequence[Level], args: tuple[Any, ...]) -> list[Any]:
        return self.evaluate_at(self.point(key), levels, args)

    def drawn(self, point: Point, level: Level, args: tuple[Any, ...]) -> list[Array]:
        return self.inner.drawn(point, level, args)

    def explain(self, key: Array, levels: Sequence[Level], args: tuple[Any, ...]) -> str:
        return self.explain_given(
            lambda level: self.drawn(self.point(key), level, args), levels, args
        )

    def explain_given(self, drawn: Drawn, levels: Sequence[Level], args: tuple[Any, ...]) -> str:
        return self.inner.explain_given(drawn, levels, args)

    def check(self, level: Level, args: tuple[Any, ...]) -> None:
        self.inner.check(level, args)

    def tune(self, level: Level, args: tuple[Any, ...], pilot: Pilot) -> tuple[Any, ...]:
        return self.inner.tune(level, args, pilot)

    def warnings(self, level: Level, args: tuple[Any, ...], pilot: Pilot) -> Iterable[Message]:
        return self.inner.warnings(level, args, pilot)

    def over_time(self, args: tuple[Any, ...]) -> Array | None:
        return self.inner.over_time(args)

    def cost(self, levels: Sequence[Level]) -> float | None:
        return self.inner.cost(levels)

    def calls(self, levels: Sequence[Level]) -> Sequence[Level]:
        return self.inner.calls(levels)

    def trips(self, levels: Sequence[Level]) -> int | None:
        trips = self.inner.trips(levels)
        return trips and 2 * trips  # a bridge has as many splits as steps
