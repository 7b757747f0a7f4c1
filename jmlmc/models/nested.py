"""The mean of a function of a conditional mean."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jmlmc import _addresses, _checks
from jmlmc._arguments import Args, as_real
from jmlmc._indices import Level
from jmlmc.models.protocol import Levels, Sampler, Traits
from jmlmc.models.remedies import NESTED
from jmlmc_kernels.arithmetic import midpoint
from jmlmc_kernels.bits import Stream, key_words, word_pair

_FIRST_PAIRS = 2  # of inner samples, on level 0
_LAST_LEVEL = 28  # the inner samples are counted in 32 bits


def _number(level: Any) -> Any:
    """That of a level, which may be traced, or a multi-index with one axis."""
    return level.reshape(()) if isinstance(level, Array) else np.ravel(level)[0].item()


def _added(pair: tuple[Any, Any], y: Any) -> tuple[Any, Any]:
    """Kahan's sum and its correction, with one more term: millions would lose digits in float32."""
    total, lost = pair
    term = jax.tree.map(jnp.subtract, y, lost)
    grown = jax.tree.map(jnp.add, total, term)
    return grown, jax.tree.map(lambda new, old, x: (new - old) - x, grown, total, term)


@dataclass(frozen=True, eq=False, repr=False)
class Nested(Sampler):
    """See `nested`. If `antithetic`, the coarse value is the mean of those from the two halves of
    the inner samples, and otherwise that of the first."""

    outer: Callable[..., Any]
    inner: Callable[..., Any]
    f: Callable[..., Any]
    antithetic: bool = True

    traits = Traits(
        last_level=_LAST_LEVEL,
        is_hierarchy=True,
        separable=False,
        fused=True,
        priced_once=True,
        remedies=NESTED,
    )

    def check(self, level: Level, args: Args) -> None:
        if np.size(level) != 1 or level is None:
            raise ValueError(f"nested has one axis, so its level must be an int, not {level!r}.")
        _checks.accepts("outer", self.outer, ["key"], args)
        _checks.accepts("inner", self.inner, ["key", "x"], args)
        _checks.accepts("f", self.f, ["x", "mean"], args)

    def plain(self) -> Sampler:
        return replace(self, antithetic=False) if self.antithetic else self

    def cost(self, levels: Levels) -> float:
        return 2 * self.trips(levels)

    def trips(self, levels: Levels) -> int:
        return _FIRST_PAIRS << _number(levels[0])

    def evaluate(self, key: Array, levels: Levels, args: Args) -> list[Any]:
        pairs = self.trips(levels)

        def one(key: Array) -> list[Any]:
            x = self.outer(key, *args)
            # As the keys of a run do, those of the inner samples count up from a hashed one.
            first = jnp.stack(word_pair(key_words(key), np.uint32(Stream.INNER), jnp.uint32(0)))

            def inner(number: Any) -> Any:
                own = _addresses.keys_after(first, jnp.asarray(number))
                return jax.tree.map(lambda y: as_real("inner", y), self.inner(own, x, *args))

            @jax.checkpoint  # so that reverse mode keeps no inner sample either
            def step(trip: Array, halves: list[Any]) -> list[Any]:
                return [_added(half, inner(2 * trip + k)) for k, half in enumerate(halves)]

            zero = jax.tree.map(jnp.zeros_like, jax.eval_shape(inner, 0))
            sums = lax.fori_loop(0, pairs, step, [(zero, zero)] * 2)
            means = [jax.tree.map(lambda total: total / pairs, own) for own, _ in sums]
            fine = self.f(x, jax.tree.map(midpoint, *means), *args)
            if len(levels) == 1:
                return [fine]
            coarse = [self.f(x, mean, *args) for mean in means[: 1 + self.antithetic]]
            return [fine, jax.tree.map(midpoint, *coarse) if self.antithetic else coarse[0]]

        return jax.vmap(one)(key)


def nested(outer: Callable[..., Any], inner: Callable[..., Any], f: Callable[..., Any]) -> Sampler:
    """A sampler whose limit has the mean E[f(X, E[Y | X])].

    Level `l` replaces the inner mean by that of `4 * 2**l` samples. Its coarse value is antithetic:
    the mean of the values that the two halves of those samples give. One program serves all levels,
    and its memory does not grow with them.

    Args:
        outer: `outer(key, *args) -> x`.
        inner: `inner(key, x, *args) -> y`, for one sample.
        f: `f(x, mean, *args)`. Each of `x`, `y` and this value may be any pytree.

    Example:
        >>> import jax.numpy as jnp, jmlmc
        >>> gain = lambda key, x: x + jmlmc.normal(key)
        >>> value = jmlmc.nested(jmlmc.normal, gain, lambda x, mean: jnp.maximum(mean, 0))
        >>> bool(abs(jmlmc.mlmc(value, tol=0.005).value - 0.39894) < 0.01)
        True
    """
    return Nested(
        _checks.function("outer", outer, "outer(key, *args)"),
        _checks.function("inner", inner, "inner(key, x, *args)"),
        _checks.function("f", f, "f(x, mean, *args)"),
    )
