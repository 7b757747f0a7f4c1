"""Jacobians in the cheaper mode, or in the one that a model allows."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero

from jmlmc.derivatives.leaves import as_float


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
    except (TypeError, ValueError, NotImplementedError) as error:
        try:
            derivatives, value = second(twice, has_aux=True)(x)
        except (TypeError, ValueError, NotImplementedError):
            raise error from None
    return value, derivatives


def by_jacobian(f: Callable[..., Array], reverse: bool) -> Callable[..., Array]:
    """`f(*arrays)`, whose whole Jacobian is formed in one mode whichever mode asks for it.

    `f` must take every traced value that it uses as an argument.
    """
    wrapped = jax.custom_jvp(f)

    def rule(primals: Sequence[Array], tangents: Sequence[Any]) -> tuple[Array, Array]:
        moving = [i for i, t in enumerate(tangents) if not isinstance(t, SymbolicZero)]
        moving = [i for i in moving if tangents[i].dtype != jax.dtypes.float0]

        def of_moving(arrays: list[Array]) -> Array:
            new = dict(zip(moving, arrays, strict=True))
            return f(*(new.get(i, array) for i, array in enumerate(primals)))

        value, parts = jacobian(of_moving, [primals[i] for i in moving], reverse)
        changes = [
            jnp.tensordot(part, tangents[i], tangents[i].ndim, precision="highest")
            for i, part in zip(moving, parts, strict=True)
        ]
        return value, sum(changes, jnp.zeros_like(value)).astype(value.dtype)

    wrapped.defjvp(rule, symbolic_zeros=True)
    return wrapped
