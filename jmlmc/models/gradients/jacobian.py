"""Jacobians in the cheaper mode, or in the one that a model allows."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero
from jax.extend.core import ClosedJaxpr, jaxpr_as_fun

from jmlmc._arguments import as_float

Function = Callable[..., Any]

MOST_FORWARD = 16
"""Reverse mode costs a `fused` sampler a program per level, so it must save this factor."""

_NO_SUCH_MODE = (TypeError, ValueError, NotImplementedError)


def jacobian(f: Callable[[list[Array]], Any], x: list[Array], reverse: bool) -> tuple[Any, Any]:
    """`f(x)` as floats, and in place of each of its leaves a list of derivatives, one per array.

    A `while_loop` has no reverse mode and a `custom_vjp` no forward mode, so the other is tried.
    """

    def twice(x: list[Array]) -> tuple[Any, Any]:
        value = jax.tree.map(as_float, f(x))
        return value, value

    first, second = (jax.jacrev, jax.jacfwd) if reverse else (jax.jacfwd, jax.jacrev)
    try:
        derivatives, value = first(twice, has_aux=True)(x)
    except _NO_SUCH_MODE as error:
        try:
            derivatives, value = second(twice, has_aux=True)(x)
        except _NO_SUCH_MODE:
            raise error from None
    return value, derivatives


def _holding(f: Function, arrays: Sequence[Array], moving: list[int]) -> Callable[[Any], Any]:
    """`f` as a function of a list of its `moving` arguments."""

    def of_moving(given: Sequence[Array]) -> Any:
        new = dict(zip(moving, given, strict=True))
        return f(*(new.get(i, array) for i, array in enumerate(arrays)))

    return of_moving


def forward_first(looped: Function, unrolled: Function | None = None) -> Function:
    """`looped(*arrays)`, made fit for reverse mode although its loops have traced lengths.

    Its whole Jacobian is formed in forward mode. With many parameters, or where that fails, the
    derivative is that of `unrolled`, which computes the same with static lengths. Both must take
    every traced value that they use as an argument.
    """
    wrapped = jax.custom_jvp(looped)

    def rule(primals: Sequence[Array], tangents: Sequence[Any]) -> tuple[Any, Any]:
        moving = [i for i, t in enumerate(tangents) if not isinstance(t, SymbolicZero)]
        moving = [i for i in moving if tangents[i].dtype != jax.dtypes.float0]
        changes = [tangents[i] for i in moving]

        def derived(f: Function) -> Function:
            return lambda *x: jacobian(_holding(f, x, moving), [x[i] for i in moving], False)

        def applied(value: Array, parts: list[Array]) -> Array:
            pairs = zip(parts, changes, strict=True)
            terms = (jnp.tensordot(part, t, t.ndim, precision="highest") for part, t in pairs)
            return sum(terms, jnp.zeros_like(value)).astype(value.dtype)

        if unrolled is None or sum(change.size for change in changes) <= MOST_FORWARD:
            try:
                # Wrapped again, so that reverse mode takes a derivative of any order.
                values, parts = forward_first(derived(looped), unrolled and derived(unrolled))(
                    *primals
                )
                return values, jax.tree.map(applied, values, parts)
            except _NO_SUCH_MODE:
                if unrolled is None:
                    raise
        return jax.jvp(
            _holding(unrolled, primals, moving), ([primals[i] for i in moving],), (changes,)
        )

    wrapped.defjvp(rule, symbolic_zeros=True)
    return wrapped


def forward_only(f: Callable[[], Any]) -> Any:
    """`f()`, made fit for reverse mode by `forward_first`, whatever traced values it reads."""
    closed, shapes = jax.make_jaxpr(lambda: jax.tree.map(as_float, f()), return_shape=True)()
    flat = forward_first(lambda *given: jaxpr_as_fun(ClosedJaxpr(closed.jaxpr, given))())
    return jax.tree.unflatten(jax.tree.structure(shapes), flat(*closed.consts))
