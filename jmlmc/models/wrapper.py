"""Samplers around another one.

A wrapper that the library makes anew for each run compares by its fields, so that the runs of one
optimisation share their traces.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jmlmc._arguments import Args
from jmlmc._indices import Level
from jmlmc._warnings import Message
from jmlmc.models.functions import as_sampler
from jmlmc.models.inputs import Inputs
from jmlmc.models.protocol import Drawn, Levels, Pilots, Point, Sampler, SamplerLike, Traits
from jmlmc_kernels.bits import Stream, key_words, word_pair

Outcome = Callable[[Args], list[Any]]
"""The inner sampler's corners for one fixed outcome, as a function of its `args`."""


def with_inputs(sampler: SamplerLike, user: str) -> Sampler:
    """`sampler`, which must be a function of a point, because `user` chooses its inputs."""
    sampler = as_sampler(sampler)
    if not sampler.traits.takes_points:
        raise TypeError(
            f"sampler draws from a key, but {user} has to choose its random inputs. Declare them:"
            " in place of a function f(key, ...) that calls jax.random.normal(key, (3,)), pass"
            " jmlmc.from_inputs(f, jmlmc.Normal(n=3)) with a function f(y, ...) of the three"
            " numbers y. An sde or an elliptic problem declares its own."
        )
    return sampler


def require_no_question(sampler: Sampler) -> None:
    if (question := sampler.traits.question) is not None:
        raise TypeError(
            f"sampler comes from {question.name}, which only a sampling estimator such as mc, mlmc"
            " or mlqmc takes. Pass it to one of those as it is."
        )


@dataclass(frozen=True, eq=False, repr=False)
class Wrapper(Sampler):
    """Behaves as `inner` does. A subclass changes `args` on the way in, or acts `around` it."""

    inner: Sampler

    passes_questions: ClassVar[bool] = False
    """It changes neither the output nor its law, so `inner` may be a question's sampler."""

    def __post_init__(self) -> None:
        if not self.passes_questions:
            require_no_question(self.inner)

    def changes(self) -> dict[str, Any]:
        """The traits in which it differs from `inner`."""
        return {}

    @cached_property
    def traits(self) -> Traits:  # type: ignore[override]
        return self.inner.traits._replace(**self.changes())

    @property
    def model(self) -> Sampler:
        return self.inner.model

    @property
    def subject(self) -> Sampler:
        return self.inner.subject

    def fitted(self, fit: Any) -> Sampler:
        return self.holding(self.inner.fitted(fit))

    def inward(self, args: Args) -> Args:
        """The inner sampler's `args`."""
        return args

    def around(self, outcome: Outcome, args: Args) -> list[Any]:
        return outcome(self.inward(args))

    def evaluate(self, key: Array, levels: Levels, args: Args) -> list[Any]:
        return self.around(lambda given: self.inner.evaluate(key, levels, given), args)

    def evaluate_at(self, point: Point, levels: Levels, args: Args) -> list[Any]:
        return self.around(lambda given: self.inner.evaluate_at(point, levels, given), args)

    def evaluate_given(self, y: Array, point: Point, levels: Levels, args: Args) -> list[Any]:
        return self.around(lambda given: self.inner.evaluate_given(y, point, levels, given), args)

    def declared(self, level: Level, args: Args) -> Inputs:
        return self.inner.declared(level, self.inward(args))

    def inputs_of(self, key: Array, level: Level, args: Args) -> list[Array]:
        return self.inner.inputs_of(key, level, self.inward(args))

    def inputs_at(self, point: Point, level: Level, args: Args) -> list[Array]:
        return self.inner.inputs_at(point, level, self.inward(args))

    def check(self, level: Level, args: Args) -> None:
        self.inner.check(level, self.inward(args))

    def holding(self, inner: Sampler) -> Self:
        return self if inner is self.inner else replace(self, inner=inner)

    def plain(self) -> Sampler:
        return self.holding(self.inner.plain())

    def held_at(self, finest: Level, always: bool) -> Sampler:
        return self.holding(self.inner.held_at(finest, always))

    def own_level(self, level: Level) -> Level:
        return self.inner.own_level(level)

    def specialised(self, level: Level, args: Args) -> Sampler:
        return self.holding(self.inner.specialised(level, self.inward(args)))

    def tune(self, level: Level, args: Args, pilots: Pilots) -> Args:
        return self.inner.tune(level, args, pilots)

    def warnings(self, level: Level, args: Args, pilots: Pilots) -> Iterable[Message]:
        return self.inner.warnings(level, self.inward(args), pilots)

    def over_time(self, args: Args) -> Array | None:
        return self.inner.over_time(self.inward(args))

    def cost(self, levels: Levels) -> float | None:
        return self.inner.cost(levels)

    def trips(self, levels: Levels) -> int:
        return self.inner.trips(levels)

    def explain(self, key: Array, drawn: Drawn, levels: Levels, args: Args) -> str:
        return self.inner.explain(key, drawn, levels, self.inward(args))


class OnPoints(Wrapper):
    """A wrapper that chooses the inputs of `inner`: a key stands for a point."""

    def key_words(self, key: Array) -> tuple[Array, Array]:
        return (jax.vmap(key_words) if self.traits.fused else key_words)(key)

    def point(self, key: Array) -> Point:
        """A pseudo-random one."""
        words = self.key_words(key)

        def point(block: Any, width: int) -> Array:
            streams = np.arange(width, dtype=np.uint32) + np.uint32(Stream.POINT)
            column = streams.reshape(width, *(1,) * self.traits.fused)
            return word_pair(words, column, jnp.asarray(block, jnp.uint32))[0]

        return point

    def evaluate(self, key: Array, levels: Levels, args: Args) -> list[Any]:
        return self.evaluate_at(self.point(key), levels, args)

    def inputs_of(self, key: Array, level: Level, args: Args) -> list[Array]:
        return self.inputs_at(self.point(key), level, args)

    def trips(self, levels: Levels) -> int:
        return 2 * self.inner.trips(levels)  # a bridge has as many splits as steps


@dataclass(frozen=True, repr=False)
class Mapped(Wrapper):
    """`after(output, args)` on each corner of `inner`, which runs with `before(args)`."""

    after: Callable[[Any, Args], Any]
    before: Callable[[Args], Args] = tuple

    def inward(self, args: Args) -> Args:
        return self.before(args)

    def around(self, outcome: Outcome, args: Args) -> list[Any]:
        def after(output: Any) -> Any:
            return self.after(output, args)

        each = jax.vmap(after) if self.traits.fused else after
        return list(map(each, outcome(self.inward(args))))


def _one_lane(point: Point) -> Point:
    return lambda block, width: point(block, width)[..., None]


def _only_lane(outputs: list[Any]) -> list[Any]:
    return jax.tree.map(lambda leaf: leaf[0], outputs)


@dataclass(frozen=True, repr=False)
class _OneByOne(Wrapper):
    def changes(self) -> dict[str, Any]:
        return {"fused": False}

    def evaluate(self, key: Array, levels: Levels, args: Args) -> list[Any]:
        return self.inner.sample(key, levels, args)

    def evaluate_at(self, point: Point, levels: Levels, args: Args) -> list[Any]:
        return _only_lane(self.inner.evaluate_at(_one_lane(point), levels, args))

    def evaluate_given(self, y: Array, point: Point, levels: Levels, args: Args) -> list[Any]:
        return _only_lane(self.inner.evaluate_given(y[:, None], _one_lane(point), levels, args))

    def inputs_at(self, point: Point, level: Level, args: Args) -> list[Array]:
        return [y[:, 0] for y in self.inner.inputs_at(_one_lane(point), level, args)]

    def specialised(self, level: Level, args: Args) -> Sampler:
        return self


def one_by_one(sampler: Sampler) -> Sampler:
    """`sampler` with one key and static levels, so that each sample can be transformed by itself.
    A `fused` one then compiles once per level."""
    return _OneByOne(sampler) if sampler.traits.fused else sampler
