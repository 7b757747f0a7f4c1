"""A long computation, such as a linear solve, that stays one equation of a trace.

Batching, differentiating or inspecting a model then never goes through its thousands of operations.
They are traced only for a program that is compiled. The caller supplies the derivative.
"""

import math
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from jmlmc_kernels.target import for_accelerator

Mapped = tuple[tuple[bool, ...], ...]
"""For each `vmap` around a routine, the innermost first, which of the operands it maps."""


class Size(NamedTuple):
    """Roughly the `operations` and `bytes` of one call, and the `equations` of its own trace."""

    operations: float
    bytes: float
    equations: int


class Shortcut(NamedTuple):
    """A way to do a routine's work without compiling it.

    Attributes:
        operations: Those of NumPy that take as long as one lane does.
        run: Takes NumPy arrays with a last axis of lanes, of length 1 where the lanes share one.
            It gives the outputs likewise, and then in which lanes they can be trusted.
        program: If `run` takes a compiled program first: its function, which is equal for all the
            routines that share it, and examples of its arguments.
    """

    operations: float
    run: Callable[..., Sequence[np.ndarray]]
    program: tuple[Callable[..., Any], Sequence[Any]] | None = None


class Routine(Protocol):
    """It is hashable, and equal routines compute the same. All methods but the first take the
    shapes and types of the operands."""

    def __call__(self, *operands: Array) -> Sequence[Array]:
        """The computation, in JAX."""

    def outputs(self, *operands: Any) -> Sequence[tuple[tuple[int, ...], Any]]:
        """The shape and the type of each."""

    def size(self, *operands: Any) -> Size: ...

    def shortcuts(self, *operands: Any) -> Iterable[Shortcut]: ...


PRIMITIVE = Primitive("jmlmc_routine")
PRIMITIVE.multiple_results = True


def call(routine: Routine, *operands: Any) -> list[Array]:
    """`routine(*operands)`."""
    return PRIMITIVE.bind(*map(jnp.asarray, operands), routine=routine, mapped=())


def single(operands: Sequence[Any], mapped: Mapped) -> tuple[list[Any], tuple[int, ...]]:
    """The shapes and types of the operands of one call, and the shape of the batch of calls."""
    shapes, batch = [operand.shape for operand in operands], []
    for flags in reversed(mapped):
        batch.append(shapes[flags.index(True)][0])
        shapes = [shape[flag:] for shape, flag in zip(shapes, flags, strict=True)]
    dtypes = (operand.dtype for operand in operands)
    return list(map(jax.ShapeDtypeStruct, shapes, dtypes)), tuple(batch)


def size_of(equation: Any) -> Size:
    """That of all the calls that an equation of `PRIMITIVE` makes."""
    operands, batch = single([atom.aval for atom in equation.invars], equation.params["mapped"])
    operations, size, equations = equation.params["routine"].size(*operands)
    return Size(math.prod(batch) * operations, math.prod(batch) * size, equations)


def _mapped(f: Callable[..., Any], mapped: Mapped) -> Callable[..., Any]:
    for flags in mapped:
        f = jax.vmap(f, tuple(0 if flag else None for flag in flags))
    return f


@partial(jax.jit, static_argnames=("routine", "mapped"))
def _expanded(*operands: Array, routine: Routine, mapped: Mapped) -> list[Array]:
    return list(_mapped(routine, mapped)(*operands))


def _differentiated(
    operands: Sequence[Array], tangents: Sequence[Any], *, routine: Any, mapped: Mapped
) -> tuple[list[Array], list[Array]]:
    """Reverse mode may strip a caller's `custom_jvp`, and a second derivative then meets the bare
    routine. One that is called so has a method `differentiable`, which puts the rule back."""
    f = _mapped(getattr(routine, "differentiable", routine), mapped)
    outputs, changes = jax.jvp(f, list(operands), list(map(ad.instantiate_zeros, tangents)))
    return list(outputs), list(changes)


def _lowered(is_accelerator: bool, *operands: Array, **params: Any) -> list[Array]:
    with for_accelerator(is_accelerator):
        return _expanded(*operands, **params)


def _abstract(*operands: Any, routine: Routine, mapped: Mapped) -> list[Any]:
    own, batch = single(operands, mapped)
    return [jax.core.ShapedArray((*batch, *shape), dtype) for shape, dtype in routine.outputs(*own)]


def _batched(
    operands: Sequence[Array], axes: Sequence[int | None], *, routine: Routine, mapped: Mapped
) -> tuple[list[Array], list[int]]:
    pairs = zip(operands, axes, strict=True)
    moved = [x if axis is None else jnp.moveaxis(x, axis, 0) for x, axis in pairs]
    flags = tuple(axis is not None for axis in axes)
    outputs = PRIMITIVE.bind(*moved, routine=routine, mapped=(*mapped, flags))
    return outputs, [0] * len(outputs)


PRIMITIVE.def_impl(_expanded)
PRIMITIVE.def_abstract_eval(_abstract)
ad.primitive_jvps[PRIMITIVE] = _differentiated
batching.primitive_batchers[PRIMITIVE] = _batched
mlir.register_lowering(PRIMITIVE, mlir.lower_fun(partial(_lowered, True)))
mlir.register_lowering(PRIMITIVE, mlir.lower_fun(partial(_lowered, False)), platform="cpu")
