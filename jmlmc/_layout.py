"""The structure of a sampler's output, and its flat form: one vector of components."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jmlmc import _checks


@dataclass(frozen=True)
class Layout:
    """A pytree of arrays. `epsilons` holds each leaf's relative rounding unit."""

    structure: Any
    shapes: tuple[tuple[int, ...], ...]
    epsilons: tuple[float, ...] = field(compare=False)

    @classmethod
    def nested(cls, outer: Any, layouts: Sequence["Layout"]) -> "Layout":
        """That of a pytree with the structure `outer`, whose leaves have these `layouts`."""
        tree = outer.unflatten(each.structure.unflatten(each.sizes) for each in layouts)
        shapes = tuple(shape for each in layouts for shape in each.shapes)
        epsilons = tuple(epsilon for each in layouts for epsilon in each.epsilons)
        return cls(jax.tree.structure(tree), shapes, epsilons)

    @property
    def sizes(self) -> list[int]:
        return [math.prod(shape) for shape in self.shapes]

    @property
    def size(self) -> int:
        return sum(self.sizes)

    @property
    def rounding(self) -> np.ndarray:
        """Each component's relative rounding unit."""
        return np.repeat(self.epsilons, self.sizes)

    def unflatten(self, vector: np.ndarray) -> Any:
        """A pytree like the output, of float64 scalars and arrays."""
        parts = np.split(np.array(vector, np.float64), np.cumsum(self.sizes)[:-1])
        return self.structure.unflatten(
            part.reshape(shape)[()] for part, shape in zip(parts, self.shapes, strict=True)
        )

    def unflatten_traced(self, flat: jax.Array) -> Any:
        """A pytree like the output from a JAX array (..., components). The leading axes go last."""
        parts = jnp.split(jnp.moveaxis(flat, -1, 0), np.cumsum(self.sizes)[:-1])
        return self.structure.unflatten(
            part.reshape(shape + flat.shape[:-1])
            for part, shape in zip(parts, self.shapes, strict=True)
        )

    def _leaves(self, tree: Any) -> list[Any]:
        """What `tree` holds for each leaf. One number may stand for a whole subtree."""
        try:
            return self.structure.flatten_up_to(tree)
        except ValueError:
            if any(map(np.ndim, jax.tree.leaves(tree))):
                raise
            return jax.tree.leaves(jax.tree.broadcast(tree, self.structure.unflatten(self.sizes)))

    def flatten(self, name: str, tree: Any) -> np.ndarray:
        """One number per component, from a number or from something shaped like the output."""
        try:
            leaves = self._leaves(tree)
            parts = [
                np.broadcast_to(_checks.floats(name, leaf), shape).ravel()
                for leaf, shape in zip(leaves, self.shapes, strict=True)
            ]
        except ValueError:
            raise ValueError(
                f"{name} must be a number or be shaped like the output, {self}, not {tree!r}."
            ) from None
        return np.concatenate(parts)

    def names(self) -> list[str]:
        """A label for each component, such as `['price'][2]`."""
        tree = self.structure.unflatten(range(len(self.shapes)))
        return [
            jax.tree_util.keystr(path) + (str(list(position)) if position else "")
            for path, leaf in jax.tree.leaves_with_path(tree)
            for position in np.ndindex(self.shapes[leaf])
        ]

    def __str__(self) -> str:
        return str(self.structure.unflatten(f"shape {s}" for s in self.shapes)).replace("'", "")
