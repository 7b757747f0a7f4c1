"""Trace a sampler once, check its output, and measure it."""

import random
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import ClosedJaxpr, jaxpr_as_fun

from jmlmc._indices import Level
from jmlmc._layout import Layout
from jmlmc.samplers.protocol import Sampler
from jmlmc.sampling import census
from jmlmc.sampling.arguments import Arguments
from jmlmc.sampling.workers import device

CPU_LANES = 2048
"""Samples in flight on a CPU, at most: the state of a scalar path then stays in the L1 cache."""

LEAST_OPERATIONS = 64.0
"""The library's own work per sample, which no trace shows."""

Batched = Callable[[Array, Array, Sequence[Array]], list[Array]]
"""(keys, traced levels, arrays of args) -> an array (samples, components) for each corner."""

_UNTRACEABLE = (
    jax.errors.ConcretizationTypeError,
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
    jax.errors.NonConcreteBooleanIndexError,
)
_TRACING_REMEDY = (
    "Its random numbers and the numbers in args are traced, so use jax.numpy in place of NumPy"
    " and math, and jnp.where in place of `if`. A number that sets a shape belongs in a closure,"
    " not in args. To run ordinary Python as it is, wrap it in jmlmc.external."
)


class Trace(NamedTuple):
    """One `evaluate` call as a program. The counts are per sample."""

    jaxpr: Any
    layout: Layout
    operations: float
    operations_per_trip: float
    bytes: float
    factorisation: float


def _global_generators() -> tuple[Any, ...]:
    _, words, *position = np.random.get_state()  # noqa: NPY002
    return np.asarray(words).tobytes(), position, random.getstate()


def describe(level: Level) -> str:
    return "" if level is None else f" on level {level}"


def _flatten(output: Any, leading: tuple[int, ...], where: str) -> tuple[Array, Layout]:
    """The output as floats of shape (*leading, components)."""
    leaves, structure = jax.tree.flatten(output)
    numeric = bool | int | float | np.generic | np.ndarray | Array
    arrays = [jnp.asarray(leaf) for leaf in leaves if isinstance(leaf, numeric)]
    real = (jnp.floating, jnp.integer, jnp.bool_)
    arrays = [a for a in arrays if any(jnp.issubdtype(a.dtype, kind) for kind in real)]
    if len(arrays) < len(leaves) or not sum(array.size for array in arrays):
        raise TypeError(
            f"sampler must return real numbers, as a scalar, an array or a pytree, but{where} it"
            f" returned {output!r}. Split a complex value into its two parts."
        )
    dtype = jnp.result_type(float)
    kinds = [a.dtype if jnp.issubdtype(a.dtype, jnp.floating) else dtype for a in arrays]
    shapes = tuple(array.shape[len(leading) :] for array in arrays)
    layout = Layout(structure, shapes, tuple(float(jnp.finfo(kind).eps) for kind in kinds))
    flat = [a.astype(dtype).reshape(*leading, n) for a, n in zip(arrays, layout.sizes, strict=True)]
    return jnp.concatenate(flat, axis=-1), layout


def require_same(layout: Layout, other: Layout, level: Level) -> None:
    """Raise unless the output on `level` has the first output's structure and shapes."""
    if other != layout:
        raise ValueError(
            f"sampler must return the same shapes on every level, but returned {layout} first"
            f" and {other}{describe(level)}. Evaluate it at fixed points, or interpolate to one"
            " grid."
        )


def _trace(
    sampler: Sampler, levels: Sequence[Level], arguments: Arguments, leading: tuple[int, ...]
) -> tuple[Any, Layout]:
    layouts: list[Layout] = []
    where = describe(levels[0])

    def program(key: Array, traced_levels: Array, *arrays: Array) -> list[Array]:
        given = list(traced_levels) if sampler.fused else levels
        outputs = sampler.evaluate(key, given, arguments.rebuild(arrays))
        flat = [_flatten(output, leading, where) for output in outputs]
        layouts.extend(layout for _, layout in flat)
        return [values for values, _ in flat]

    key_type = jax.eval_shape(lambda: jax.random.key(0, impl="threefry2x32")).dtype
    key = jax.ShapeDtypeStruct(leading, key_type)
    untouched = _global_generators()
    try:
        jaxpr = jax.make_jaxpr(program)(key, level_array(sampler, levels), *arguments.arrays)
        if found := census.index_out_of_range(jaxpr.jaxpr):
            raise IndexError(
                f"sampler reads entry {found[0]} of an axis of length {found[1]}, where JAX would"
                " silently give it the nearest one. Correct the index or the array's size, such as"
                " the n of its inputs."
            )
    except _UNTRACEABLE as error:
        raise TypeError(f"sampler cannot be traced by JAX{where}. {_TRACING_REMEDY}") from error
    except TypeError as error:
        if "SeedSequence" not in str(error) and "seed types" not in str(error):
            raise
        raise TypeError(f"sampler seeds a generator with its key. {_TRACING_REMEDY}") from error
    except (IndexError, KeyError) as error:
        if np.any(levels[0]):
            error.add_note(f"If the sampler's levels end before {levels[0]}, pass finest=.")
        raise
    if _global_generators() != untouched:
        raise TypeError(
            "sampler draws from numpy.random or from random. It is traced once, so every sample"
            " would get the same numbers. Draw from its key, with jax.random or jmlmc.normal."
        )
    for level, layout in zip(levels, layouts, strict=True):
        require_same(layouts[0], layout, level)
    # While its conversion of a NumPy array is alive, JAX reuses it even in the other precision,
    # and then fails. So a kept trace holds copies.
    copies = [np.array(c) if isinstance(c, np.ndarray) else c for c in jaxpr.consts]
    return ClosedJaxpr(jaxpr.jaxpr, copies), layouts[0]


def level_array(sampler: Sampler, levels: Sequence[Level]) -> np.ndarray:
    """The traced form of `levels`, which only a fused sampler reads."""
    return np.array(levels if sampler.fused else [], np.int32)


def trace(sampler: Sampler, levels: Sequence[Level], arguments: Arguments) -> Trace:
    """Trace `sampler.evaluate` on `levels`."""
    if not sampler.fused:
        closed, layout = _trace(sampler, levels, arguments, ())
        jaxpr = closed.jaxpr
        sizes = census.peak_bytes(jaxpr, 1), census.largest_factorisation(jaxpr, 1)
        return Trace(closed, layout, census.operations(jaxpr), 0, *sizes)
    closed, layout = _trace(sampler, levels, arguments, (CPU_LANES,))
    none, one = (census.operations(closed.jaxpr, trips) / CPU_LANES for trips in (0, 1))
    size, factorisation = (
        count(closed.jaxpr, 1) / CPU_LANES
        for count in (census.peak_bytes, census.largest_factorisation)
    )
    return Trace(closed, layout, none, one - none, size, factorisation)


def _loses_digits(traced: Trace) -> bool:
    """Whether the device may round the factors of a matrix product, which nobody asked it to.

    By default a GPU keeps 11 bits of a float32 factor and a TPU 8. That biases every level alike,
    so no error bar would show it.
    """
    return device().platform != "cpu" and any(
        equation.params.get("precision", "") is None
        for equation in census.equations(traced.jaxpr.jaxpr)
    )


def runnable(
    sampler: Sampler, levels: Sequence[Level], arguments: Arguments, traced: Trace, lanes: int
) -> ClosedJaxpr:
    """The program to run for `traced`, which itself names the model alike on every device."""
    leading = (lanes,) if sampler.fused else ()
    if _loses_digits(traced):
        with jax.default_matmul_precision("highest"):
            return _trace(sampler, levels, arguments, leading)[0]
    if sampler.fused and lanes != CPU_LANES:
        return _trace(sampler, levels, arguments, leading)[0]
    return traced.jaxpr


def batched(
    sampler: Sampler, levels: Sequence[Level], arguments: Arguments, traced: Trace, lanes: int
) -> Batched:
    """The traced call as a function of `lanes` keys."""
    jaxpr = runnable(sampler, levels, arguments, traced, lanes)

    def call(key: Array, traced_levels: Array, arrays: Sequence[Array]) -> list[Array]:
        return jaxpr_as_fun(jaxpr)(key, traced_levels, *arrays)

    return call if sampler.fused else jax.vmap(call, in_axes=(0, None, None))
