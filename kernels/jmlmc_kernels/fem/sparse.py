"""Sparse matrices on the device, and the layout in which a batch of samples meets them."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_batching import custom_vmap

# In padded entries: what a scattered entry costs, and what it costs to compile a scatter at all.
_SCATTERED, _SCATTER = 5, 2**15
# XLA's CPU backend works on vectors of lanes only in a sum of up to this many terms.
_SHORT_SUM = 16
_TRUSTED: dict[str, Any] = {"mode": "promise_in_bounds", "wrap_negative_indices": False}


def csr(values: Any, rows: Any, columns: Any, shape: tuple[int, int]) -> Any:
    """A SciPy matrix from entries that broadcast together. Repeated ones add up."""
    from scipy.sparse import csr_array

    values, rows, columns = np.broadcast_arrays(values, rows, columns)
    kept = values != 0
    return csr_array((values[kept], (np.int32(rows[kept]), np.int32(columns[kept]))), shape)


def take(x: Array, indices: Any) -> Array:
    """`x[indices]`, without the checks."""
    return x.at[indices].get(**_TRUSTED)


def apart(compute: Callable[[], Array]) -> Array:
    """`compute()`, stored in memory.

    XLA's CPU backend would fuse it into a gather or a sum, and there work out each number again for
    every use, without vectors. It cannot fuse through a branch.
    """
    compute = jax.jit(compute)  # traced once for its three uses

    def branch() -> Array:
        result = jax.eval_shape(compute)
        always = jax.lax.optimization_barrier(np.True_)
        return jax.lax.cond(always, compute, lambda: jnp.zeros(result.shape, result.dtype))

    return jax.lax.platform_dependent(cpu=branch, default=compute)


def inner(u: Array, v: Array) -> Array:
    """The inner product in each lane, by short sums first."""
    whole = len(u) // _SHORT_SUM * _SHORT_SUM
    sums = apart(lambda: (u * v)[:whole].reshape(-1, _SHORT_SUM, u.shape[1]).sum(axis=1))
    return sums.sum(axis=0) + (u[whole:] * v[whole:]).sum(axis=0)


class Sparse(NamedTuple):
    """Rows padded to one width, and a list of the entries that longer rows have left over.

    A gather and a sum are several times faster than a scatter. The list keeps the memory linear.
    A padded row is cut into runs that make short sums, so those arrays have three axes.
    """

    columns: Any
    values: Any
    rest_rows: Any
    rest_columns: Any
    rest_values: Any

    @classmethod
    def of(cls, matrix: Any) -> "Sparse":
        """From a SciPy matrix."""
        matrix = matrix.tocsr()
        count, lengths = matrix.shape[0], np.diff(matrix.indptr)
        longer = count - np.cumsum(np.bincount(lengths))
        left = np.cumsum(longer[::-1])[::-1]
        costs = count * np.arange(len(left)) + _SCATTERED * left + _SCATTER * (left > 0)
        runs = max(-(-costs.argmin() // _SHORT_SUM), 1)
        width = -(-costs.argmin() // runs) * runs
        filled = np.arange(width) < lengths[:, None]
        fits = np.arange(matrix.nnz) < np.repeat(matrix.indptr[:-1] + width, lengths)
        columns, values = np.zeros(filled.shape, np.int32), np.zeros(filled.shape, matrix.dtype)
        columns[filled], values[filled] = matrix.indices[fits], matrix.data[fits]
        rows = np.repeat(np.arange(count, dtype=np.int32), np.maximum(lengths - width, 0))
        shape = (count, runs, width // runs)
        rest = rows, np.int32(matrix.indices[~fits]), matrix.data[~fits]
        return cls(columns.reshape(shape), values.reshape(shape), *rest)

    def total(self, term: Callable[[Any, Any, Any], Array]) -> Array:
        """Each row's sum of `term(values, rows, columns)`. `rows` is None for the padded ones."""

        def runs() -> Array:
            return term(self.values, None, self.columns).sum(axis=2)

        sums = runs()[:, 0] if self.columns.shape[1] == 1 else apart(runs).sum(axis=1)
        if not len(self.rest_rows):
            return sums
        rest = term(self.rest_values, self.rest_rows, self.rest_columns)
        return sums.at[self.rest_rows].add(rest, indices_are_sorted=True, **_TRUSTED)

    def __matmul__(self, x: Array) -> Array:
        """The product with a vector, or with one that has a last axis of lanes."""
        lanes = (..., *(None,) * (x.ndim - 1))
        return self.total(lambda values, _, columns: values[lanes] * take(x, columns))


def stored(tree: Any) -> Callable[[], Any]:
    """A function that gives the NumPy arrays of `tree` as device arrays of the current precision.

    Float32 arrays stay so. JAX never sees an original, which it could not trace in both precisions.
    """

    @functools.cache
    def placed(wide: bool) -> Any:
        def place(array: np.ndarray) -> Array:
            narrow = np.int32 if array.dtype.kind == "i" else np.float32
            keep = array.dtype == bool or (wide and array.dtype == np.float64)
            return jax.device_put(array.astype(array.dtype if keep else narrow))

        with jax.ensure_compile_time_eval():
            return jax.tree.map(place, tree)

    # The barrier stops the compiler from working on the constants itself, which takes minutes.
    return lambda: jax.lax.optimization_barrier(placed(jnp.result_type(float) == jnp.float64))


def in_lanes(f: Callable[..., Any]) -> Callable[..., Any]:
    """`f(constants, *arrays)`, whose arrays have a last axis of lanes, as a function of one sample.

    `vmap` would put the samples first, and then a gather moves one number at a time. With the
    samples last it moves a vector, at a fifth of the cost. An array that all samples share gets one
    lane. The result cannot be differentiated in reverse mode.
    """

    @custom_vmap
    def one(constants: Any, *arrays: Array) -> Any:
        outputs = f(constants, *(array[..., None] for array in arrays))
        return jax.tree.map(lambda output: output[..., 0], outputs)

    @one.def_vmap
    def many(size: int, batched: Any, constants: Any, *arrays: Array) -> Any:
        # A `cond` under `vmap` batches even its constants.
        constants = jax.tree.map(lambda x, copies: x[0] if copies else x, constants, batched[0])
        lanes = [
            apart(functools.partial(jnp.moveaxis, array, 0, -1)) if own else array[..., None]
            for array, own in zip(arrays, batched[1:], strict=True)
        ]
        outputs = jax.tree.map(
            lambda y: jnp.broadcast_to(jnp.moveaxis(y, -1, 0), (size, *y.shape[:-1])),
            f(constants, *lanes),
        )
        return outputs, jax.tree.map(lambda _: True, outputs)

    return jax.jit(one)
