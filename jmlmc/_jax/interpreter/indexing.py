"""Rules that read or write windows of an array, at places that are themselves values."""

import math
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
from jax.lax import GatherScatterMode
from numpy import ndarray

from jmlmc._jax.interpreter.shapes import Axes, along, widened


def _places(
    shape: Axes, starts: Mapping[int, ndarray], windows: Mapping[int, tuple[int, int]], rank: int
) -> tuple[ndarray, ndarray]:
    """The flat places in an array of `shape`, and whether their whole window lies inside it. One
    that does not is moved inside.

    Args:
        starts: For some axes, where the windows begin. Elsewhere they begin at 0.
        windows: For some axes, the window's size and its axis among the `rank` of the result.
            Elsewhere the size is 1.
    """
    places, inside = np.zeros((1,) * (rank + 1), int), np.ones(1, bool)
    for axis, length in enumerate(shape):
        (size, own), stride = windows.get(axis, (1, 0)), math.prod(shape[axis + 1 :])
        if axis in starts:
            start = np.minimum(np.maximum(starts[axis], 0, dtype=int), length - size)
            places, inside = places + start * stride, inside & (start == starts[axis])
        if size != 1:
            places = places + along(size, own, rank) * stride
    return places, inside


def _read(x: ndarray, places: ndarray) -> ndarray:
    flat = x.reshape(-1, x.shape[-1])
    if places.shape[-1] == 1:
        return flat.take(places[..., 0], axis=0)
    return flat[places, np.arange(x.shape[-1])]


def _written(x: ndarray, places: ndarray, updates: ndarray, combine: Any = None) -> ndarray:
    """A copy of `x` with the `updates`. Those at the place after its last are dropped."""
    x, _, updates = widened([x, places, updates])
    lanes = x.shape[-1]
    flat = np.concatenate([x, np.zeros(lanes, x.dtype)], axis=None)
    places = np.broadcast_to(places * lanes + np.arange(lanes), updates.shape).ravel()
    if combine is None:
        flat[places] = updates.ravel()
    else:
        combine.at(flat, places, updates.ravel())
    return flat[:-lanes].reshape(x.shape)


def _one_window(x: ndarray, starts: Sequence[ndarray], sizes: Axes) -> ndarray:
    windows = {axis: (size, axis) for axis, size in enumerate(sizes)}
    return _places(x.shape[:-1], dict(enumerate(starts)), windows, len(sizes))[0]


def _dynamic_slice(x: ndarray, *starts: ndarray, slice_sizes: Axes) -> ndarray:
    return _read(x, _one_window(x, starts, slice_sizes))


def _dynamic_update(x: ndarray, update: ndarray, *starts: ndarray) -> ndarray:
    return _written(x, _one_window(x, starts, update.shape[:-1]), update)


def _starts(indices: ndarray, numbers: Sequence[Axes]) -> tuple[dict[int, ndarray], int]:
    """The `starts` and the `rank` for `_places`. The dimension numbers of a gather and of a scatter
    have the same five fields, under other names."""
    window_axes, _, indexed, batched, batching = numbers
    starts = {axis: indices[..., k, :] for k, axis in enumerate(indexed)}
    for axis, own in zip(batched, batching, strict=True):
        starts[axis] = along(indices.shape[own], own, indices.ndim - 2)
    shape = *indices.shape[:-2], indices.shape[-1]
    return {
        axis: np.expand_dims(np.broadcast_to(start, shape), tuple(window_axes))
        for axis, start in starts.items()
    }, indices.ndim - 2 + len(window_axes)


def _spanned(x: ndarray, numbers: Sequence[Axes]) -> list[tuple[int, int]]:
    """The axes of `x` that a window has too, each with its axis in the result."""
    window_axes, dropped, _, batched, _ = numbers
    own = [axis for axis in range(x.ndim - 1) if axis not in (*dropped, *batched)]
    return list(zip(own, window_axes, strict=True))


def _gather(
    x: ndarray,
    indices: ndarray,
    *,
    dimension_numbers: Any,
    slice_sizes: Axes,
    mode: Any,
    fill_value: Any,
) -> ndarray:
    starts, rank = _starts(indices, dimension_numbers)
    windows = {axis: (slice_sizes[axis], own) for axis, own in _spanned(x, dimension_numbers)}
    places, inside = _places(x.shape[:-1], starts, windows, rank)
    if mode != GatherScatterMode.FILL_OR_DROP or inside.all():
        return _read(x, places)
    return np.where(inside, _read(x, places), np.asarray(fill_value).astype(x.dtype))


def _scatter(
    combine: Any,
    x: ndarray,
    indices: ndarray,
    updates: ndarray,
    *,
    dimension_numbers: Any,
    mode: Any,
) -> ndarray:
    starts, rank = _starts(indices, dimension_numbers)
    windows = {axis: (updates.shape[own], own) for axis, own in _spanned(x, dimension_numbers)}
    places, inside = _places(x.shape[:-1], starts, windows, rank)
    if mode != GatherScatterMode.CLIP:
        places = np.where(inside, places, math.prod(x.shape[:-1]))
    return _written(x, places, updates, combine)


_COMBINED = {"": None, "-add": np.add, "-max": np.maximum, "-min": np.minimum, "-mul": np.multiply}
RULES: dict[str, Callable[..., Any]] = {
    "dynamic_slice": _dynamic_slice,
    "dynamic_update_slice": _dynamic_update,
    "gather": _gather,
    **{f"scatter{name}": partial(_scatter, combine) for name, combine in _COMBINED.items()},
}
