"""What an outside function returned, checked and laid flat."""

import reprlib
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from jmlmc._layout import Layout
from jmlmc._moments import LARGEST
from jmlmc_kernels.calls import Batch, Raised

_REAL = "biuf"


def layout_of(output: Any) -> Layout | None:
    """That of one sample's output or of a `Batch`, or None unless it is made of real numbers."""
    leading = isinstance(output, Batch)
    leaves, structure = jax.tree.flatten(output.output if leading else output)
    arrays = [np.asarray(leaf) for leaf in leaves]
    if any(a.dtype.kind not in _REAL or a.ndim < leading for a in arrays):
        return None
    kinds = [array.dtype if array.dtype.kind == "f" else np.float64 for array in arrays]
    epsilons = tuple(float(max(np.finfo(kind).eps, np.finfo(float).eps)) for kind in kinds)
    layout = Layout(structure, tuple(array.shape[leading:] for array in arrays), epsilons)
    return layout if layout.size else None


def _rows(layout: Layout | None, outputs: Sequence[Any]) -> np.ndarray | None:
    """One `Batch`, or the outputs of single samples, as rows. None if any does not fit."""
    if layout is None:
        return None
    try:
        if isinstance(batch := outputs[0], Batch):
            count, columns = batch.samples, layout.structure.flatten_up_to(batch.output)
        else:
            count = len(outputs)
            columns = zip(*map(layout.structure.flatten_up_to, outputs), strict=True)
        arrays = [np.asarray(column) for column in columns]
    except (TypeError, ValueError):
        return None
    for array, shape in zip(arrays, layout.shapes, strict=True):
        if array.dtype.kind not in _REAL or array.shape != (count, *shape):
            return None
    flat = [array.reshape(count, size) for array, size in zip(arrays, layout.sizes, strict=True)]
    return np.concatenate(flat, axis=1, dtype=np.float64)


def _misfit(layout: Layout | None, output: Any, vectorised: bool) -> Raised:
    if isinstance(output, Raised):
        return Raised(f"raised an exception:\n\n{output.text}\n\n", output.error)
    wanted = "real numbers, as a scalar, an array or a pytree" if layout is None else layout
    if isinstance(output, Batch):
        each = f", for each of {output.samples} samples along a first axis" * vectorised
        wanted, output = f"{wanted}{each}", output.output if vectorised else output.output[0]
    shown = f"shape {output.shape}" if getattr(output, "ndim", 0) else reprlib.repr(output)
    shown += f" (a {type(output).__name__})" * isinstance(output, str | list | tuple | dict)
    return Raised(f"returned {shown}, where every sample on every level must give {wanted}. ")


def flatten(
    layout: Layout | None, outputs: Sequence[Any], vectorised: bool = False
) -> tuple[np.ndarray, dict[int, Raised]]:
    """The rows of an `Outcome`'s outputs, and by position what is wrong with any of them."""
    faults: dict[int, Raised] = {}
    values = None if vectorised else _rows(layout, outputs)
    if values is None:
        parts, position = [], 0
        for output in outputs:
            count = output.samples if isinstance(output, Batch) else 1
            if (rows := _rows(layout, [output])) is None:
                rows = np.zeros((count, layout.size if layout else 0))
                fault = _misfit(layout, output, vectorised)
                faults |= dict.fromkeys(range(position, position + count), fault)
            parts.append(rows)
            position += count
        values = np.concatenate(parts)
    for position in np.flatnonzero(~(abs(values) < LARGEST).all(axis=1)).tolist():
        largest = abs(values[position]).max()
        what = (
            f"{largest:.2g}, too large to average" if largest < np.inf else "a NaN or an infinity"
        )
        faults[position] = Raised(f"gave {what}. ")
    return values, faults
