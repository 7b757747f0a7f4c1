"""What `programs.py` does on a device, in NumPy: evaluate corners, and sum their powers."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

from jmlmc._jax.interpreter import Program
from jmlmc._jax.interpreter.shapes import widened
from jmlmc.execution.sums import Reduction, partners

Corners = Callable[[np.ndarray], list[np.ndarray]]
"""Keys or nodes, with the samples on the last axis -> an array (samples, components) per corner."""

_KEPT_BYTES = 30 * 2**20


def keys(first: np.ndarray, count: int) -> np.ndarray:
    """As `_addresses.keys_after`, in the interpreter's form."""
    return (first[:1].astype(np.uint64) << 32 | first[1]) + np.arange(count, dtype=np.uint64)


def evaluating(run: Callable[..., list[np.ndarray]], lanes: int) -> Corners:
    """The interpreted program of a piece, for any number of samples, `lanes` at a time."""
    # The C library keeps about twice the largest block that has been freed. Otherwise it would
    # return each batch's memory to the system, and touching it anew takes longer than the sums do.
    np.empty(_KEPT_BYTES, np.uint8)

    def batch(source: np.ndarray) -> list[np.ndarray]:
        return widened([source, *run(source)])[1:]

    def corners(source: np.ndarray) -> list[np.ndarray]:
        batches = (batch(source[..., at : at + lanes]) for at in range(0, source.shape[-1], lanes))
        return [np.concatenate(own, axis=1).T for own in zip(*batches, strict=True)]

    return corners


def reducing(reduction: Reduction, program: Program | None = None) -> Callable[..., Any]:
    """(corners, scales) -> the rows of `programs._Sums.total` for each block. With features, the
    `program` is that of the reduction's trace."""
    run = program.given(jax.tree.leaves(reduction.parameters)) if program else None

    def blocks(corners: list[np.ndarray]) -> list[np.ndarray]:
        """With the axes (series, components, samples)."""
        if run is None:
            return reduction.blocks([values.T for values in corners], (), np)
        found = widened([corners[0].T, *run(*(values.T[None] for values in corners))])
        return [block[:, 0] for block in found[1:]]

    def totals(corners: list[np.ndarray], scales: Sequence[np.ndarray]) -> list[np.ndarray]:
        with np.errstate(all="ignore"):  # a failed sample shows in the sums
            return [_total(*own, reduction) for own in zip(blocks(corners), scales, strict=True)]

    return totals


def _total(block: np.ndarray, scale: np.ndarray, reduction: Reduction) -> np.ndarray:
    shift = block[..., :1].astype(float)
    x = (block - shift) / scale[..., None]
    square = x * x
    rows = [
        shift[..., 0],
        *(term.sum(axis=-1) for term in (x, square, square * x, square**2, abs(x))),
    ]
    if reduction.crossed:
        rows += [(x * x[others]).sum(axis=-1) for others in partners(len(x)).T]
    if (replicates := reduction.replicates) > 1:
        rows += [x[..., position::replicates].sum(axis=-1) for position in range(replicates)]
    return np.stack(rows, axis=1)
