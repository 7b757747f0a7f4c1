"""Constant indices past the end of an axis, which JAX would silently clamp."""

import operator
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from jax.extend.core import Literal

from jmlmc._jax import jaxprs

# Enough to decide a branch on the level.
_FOLDED: dict[str, Callable[..., Any]] = {
    **{name: getattr(operator, name) for name in ("eq", "ne", "lt", "le", "gt", "ge")},
    "clamp": lambda low, x, high: min(max(x, low), high),
    "broadcast_in_dim": lambda x: x,
}


class Clamped(NamedTuple):
    """A value that comes from entry `index` of an axis of this `length`."""

    index: int  # type: ignore[assignment]
    length: int


def _clamped(jaxpr: Any) -> dict[Any, Clamped]:
    """JAX wraps an index i as select_n(i < 0, i, i + length). These have constant i and length."""
    sums, found = {}, {}
    for equation in jaxpr.eqns:
        name, inputs = equation.primitive.name, equation.invars
        if name == "add" and not jaxprs.variables(inputs) and inputs[0].aval.dtype.kind == "i":
            sums[equation.outvars[0]] = Clamped(int(inputs[0].val), int(inputs[1].val))
        elif name == "select_n" and isinstance(inputs[1], Literal) and jaxprs.variables(inputs[2:]):
            index, length = own = sums.get(inputs[-1], Clamped(0, 1))
            if not -length <= index < length and index == inputs[1].val:
                found[equation.outvars[0]] = own
    return found


@jaxprs.remembered
def _has_any(jaxpr: Any) -> bool:
    inside = (program for equation in jaxpr.eqns for program in jaxprs.inner(equation))
    return bool(_clamped(jaxpr)) or any(map(_has_any, inside))


def _first(values: Sequence[Any]) -> Clamped | None:
    return next((value for value in values if isinstance(value, Clamped)), None)


def _outputs(equation: Any, given: list[Any]) -> list[Any]:
    name, programs = equation.primitive.name, jaxprs.inner(equation)
    known = [isinstance(value, bool | int | float) for value in given]
    if name == "select_n" and known[0]:
        return [given[1 + int(given[0])]]
    if name == "cond" and known[0]:
        return _followed(programs[int(given[0])], given[1:])
    if name in _FOLDED and all(known):
        return [_FOLDED[name](*given)]
    if name == "convert_element_type" and known[0]:
        return [np.asarray(given[0]).astype(equation.outvars[0].aval.dtype).item()]
    if (program := jaxprs.called(equation)) is not None:
        return _followed(program, given)
    inside = [x for each in programs for x in _followed(each, [None] * len(each.invars))]
    return [_first([*given, *inside])] * len(equation.outvars)


def _followed(jaxpr: Any, inputs: Sequence[Any]) -> list[Any]:
    """For each output: `Clamped`, or the number that fills it, or else None."""
    values, clamped = dict(zip(jaxpr.invars, inputs, strict=True)), _clamped(jaxpr)

    def read(atom: Any) -> Any:
        if isinstance(atom, Literal):
            return None if np.ndim(atom.val) else np.asarray(atom.val).item()
        return clamped.get(atom) or values.get(atom)

    for equation in jaxpr.eqns:
        outputs = _outputs(equation, list(map(read, equation.invars)))
        values.update(zip(equation.outvars, outputs, strict=True))
    return list(map(read, jaxpr.outvars))


def out_of_range(jaxpr: Any) -> Clamped | None:
    """One that reaches an output. A branch that the level rules out does not count."""
    return _first(_followed(jaxpr, [None] * len(jaxpr.invars))) if _has_any(jaxpr) else None
