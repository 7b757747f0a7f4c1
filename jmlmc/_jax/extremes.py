"""Maxima and minima whose derivatives survive compilation.

JAX differentiates max(x, y) by testing x == max(x, y). XLA may compute x twice, once with a fused
multiply-add and once without. The test then fails by a last bit, and the derivative is silently 0:
for a quarter of the samples, in one program that we measured. So a model is traced, and its
extremes are replaced by selections, which compare x with y. JAX 0.12.1 does that itself for two
arguments, but not yet for the extreme of an array.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax.numpy as jnp
from jax import Array

from jmlmc._jax.rewriting import Rewriter


def maximum(x: Any, y: Any) -> Array:
    """`jnp.maximum`, with the same NaNs and the same derivative at a tie."""
    return jnp.where(x > y, x, jnp.where(x < y, y, x / 2 + y / 2))


def _largest(x: Array, axes: tuple[int, ...]) -> Array:
    x = jnp.moveaxis(x, axes, range(-len(axes), 0))
    x = x.reshape(*x.shape[: x.ndim - len(axes)], -1)
    return jnp.take_along_axis(x, x.argmax(axis=-1, keepdims=True), axis=-1)[..., 0]


_REPLACEMENTS: dict[str, Callable[..., Array]] = {
    "max": lambda params, x, y: maximum(x, y),
    "min": lambda params, x, y: -maximum(-x, -y),
    "reduce_max": lambda params, x: _largest(x, params["axes"]),
    "reduce_min": lambda params, x: -_largest(-x, params["axes"]),
}


def _is_extreme(equation: Any) -> bool:
    return equation.primitive.name in _REPLACEMENTS and jnp.issubdtype(
        equation.outvars[0].aval.dtype, jnp.floating
    )


def _selection(equation: Any) -> Callable[..., Array]:
    return partial(_REPLACEMENTS[equation.primitive.name], equation.params)


by_selection = Rewriter("keep the derivative of a maximum right", _is_extreme, _selection)
