"""What the engine needs of a sampler."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any

import jax
import numpy as np
from jax import Array

from jmlmc._indices import Level
from jmlmc._layout import Layout
from jmlmc._warnings import Message
from jmlmc.samplers.inputs import Inputs
from jmlmc.samplers.remedies import Remedies

Point = Callable[[Any, int], Array]
"""A point of the unit cube with endless dimensions, the most important first.

`point(block, width)` gives coordinates `block * width` to `(block + 1) * width - 1` as uint32
words, with a last axis for the samples if the sampler is `fused`. `block` may be traced. All calls
for one sample use one width, or else only block 0.
"""

Drawn = Callable[[Level], list[Array]]
"""A sample's `drawn` inputs on each level."""

Pilot = Callable[["Sampler", Level, tuple[Any, ...]], tuple[Layout, Callable[[int], np.ndarray]]]
"""(sampler, level, args) -> its output's layout, and a function from a count to that many flat
samples, independent of the run's."""


class Sampler:
    """A model with its source of randomness. A subclass defines `evaluate`.

    The class attributes tell the engine how to compile it.
    """

    axes: int | None = None
    """The length of the multi-index, if the model knows it."""

    last_level: int | None = None
    """The finest level that can be computed, if there is such a limit."""

    separable: bool = True
    """Each corner of a stencil is an `evaluate` call of its own, with the same key."""

    compiles_slowly: bool = False
    """Compile one program per level, which neighbouring differences then share."""

    least_lanes: int = 1
    """A narrower batch is several times slower per sample, even if this one leaves the cache."""

    is_hierarchy: bool = False
    """It always needs a level, so `mc` chooses one by default."""

    fused: bool = False
    """`evaluate` takes a vector of keys and traced levels: one program serves all levels."""

    takes_points: bool = False
    """It has `evaluate_at`, usually by defining `declared` and `evaluate_given`."""

    groups: int = 1
    """If above 1, samples are independent only if their numbers differ modulo this."""

    weighted: bool = False
    """Its values carry importance weights."""

    only_mean: str | None = None
    """Why no statistic but the mean makes sense for it, if that is so."""

    extent: tuple[float, ...] | None = None
    """The sides of the box on which the arrays that it returns are fields."""

    remedies: Remedies = Remedies()
    """What its user can do about a warning or a failed sample."""

    @property
    def owner(self) -> object:
        """The object with which compiled programs are kept and freed."""
        return self

    @property
    def variant(self) -> tuple[Any, ...]:
        """What tells apart samplers of one type and `owner`."""
        return ()

    def suited(self, level: Level, args: tuple[Any, ...]) -> "Sampler":
        """The same samples, in the form that compiles best for these checked `args`."""
        return self

    def plain(self) -> "Sampler":
        """Without any coupling of its own choice that keeps only the mean of each level."""
        return self

    def evaluate(self, key: Array, levels: Sequence[Level], args: tuple[Any, ...]) -> list[Any]:
        """One outcome on each of `levels`, finest first. A failed sample is NaN."""
        raise NotImplementedError

    def declared(self, level: Level, args: tuple[Any, ...]) -> Inputs:
        """The inputs that the first block of a point stands for."""
        raise NotImplementedError

    def evaluate_given(
        self, y: Array, point: Point, levels: Sequence[Level], args: tuple[Any, ...]
    ) -> list[Any]:
        """As `evaluate`, with the declared inputs `y`. Later blocks of `point` give the rest."""
        raise NotImplementedError

    def evaluate_at(
        self, point: Point, levels: Sequence[Level], args: tuple[Any, ...]
    ) -> list[Any]:
        """As `evaluate`, with all randomness taken from `point`."""
        (y,) = self.drawn(point, levels[0], args)
        return self.evaluate_given(y, point, levels, args)

    def drawn(self, point: Point, level: Level, args: tuple[Any, ...]) -> list[Array]:
        """The values of the declared inputs at which `evaluate_at` runs the model."""
        inputs = self.declared(level, args)
        return [self.each_sample(inputs.from_bits)(point(0, inputs.n))]

    def each_sample(self, f: Callable[[Array], Array]) -> Callable[[Array], Array]:
        """A function of one sample's inputs, mapped over the last axis if `fused`."""
        return jax.vmap(f, -1, -1) if self.fused else f

    def tune(self, level: Level, args: tuple[Any, ...], pilot: Pilot) -> tuple[Any, ...]:
        """The `args` for a run that starts on `level`, with anything that is fitted beforehand."""
        return args

    def warnings(self, level: Level, args: tuple[Any, ...], pilot: Pilot) -> Iterable[Message]:
        """Warnings for the result of a run that starts on `level`."""
        return ()

    def over_time(self, args: tuple[Any, ...]) -> Array | None:
        """The coefficients that vary in time, if any, as `scanning.scan` gives them."""
        return None

    def check(self, level: Level, args: tuple[Any, ...]) -> None:
        """Raise if the sampler cannot run with this kind of level and these concrete `args`."""

    def cost(self, levels: Sequence[Level]) -> float | None:
        """The relative cost of `evaluate`, if the model knows it better than its traced program."""
        return None

    def calls(self, levels: Sequence[Level]) -> Sequence[Level]:
        """The levels at which a user's `cost` function is summed for one `evaluate`."""
        return levels

    def trips(self, levels: Sequence[Level]) -> int | None:
        """The trip count of a `fused` sampler's outer loop."""
        return None

    def explain(self, key: Array, levels: Sequence[Level], args: tuple[Any, ...]) -> str:
        """The likely cause of a failed sample, and the remedy."""
        return self.explain_given(
            lambda level: [self.declared(level, args).draw(key)], levels, args
        )

    def explain_given(self, drawn: Drawn, levels: Sequence[Level], args: tuple[Any, ...]) -> str:
        """As `explain`, from the inputs at which the sample ran the model."""
        on_a_level = f" {self.remedies.failed_on_a_level}" * (levels[0] is not None)
        return self.remedies.failed + on_a_level

    def sample(self, key: Array, levels: Sequence[Level], args: tuple[Any, ...]) -> list[Any]:
        """The corners of one sample, as a run computes them."""
        if self.fused:
            return jax.tree.map(lambda leaf: leaf[0], self.evaluate(key[None], levels, args))
        if self.separable:
            return [self.evaluate(key, [level], args)[0] for level in levels]
        return self.evaluate(key, levels, args)

    def __call__(self, key: Array, level: Level = None, *args: Any) -> Any:
        """One sample of the quantity on one level."""
        self.check(level, args)
        return self.sample(key, [level], args)[0]
