"""Rules that combine the entries along some axes: sums, products of matrices, FFTs and sorting."""

import itertools
import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from numpy import ndarray

from jmlmc._jax.interpreter.shapes import Axes, widened

_LONG_ROW = 128  # from here on, a call for each row beats `accumulate`, which goes column by column


def _wide(x: ndarray) -> np.dtype:
    """The type for a long sum. XLA adds in a tree and NumPy in a row, which needs more digits."""
    return np.result_type(x, float) if x.dtype.kind in "fc" else x.dtype


def _extreme(pick: np.ufunc, x: ndarray, *, axes: Axes) -> ndarray:
    return pick.reduce(x, tuple(axes))


def _running(combine: np.ufunc, x: ndarray, *, axis: int, reverse: bool) -> ndarray:
    sums = np.moveaxis(x.astype(_wide(x)), axis, 0)
    rows = sums[::-1] if reverse else sums
    if sums.size < _LONG_ROW * len(rows):
        combine.accumulate(rows, out=rows)
    else:
        for before, row in itertools.pairwise(rows):
            combine(before, row, out=row)
    return np.moveaxis(sums, 0, axis)


def _dot(x: ndarray, y: ndarray, *, dimension_numbers: Any, preferred_element_type: Any) -> ndarray:
    dtype = np.result_type(x, y, preferred_element_type or x)

    def arranged(array: ndarray, summed: Axes, batch: Axes) -> tuple[ndarray, list[int]]:
        """With the axes (batch, summed, free, lanes), and the shape of the free ones."""
        free = [axis for axis in range(array.ndim - 1) if axis not in (*summed, *batch)]
        shapes = [[array.shape[axis] for axis in group] for group in (batch, summed, free)]
        array = array.astype(dtype, copy=False).transpose(*batch, *summed, *free, -1)
        return array.reshape(*map(math.prod, shapes), array.shape[-1]), shapes[2]

    def with_shared(shared: ndarray, other: ndarray) -> ndarray:
        """All lanes in one product, with the axes (batch, free of shared, free of other, lanes)."""
        batch, summed, free, lanes = other.shape
        product = shared[..., 0].mT @ other.reshape(batch, summed, free * lanes)
        return product.reshape(*product.shape[:2], free, lanes)

    batch = [x.shape[axis] for axis in dimension_numbers[1][0]]
    (x, rows), (y, columns) = map(arranged, (x, y), *dimension_numbers)
    if x.shape[2] == y.shape[2] == 1:
        product = (x * y).sum(axis=1, dtype=_wide(x))
    elif x.shape[-1] == 1:
        product = with_shared(x, y)
    elif y.shape[-1] == 1:
        product = with_shared(y, x).swapaxes(1, 2)
    else:
        product = np.moveaxis(x.transpose(3, 0, 2, 1).copy() @ np.moveaxis(y, -1, 0).copy(), 0, -1)
    return product.reshape(*batch, *rows, *columns, product.shape[-1])


def _fft(x: ndarray, *, fft_type: Any, fft_lengths: Axes) -> ndarray:
    transform = getattr(np.fft, f"{fft_type.name.lower()}n")
    return transform(x, fft_lengths, range(-1 - len(fft_lengths), -1))


def _sort(*arrays: ndarray, dimension: int, num_keys: int) -> list[ndarray]:
    wide = widened(arrays)
    order = np.lexsort(wide[:num_keys][::-1], dimension)
    return [np.take_along_axis(array, order, dimension) for array in wide]


RULES: dict[str, Callable[..., Any]] = {
    "argmax": lambda x, *, axes: x.argmax(*axes),
    "argmin": lambda x, *, axes: x.argmin(*axes),
    "cummax": partial(_running, np.maximum),
    "cummin": partial(_running, np.minimum),
    "cumprod": partial(_running, np.multiply),
    "cumsum": partial(_running, np.add),
    "dot_general": _dot,
    "fft": _fft,
    "reduce_and": lambda x, *, axes: np.bitwise_and.reduce(x, tuple(axes)),
    "reduce_max": partial(_extreme, np.maximum),
    "reduce_min": partial(_extreme, np.minimum),
    "reduce_or": lambda x, *, axes: np.bitwise_or.reduce(x, tuple(axes)),
    "reduce_prod": lambda x, *, axes: x.prod(tuple(axes), _wide(x)),
    "reduce_sum": lambda x, *, axes: x.sum(tuple(axes), _wide(x)),
    "reduce_xor": lambda x, *, axes: np.bitwise_xor.reduce(x, tuple(axes)),
    "sort": _sort,
}
