"""How a function's output depends on its input, read from its traced program."""

from collections.abc import Callable
from typing import Any

import jax
from jax import Array
from jax.extend.core import Literal, jaxprs_in_params

_CALLS = {"jit", "pjit", "closed_call", "custom_jvp_call"}
_ELEMENTWISE = {
    *("abs", "add", "and", "atan", "clamp", "convert_element_type", "copy", "cos", "cosh", "div"),
    *("eq", "erf", "exp", "expm1", "ge", "gt", "integer_pow", "le", "log", "log1p", "logistic"),
    *("lt", "max", "min", "mul", "ne", "neg", "not", "or", "pow", "rsqrt", "select_n", "sign"),
    *("sin", "sinh", "sqrt", "square", "sub", "tanh"),
}


def _follow(jaxpr: Any, inputs: list[bool], shape: tuple[int, ...]) -> tuple[bool, bool]:
    dependent = {v for v, flag in zip(jaxpr.invars, inputs, strict=True) if flag}
    elementwise = True

    def flags(variables: Any) -> list[bool]:
        return [not isinstance(v, Literal) and v in dependent for v in variables]

    for equation in jaxpr.eqns:
        if not any(touched := flags(equation.invars)):
            continue
        dependent.update(equation.outvars)
        if equation.primitive.name in _CALLS:
            (inner,) = jaxprs_in_params(equation.params)
            elementwise &= _follow(inner, touched, shape)[1]
        else:
            elementwise &= equation.primitive.name in _ELEMENTWISE
            elementwise &= all(v.aval.shape == shape for v in equation.outvars)
    return any(flags(jaxpr.outvars)), elementwise


def dependence(f: Callable[[Array], Array], x: Array) -> tuple[bool, bool]:
    """Whether `f(x)` may depend on `x`, and whether component i surely depends on `x[i]` alone."""
    return _follow(jax.make_jaxpr(f)(x).jaxpr, [True], x.shape)
