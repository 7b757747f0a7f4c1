"""Rules that rearrange an array by amounts that are known while tracing."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy import ndarray

Axes = Sequence[int]


def widened(arrays: Sequence[ndarray]) -> list[ndarray]:
    """`arrays`, all with as many lanes as the widest."""
    lanes = max(x.shape[-1] for x in arrays)
    return [
        x if x.shape[-1] == lanes else np.broadcast_to(x, (*x.shape[:-1], lanes)) for x in arrays
    ]


def along(size: int, axis: int, rank: int) -> ndarray:
    """The numbers below `size` on one axis of a shared value with `rank` axes."""
    return np.arange(size).reshape([size if other == axis else 1 for other in range(rank + 1)])


def _broadcast(x: ndarray, *, shape: Axes, broadcast_dimensions: Axes) -> ndarray:
    sizes, lanes = dict(zip(broadcast_dimensions, x.shape, strict=False)), x.shape[-1]
    x = x.reshape(*(sizes.get(axis, 1) for axis in range(len(shape))), lanes)
    return x if x.shape[:-1] == shape else np.broadcast_to(x, (*shape, lanes))


def _transpose(x: ndarray, *, permutation: Axes) -> ndarray:
    return x.transpose(*permutation, -1)


def _reshape(x: ndarray, *, new_sizes: Axes, dimensions: Axes | None) -> ndarray:
    x = x if dimensions is None else _transpose(x, permutation=dimensions)
    return x.reshape(*new_sizes, x.shape[-1])


def _slice(x: ndarray, *, start_indices: Axes, limit_indices: Axes, strides: Any) -> ndarray:
    return x[tuple(map(slice, start_indices, limit_indices, strides or [1] * x.ndim))]


def _pad(x: ndarray, filling: ndarray, *, padding_config: Sequence[Axes]) -> ndarray:
    """Each axis gets entries before, after and between its own. A negative count removes some."""
    sizes, places, kept = [], [], []
    for n, (before, after, between) in zip(x.shape, padding_config, strict=False):
        start = max(before, 0)
        end = start + n + max(n - 1, 0) * between
        sizes.append(end + max(after, 0))
        places.append(slice(start, end, between + 1))
        kept.append(slice(start - before, end + after))
    padded = np.full((*sizes, max(x.shape[-1], filling.shape[-1])), filling, x.dtype)
    padded[tuple(places)] = x
    return padded[tuple(kept)]


def _iota(*, shape: Axes, dimension: int) -> ndarray:
    return np.broadcast_to(along(shape[dimension], dimension, len(shape)), (*shape, 1))


RULES: dict[str, Callable[..., Any]] = {
    "broadcast_in_dim": _broadcast,
    "concatenate": lambda *parts, dimension: np.concatenate(widened(parts), dimension),
    "iota": _iota,
    "pad": _pad,
    "reshape": _reshape,
    "rev": lambda x, *, dimensions: np.flip(x, tuple(dimensions)),
    "slice": _slice,
    "split": lambda x, *, sizes, axis: np.split(x, np.cumsum(sizes)[:-1], axis),
    "squeeze": lambda x, *, dimensions: x.squeeze(tuple(dimensions)),
    "stack": lambda *parts, axis: np.stack(widened(parts), axis),
    "tile": lambda x, *, reps: np.tile(x, (*reps, 1)),
    "transpose": _transpose,
    "unstack": lambda x, *, axis: list(np.moveaxis(x, axis, 0)),
}
