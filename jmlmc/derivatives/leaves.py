"""A pytree as its arrays and the rest, where the arrays may be traced."""

from collections.abc import Callable, Hashable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array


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
