"""Sums over a fixed number of samples, in memory that does not grow with it, in either mode.

Lanes past the count repeat the last sample and are masked, so padding can put a NaN into neither a
value nor a derivative.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jmlmc import _addresses
from jmlmc._indices import Index
from jmlmc._jax.workarounds import total
from jmlmc.execution.batching import MOST_BATCHES
from jmlmc.methods.expectation.corners import Corners
from jmlmc.statistics.formulas import Formula
from jmlmc_kernels.bits import folded, threefry
from jmlmc_kernels.target import stored_on_cpu

_MOST_ROWS = 64  # of sums, which take turns in a run of more than MOST_BATCHES
_WIDER = 4
_OVERHEAD = 1 / 16  # the time of a batch with no lanes, as a share of the widest one's


def origins(key: Array, indices: Sequence[Index], aligned: bool = False) -> Array:
    """As `_addresses.address` of each index's sample 0, from a key's words, traced or not."""
    names = jnp.asarray(np.array([_addresses.address((), index, 0) for index in indices]))
    high, low = threefry(folded(key), (names[:, 0], names[:, 1]))
    # The barrier has the hash compiled once, and not into the keys of each index.
    words = jnp.stack([high, jnp.zeros_like(low) if aligned else low], axis=1)
    return stored_on_cpu(words)


class Sums(NamedTuple):
    """One formula's features about `shift`, summed in slots that hold `counts` samples.

    Sample n is in slot n modulo the number of slots.
    """

    shift: Array
    slots: Array
    counts: np.ndarray

    @classmethod
    def of(cls, formula: Formula, values: Sequence[Array]) -> "Sums":
        """From the corners of all samples."""
        series = formula.series(values)
        shift = lax.stop_gradient(series[0])
        return cls(shift, formula.features(series - shift), np.ones(len(series)))

    @property
    def means(self) -> Array:
        return total(self.slots) / self.counts.sum()

    def deviations(self, replicates: int) -> Array:
        """Independent terms with mean zero, whose squares add up to the variance of `means`."""
        slots, counts = self.slots, self.counts
        if 1 < replicates < len(counts):
            padding = -len(counts) % replicates
            slots = jnp.pad(slots, [(0, padding)] + [(0, 0)] * (slots.ndim - 1))
            slots = total(slots.reshape(-1, replicates, *slots.shape[1:]))
            counts = np.pad(counts, (0, padding)).reshape(-1, replicates).sum(axis=0)
        used = np.count_nonzero(counts)
        centred = slots - counts.reshape(-1, *(1,) * (slots.ndim - 1)) * self.means
        return centred * (np.sqrt(used / (used - 1)) / counts.sum())


class Task(NamedTuple):
    """What to sum. There are at least `slots` sums, a power of two, and if `whole` a multiple of
    it."""

    formulas: Sequence[Formula]
    slots: int
    whole: bool

    def lanes(self, most: int) -> int:
        return 2 ** (most.bit_length() - 1) if self.whole else most

    def rows(self, count: int, lanes: int) -> int:
        least = -(-self.slots // lanes)
        return least * -(-min(-(-count // (lanes * MOST_BATCHES)), _MOST_ROWS) // least)


Batch = Callable[[Array], tuple[list[Array], Array]]
"""From a batch's number to its corners, and which of its lanes count."""


def _batch(corners: Corners, lanes: int, first: Array, count: Any, rise: Any = 0) -> Batch:
    batched = corners.batched(lanes)

    def batch(number: Array) -> tuple[list[Array], Array]:
        offsets = number * lanes + lax.iota(jnp.uint32, lanes)
        keys = _addresses.keys_after(first, jnp.minimum(offsets, count - 1))
        return batched(keys, rise), offsets < count

    return batch


def _scan(body: Callable[[Any, Array], tuple[Any, Any]], state: Any, length: int) -> Any:
    """Without a loop where one trip will do, which is quicker to compile."""
    if length > 1:
        return lax.scan(body, state, lax.iota(jnp.uint32, length))
    state, output = body(state, jnp.uint32(0))
    return state, jax.tree.map(lambda leaf: leaf[None], output)


def _recomputed(f: Callable[..., Any], batches: int, has_room: bool) -> Callable[..., Any]:
    """Reverse mode runs each batch again and stores none, unless it has room for the only one."""
    return f if batches == 1 and has_room else jax.checkpoint(f, prevent_cse=batches == 1)


def stored(corners: Corners, first: Array, count: int) -> list[Array]:
    """The corners of `count` samples from the address `first` on."""
    batches = -(-count // corners.lanes)
    batch = _batch(corners, -(-count // batches), first, count)
    body = _recomputed(lambda _, number: (None, batch(number)[0]), batches, count <= corners.kept)
    return [v.reshape(-1, v.shape[-1])[:count] for v in _scan(body, None, batches)[1]]


def stored_together(corners: Corners, firsts: Array, counts: Sequence[int]) -> list[Array]:
    """One corner's values for several runs of samples, from one loop and so compiled once.

    A few batches become one, which needs no loop and which reverse mode does not run again.
    """
    total = sum(counts)
    has_room = total <= min(_WIDER * corners.lanes, corners.kept)
    batches = 1 if has_room else -(-total // corners.lanes)
    lanes, ends = -(-total // batches), np.cumsum(counts, dtype=np.uint32)
    batched = corners.batched(lanes)

    def batch(_: None, number: Array) -> tuple[None, Array]:
        places = jnp.minimum(number * lanes + lax.iota(jnp.uint32, lanes), total - 1)
        run = (places[:, None] >= ends).sum(axis=1)
        offsets = places - jnp.asarray(ends - np.array(counts, np.uint32))[run]
        return None, batched(_addresses.keys_after(firsts[run].T, offsets), 0)[0]

    values = _scan(_recomputed(batch, batches, has_room), None, batches)[1]
    return jnp.split(values.reshape(batches * lanes, -1), ends)[:-1]


def _accumulated(
    corners: Corners, batch: Batch, task: Task, rows: int, lanes: int, batches: Any
) -> list[tuple[Array, Array]]:
    """Each formula's shift and slots. The rows take turns at the `batches`, which may be traced."""

    def features(shifts: list[Array], number: Array) -> tuple[list[Array], list[Array]]:
        values, valid = batch(number)
        new, terms = [], []
        for formula, shift in zip(task.formulas, shifts, strict=True):
            series = formula.series(values)
            new.append(jnp.where(number == 0, lax.stop_gradient(series[0]), shift))
            mask = valid.reshape(-1, *(1,) * shift.ndim)
            terms.append(formula.features(jnp.where(mask, series - new[-1], 0)))
        return new, terms

    spec = [jax.ShapeDtypeStruct((lanes, corners.layout.size), jnp.result_type(float))]
    blank = [jax.eval_shape(formula.series, spec * corners.number) for formula in task.formulas]
    zeros = [
        jnp.zeros_like(jax.eval_shape(formula.features, series))
        for formula, series in zip(task.formulas, blank, strict=True)
    ]
    looped = isinstance(batches, Array)
    features = features if looped else _recomputed(features, batches, lanes <= corners.kept)

    def row(shifts: list[Array], start: Array) -> tuple[list[Array], list[Array]]:
        def add(trip: Array, state: Any) -> Any:
            shifts, terms = features(state[0], start + trip * rows)
            return shifts, list(map(jnp.add, state[1], terms))

        if looped:
            trips = (batches + (rows - 1) - start) // rows
            return lax.fori_loop(jnp.uint32(0), trips, add, (shifts, zeros))
        return _scan(lambda state, i: (add(i, state), None), (shifts, zeros), batches // rows)[0]

    shifts, sums = _scan(row, [jnp.zeros(s.shape[1:], s.dtype) for s in blank], rows)
    return [(s, own.reshape(-1, *own.shape[2:])) for s, own in zip(shifts, sums, strict=True)]


def _counts(count: int, slots: int) -> np.ndarray:
    return (count - 1 - np.arange(slots)) // slots + 1.0


def streamed(corners: Corners, first: Array, count: int, task: Task) -> list[Sums]:
    """Each formula's sums over `count` samples, in loops of static lengths."""
    lanes = task.lanes(min(corners.lanes, count))
    rows = min(task.rows(count, lanes), -(-count // lanes))
    batches = rows * -(-count // (rows * lanes))
    lanes = lanes if task.whole else -(-count // batches)
    batch = _batch(corners, lanes, first, count)
    pairs = _accumulated(corners, batch, task, rows, lanes, batches)
    return [Sums(*pair, _counts(count, rows * lanes)) for pair in pairs]


def looped(
    corners: Corners, firsts: Array, counts: np.ndarray, rises: np.ndarray, costs: Any, task: Task
) -> list[list[Sums]]:
    """As `streamed` for several indices, which lie `rises` above `corners` and share one program.

    So they share a batch size too: the one that wastes least on padding and on narrow batches.
    """
    most = task.lanes(corners.lanes)
    lanes = min(
        (most >> halvings for halvings in range(most.bit_length())),
        key=lambda lanes: (-(-counts // lanes) * (lanes + most * _OVERHEAD)) @ costs,
    )
    rows = task.rows(int(counts.max()), lanes)

    def index(entry: tuple[Array, Array, Array]) -> list[tuple[Array, Array]]:
        first, count, rise = entry
        batch = _batch(corners, lanes, first, count, rise)
        return _accumulated(corners, batch, task, rows, lanes, (count + (lanes - 1)) // lanes)

    pairs = lax.map(index, (firsts, counts.astype(np.uint32), rises.astype(np.int32)))
    return [
        [Sums(shift[k], slots[k], _counts(count, rows * lanes)) for shift, slots in pairs]
        for k, count in enumerate(counts)
    ]
