"""Central differences on common random numbers, as a sampler.

The step shrinks with the level, so its bias is part of the one that a run estimates. It falls as
2^-level, like an Euler step's. A faster fall would only add variance where the quantity jumps.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jmlmc._arguments import Args, Split, as_float
from jmlmc._indices import Level
from jmlmc.models.gradients.selection import ONLY_MEAN, Selection, require_untuned
from jmlmc.models.inputs import Inputs
from jmlmc.models.protocol import Drawn, Levels, Pilots, Point, Sampler, Traits
from jmlmc.models.wrapper import Wrapper
from jmlmc_kernels.arithmetic import either

_FIRST_STEP = 0.1  # of each parameter, or of 1 if that is 0
_LEAST_STEP = 2.0**-15  # which float32 still resolves
_SIDE_BY_SIDE = 8  # parameters that share one pass over the random numbers
_HINT = (
    f" The differences move each parameter by up to {_FIRST_STEP:.0%}, or by {_FIRST_STEP} if it is"
    " 0. If that leaves the model's domain, raise min_level."
)


def step(xp: Any, level: Any, x: Any) -> Any:
    """That of a parameter `x`, computed by the array module `xp`."""
    depth = 0 if level is None else xp.asarray(level).sum()
    return xp.maximum(_FIRST_STEP * 2.0 ** (-depth / 2), _LEAST_STEP) * xp.where(x == 0, 1, abs(x))


class Held(NamedTuple):
    """The model's own level is at most `finest`, and is that `always` if the user has fixed it."""

    finest: Level
    always: bool

    def __call__(self, level: Level) -> Level:
        if self.always or level is None:
            return self.finest
        least = np.minimum(level, np.asarray(self.finest)).tolist()
        return tuple(least) if isinstance(level, tuple) else least


def changed_traits(inner: Traits, held: Held | None, calls: int) -> dict[str, Any]:
    changes = {"only_mean": ONLY_MEAN, "extent": None, "repeats": calls * inner.repeats}
    return changes | {"has_step": True} | ({"last_level": None} if held else {})


def arranged(parameters: Split, slopes: Any) -> Any:
    """A tree like `parameters`, from `slopes` whose last axis runs over their numbers."""
    ends = np.cumsum([0, *(np.size(array) for array in parameters.arrays)])
    parts = zip(ends, ends[1:], parameters.arrays, strict=False)
    lead = slopes.shape[:-1]
    return parameters.rebuild(
        [slopes[..., a:b].reshape((*lead, *np.shape(x))) for a, b, x in parts], others=False
    )


@dataclass(frozen=True, repr=False)
class Difference(Wrapper):
    """See `grad`. `count` is that of the parameters, once it is known."""

    selection: Selection
    with_value: bool
    held: Held | None = None
    count: int = 1

    def __post_init__(self) -> None:
        require_untuned(self.inner)

    def changes(self) -> dict[str, Any]:
        return changed_traits(self.inner.traits, self.held, 2 * self.count + self.with_value)

    def held_at(self, finest: Level, always: bool) -> Sampler:
        if self.inner.traits.has_step:  # both steps go on shrinking
            return super().held_at(finest, always)
        return replace(self, held=Held(finest, always))

    def _inner_level(self, level: Level) -> Level:
        return self.held(level) if self.held else level

    def own_level(self, level: Level) -> Level:
        return self.inner.own_level(self._inner_level(level))

    def check(self, level: Level, args: Args) -> None:
        self.selection.check(args)
        super().check(self._inner_level(level), args)

    def specialised(self, level: Level, args: Args) -> Sampler:
        inner = self.inner.specialised(self._inner_level(level), args)
        return replace(self, inner=inner, count=self.selection.parameters(args).size)

    def declared(self, level: Level, args: Args) -> Inputs:
        return self.inner.declared(0 if self.traits.fused else self._inner_level(level), args)

    def inputs_of(self, key: Array, level: Level, args: Args) -> list[Array]:
        return self.inner.inputs_of(key, self._inner_level(level), args)

    def inputs_at(self, point: Point, level: Level, args: Args) -> list[Array]:
        return self.inner.inputs_at(point, self._inner_level(level), args)

    def warnings(self, level: Level, args: Args, pilots: Pilots) -> Any:
        return self.inner.warnings(self._inner_level(level), args, pilots)

    def _own_levels(self, levels: Levels) -> list[Level]:
        return list(dict.fromkeys(map(self._inner_level, levels)))

    def cost(self, levels: Levels) -> float | None:
        return self.inner.cost(self._own_levels(levels))

    def trips(self, levels: Levels) -> int:
        return self.inner.trips(self._own_levels(levels))

    def explain(self, key: Array, drawn: Drawn, levels: Levels, args: Args) -> str:
        return self.inner.explain(key, drawn, self._own_levels(levels), args) + _HINT

    def _corners(self, run: Callable[[Levels], list[Any]], levels: Levels) -> list[Any]:
        """The model on its own level for each of `levels`."""
        if self.held is None:
            return run(levels)
        if not isinstance(levels[0], Array):
            own = self._own_levels(levels)
            found = dict(zip(own, run(own), strict=True))
            return [found[self._inner_level(level)] for level in levels]
        finest: Any = jnp.full_like(levels[0], np.max(np.asarray(self.held.finest)))
        top: Any = finest if self.held.always else jnp.minimum(levels[0], finest)
        if self.held.always or len(levels) == 1 or not np.any(np.asarray(self.held.finest)):
            return run([top]) * len(levels)
        fine, coarse = run([top, top - 1])
        is_past = (levels[0] > finest).all()
        return [fine, either(is_past, fine, coarse)]

    def _differenced(
        self, run: Callable[[Levels, Args], list[Any]], levels: Levels, args: Args
    ) -> list[Any]:
        parameters = self.selection.parameters(args)
        x = jnp.concatenate([array.ravel() for array in parameters.arrays])

        def corners(y: Array) -> list[Any]:
            parts = jnp.split(y, np.cumsum([array.size for array in parameters.arrays])[:-1])
            moved = [
                p.reshape(a.shape).astype(a.dtype)
                for p, a in zip(parts, parameters.arrays, strict=True)
            ]
            given = self.selection.replace(args, parameters.rebuild(moved))
            return jax.tree.map(as_float, self._corners(lambda own: run(own, given), levels))

        def slopes(k: Array) -> list[Any]:
            # Each corner has its own step. All go through the model at once, with the same noise.
            steps = jnp.stack([step(jnp, level, x[k]) for level in levels])
            ends = jnp.concatenate([x[k] + steps, x[k] - steps]).astype(x.dtype)
            found = jax.vmap(lambda end: corners(x.at[k].set(end)))(ends)

            def slope(up: int, values: Array) -> Array:
                down = up + len(levels)
                return (values[up] - values[down]) / (ends[up] - ends[down])

            return [jax.tree.map(partial(slope, i), own) for i, own in enumerate(found)]

        numbers = jnp.arange(x.size)
        found = jax.vmap(slopes)(numbers) if x.size <= _SIDE_BY_SIDE else lax.map(slopes, numbers)
        gradients = jax.tree.map(lambda v: arranged(parameters, jnp.moveaxis(v, 0, -1)), found)
        return list(zip(corners(x), gradients, strict=True)) if self.with_value else gradients

    def evaluate(self, key: Array, levels: Levels, args: Args) -> list[Any]:
        return self._differenced(lambda *given: self.inner.evaluate(key, *given), levels, args)

    def evaluate_at(self, point: Point, levels: Levels, args: Args) -> list[Any]:
        return self._differenced(lambda *given: self.inner.evaluate_at(point, *given), levels, args)

    def evaluate_given(self, y: Array, point: Point, levels: Levels, args: Args) -> list[Any]:
        return self._differenced(
            lambda *given: self.inner.evaluate_given(y, point, *given), levels, args
        )
