"""A sampler's `args`, split into the arrays that JAX traces and the static rest."""

from collections.abc import Callable, Hashable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jmlmc._warnings import FLOAT64, Message, warn

Args = tuple[Any, ...]

CALL_OUTSIDE = (
    "An estimator decides on the host how much to sample, so call it outside jax.jit, jax.grad and"
    " jax.vmap. For a derivative, give it jmlmc.grad(sampler), or use jmlmc.expectation."
)


def as_tuple(args: Any) -> Args:
    """The `args` keyword."""
    if not isinstance(args, tuple | list):
        raise TypeError(
            f"args must be a tuple, not a {type(args).__name__}. Write args=(value,) for one."
        )
    return tuple(args)


def is_traced(args: Args) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(args))


def flat(tree: Any) -> np.ndarray:
    """The numbers of a pytree as one vector."""
    return np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(tree)]).astype(np.float64)


def is_array(leaf: Any) -> bool:
    """Whether JAX can trace `leaf`."""
    if isinstance(leaf, np.ndarray | np.generic):
        return leaf.dtype.kind in "biufc"
    return isinstance(leaf, bool | int | float | complex | Array)


def is_number(leaf: Any) -> bool:
    """Whether `leaf` is made of real numbers, which can be differentiated. Integers count."""
    kinds = (jnp.floating, jnp.integer)
    return is_array(leaf) and any(jnp.issubdtype(jnp.result_type(leaf), kind) for kind in kinds)


def as_float(leaf: Any) -> Array:
    array = jnp.asarray(leaf)
    return array if jnp.issubdtype(array.dtype, jnp.inexact) else array.astype(float)


def as_real(name: str, value: Any) -> Array:
    """What the user's `name` gave, in the float type in use."""
    if value is None or any(map(jnp.iscomplexobj, jax.tree.leaves(value))):
        kind = "None" if value is None else "a complex value"
        raise TypeError(
            f"{name} must give real numbers, not {kind}. Write a complex number as its two parts."
        )
    return jnp.asarray(value, float)


def is_out_of_range(values: np.ndarray) -> np.ndarray:
    """Which of these floats the type in use would take for infinite or for zero."""
    limits, size = jnp.finfo(jnp.result_type(float)), abs(np.asarray(values, np.float64))
    return ((size > float(limits.max)) & (size < np.inf)) | (
        (size < float(limits.tiny)) & (size > 0)
    )


def _on_device(leaf: Any) -> Array:
    """With a firm type, so that 0.2 and np.float32(0.2) share a program."""
    if isinstance(leaf, Array) and not getattr(leaf, "weak_type", False):
        return leaf
    array = np.asarray(leaf)
    # Small entries beside others, such as the tail of a density, may well vanish.
    if array.dtype.kind == "f" and array.size and is_out_of_range(largest := abs(array).max()):
        taken = "0" if largest < 1 else "infinite"
        text = f"args holds {largest:.3g}, which float32 takes for {taken}."
        warn([Message(f"{text} Choose other units, or use {FLOAT64}.", "out_of_range")])
    with np.errstate(over="ignore"):
        narrow = array.astype(jax.dtypes.canonicalize_dtype(array.dtype))
    if array.dtype.kind in "iu" and (narrow != array).any():
        raise ValueError("args holds an integer beyond 32 bits. Pass a float, or enable float64.")
    return jax.device_put(narrow)


@jax.tree_util.register_pytree_node_class
class Split:
    """The `arrays` of a tree. As a pytree it has no other leaves, so `jax.jit` takes it."""

    def __init__(self, arrays: Sequence[Any], rest: "_Rest") -> None:
        self.arrays, self._rest = list(arrays), rest

    @classmethod
    def of(cls, tree: Any, chosen: Callable[[Any], bool] = is_array) -> "Split":
        leaves, structure = jax.tree.flatten(tree)
        rest = _Rest(structure, [None if chosen(leaf) else leaf for leaf in leaves])
        return cls(list(filter(chosen, leaves)), rest)

    @classmethod
    def parameters(cls, tree: Any) -> "Split":
        """The real numbers of `tree`, as floats."""
        split = cls.of(tree, is_number)
        return split.holding(list(map(as_float, split.arrays)))

    @classmethod
    def concrete(cls, args: Args) -> "Split":
        """An estimator's `args`, on the device."""
        if is_traced(args):
            raise TypeError(f"args holds a traced value. {CALL_OUTSIDE}")
        split = cls.of(args)
        with jax.ensure_compile_time_eval():
            return split.holding(list(map(_on_device, split.arrays)))

    @property
    def tree(self) -> Any:
        return self.rebuild(self.arrays)

    @property
    def signature(self) -> Hashable:
        """Equal for trees that differ only in the values of their arrays."""
        return self._rest, *map(jax.typeof, self.arrays)

    def holding(self, arrays: Sequence[Any]) -> "Split":
        return Split(arrays, self._rest)

    @property
    def size(self) -> int:
        return sum(array.size for array in self.arrays)

    def rebuild(self, arrays: Sequence[Any], others: bool = True) -> Any:
        """The tree with `arrays` in place of its own. Without `others`, the rest is None."""
        given = iter(arrays)
        return self._rest.structure.unflatten(
            next(given) if leaf is None else leaf if others else None for leaf in self._rest.leaves
        )

    def tree_flatten(self) -> tuple[list[Any], "_Rest"]:
        return self.arrays, self._rest

    @classmethod
    def tree_unflatten(cls, rest: "_Rest", arrays: Sequence[Any]) -> "Split":
        return cls(arrays, rest)


class _Rest:
    """A tree's structure and static leaves, with None where an array belongs."""

    def __init__(self, structure: Any, leaves: list[Any]) -> None:
        self.structure, self.leaves = structure, leaves

    def __hash__(self) -> int:
        return hash(self.structure)

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, _Rest) or other.structure != self.structure:
            return False
        pairs = zip(self.leaves, other.leaves, strict=True)
        return all(a is b or (isinstance(a, Hashable) and a == b) for a, b in pairs)
