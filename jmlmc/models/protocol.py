"""What the engine needs of a sampler."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple, Protocol

import jax
import numpy as np
from jax import Array

from jmlmc._arguments import Args
from jmlmc._indices import Level
from jmlmc._layout import Layout
from jmlmc._warnings import Message
from jmlmc.models.declarations import inputs_at
from jmlmc.models.inputs import Inputs
from jmlmc.models.remedies import Remedies

Levels = Sequence[Level]
"""The corners of one sample, finest first."""

Point = Callable[[Any, int], Array]
"""A point of the unit cube with endless dimensions, the most important first.

`point(block, width)` gives coordinates `block * width` to `(block + 1) * width - 1` as uint32
words, with a last axis for the samples if the sampler is `fused`. `block` may be traced. All calls
for one sample use one width, or else only block 0.
"""

Drawn = Callable[[Level], list[Array]]
"""A sample's declared inputs on each level: a vector for each time that it runs the model."""


class Pilot(NamedTuple):
    """`draw(count)` gives flat outputs that are independent of the run's samples."""

    layout: Layout
    operations: float
    draw: Callable[[int], np.ndarray]


class Pilots(Protocol):
    def __call__(self, sampler: "Sampler", level: Level, args: Args) -> Pilot: ...


class Traits(NamedTuple):
    """What the engine knows of a sampler without running it.

    Attributes:
        axes: The length of the multi-index, if the model knows it.
        last_level: The finest level that can be computed, if there is such a limit.
        is_hierarchy: It always needs a level, so `mc` chooses one by default.
        separable: Each corner of a stencil is an `evaluate` call of its own, with the same key.
        fused: `evaluate` takes a vector of keys and traced levels, so one program serves all.
        compiles_slowly: Compile each level by itself, for neighbouring differences to share.
        least_lanes: It gathers this many lanes at once, so a narrower batch is much slower.
        takes_points: It has `evaluate_at`, usually by defining `declared` and `evaluate_given`.
        points: The `points` of a QMC estimator, on which it runs.
        replicates: If above 1, samples are independent only if their numbers differ modulo this.
        repeats: How often one sample runs the model, which multiplies its cost.
        priced_once: A user's `cost` is that of all corners together, by the finest.
        is_tuned: It fits something to a pilot before a run.
        weighted: Its values carry importance weights.
        only_mean: Why no statistic but the mean makes sense for it, if that is so.
        extent: The sides of the box on which the arrays that it returns are fields.
        has_step: A level also shortens the step of a finite difference, so that the differences
            between levels may well grow noisier.
        question: That of `rare_event`, `posterior` or `sensitivity`, if it is one's sampler.
        needs_fit: A run has to fit its proposal, and go on with what `fitted` then gives.
        ratio: If its value is a ratio of its means: the question's name, and what that needs.
        side_calls: A level, and how often each sample also runs the model there.
        remedies: What its user can do about a warning or a failed sample.
    """

    axes: int | None = None
    last_level: int | None = None
    is_hierarchy: bool = False
    separable: bool = True
    fused: bool = False
    compiles_slowly: bool = False
    least_lanes: int = 1
    takes_points: bool = False
    points: Any = None
    replicates: int = 1
    repeats: int = 1
    priced_once: bool = False
    is_tuned: bool = False
    weighted: bool = False
    only_mean: str | None = None
    extent: tuple[float, ...] | None = None
    remedies: Remedies = Remedies()
    has_step: bool = False
    question: Any = None
    needs_fit: bool = False
    ratio: tuple[str, Any] | None = None
    side_calls: tuple[Level, int] = (None, 0)


class Sampler:
    """A model with its source of randomness. A failed sample is NaN.

    A subclass defines `evaluate`, or else has `inputs` and defines `evaluate_given`.
    """

    traits = Traits()
    inputs: Any

    @property
    def model(self) -> "Sampler":
        """Itself without any wrappers."""
        return self

    @property
    def subject(self) -> "Sampler":
        """What its `question` is about."""
        raise NotImplementedError

    def fitted(self, fit: Any) -> "Sampler":
        """One that `needs_fit`, with this proposal."""
        raise NotImplementedError

    def evaluate(self, key: Array, levels: Levels, args: Args) -> list[Any]:
        """One outcome on each of `levels`."""
        (y,) = self.inputs_of(key, levels[0], args)
        return self.evaluate_given(y, no_point, levels, args)

    def evaluate_at(self, point: Point, levels: Levels, args: Args) -> list[Any]:
        """As `evaluate`, with all randomness taken from `point`."""
        (y,) = self.inputs_at(point, levels[0], args)
        return self.evaluate_given(y, point, levels, args)

    def evaluate_given(self, y: Array, point: Point, levels: Levels, args: Args) -> list[Any]:
        """As `evaluate`, with the declared inputs `y`. Later blocks of `point` give the rest."""
        raise NotImplementedError

    def declared(self, level: Level, args: Args) -> Inputs:
        """The law of the inputs that the first block of a point stands for."""
        return inputs_at(self.inputs, level)

    def inputs_of(self, key: Array, level: Level, args: Args) -> list[Array]:
        """The declared inputs at which `evaluate` runs the model."""
        return [self.declared(level, args).draw(key)]

    def inputs_at(self, point: Point, level: Level, args: Args) -> list[Array]:
        """The declared inputs at which `evaluate_at` runs the model."""
        inputs = self.declared(level, args)
        return [self.each_sample(inputs.from_bits)(point(0, inputs.n))]

    def each_sample(self, f: Callable[[Array], Array]) -> Callable[[Array], Array]:
        """A function of one sample's inputs, mapped over the last axis if `fused`."""
        return jax.vmap(f, -1, -1) if self.traits.fused else f

    def check(self, level: Level, args: Args) -> None:
        """Raise if the sampler cannot run with this kind of level and these concrete `args`."""

    def plain(self) -> "Sampler":
        """Without any coupling of its own choice that keeps only the mean of each level."""
        return self

    def held_at(self, finest: Level, always: bool) -> "Sampler":
        """For one that `has_step`: its model goes no further than `finest`, or is `always` there,
        while its step goes on shrinking."""
        return self

    def own_level(self, level: Level) -> Level:
        """The level on which the user's model runs."""
        return level

    def specialised(self, level: Level, args: Args) -> "Sampler":
        """The same samples, in the form that compiles best for these checked `args`."""
        return self

    def tune(self, level: Level, args: Args, pilots: Pilots) -> Args:
        """The `args` for a run that starts on `level`, with anything that is fitted beforehand."""
        return args

    def warnings(self, level: Level, args: Args, pilots: Pilots) -> Iterable[Message]:
        """Warnings for the result of a run that starts on `level`."""
        return ()

    def over_time(self, args: Args) -> Array | None:
        """The coefficients that vary in time, if any, as `scanning.scan` gives them."""
        return None

    def cost(self, levels: Levels) -> float | None:
        """The relative cost of running the model once, if it knows that better than its trace."""
        return None

    def trips(self, levels: Levels) -> int:
        """The trip count of a `fused` sampler's outer loop."""
        return 0

    def explain(self, key: Array, drawn: Drawn, levels: Levels, args: Args) -> str:
        """The likely cause of a failed sample, and the remedy."""
        remedies = self.traits.remedies
        return remedies.failed + f" {remedies.failed_on_a_level}" * (levels[0] is not None)

    def sample(self, key: Array, levels: Levels, args: Args) -> list[Any]:
        """The corners of one sample, as a run computes them."""
        if self.traits.fused:
            return jax.tree.map(lambda leaf: leaf[0], self.evaluate(key[None], levels, args))
        if self.traits.separable:
            return [self.evaluate(key, [level], args)[0] for level in levels]
        return self.evaluate(key, levels, args)

    def __call__(self, key: Array, level: Level = None, *args: Any) -> Any:
        """One sample of the quantity on one level."""
        self.check(level, args)
        return self.sample(key, [level], args)[0]


SamplerLike = Sampler | Callable[..., Any]
"""What an estimator takes: a sampler, or a function `f(key, level, *args)`."""


def no_point(block: Any, width: int) -> Array:
    """The point of a sample that has only its declared inputs."""
    raise TypeError("sampler draws more random numbers than it declares. Use jmlmc.mlqmc.")
