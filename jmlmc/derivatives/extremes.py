"""Maxima and minima whose derivatives survive compilation.

JAX differentiates max(x, y) by testing x == max(x, y). XLA may compute x twice, once with a fused
multiply-add and once without. The test then fails by a last bit, and the derivative is silently 0:
for a quarter of the samples, in one program that we measured. So a model is traced, and its
extremes are replaced by selections, which compare x with y.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import ClosedJaxpr, Jaxpr, jaxpr_as_fun

from jmlmc.samplers.adapters import Adapter, Args, Outcome
from jmlmc.samplers.protocol import Sampler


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
# Any other primitive that holds a program has a rule of its own for the derivative.
_TRANSPARENT = {"jit", "closed_call", "scan", "while", "cond", "remat2"}


def _equation(equation: Any) -> Any:
    name, params = equation.primitive.name, equation.params
    if name in _TRANSPARENT:
        new = {key: _rewritten(value) for key, value in params.items()}
        return equation if _same(params.values(), new.values()) else equation.replace(params=new)
    if name not in _REPLACEMENTS or not jnp.issubdtype(
        equation.outvars[0].aval.dtype, jnp.floating
    ):
        return equation
    inputs = [jax.ShapeDtypeStruct(v.aval.shape, v.aval.dtype) for v in equation.invars]
    (call,) = jax.make_jaxpr(jax.jit(partial(_REPLACEMENTS[name], params)))(*inputs).eqns
    return call.replace(invars=equation.invars, outvars=equation.outvars)


def _same(old: Any, new: Any) -> bool:
    return all(a is b for a, b in zip(old, new, strict=True))


def _rewritten(value: Any) -> Any:
    """A primitive's parameter without extremes. If it has none it stays, and keeps its caches."""
    if isinstance(value, Jaxpr):
        equations = list(map(_equation, value.eqns))
        return value if _same(value.eqns, equations) else value.replace(eqns=equations)
    if isinstance(value, ClosedJaxpr):
        inner = _rewritten(value.jaxpr)
        return value if inner is value.jaxpr else ClosedJaxpr(inner, value.consts)
    if type(value) is tuple and not _same(value, branches := tuple(map(_rewritten, value))):
        return branches
    return value


class Steady(Adapter):
    """`inner` with its extremes replaced."""

    def __init__(self, inner: Sampler) -> None:
        super().__init__(inner)
        self.shared_owner = inner.owner

    def around(self, outcome: Outcome, args: Args) -> list[Any]:
        jaxpr, shapes = jax.make_jaxpr(lambda: outcome(args), return_shape=True)()
        return jax.tree.unflatten(jax.tree.structure(shapes), jaxpr_as_fun(_rewritten(jaxpr))())
