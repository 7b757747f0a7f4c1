"""The pathwise derivative of a sampler, as a sampler."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jmlmc._arguments import Args, Split
from jmlmc._indices import Level
from jmlmc._jax import extremes
from jmlmc._warnings import Message
from jmlmc.models.gradients import jumps
from jmlmc.models.gradients.jacobian import MOST_FORWARD, jacobian
from jmlmc.models.gradients.selection import ONLY_MEAN, Selection, require_untuned
from jmlmc.models.protocol import Drawn, Levels, Pilots, Sampler
from jmlmc.models.wrapper import Outcome, Wrapper, one_by_one

_HINT = (
    " If the value itself is finite, its derivative is not: a square root or a norm at 0 has none,"
    " so write jnp.sqrt(jnp.maximum(x, 1e-12))."
)


def _size(outputs: Any) -> int:
    return sum(math.prod(leaf.shape) for leaf in jax.tree.leaves(outputs))


@dataclass(frozen=True, repr=False)
class Steady(Wrapper):
    """`inner` with maxima and minima whose derivatives survive compilation."""

    def around(self, outcome: Outcome, args: Args) -> list[Any]:
        return extremes.by_selection(lambda: outcome(args))


@dataclass(frozen=True, repr=False)
class Pathwise(Wrapper):
    """See `derivative.grad`. `inner` is `Steady`. If `checked`, a run first looks for jumps."""

    selection: Selection
    with_value: bool
    checked: bool = True

    def __post_init__(self) -> None:
        require_untuned(self.inner)

    def changes(self) -> dict[str, Any]:
        return {"only_mean": ONLY_MEAN, "extent": None}

    def explain(self, key: Array, drawn: Drawn, levels: Levels, args: Args) -> str:
        return super().explain(key, drawn, levels, args) + _HINT

    def check(self, level: Level, args: Args) -> None:
        self.selection.check(args)
        super().check(level, args)

    def specialised(self, level: Level, args: Args) -> Sampler:
        inner, count = self.inner.specialised(level, args), self.selection.parameters(args).size
        if inner.traits.fused and count > MOST_FORWARD:
            output = jax.eval_shape(
                lambda split: inner.sample(jax.random.key(0), [level], split.tree),
                Split.of(args),
            )
            inner = one_by_one(inner) if count > MOST_FORWARD * _size(output) else inner
        return self.holding(inner)

    def around(self, outcome: Outcome, args: Args) -> list[Any]:
        parameters = self.selection.parameters(args)

        def outputs(arrays: list[Array]) -> list[Any]:
            return outcome(self.selection.replace(args, parameters.rebuild(arrays)))

        reverse = not self.traits.fused and parameters.size > 1
        reverse = reverse and parameters.size > _size(jax.eval_shape(outputs, parameters.arrays))
        values, derivatives = jacobian(outputs, parameters.arrays, reverse)

        def arrange(value: Array, parts: list[Array]) -> Any:
            # A failed sample may have a finite derivative, such as that of a selection.
            finite = jnp.isfinite(value)
            masks = [finite.reshape(value.shape + (1,) * (p.ndim - value.ndim)) for p in parts]
            parts = [jnp.where(mask, p, jnp.nan) for mask, p in zip(masks, parts, strict=True)]
            return parameters.rebuild(parts, others=False)

        gradients = jax.tree.map(arrange, values, derivatives)
        return list(zip(values, gradients, strict=True)) if self.with_value else gradients

    def warnings(self, level: Level, args: Args, pilots: Pilots) -> Iterator[Message]:
        found = list(super().warnings(level, args, pilots))
        if self.checked and not found:
            found = list(jumps.warnings(self.inner, self.selection, level, args, pilots))
        yield from found
