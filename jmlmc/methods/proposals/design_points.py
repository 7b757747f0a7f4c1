"""The nearest points of a rare event's regions, by the iteration of Hasofer and Lind.

A threshold on the margin favours the regions towards which it falls slowly, and in many dimensions
a few samples cannot show the others. A gradient can, whatever the margin's scale.
"""

import numpy as np

from jmlmc._indices import Index
from jmlmc.methods.proposals.model import Model

_STEP = 0.05  # of the differences
_MOST_DIFFERENCED = 128  # inputs: for more, JAX gives the gradient if it can
_CALLS, _FEWEST_STARTS, _MOST_STARTS = 3000, 8, 96  # of the first iteration
_ITERATIONS, _LONGEST_STEP, _FURTHEST = 6, 3.0, 12.0
_APART, _SETTLED = 1.0, 0.3
_MOST_POINTS = 12
_NEGLIGIBLE = 8.0  # in the logarithm of the density, beside the nearest point


def _linearised(
    model: Model, index: Index, z: np.ndarray, exactly: bool
) -> tuple[np.ndarray, np.ndarray]:
    """The margin at each row, and its gradient."""
    width = z.shape[1]
    if exactly:
        rows = model(index, z, gradient=True)
        return rows[:, 0], rows[:, 1 : 1 + width]
    points = z[:, None] + _STEP * np.eye(width + 1, width, -1)
    rows = model(index, points.reshape(-1, width)).reshape(len(z), -1)
    return rows[:, 0], (rows[:, 1:] - rows[:, :1]) / _STEP


def _distinct(points: np.ndarray) -> list[int]:
    """The rows that matter and are apart, the nearest first."""
    squares, kept = (points**2).sum(axis=1), list[int]()
    for row in np.argsort(squares, kind="stable").tolist():
        matters = squares[row] < min(squares.min() + 2 * _NEGLIGIBLE, _FURTHEST**2)
        if matters and (np.linalg.norm(points[kept] - points[row], axis=1) > _APART).all():
            kept.append(row)
    return kept[:_MOST_POINTS]


def search(model: Model, index: Index, starts: np.ndarray) -> np.ndarray:
    """From the first few rows of `starts`. There may be none, as for a margin with a plateau."""
    exactly = starts.shape[1] > _MOST_DIFFERENCED and model.has_gradient()
    each = 1 if exactly else starts.shape[1] + 1
    calls = min(_CALLS, model.affordable(index) / 8)
    z, found = starts[: int(np.clip(calls / each, _FEWEST_STARTS, _MOST_STARTS))], [starts[:0]]
    if _ITERATIONS * len(z) * each > model.affordable(index):
        return found[0]
    for _ in range(_ITERATIONS):
        margins, slopes = _linearised(model, index, z, exactly)
        lengths = np.linalg.norm(slopes, axis=1)
        z, margins, slopes, lengths = (x[lengths > 0] for x in (z, margins, slopes, lengths))
        normals = slopes / lengths[:, None]
        heights = (normals * z).sum(axis=1)
        gaps = np.clip(margins / lengths, -_LONGEST_STEP, _LONGEST_STEP)
        nearest = (heights - gaps)[:, None] * normals
        is_settled = (abs(gaps) < _SETTLED) & (np.linalg.norm(nearest - z, axis=1) < _APART)
        found.append(nearest[is_settled])
        if not len(moving := nearest[~is_settled]):
            break
        if not len(z := moving[_distinct(moving)]):
            break
    points = np.vstack(found)
    return points[_distinct(points)]
