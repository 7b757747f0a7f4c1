"""The pathwise derivative of a sampler, as a sampler."""

import math
from collections.abc import Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jmlmc._indices import Level
from jmlmc._warnings import Message
from jmlmc.derivatives import jumps
from jmlmc.derivatives.extremes import Steady
from jmlmc.derivatives.jacobian import MOST_FORWARD, jacobian
from jmlmc.derivatives.leaves import Split
from jmlmc.derivatives.selection import Selection
from jmlmc.samplers.adapters import Adapter, Args, OneByOne, Outcome
from jmlmc.samplers.functions import as_sampler
from jmlmc.samplers.protocol import Drawn, Pilot, Sampler
from jmlmc.samplers.wrapper import is_tuned

_HINT = (
    " If the value itself is finite, its derivative is not: a square root or a norm at 0 has none,"
    " so write jnp.sqrt(jnp.maximum(x, 1e-12))."
)


def _size(outputs: Any) -> int:
    return sum(math.prod(leaf.shape) for leaf in jax.tree.leaves(outputs))


class Pathwise(Adapter):
    """See `grad`. If `checked`, a run first looks for jumps."""

    def __init__(self, inner: Sampler, argnums: Any, with_value: bool, checked: bool) -> None:
        if is_tuned(inner):
            raise TypeError(
                "sampler fits coefficients before a run, and the fit has no derivative. Take the"
                " derivative first: control_variates(grad(sampler), means), where means is the"
                " derivative of the controls' mean."
            )
        super().__init__(Steady(inner))
        self.selection, self.with_value, self.checked = Selection(argnums), with_value, checked
        self.shared_owner, self.extent = inner.owner, None
        self.only_mean = (
            "Its samples are derivatives, and a statistic of a derivative is not the derivative of"
            " that statistic. Use jax.grad of jmlmc.expectation(sampler, plan, statistic)."
        )

    @property
    def variant(self) -> tuple[Any, ...]:
        return super().variant, self.selection.argnums, self.with_value

    def check(self, level: Level, args: Args) -> None:
        self.selection.check(args)
        super().check(level, args)

    def suited(self, level: Level, args: Args) -> Sampler:
        inner, count = self.inner.suited(level, args), self.selection.parameters(args).size
        if inner.fused and count > MOST_FORWARD:
            output = jax.eval_shape(
                lambda split: inner.sample(jax.random.key(0), [level], split.rebuild(split.arrays)),
                Split.of(args),
            )
            inner = OneByOne(inner) if count > MOST_FORWARD * _size(output) else inner
        return self.holding(inner)

    def around(self, outcome: Outcome, args: Args) -> list[Any]:
        parameters = self.selection.parameters(args)

        def outputs(arrays: list[Array]) -> list[Any]:
            return outcome(self.selection.replace(args, parameters.rebuild(arrays)))

        reverse = not self.fused and parameters.size > 1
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

    def warnings(self, level: Level, args: Args, pilot: Pilot) -> Iterator[Message]:
        found = list(super().warnings(level, args, pilot))
        if self.checked and not found:
            found = list(jumps.warnings(self.inner, self.selection, level, args, pilot))
        yield from found

    def explain(self, key: Array, levels: Sequence[Level], args: Args) -> str:
        return super().explain(key, levels, args) + _HINT

    def explain_given(self, drawn: Drawn, levels: Sequence[Level], args: Args) -> str:
        return super().explain_given(drawn, levels, args) + _HINT


def grad(sampler: Any, argnums: int | Sequence[int] = 0) -> Sampler:
    """A sampler of the pathwise derivative, whose mean is the gradient of `sampler`'s mean.

    Each leaf of the output becomes a tree like `args[argnums]`, as in `jax.jacobian`. Integers in
    that tree count as floats, and a leaf that is not a number has the derivative None. Forward or
    reverse mode is chosen by the numbers of parameters and outputs.

    A jump in the quantity has no pathwise derivative. A run looks for one, and warns.

    Args:
        sampler: Any sampler that JAX traces.
        argnums: The position of a pytree in `args`, or a tuple of positions.
    """
    return Pathwise(as_sampler(sampler), argnums, with_value=False, checked=True)


def value_and_grad(sampler: Any, argnums: int | Sequence[int] = 0) -> Sampler:
    """A sampler of the pair (value, `grad`), both from the same samples."""
    return Pathwise(as_sampler(sampler), argnums, with_value=True, checked=True)
