"""The state of an `sde`: an array or a pytree for the user, and always one array for the kernel."""

import math
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jmlmc import _checks
from jmlmc._arguments import as_real


def _shape(value: Any) -> tuple[int, ...] | None:
    """That of the array that a number, an array or nested lists of them make, if they make one."""
    if type(value) not in (list, tuple):
        is_leaf = jax.tree_util.all_leaves([value])
        return np.shape(value) if is_leaf else None
    shapes = set(map(_shape, value)) or {()}
    return (
        (len(value), *inner) if len(shapes) == 1 and (inner := shapes.pop()) is not None else None
    )


def _is_array(value: Any) -> bool:
    return _shape(value) is not None


def leaves_of(x0: Any) -> list[Any]:
    """The arrays of a state. A list of numbers is one, inside a dict too."""
    return jax.tree.leaves(x0, _is_array)


def checked(x0: Any) -> Any:
    """A copy in NumPy."""
    is_nested = type(x0) in (list, tuple) and all(type(row) in (list, tuple) for row in x0)
    if is_nested or x0 is None:  # rows of unequal length are a slip, and no tree
        return _checks.finite("x0", x0)
    return jax.tree.map(partial(_checks.finite, "x0"), x0, is_leaf=_is_array)


def is_named_array(x0: Any) -> bool:
    """Whether it is a named tuple that could also be read as an array."""
    return isinstance(x0, tuple) and hasattr(x0, "_fields") and _shape(tuple(x0)) is not None


@dataclass(frozen=True)
class Form:
    """The `structure` of a state and the `shapes` of its arrays, which a tree lays end to end."""

    structure: Any
    shapes: tuple[tuple[int, ...], ...]

    @classmethod
    def of(cls, x0: Any) -> "Form":
        leaves, structure = jax.tree.flatten(x0, _is_array)
        return cls(structure, tuple(_shape(leaf) or () for leaf in leaves))

    @property
    def is_tree(self) -> bool:
        return not jax.tree_util.treedef_is_leaf(self.structure)

    def outward(self, x: Array) -> Any:
        """The user's form of a state. Axes before the state's own stay in front."""
        if not self.is_tree:
            return x
        ends = np.cumsum([0, *map(math.prod, self.shapes)])
        parts = zip(ends, ends[1:], self.shapes, strict=False)
        return self.structure.unflatten(
            x[..., a:b].reshape((*x.shape[:-1], *shape)) for a, b, shape in parts
        )

    def _leaves(self, name: str, value: Any) -> list[Array]:
        try:
            return [as_real(name, leaf) for leaf in self.structure.flatten_up_to(value)]
        except ValueError:
            raise ValueError(
                f"{name} must return a tree like x0, {self.structure}, not"
                f" {jax.tree.structure(value)}."
            ) from None

    def inward(self, name: str, value: Any, may_be_matrix: bool = False) -> Array:
        """The kernel's form of what the user's `name` gave. One number stands for a whole array. A
        matrix has one more axis, for the motions."""
        if not self.is_tree or _shape(value) == ():
            return as_real(name, value)
        leaves = self._leaves(name, value)
        pairs = list(zip(leaves, self.shapes, strict=True))
        last = {leaf.shape[-1:] for leaf, shape in pairs if leaf.shape not in ((), shape)}
        extra = last.pop() if may_be_matrix and len(last) == 1 else ()
        if any(leaf.shape not in ((), shape + extra) for leaf, shape in pairs):
            raise ValueError(
                f"{name} must return arrays of x0's shapes {self.shapes}"
                f"{', or each with one more axis for the motions' * may_be_matrix}, not"
                f" {tuple(leaf.shape for leaf in leaves)}."
            )
        whole = (jnp.broadcast_to(leaf, shape + extra) for leaf, shape in pairs)
        return jnp.concatenate([leaf.reshape(-1, *extra) for leaf in whole])

    def next_state(self, name: str, value: Any, x: Array) -> Array:
        """The state that the user's `name` gave in place of `x`."""
        new = self.inward(name, value)
        if new.shape != x.shape and not new.size == x.size == 1:
            raise ValueError(f"{name} must return a state of shape {x.shape}, not {new.shape}.")
        return new.reshape(x.shape)
