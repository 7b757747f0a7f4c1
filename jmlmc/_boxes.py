"""Arguments that describe a box, and the grid that a model is being evaluated on."""

import contextlib
import functools
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from typing import Any, TypeVar

import numpy as np
from jax import Array

from jmlmc import _checks
from jmlmc_kernels.grid import Grid

T = TypeVar("T")

_current: ContextVar[tuple[Array, Grid] | None] = ContextVar("centres", default=None)


def dimension(dim: Any, most: int = 3) -> int:
    """`dim` as a whole number from 1 to `most`."""
    return _checks.choice("dim", _checks.integer("dim", dim), tuple(range(1, most + 1)))


def per_axis(name: str, value: Any, dim: int, check: Callable[[str, Any], T]) -> tuple[T, ...]:
    """One number, or `dim` of them, as `dim` checked numbers."""
    numbers = _checks.floats(name, value)
    if numbers.shape not in ((), (dim,)):
        raise ValueError(
            f"{name} must be one number, or one for each of {dim} axes, not {value!r}."
        )
    return tuple(check(name, number) for number in np.broadcast_to(numbers, dim))


def counts(name: str, value: Any, dim: int, minimum: int) -> tuple[int, ...]:
    """One whole number, or `dim` of them, as `dim` ints."""
    return per_axis(name, value, dim, functools.partial(_checks.integer, minimum=minimum))


def inside(name: str, points: np.ndarray, extent: tuple[float, ...]) -> np.ndarray:
    """`points`, whose last axis holds coordinates, which must all lie in the box."""
    if not (abs(points / extent - 0.5) <= 0.5 + 1e-6).all():
        raise ValueError(f"{name} must lie in the box from the origin to extent={extent}.")
    return points


@contextlib.contextmanager
def centres(grid: Grid) -> Iterator[Array]:
    """The cell centres, which `grid_of` recognises until the block ends."""
    x = grid.centres()
    token = _current.set((x, grid))
    try:
        yield x
    finally:
        _current.reset(token)


def grid_of(x: Any) -> Grid | None:
    """The grid whose centres `x` is, if that is known.

    A traced `x` has no values to inspect, and a field that knows the grid can prepare on the host.
    """
    current = _current.get()
    return current[1] if current is not None and current[0] is x else None
