"""Settings for a user's own derivative rules, which JAX traces long after it traced the model."""

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from functools import partial
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.custom_derivatives import SymbolicZero
from jax.extend.core import jaxpr_as_fun

from jmlmc._jax import inspection, jaxprs
from jmlmc._jax.rewriting import Rewriter

Settings = Callable[[], AbstractContextManager[Any]]


def _is_users_rule(equation: Any) -> bool:
    is_custom = equation.primitive.name in ("custom_jvp_call", "custom_vjp_call")
    return is_custom and inspection.is_users(equation.params["call_jaxpr"].jaxpr)


def _under(settings: Settings, equation: Any) -> Callable[..., list[Array]]:
    alone = jaxprs.alone(equation.params["call_jaxpr"].jaxpr, equation)

    def f(*inputs: Array) -> list[Array]:
        given = {id(atom): value for atom, value in zip(equation.invars, inputs, strict=True)}
        return jaxpr_as_fun(alone)(*(given[id(variable)] for variable in alone.jaxpr.invars))

    # An input that does not move may be a constant of the rule's, which has no derivative.
    def of_moving(inputs: Sequence[Array]) -> Callable[[dict[int, Array]], list[Array]]:
        return lambda moving: f(*(moving.get(k, x) for k, x in enumerate(inputs)))

    def jvp(inputs: Sequence[Array], tangents: Sequence[Any]) -> Any:
        changes = {k: t for k, t in enumerate(tangents) if not isinstance(t, SymbolicZero)}
        with settings():
            return jax.jvp(of_moving(inputs), ({k: inputs[k] for k in changes},), (changes,))

    def forward(*inputs: Any) -> Any:
        moving = {k: x.value for k, x in enumerate(inputs) if x.perturbed}
        with settings():
            return jax.vjp(of_moving([x.value for x in inputs]), moving)

    def backward(pullback: Callable[..., Any], given: Sequence[Any]) -> tuple[Any, ...]:
        dense = [np.zeros(t.shape, t.dtype) if isinstance(t, SymbolicZero) else t for t in given]
        with settings():
            (found,) = pullback(dense)
        return tuple(map(found.get, range(len(equation.invars))))

    if equation.primitive.name == "custom_jvp_call":
        (with_jvp := jax.custom_jvp(f)).defjvp(jvp, symbolic_zeros=True)
        return with_jvp
    (with_vjp := jax.custom_vjp(f)).defvjp(forward, backward, symbolic_zeros=True)
    return with_vjp


def traced_under(settings: Settings, f: Callable[[], Any]) -> Any:
    """`f()`, whose `custom_jvp` and `custom_vjp` rules will run under `with settings()`."""
    return Rewriter("reach a derivative rule", _is_users_rule, partial(_under, settings))(f)
