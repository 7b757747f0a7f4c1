"""Wrappers that leave a sampler's randomness alone."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any

import jax
from jax import Array

from jmlmc._indices import Level
from jmlmc._warnings import Message
from jmlmc.samplers.inputs import Inputs
from jmlmc.samplers.protocol import Drawn, Pilot, Point, Sampler
from jmlmc.samplers.wrapper import Wrapper

Args = tuple[Any, ...]

Outcome = Callable[[Args], list[Any]]
"""The inner sampler's corners for one fixed outcome, as a function of its `args`."""


class Adapter(Wrapper):
    """Changes `args` on the way in and outputs on the way out. A subclass defines `around`."""

    def inward(self, args: Args) -> Args:
        """The inner sampler's `args`."""
        return args

    def around(self, outcome: Outcome, args: Args) -> list[Any]:
        raise NotImplementedError

    def evaluate(self, key: Array, levels: Sequence[Level], args: Args) -> list[Any]:
        return self.around(lambda given: self.inner.evaluate(key, levels, given), args)

    def evaluate_at(self, point: Point, levels: Sequence[Level], args: Args) -> list[Any]:
        return self.around(lambda given: self.inner.evaluate_at(point, levels, given), args)

    def evaluate_given(
        self, y: Array, point: Point, levels: Sequence[Level], args: Args
    ) -> list[Any]:
        return self.around(lambda given: self.inner.evaluate_given(y, point, levels, given), args)

    def declared(self, level: Level, args: Args) -> Inputs:
        return self.inner.declared(level, self.inward(args))

    def drawn(self, point: Point, level: Level, args: Args) -> list[Array]:
        return self.inner.drawn(point, level, self.inward(args))

    def explain(self, key: Array, levels: Sequence[Level], args: Args) -> str:
        return self.inner.explain(key, levels, self.inward(args))

    def explain_given(self, drawn: Drawn, levels: Sequence[Level], args: Args) -> str:
        return self.inner.explain_given(drawn, levels, self.inward(args))

    def check(self, level: Level, args: Args) -> None:
        self.inner.check(level, self.inward(args))

    def suited(self, level: Level, args: Args) -> Sampler:
        return self.holding(self.inner.suited(level, self.inward(args)))

    def warnings(self, level: Level, args: Args, pilot: Pilot) -> Iterable[Message]:
        return self.inner.warnings(level, self.inward(args), pilot)

    def over_time(self, args: Args) -> Array | None:
        return self.inner.over_time(self.inward(args))

    def trips(self, levels: Sequence[Level]) -> int | None:
        return self.inner.trips(levels)


class Mapped(Adapter):
    """`after(output, args)` on each corner of `inner`, which runs with `before(args)`."""

    def __init__(
        self, inner: Sampler, before: Callable[[Args], Args], after: Callable[[Any, Args], Any]
    ) -> None:
        super().__init__(inner)
        self.before, self.after = before, after

    def inward(self, args: Args) -> Args:
        return self.before(args)

    def around(self, outcome: Outcome, args: Args) -> list[Any]:
        def after(output: Any) -> Any:
            return self.after(output, args)

        return list(map(jax.vmap(after) if self.fused else after, outcome(self.inward(args))))


def _one_lane(point: Point) -> Point:
    return lambda block, width: point(block, width)[..., None]


def _only_lane(outputs: list[Any]) -> list[Any]:
    return jax.tree.map(lambda leaf: leaf[0], outputs)


class OneByOne(Wrapper):
    """A `fused` sampler with one key and static levels, so that each sample can be transformed
    by itself. It compiles once per level."""

    def __init__(self, inner: Sampler) -> None:
        super().__init__(inner)
        self.fused, self.shared_owner = False, inner.owner

    def evaluate(self, key: Array, levels: Sequence[Level], args: Args) -> list[Any]:
        return self.inner.sample(key, levels, args)

    def evaluate_at(self, point: Point, levels: Sequence[Level], args: Args) -> list[Any]:
        return _only_lane(self.inner.evaluate_at(_one_lane(point), levels, args))

    def evaluate_given(
        self, y: Array, point: Point, levels: Sequence[Level], args: Args
    ) -> list[Any]:
        return _only_lane(self.inner.evaluate_given(y[:, None], _one_lane(point), levels, args))

    def declared(self, level: Level, args: Args) -> Inputs:
        return self.inner.declared(level, args)

    def drawn(self, point: Point, level: Level, args: Args) -> list[Array]:
        return [y[:, 0] for y in self.inner.drawn(_one_lane(point), level, args)]

    def explain(self, key: Array, levels: Sequence[Level], args: Args) -> str:
        return self.inner.explain(key, levels, args)

    def suited(self, level: Level, args: Args) -> Sampler:
        return self
