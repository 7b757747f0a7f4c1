"""The star discrepancy of a set of points, exactly."""

from typing import Any

import numpy as np

from jmlmc import _checks

_MOST_IN_A_PLANE = 2**14  # the work grows with the square of the count


def star_discrepancy(points: Any) -> float:
    """The largest gap between the volume of a box [0, a) and its share of `points`.

    Args:
        points: In the unit interval, with shape `(n,)` or `(n, 1)`, or at most 16,384 in the
            unit square, with shape `(n, 2)`.

    Example:
        >>> import jmlmc
        >>> jmlmc.star_discrepancy([0.25, 0.75])
        0.25
    """
    array = _checks.finite("points", points)
    if not array.size or array.ndim == 0 or array.shape[1:] not in ((), (1,), (2,)):
        raise ValueError(
            f"points must have shape (n,), (n, 1) or (n, 2), not {array.shape}. In more dimensions,"
            " look at pairs of columns."
        )
    if array.min() < 0 or array.max() > 1:
        raise ValueError("points must lie in [0, 1]. Scale them to it.")
    n = len(array)
    if array.size == n:
        return float(0.5 / n + abs(np.sort(array.ravel()) - (np.arange(n) + 0.5) / n).max())
    if n > _MOST_IN_A_PLANE:
        raise ValueError(f"points has {n:,} rows. In a plane, pass at most {_MOST_IN_A_PLANE:,}.")

    # The gap is largest at a corner made of the points' own coordinates, or of 1, with the box
    # either open or closed there. A point on the far boundary is in no box.
    xs, ys = (np.unique(np.append(column, 1)) for column in array.T)
    x, y = array[(array < 1).all(axis=1)].T
    rank, counts, worst = ys.searchsorted(np.asarray(y)), np.zeros(len(ys)), 0.0
    for corner in xs:
        strictly_inside = np.cumsum(counts) - counts
        np.add.at(counts, rank[x == corner], 1)
        volume = corner * ys
        gaps = np.maximum(volume - strictly_inside / n, np.cumsum(counts) / n - volume)
        worst = max(worst, float(gaps.max()))
    return worst
