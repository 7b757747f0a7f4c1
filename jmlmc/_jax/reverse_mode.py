"""The memory that reverse mode takes for a trace, and checkpoints that make it less."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import jaxpr_as_fun

from jmlmc._jax import cost, jaxprs
from jmlmc._jax.rewriting import Rewriter

_LONG = 64  # trips: a shorter scan would store hardly less with checkpoints


def _numbers(atoms: Sequence[Any]) -> int:
    """The bytes of those that a derivative may need. It has no use for random bits."""
    kept = (jnp.inexact, jnp.bool_)
    return sum(cost.size_in_bytes(a) for a in atoms if any(_is(a, kind) for kind in kept))


def _is(atom: Any, kind: Any) -> bool:
    return hasattr(atom.aval, "dtype") and jnp.issubdtype(atom.aval.dtype, kind)


@jaxprs.remembered
def _stored(jaxpr: Any, varies: tuple[bool, ...]) -> tuple[int, int]:
    """The bytes kept until the backward pass, and the most that a checkpoint then computes again,
    in values that depend on the inputs for which `varies` is true."""
    inputs = [variable for variable, own in zip(jaxpr.invars, varies, strict=True) if own]
    varying, kept, again = set(inputs), 0, 0
    for _, equation in jaxprs.depending(jaxpr, inputs):
        name, params = equation.primitive.name, equation.params
        given = [bool(jaxprs.variables([atom]) & varying) for atom in equation.invars]
        varying.update(equation.outvars)
        if name == "scan":
            fixed, carried, sliced = jaxprs.scan_inputs(params, given)
            given = [*fixed, *[True] * len(carried), *sliced]
        parts = [
            _stored(
                part, tuple(given if len(part.invars) == len(given) else map(bool, part.invars))
            )
            for part in (jaxprs.inner(equation) if name != "while" else ())
        ]
        inside, later = sum(own for own, _ in parts), max((own for _, own in parts), default=0)
        if "prevent_cse" in params:  # a checkpoint
            own = [atom for atom, varied in zip(equation.invars, given, strict=True) if varied]
            kept, again = kept + _numbers(own), max(again, inside + later)
        elif parts:
            kept, again = kept + inside * params.get("length", 1), max(again, later)
        elif cost.of_primitive(equation):
            kept += _numbers(equation.outvars)
    return kept, again


def stored_bytes(jaxpr: Any) -> int:
    """A bound on what reverse mode stores of the values that depend on the first argument."""
    return sum(_stored(jaxpr, tuple(k == 0 for k in range(len(jaxpr.invars)))))


def _is_long_scan(equation: Any) -> bool:
    is_scan = equation.primitive.name == "scan" and not equation.effects
    return is_scan and equation.params["length"] >= _LONG


def _in_stretches(equation: Any) -> Callable[..., list[Array]]:
    """A scan that keeps about √length states, and computes the stretch between two again."""
    params = equation.params
    body, length, reverse = jaxpr_as_fun(params["jaxpr"]), params["length"], params["reverse"]
    stretch = math.isqrt(length)
    whole, rest = divmod(length, stretch)

    def scan(*inputs: Array) -> list[Array]:
        fixed, carried, sliced = jaxprs.scan_inputs(params, inputs)

        def trip(state: list[Array], rows: list[Array]) -> tuple[list[Array], list[Array]]:
            outputs = body(*fixed, *state, *rows)
            return outputs[: len(state)], outputs[len(state) :]

        @jax.checkpoint
        def one(state: list[Array], rows: list[Array]) -> Any:
            return lax.scan(trip, state, rows, stretch)

        def in_order(arrays: Any) -> list[Array]:
            return [each[::-1] if reverse else each for each in arrays]

        sliced = in_order(sliced)
        first = [x[: length - rest].reshape(whole, stretch, *x.shape[1:]) for x in sliced]
        carried, most = lax.scan(one, carried, first, whole)
        carried, last = lax.scan(trip, carried, [x[length - rest :] for x in sliced], rest)
        pairs = zip(most, last, strict=True)
        stacked = (jnp.concatenate([a.reshape(length - rest, *b.shape[1:]), b]) for a, b in pairs)
        return [*carried, *in_order(stacked)]

    return scan


with_checkpoints = Rewriter("checkpoint a scan", _is_long_scan, _in_stretches)
