"""The points and functions that a user hands to a PDE's solution, checked and evaluated."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np


def coordinates_of(point: Any, dim: int, name: str = "point") -> tuple[Any, Any]:
    """NumPy, or JAX's NumPy if a user's `point` is traced, and the point as such an array."""
    try:
        xp: Any = np  # A point known while tracing leaves nothing to compile.
        point = np.atleast_1d(np.asarray(point, float))
    except jax.errors.TracerArrayConversionError:
        xp, point = jnp, jnp.atleast_1d(jnp.asarray(point, float))
    if point.shape != (dim,):
        raise ValueError(f"{name} must have {dim} coordinates, but has shape {point.shape}.")
    return xp, point


def weight_at(weight: Any, x: jax.Array) -> jax.Array:
    """A user's `weight(x)`, shaped like `x[0]`."""
    if not callable(weight):
        raise TypeError(f"weight must be a function of x, not {type(weight).__name__}.")
    values = jnp.asarray(weight(x), x.dtype)
    if values.ndim and (values.ndim != x.ndim - 1 or not _broadcasts(values.shape, x.shape[1:])):
        raise ValueError(
            f"weight(x) must be a number or have the shape of x[0], {x.shape[1:]}, but has shape "
            f"{values.shape}. For several weights, call integral once with each."
        )
    return jnp.broadcast_to(values, x.shape[1:])


def porosity_at(porosity: Any, x: Callable[[], jax.Array]) -> jax.Array:
    """A user's number, or `porosity(x)` shaped like `x[0]`."""
    if not callable(porosity):
        if isinstance(porosity, Mapping | str) or np.ndim(porosity):
            raise TypeError(f"porosity must be a number or a function of x, not {porosity!r}.")
        if isinstance(porosity, int | float) and not 0 < porosity < math.inf:
            raise ValueError(f"porosity must be positive, not {porosity}.")
        return jnp.asarray(porosity, float)
    values = jnp.asarray(porosity(points := x()), float)
    if values.shape not in ((), points.shape[1:]):
        raise ValueError(
            f"porosity(x) must have the shape of x[0], {points.shape[1:]}, not {values.shape}."
        )
    return values


def _broadcasts(shape: Sequence[int], target: Sequence[int]) -> bool:
    return all(n in (1, m) for n, m in zip(shape, target, strict=True))
