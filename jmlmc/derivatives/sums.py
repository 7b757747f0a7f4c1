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

from jmlmc._indices import Index
from jmlmc.derivatives.corners import Corners
from jmlmc.derivatives.formulas import Formula
from jmlmc.sampling import addresses
from jmlmc_kernels.bits import threefry

# A lane's float32 sum stays accurate over this many terms, so longer runs keep rows of sums.
_MOST_BATCHES, _MOST_ROWS = 512, 64


def origins(key: Array, indices: Sequence[Index], aligned: bool = False) -> Array:
    """As `addresses.address` of each index's sample 0, for the words of a key that may be traced."""
    names = jnp.asarray(np.array([addresses.address((), index, 0) for index in indices]))
    words = key if len(key) == 2 else key[:2] ^ key[2:]
    high, low = threefry((words[0], words[1]), (names[:, 0], names[:, 1]))
    return jnp.stack([high, jnp.zeros_like(low) if aligned else low], axis=1)


def total(values: Array) -> Array:
    """The sum over the first axis."""
    # The selection changes no value. It keeps the sum out of a library fusion with what comes
    # before it, some of which jaxlib 0.10.2 gets wrong.
    return jnp.where(jnp.isnan(values), jnp.nan, values).sum(axis=0)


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

    def deviations(self, groups: int) -> Array:
        """Independent terms with mean zero, whose squares add up to the variance of `means`."""
        slots, counts = self.slots, self.counts
        if 1 < groups < len(counts):
            padding = -len(counts) % groups
            slots = jnp.pad(slots, [(0, padding)] + [(0, 0)] * (slots.ndim - 1))
            slots = total(slots.reshape(-1, groups, *slots.shape[1:]))
            counts = np.pad(counts, (0, padding)).reshape(-1, groups).sum(axis=0)
        used = np.count_nonzero(counts)
        centred = slots - counts.reshape(-1, *(1,) * (slots.ndim - 1)) * self.means
        return centred * (np.sqrt(used / (used - 1)) / counts.sum())


def _shape(count: int, lanes: int, slots: int, whole: bool) -> tuple[int, int, int]:
    """Rows, batches per row, and lanes, with at least `slots` sums and little padding.

    If `whole`, the number of sums is a multiple of `slots`, which is then a power of two.
    """
    lanes = min(lanes, count)
    if whole:
        lanes = 2 ** (lanes.bit_length() - 1)
    batches = -(-count // lanes)
    least = -(-slots // lanes)
    rows = least * -(-min(-(-batches // _MOST_BATCHES), _MOST_ROWS) // least)
    rows = min(rows, batches)
    batches = -(-batches // rows)
    return rows, batches, lanes if whole else -(-count // (rows * batches))


def _batch(
    corners: Corners, first: Array, count: int, lanes: int
) -> Callable[[Array], tuple[list[Array], Array]]:
    """From a batch's number to its corners, and which of its lanes count."""
    batched = corners.batched(lanes)

    def batch(number: Array) -> tuple[list[Array], Array]:
        offsets = number * lanes + lax.iota(jnp.uint32, lanes)
        return batched(addresses.keys_after(first, jnp.minimum(offsets, count - 1))), offsets < count

    return batch


def _scan(body: Callable[[Any, Array], tuple[Any, Any]], state: Any, length: int) -> Any:
    """Without a loop where one trip will do, which is quicker to compile."""
    if length > 1:
        return lax.scan(body, state, lax.iota(jnp.uint32, length))
    state, output = body(state, jnp.uint32(0))
    return state, jax.tree.map(lambda leaf: leaf[None], output)


def _recomputed(f: Callable[..., Any], batches: int) -> Callable[..., Any]:
    """Reverse mode runs each of several batches again, and so stores none."""
    return jax.checkpoint(f, prevent_cse=False) if batches > 1 else f


def stored(corners: Corners, first: Array, count: int) -> list[Array]:
    """The corners of `count` samples from the address `first` on."""
    batches = -(-count // corners.lanes)
    batch = _batch(corners, first, count, -(-count // batches))
    body = _recomputed(lambda _, number: (None, batch(number)[0]), batches)
    return [v.reshape(-1, v.shape[-1])[:count] for v in _scan(body, None, batches)[1]]


def streamed(
    corners: Corners, first: Array, count: int, formulas: Sequence[Formula], slots: int, whole: bool
) -> list[Sums]:
    """Each formula's sums over `count` samples. `slots` and `whole` are as for `_shape`."""
    rows, batches, lanes = _shape(count, corners.lanes, slots, whole)
    batch = _batch(corners, first, count, lanes)

    def features(shifts: list[Array], number: Array) -> tuple[list[Array], list[Array]]:
        values, valid = batch(number)
        new, terms = [], []
        for formula, shift in zip(formulas, shifts, strict=True):
            series = formula.series(values)
            new.append(jnp.where(number == 0, lax.stop_gradient(series[0]), shift))
            mask = valid.reshape(-1, *(1,) * shift.ndim)
            terms.append(formula.features(jnp.where(mask, series - new[-1], 0)))
        return new, terms

    spec = [jax.ShapeDtypeStruct((lanes, corners.layout.size), jnp.result_type(float))]
    blank = [jax.eval_shape(formula.series, spec * corners.count) for formula in formulas]
    zeros = [
        jnp.zeros_like(jax.eval_shape(formula.features, series))
        for formula, series in zip(formulas, blank, strict=True)
    ]
    features = _recomputed(features, rows * batches)

    def row(shifts: list[Array], start: Array) -> tuple[list[Array], list[Array]]:
        def add(state: Any, trip: Array) -> tuple[Any, None]:
            shifts, terms = features(state[0], start + trip * rows)
            return (shifts, list(map(jnp.add, state[1], terms))), None

        return _scan(add, (shifts, zeros), batches)[0]

    shifts, sums = _scan(row, [jnp.zeros(s.shape[1:], s.dtype) for s in blank], rows)
    counts = (count - 1 - np.arange(rows * lanes)) // (rows * lanes) + 1.0
    return [
        Sums(shift, own.reshape(-1, *own.shape[2:]), counts)
        for shift, own in zip(shifts, sums, strict=True)
    ]
