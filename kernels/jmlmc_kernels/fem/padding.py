"""Padded boxes around a hierarchy of meshes, on which a field does not feel the boundary."""

import math
from collections.abc import Callable, Sequence

import numpy as np

from jmlmc_kernels.fem import generation
from jmlmc_kernels.fem.triangulation import Triangulation
from jmlmc_kernels.fields.covariance import matern

_VARIANCE_LOST = 1e-4
_GROWTH = 1.5
_NEARLY_DOUBLE = (1.6, 2.5)


def lengths_needed(smoothness: float) -> float:
    """The padding, in correlation lengths. A wall takes away the covariance with a point's mirror
    image, and up to three walls meet in a corner."""
    widths = np.arange(1, 2000) / 20
    return widths[(3 * matern(2 * widths[:-1], smoothness) >= _VARIANCE_LOST).sum()]


def boxes(meshes: Sequence[Triangulation], widths: np.ndarray) -> Callable[[int], Triangulation]:
    """A function from a level to a box `widths` beyond all meshes, as fine as that level's mesh.

    The padding's cells grow outward, but each level refines them too, so their error is part of
    the bias that an estimator sees.
    """
    low = np.min([mesh.low for mesh in meshes], axis=0)
    high = np.max([mesh.high for mesh in meshes], axis=0)
    spacings = [(m.volumes.mean() * math.factorial(m.dim)) ** (1 / m.dim) for m in meshes]
    coarsest = [_line(*ends, spacings[0]) for ends in zip(low, high, widths, strict=True)]
    factors = [1.0]
    for spacing in spacings[1:]:
        # Exact doubling makes the boxes nested, which spares their supermesh.
        step = spacings[0] / spacing / factors[-1]
        factors.append(factors[-1] * (2 if _NEARLY_DOUBLE[0] < step < _NEARLY_DOUBLE[1] else step))

    def box(level: int) -> Triangulation:
        lines = []
        for line in coarsest:
            steps = len(line) - 1
            places = np.linspace(0, steps, round(steps * factors[level]) + 1)
            lines.append(np.interp(places, np.arange(steps + 1), line))
        return Triangulation(*generation.grid(lines))

    return box


def _line(low: float, high: float, width: float, spacing: float) -> np.ndarray:
    """Even steps from `low` to `high`, and growing ones for `width` beyond each end."""
    steps = [spacing]
    while sum(steps) < width:
        steps.append(_GROWTH * steps[-1])
    beyond = np.cumsum(steps) * (width / sum(steps))
    within = np.linspace(low, high, max(round((high - low) / spacing), 1) + 1)
    return np.r_[low - beyond[::-1], within, high + beyond]
