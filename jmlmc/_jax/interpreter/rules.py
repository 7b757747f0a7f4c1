"""The rule for an equation that holds no program, once it is sure that the rule knows all of it."""

import inspect
import math
from collections.abc import Callable
from functools import cache, partial
from typing import Any

import jax
import numpy as np

from jmlmc._jax import compiler, cost
from jmlmc._jax.interpreter import elementwise, indexing, keys, reductions, shapes
from jmlmc._jax.interpreter.effort import Effort, Unsupported

RULES = elementwise.RULES | shapes.RULES | indexing.RULES | reductions.RULES | keys.RULES
# These parameters change no value, or only what the type of the output shows anyway.
_IDLE = {
    *("dtype", "impl", "index_dtype", "indices_are_sorted", "input_dtype", "is_stable"),
    *("precision", "unique_indices", "unroll", "weak_type"),
}
# And so do these, if a scatter's name says how it combines.
_UPDATE = {"update_consts", "update_jaxpr"}
# Any other parameter that a rule does not read must have one of these values, or else be None.
_ALLOWED = {
    "accuracy": (None, jax.lax.AccuracyMode.HIGHEST),  # NumPy has only its best
    "num_streams": (1,),
    "update_consts": ((),),
}
_TYPES = {
    *("bool", "float32", "float64", "complex64", "complex128"),
    *(f"{kind}{bits}" for kind in ("int", "uint") for bits in (8, 16, 32, 64)),
}
_VIEWS = {"broadcast_in_dim", "real", "imag", "reshape", "rev", "slice", "squeeze", "transpose"}
# The calls of NumPy behind a rule, where they are many.
_CALLS = {
    **dict.fromkeys(("random_bits", "random_fold_in", "random_split"), 80),
    **dict.fromkeys(("dynamic_slice", "dynamic_update_slice", "gather", "dot_general"), 10),
    **{name: 20 for name in RULES if name.startswith("scatter")},
}
_MOST_NUMBERS = 2**24  # in an array of one sample. A compiler may not have to store it at all.
_BLAS = 8  # times as many operations a second as NumPy's other functions


@cache
def numpy_type(dtype: Any) -> np.dtype:
    """The type in which the interpreter holds one of JAX. XLA gives short floats extra digits."""
    if str(dtype) == "key<fry>":
        return np.dtype(np.uint64)
    if str(dtype) not in _TYPES:
        raise Unsupported(dtype)
    return dtype


def as_shared(array: Any) -> np.ndarray:
    """A concrete array of JAX or NumPy as a value that all lanes share."""
    if isinstance(array, jax.Array) and jax.dtypes.issubdtype(array.dtype, jax.dtypes.prng_key):
        return RULES["random_wrap"](as_shared(jax.random.key_data(array)))
    return np.asarray(array)[..., None]


@cache
def _parameters(name: str) -> set[str]:
    rule = RULES[name]
    given = [] if isinstance(rule, np.ufunc) else inspect.signature(rule).parameters.values()
    return {each.name for each in given if each.kind == each.KEYWORD_ONLY}


def rule_for(equation: Any) -> tuple[Callable[..., Any], Effort]:
    name, params, inputs = equation.primitive.name, equation.params, equation.invars
    if name in keys.RULES and not compiler.setting("threefry_partitionable"):
        raise Unsupported(name)
    read, kinds = _parameters(name), [numpy_type(atom.aval.dtype).kind for atom in inputs]
    idle = _IDLE | _UPDATE if name.startswith("scatter-") else _IDLE
    unread = (each for each in params if each not in read and each not in idle)
    is_empty = name in indexing.RULES and 0 in inputs[0].aval.shape
    is_unknown = any(params[p] not in _ALLOWED.get(p, (None,)) for p in unread)
    if is_empty or is_unknown or read - params.keys():
        raise Unsupported(name)
    produced = sum(math.prod(variable.aval.shape) for variable in equation.outvars)
    if produced > _MOST_NUMBERS and name not in _VIEWS:
        raise Unsupported(name)
    counted = cost.of_primitive(equation) / (_BLAS if name == "dot_general" else 1)
    effort = Effort(_CALLS.get(name, 1), 0 if name in _VIEWS else max(counted, produced))
    rule = elementwise.FOR_KIND.get((name, *kinds[:1]), RULES[name])
    return partial(rule, **{p: params[p] for p in read}) if read else rule, effort
