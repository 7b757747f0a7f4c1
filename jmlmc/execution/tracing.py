"""Trace a sampler, check its output, and measure it."""

import functools
import random
import threading
from collections.abc import Callable, Hashable, Iterator, Sequence
from contextlib import contextmanager
from functools import cached_property, partial
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jmlmc._arguments import Split
from jmlmc._indices import Level
from jmlmc._jax import compiler, cost, indexing, inspection, reverse_mode, workarounds
from jmlmc._jax.traces import Trace
from jmlmc._jax.workarounds import fresh_caches
from jmlmc._layout import Layout
from jmlmc.execution import batching, workers
from jmlmc.execution.batching import CPU_LANES, Load
from jmlmc.execution.tiers import Ways
from jmlmc.models.protocol import Levels, Sampler, no_point
from jmlmc_kernels.target import for_accelerator

T = TypeVar("T", bound=Trace)

Batched = Callable[[Array, Array, Sequence[Array]], list[Array]]
"""(keys or nodes, traced levels, arrays of args) -> an array (samples, components) per corner."""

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
_SUSPECT_REPEATS = 16  # a coin that is tossed during each trace shows one side once in 65,536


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


def level_array(sampler: Sampler, levels: Levels) -> np.ndarray:
    """The traced form of `levels`, which only a fused sampler reads."""
    return np.array(levels if sampler.traits.fused else [], np.int32)


@contextmanager
def for_the_device() -> Iterator[None]:
    """The settings under which a model is traced to be compiled."""
    # By default a GPU keeps 11 bits of a float32 factor in a matrix product, and a TPU 8. That
    # biases every level alike, so no error bar would show it.
    precision, is_accelerator = compiler.setting("default_matmul_precision"), not workers.on_cpu()
    precision = precision or ("highest" if is_accelerator else None)
    with for_accelerator(is_accelerator), jax.default_matmul_precision(precision):
        yield


class SamplerTrace(Trace):
    """One `evaluate` call on `levels`, or `at_nodes` one with given inputs in place of the key.

    A fused sampler is traced for a batch of `lanes`. `layout` is that of its output.
    """

    def __init__(
        self, sampler: Sampler, levels: Levels, args: Split, at_nodes: bool, lanes: int = CPU_LANES
    ) -> None:
        self._again = partial(SamplerTrace, sampler, levels, args, at_nodes)
        self._caches, self._fused = fresh_caches.value, sampler.traits.fused
        self._lanes, leading = (lanes, (lanes,)) if self._fused else (1, ())
        where = describe(levels[0])

        def program(source: Array, traced_levels: Array, arrays: list[Array]) -> list[Array]:
            given = list(traced_levels) if self._fused else levels, args.rebuild(arrays)
            if at_nodes:
                outputs = sampler.evaluate_given(source, no_point, *given)
            else:
                outputs = sampler.evaluate(source, *given)
            values, layouts = zip(*(_flatten(x, leading, where) for x in outputs), strict=True)
            self.layout: Layout = layouts[0]
            for level, layout in zip(levels, layouts, strict=True):
                require_same(self.layout, layout, level)
            return list(values)

        key = jax.eval_shape(lambda: jax.random.key(0, impl="threefry2x32"))
        source = jax.ShapeDtypeStruct(leading, key.dtype)
        if at_nodes:
            source = jax.ShapeDtypeStruct(
                (sampler.declared(levels[0], args.tree).n,), jnp.result_type(float)
            )
        try:
            super().__init__(program, source, level_array(sampler, levels), args.arrays)
            if found := indexing.out_of_range(self.jaxpr):
                raise IndexError(
                    f"sampler reads entry {found[0]} of an axis of length {found[1]}, where JAX"
                    " would silently give it the nearest one. Correct the index or the array's"
                    " size, such as the n of its inputs."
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

    @cached_property
    def _measures(self) -> list[float]:
        jaxpr = self.jaxpr
        counts = [cost.operations(jaxpr, trips) for trips in (0, 1) if self._fused]
        none, one = counts or [cost.operations(jaxpr)] * 2
        found = none, one - none, cost.peak_bytes(jaxpr, 1), cost.largest_factorisation(jaxpr)
        return [each / self._lanes for each in found]

    def load(self, trips: int = 0) -> Load:
        """What one sample takes, with this many `trips` of a fused sampler's outer loop."""
        fixed, per_trip, size, factorisation = self._measures
        return Load(fixed + per_trip * trips + batching.LEAST_OPERATIONS, size, factorisation)

    @property
    def stored_bytes(self) -> float:
        """What reverse mode keeps of one sample, at most."""
        return reverse_mode.stored_bytes(self.jaxpr) / self._lanes

    @cached_property
    def hides_cost(self) -> bool:
        return cost.hides_cost(self.jaxpr)

    def batched(self, lanes: int) -> Batched:
        """The call for `lanes` samples. This trace itself names the model alike on every device."""
        call = self
        if not workers.on_cpu() or (self._fused and lanes != self._lanes):
            with fresh_caches(self._caches), for_the_device():
                call = self._again(lanes)
        if self._fused:
            return call
        if lanes == 1:  # quicker to lower, and its loops need no masks
            return lambda source, *rest: [values[None] for values in call(source[0], *rest)]
        return jax.vmap(lambda *given: call(*given), in_axes=(0, None, None))


def _global_generators() -> tuple[Any, ...]:
    _, words, *position = np.random.get_state()  # noqa: NPY002
    return np.asarray(words).tobytes(), position, random.getstate()


class Traces:
    """The traces of one public call, with those of the runs that it is made of.

    No trace outlives the call, since a model may read values that change before the next.

    Attributes:
        ways: Gives the `Ways` of a trace, which it keeps likewise.
    """

    def __init__(self) -> None:
        self._made: dict[Hashable, Any] = {}
        self._checked: set[Hashable] = set()
        self.ways = functools.cache(Ways)

    def of(self, owner: Hashable, name: Hashable, trace: Callable[[], T]) -> T:
        """What `trace()` gives for the program `name` of `owner`, such as a level of a sampler."""
        if (key := (owner, name, compiler.settings())) not in self._made:
            self._made[key] = _repeatable(trace, is_first=owner not in self._checked)
            self._checked.add(owner)
        return self._made[key]

    def of_sampler(
        self, sampler: Sampler, levels: Levels, args: Split, at_nodes: bool = False
    ) -> SamplerTrace:
        piece = (len(levels), np.ndim(levels[0])) if sampler.traits.fused else tuple(levels)
        trace = partial(SamplerTrace, sampler, levels, args, at_nodes)
        return self.of(sampler, (piece, args.signature, at_nodes), trace)


@functools.lru_cache(maxsize=1024)
def _is_repeatable(digest: str) -> threading.Event:
    """It is set once a model has given the trace with this digest twice."""
    return threading.Event()


def _repeatable(trace: Callable[[], T], is_first: bool) -> T:
    """`trace()`, checked against a second one wherever it may be stale or may be random."""
    workarounds.load_dialects()
    generators, first = _global_generators(), trace()
    may_be_stale = inspection.holds_user_programs(first.closed.jaxpr)

    def again() -> T:
        with fresh_caches(object() if may_be_stale else None):
            return trace()

    known = _is_repeatable(first.fingerprint.exact) if is_first else None
    repeats = int(may_be_stale or (known is not None and not known.is_set()))
    if _global_generators() != generators:  # by the model, or only by another thread
        repeats = _SUSPECT_REPEATS if is_first else 1
    for _ in range(repeats):
        if (second := again()).fingerprint.exact == first.fingerprint.exact:
            continue
        if may_be_stale and again().fingerprint.exact == second.fingerprint.exact:
            return second
        raise TypeError(
            "sampler gives another program each time that it is traced, as when it draws from"
            " numpy.random, from random or from a generator of its own. Every sample would get the"
            " same numbers. Draw from its key, with jax.random or jmlmc.normal."
        )
    if known is not None:
        known.set()
    return first
