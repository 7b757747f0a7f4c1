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

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import ClosedJaxpr, Jaxpr, jaxpr_as_fun

from jmlmc._jax import jaxprs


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
# Their derivatives do not come from the programs that they hold.
_OWN_RULES = ("custom_jvp", "custom_vjp", "custom_linear_solve", "scatter", "reduce", "Custom")


def _is_extreme(equation: Any) -> bool:
    return equation.primitive.name in _REPLACEMENTS and jnp.issubdtype(
        equation.outvars[0].aval.dtype, jnp.floating
    )


def _call_of(f: Callable[..., Any], equation: Any) -> Any:
    """An equation that calls `f` in place of `equation`."""
    inputs = [jax.ShapeDtypeStruct(v.aval.shape, v.aval.dtype) for v in equation.invars]
    (call,) = jax.make_jaxpr(jax.jit(f))(*inputs).eqns
    return call.replace(invars=equation.invars, outvars=equation.outvars)


def _equation(jaxpr: Any, equation: Any) -> Any:
    name, params, wrapped = equation.primitive.name, equation.params, jaxprs.wrapped(equation)
    if _is_extreme(equation):
        return _call_of(partial(_REPLACEMENTS[name], params), equation)
    if (name if wrapped is None else type(wrapped).__name__).startswith(_OWN_RULES):
        return equation
    if wrapped is None:
        new = {key: _rewritten(value) for key, value in params.items()}
        return equation if _same(params.values(), new.values()) else equation.replace(params=new)
    if hasattr(wrapped, "policy"):  # jax.checkpoint under the flag jax_remat3
        inner = jaxpr_as_fun(_rewritten(wrapped.jaxpr))
        return _call_of(jax.checkpoint(inner, policy=wrapped.policy), equation)
    if any(
        map(_is_extreme, jaxprs.equations(jaxprs.expanded(jaxprs.alone(jaxpr, equation)).jaxpr))
    ):
        raise jaxprs.UnknownProgram("keep the derivative of a maximum right", equation)
    return equation


def _same(old: Any, new: Any) -> bool:
    return all(a is b for a, b in zip(old, new, strict=True))


def _rewritten(value: Any) -> Any:
    """A primitive's parameter without extremes. If it has none it stays, and keeps its caches."""
    if isinstance(value, Jaxpr):
        stopped = {e.outvars[0] for e in value.eqns if e.primitive.name == "stop_gradient"}
        equations = [
            each
            if _is_extreme(each) and jaxprs.variables(each.invars) <= stopped
            else _equation(value, each)
            for each in value.eqns
        ]
        return value if _same(value.eqns, equations) else value.replace(eqns=equations)
    if isinstance(value, ClosedJaxpr):
        inner = _rewritten(value.jaxpr)
        return value if inner is value.jaxpr else ClosedJaxpr(inner, value.consts)
    if isinstance(value, tuple) and not _same(value, branches := tuple(map(_rewritten, value))):
        return getattr(type(value), "_make", tuple)(branches)
    return value


def by_selection(f: Callable[[], Any]) -> Any:
    """`f()`, with selections in place of its extremes."""
    jaxpr, shapes = jax.make_jaxpr(f, return_shape=True)()
    return jax.tree.unflatten(jax.tree.structure(shapes), jaxpr_as_fun(_rewritten(jaxpr))())
