"""What the engine needs of a sampler."""

from collections.abc import Sequence
from typing import Any, ClassVar

from jax import Array

from jmlmc._indices import Level


class Sampler:
    """A model with its source of randomness. A subclass defines `evaluate`.

    The class attributes tell the engine how to compile it.
    """

    axes: int | None = None
    """The length of the multi-index, if the model knows it."""

    last_level: int | None = None
    """The finest level that can be computed, if there is such a limit."""

    separable: ClassVar[bool] = True
    """Each corner of a stencil is an `evaluate` call of its own, with the same key."""

    compiles_slowly: ClassVar[bool] = False
    """Compile one program per level, which neighbouring differences then share."""

    is_hierarchy: ClassVar[bool] = False
    """It always needs a level, so `mc` chooses one by default."""

    fused: ClassVar[bool] = False
    """`evaluate` takes a vector of keys and traced levels: one program serves all levels."""

    @property
    def owner(self) -> object:
        """The object with which compiled programs are kept and freed."""
        return self

    def evaluate(self, key: Array, levels: Sequence[Level], args: tuple[Any, ...]) -> list[Any]:
        """One outcome on each of `levels`, finest first. A failed sample is NaN."""
        raise NotImplementedError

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
        return (
            "Look for a square root or logarithm of a negative number, such as a diffusion that"
            " needs truncating with jnp.maximum(x, 0), or a division by zero. If only coarse"
            " levels are unstable, raise min_level."
        )

    def sample(self, key: Array, levels: Sequence[Level], args: tuple[Any, ...]) -> list[Any]:
        """The corners of one sample, as a run computes them."""
        if self.separable:
            return [self.evaluate(key, [level], args)[0] for level in levels]
        return self.evaluate(key, levels, args)

    def __call__(self, key: Array, level: Level = None, *args: Any) -> Any:
        """One sample of the quantity on one level."""
        self.check(level, args)
        return self.sample(key, [level], args)[0]
