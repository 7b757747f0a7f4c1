"""The nearest point within a box and a few linear constraints."""

import numpy as np

Range = tuple[np.ndarray, np.ndarray]

_SWEEPS = 2000
_SETTLED = 1e-10


def project(point: np.ndarray, box: Range, rows: np.ndarray, ends: Range) -> Range:
    """The y in `box` nearest to `point` with `rows @ y` between `ends`, and the multipliers μ in
    y = clip(point - μ @ rows). If there is none, y is in the box and comes near the constraints.

    It is coordinate ascent on the dual (Hildreth). A row of zeros is ignored.
    """
    squares, multipliers = (rows**2).sum(axis=1), np.zeros(len(rows))
    for _ in range(_SWEEPS):
        before = multipliers.copy()
        for i in np.flatnonzero(squares):
            reach = (
                rows[i] @ np.clip(point - multipliers @ rows, *box) + multipliers[i] * squares[i]
            )
            multipliers[i] = (reach - np.clip(reach, ends[0][i], ends[1][i])) / squares[i]
        if (abs(multipliers - before) <= _SETTLED * abs(multipliers)).all():
            break
    return np.clip(point - multipliers @ rows, *box), multipliers
