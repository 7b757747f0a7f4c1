"""Direct solves on the host, by LAPACK's Cholesky factorisation of a band. Nothing is compiled."""

import numpy as np

from jmlmc_kernels.poisson.cg import MAX_ITERATIONS

_MOST_WIDTH = 160  # a wider band takes ten times as long as multigrid does
_MOST_ENTRIES = 2**19  # of the bands that are factorised at once


def serves(width: int, max_iterations: int) -> bool:
    """Whether it may stand in for an iteration. A user who limits that wants it counted."""
    return width <= _MOST_WIDTH and max_iterations >= MAX_ITERATIONS


def operations(unknowns: int, width: int) -> float:
    """The operations of NumPy that take as long as one solve."""
    return unknowns * (500 + 100 * width)


def solve(
    links: np.ndarray, weights: np.ndarray, row_sums: np.ndarray, load: np.ndarray, tolerance: float
) -> tuple[np.ndarray, np.ndarray]:
    """The solution for a graph Laplacian, in float64. All but `links` have a last axis of lanes.

    Args:
        links: Pairs of unknowns, each pair once, with the lower number first.
        weights: For each link, minus its entry in the matrix.
        row_sums: For each unknown, the sum of its row.
        load: The right-hand side.
        tolerance: The relative error that the solution may have.

    Returns:
        The values, and the lanes in which the matrix is positive definite and cancellation cannot
        have cost too many digits.
    """
    from scipy.linalg.lapack import dpbtrf, dpbtrs
    from scipy.sparse import csc_array

    (size, lanes), (lower, upper) = row_sums.shape, links.T
    width, count = int((upper - lower).max(initial=0)), len(links)
    ends = csc_array((np.ones(2 * count), links.ravel(), 2 * np.arange(count + 1)), (size, count))
    diagonals = (row_sums + ends @ weights).T
    values = np.empty((max(lanes, load.shape[1]), size))
    values[:], trusted = load.T, np.empty(lanes, bool)
    # The matrices of several lanes lie end to end in one band, which spares a call for each.
    step = max(_MOST_ENTRIES // (size * (width + 1)), 1)
    for own in (slice(start, start + step) for start in range(0, lanes, step)):
        diagonal = diagonals[own]
        band = np.zeros((*diagonal.shape, width + 1))
        band[..., 0], band[:, lower, upper - lower] = diagonal, -weights.T[own]
        factor, failed = dpbtrf(band.reshape(-1, width + 1).T, lower=True, overwrite_ab=True)
        cancellation = (diagonal / factor[0].reshape(diagonal.shape) ** 2).max(axis=1)
        trusted[own] = (size * cancellation * np.finfo(float).eps <= tolerance) & (not failed)
        loads = values if lanes == 1 else values[own].reshape(1, -1)
        loads[:] = dpbtrs(factor, loads.T, lower=True)[0].T
    return values.T, trusted & np.isfinite(values).all(axis=1)
