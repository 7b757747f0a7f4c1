"""The device half of collocation: a model that is run at given inputs."""

from collections.abc import Callable, Sequence
from concurrent.futures import Future
from typing import Any, NoReturn, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import jaxpr_as_fun

from jmlmc._errors import SampleError
from jmlmc._indices import Level
from jmlmc._layout import Layout
from jmlmc.fields import dropped
from jmlmc.samplers.inputs import Inputs
from jmlmc.samplers.protocol import Sampler
from jmlmc.sampling import batching, census, fingerprints, tracing, workers
from jmlmc.sampling.arguments import Arguments
from jmlmc.sampling.cache import Cache
from jmlmc.sampling.source import given_cost
from jmlmc_kernels.fields.circulant import SEED_INPUTS

_COMPILE_OPERATIONS, _COMPILE_CELLS = 2.0**29, 2.0**21  # solved in the time to compile one mesh
# Most rounds want a few nodes of a mesh, and pay for a whole batch. So batches are narrow.
_NARROWER = 2**7
# The host builds and sends every row of a batch, so an accelerator's usual width would be slow.
_MOST_CPU_LANES, _MOST_ACCELERATOR_LANES = 2**8, 2**12


class Model(Protocol):
    """What collocation asks of a model.

    Attributes:
        layout: The structure of the output.
        setup: The cost of using one more mesh, beside that of its solves.
        truncations: Of the fields in the model.
        fingerprint: Strings that differ for another problem. Only if the first, which names the
            method, is the same can the second be compared.
    """

    layout: Layout
    setup: float
    truncations: list[dropped.Truncation]
    fingerprint: tuple[str, str]

    def inputs(self, level: Level) -> Inputs: ...

    def cost(self, level: Level) -> float:
        """The relative cost of one solve."""

    def prepare(self, level: Level) -> None:
        """Start whatever a level needs before its first solve."""

    def submit(self, level: Level, rows: np.ndarray) -> list[Future[np.ndarray]]:
        """Start a solve for each row of inputs. The results, joined, have a flat output for each.
        All arrays are float64, and a failed solve is NaN."""

    def failure(self, level: Level, number: int, y: np.ndarray) -> SampleError:
        """The error to raise for a failed solve."""


def _no_point(block: Any, width: int) -> NoReturn:
    raise TypeError(
        "sampler draws more random numbers than it declares, which misc cannot integrate over."
        " Use jmlmc.mlqmc."
    )


class _Given(Sampler):
    """A sampler that gets its inputs as the first of its `args`."""

    def __init__(self, inner: Sampler) -> None:
        self.inner = inner

    def evaluate(self, key: Any, levels: Sequence[Level], args: tuple[Any, ...]) -> list[Any]:
        return self.inner.evaluate_given(args[0], _no_point, levels, args[1:])


def _makes_a_seed(equation: Any) -> bool:
    if equation.primitive.name != "bitcast_convert_type":
        return False
    made = equation.outvars[0].aval
    return made.shape == (SEED_INPUTS,) and made.dtype == np.uint32


class Traced:
    """A JAX sampler as a `Model`, with one program per mesh for any number of nodes.

    `first` is the coarsest level. The other arguments are the estimator's.
    """

    def __init__(
        self,
        sampler: Sampler,
        first: Level,
        args: Any,
        cost: Callable[[Level], float] | None,
        batch_size: int | None,
    ) -> None:
        self._sampler, self._cost, self._batch_size = sampler, cost, batch_size
        self._arguments, self._dtype = Arguments(args), jnp.result_type(float)
        sampler.check(first, self._arguments.given)
        self._cache = Cache(sampler, self._arguments)
        self._programs: dict[Level, tuple[int, Future[Any]]] = {}
        traced = self._trace(first)
        self.layout: Layout = traced.layout
        if any(map(_makes_a_seed, census.equations(traced.jaxpr.jaxpr))):
            raise TypeError(
                "sampler uses its inputs as a seed, as a CirculantEmbedding does, so it is not"
                " smooth in them. Use a KarhunenLoeve field with misc, or use jmlmc.miqmc."
            )
        self.fingerprint = (
            jax.__version__,
            fingerprints.digest((traced.jaxpr, self._arguments.arrays)),
        )
        self.truncations = dropped.in_trace(census.equations(traced.jaxpr.jaxpr))
        compiling = _COMPILE_CELLS if sampler.cost([first]) else _COMPILE_OPERATIONS
        self.setup = compiling if cost is None else 0.0

    def close(self) -> None:
        self._cache.close()

    def inputs(self, level: Level) -> Inputs:
        return self._sampler.declared(level, self._arguments.given)

    def _at_a_node(self, level: Level) -> tuple[Sampler, list[Level], Arguments]:
        arguments = Arguments((np.zeros(self.inputs(level).n), *self._arguments.given))
        return _Given(self._sampler), [level], arguments

    def _trace(self, level: Level) -> tracing.Trace:
        def build() -> tracing.Trace:
            traced = tracing.trace(*self._at_a_node(level))
            jaxpr = traced.jaxpr.jaxpr
            return traced._replace(
                bytes=census.peak_bytes(jaxpr, 3),
                factorisation=census.largest_factorisation(jaxpr, 3),
            )

        return self._cache.get(("trace at nodes", level), build)

    def _operations(self, level: Level) -> float:
        return self._trace(level).operations + tracing.LEAST_OPERATIONS

    def cost(self, level: Level) -> float:
        if self._cost is not None:
            return given_cost(self._cost, [level])
        return self._sampler.cost([level]) or self._operations(level)

    def _lanes(self, level: Level) -> int:
        traced = self._trace(level)
        if traced.jaxpr.effects:  # the padding of a batch would show
            return 1
        lanes = batching.lanes(_NARROWER * self._operations(level), traced.bytes, False)
        on_cpu = workers.device().platform == "cpu"
        return min(lanes, _MOST_CPU_LANES if on_cpu else _MOST_ACCELERATOR_LANES)

    def program(self, level: Level) -> Callable[[Array, Sequence[Array]], Array]:
        """(rows of inputs, arrays of args) -> rows of flat outputs."""
        closed = tracing.runnable(*self._at_a_node(level), self._trace(level), lanes=1)
        unused = tracing.level_array(self._sampler, [level])

        def one(y: Array, arrays: Sequence[Array]) -> Array:
            key = jax.random.wrap_key_data(jnp.zeros(2, np.uint32), impl="threefry2x32")
            return jaxpr_as_fun(closed)(key, unused, y, *arrays)[0]

        def program(rows: Array, arrays: Sequence[Array]) -> Array:
            if len(rows) == 1:  # quicker to lower, and its loops need no masks
                return one(rows[0], arrays)[None]
            return jax.vmap(one, (0, None))(rows, arrays)

        return program

    def prepare(self, level: Level) -> None:
        if level in self._programs:
            return
        tracing.require_same(self.layout, self._trace(level).layout, level)
        lanes = self._batch_size or self._lanes(level)
        lanes = batching.without_deadlock(lanes, self._trace(level).factorisation)
        rows = jax.ShapeDtypeStruct((lanes, self.inputs(level).n), self._dtype)
        compiled = self._cache.get(
            ("nodes", level, lanes),
            lambda: workers.compile_soon(
                self.program(level), rows, self._arguments.arrays, hasty=True
            ),
        )
        self._programs[level] = lanes, compiled

    def submit(self, level: Level, rows: np.ndarray) -> list[Future[np.ndarray]]:
        lanes, compiled = self._programs[level]

        def solve(part: np.ndarray) -> np.ndarray:
            padded = part[np.minimum(np.arange(-(-len(part) // lanes) * lanes), len(part) - 1)]
            program, arrays = compiled.result(), self._arguments.arrays
            batches = padded.astype(self._dtype).reshape(-1, lanes, part.shape[1])
            outputs = [np.asarray(program(batch, arrays)) for batch in batches]
            return np.concatenate(outputs, dtype=np.float64)[: len(part)]

        step = batching.per_call(self._operations(level), lanes)
        return [workers.submit(solve, rows[at : at + step]) for at in range(0, len(rows), step)]

    def failure(self, level: Level, number: int, y: np.ndarray) -> SampleError:
        args, x64 = self._arguments.rebuild(self._arguments.arrays), self._dtype == np.float64

        def replay() -> Any:
            with jax.enable_x64(x64):
                return self._sampler.evaluate_given(jnp.asarray(y), _no_point, [level], args)[0]

        cause = self._sampler.explain_given(lambda _: [jnp.asarray(y)], [level], args)
        shown = 0 if level is None else level
        message = (
            f"Node {number} of level {shown}, at y = {np.array2string(y, threshold=12)}, gave a NaN"
            " or an infinity. Nodes include the ends of a uniform input and the far tails of a"
            f" normal one. {cause} This error's replay() runs the node again."
        )
        return SampleError(message, shown, number, None, replay)
