"""A sampler's `args`, split into traced arrays and static leaves."""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jax import Array


def as_tuple(args: Any) -> tuple[Any, ...]:
    """The `args` keyword."""
    if not isinstance(args, tuple | list):
        raise TypeError(
            f"args must be a tuple, not a {type(args).__name__}. Write args=(value,) for one."
        )
    return tuple(args)


def _as_array(leaf: Any) -> Any:
    """The leaf as an array with a firm type, so that 0.2 and np.float32(0.2) share a program."""
    if isinstance(leaf, jax.core.Tracer):
        raise TypeError(
            "args holds a traced value. An estimator decides on the host how much to sample, so"
            " call it outside jax.jit, jax.grad and jax.vmap."
        )
    if isinstance(leaf, Array) and not getattr(leaf, "weak_type", False):
        return leaf
    if not isinstance(leaf, bool | int | float | complex | np.generic | np.ndarray | Array):
        return None
    array = np.asarray(leaf)
    if array.dtype.kind not in "biufc":
        return None
    narrow = array.astype(jax.dtypes.canonicalize_dtype(array.dtype))
    if array.dtype.kind in "iu" and (narrow != array).any():
        raise ValueError("args holds an integer beyond 32 bits. Pass a float, or enable float64.")
    return jax.device_put(narrow)


def _identity(leaf: Any) -> Any:
    try:
        hash(leaf)
    except TypeError:
        return _ById(leaf)
    return type(leaf), leaf


class _ById:
    def __init__(self, leaf: Any) -> None:
        self.leaf = leaf

    def __hash__(self) -> int:
        return id(self.leaf)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _ById) and other.leaf is self.leaf


class Arguments:
    """`arrays` are traced. Calls with equal `signature` can share compiled programs."""

    def __init__(self, args: Any) -> None:
        self.given = as_tuple(args)
        self._structure: Any
        leaves, self._structure = jax.tree.flatten(self.given)
        converted = [_as_array(leaf) for leaf in leaves]
        self._traced = [array is not None for array in converted]
        self.arrays = [array for array in converted if array is not None]
        self.static = [x for x, traced in zip(leaves, self._traced, strict=True) if not traced]
        self.signature: Any = (
            self._structure,
            tuple(self._traced),
            tuple((array.shape, array.dtype) for array in self.arrays),
            tuple(map(_identity, self.static)),
        )

    def rebuild(self, arrays: Sequence[Any]) -> tuple[Any, ...]:
        """The `args` tuple with `arrays` in place of its own."""
        traced, static = iter(arrays), iter(self.static)
        return self._structure.unflatten(next(traced if t else static) for t in self._traced)
