"""Questions about a model that its jaxpr answers without running it."""

import os
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array

import jmlmc_kernels
from jmlmc._jax import jaxprs
from jmlmc._warnings import PACKAGE

_ELEMENTWISE = {
    *("abs", "add", "and", "atan", "clamp", "convert_element_type", "copy", "cos", "cosh", "div"),
    *("eq", "erf", "exp", "expm1", "ge", "gt", "integer_pow", "le", "log", "log1p", "logistic"),
    *("lt", "max", "min", "mul", "ne", "neg", "not", "or", "pow", "rsqrt", "select_n", "sign"),
    *("sin", "sinh", "sqrt", "square", "sub", "tanh"),
}
_OWN_CODE = PACKAGE, *jmlmc_kernels.__path__, os.path.join(*jax.__path__, "_src")


def _follow(jaxpr: Any, inputs: Any, shape: tuple[int, ...]) -> tuple[bool, bool]:
    dependent, elementwise = set(inputs), True
    for _, equation in jaxprs.depending(jaxpr, inputs):
        if (program := jaxprs.called(equation)) is not None:
            pairs = zip(equation.invars, program.invars, strict=True)
            touched = [own for given, own in pairs if jaxprs.variables([given]) & dependent]
            elementwise &= _follow(program, touched, shape)[1]
        else:
            elementwise &= equation.primitive.name in _ELEMENTWISE
            elementwise &= all(v.aval.shape == shape for v in equation.outvars)
        dependent.update(equation.outvars)
    return bool(jaxprs.variables(jaxpr.outvars) & dependent), elementwise


def dependence(f: Callable[[Array], Array], x: Array) -> tuple[bool, bool]:
    """Whether `f(x)` may depend on `x`, and whether component i surely depends on `x[i]` alone.

    A primitive that is not known counts as mixing the components, which is always safe.
    """
    jaxpr = jaxprs.expanded(jax.make_jaxpr(f)(x)).jaxpr
    return _follow(jaxpr, jaxpr.invars[-1:], x.shape)


def makes_a_seed(jaxpr: Any, words: int) -> bool:
    """Whether it reads the bits of this many floats as the words of a seed."""
    casts = (e for e in jaxprs.equations(jaxpr) if e.primitive.name == "bitcast_convert_type")
    made = (equation.outvars[0].aval for equation in casts)
    return any(aval.shape == (words,) and aval.dtype == np.uint32 for aval in made)


def is_users(jaxpr: Any) -> bool:
    """Whether it was traced from a function that is neither ours nor JAX's."""
    return not (jaxpr.debug_info.func_filename or PACKAGE).startswith(_OWN_CODE)


@jaxprs.remembered
def holds_user_programs(jaxpr: Any) -> bool:
    """Whether a user's function may be a program of its own in it, as under `jit` or `scan`."""
    programs = jaxprs.programs_in([list(equation.params.values()) for equation in jaxpr.eqns])
    return jaxpr.is_high or any(is_users(each) or holds_user_programs(each) for each in programs)
