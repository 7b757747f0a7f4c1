"""The sample counts that reach a variance for the least work."""

import numpy as np

_SIGNIFICANT_BITS = 7


def optimal(variance: np.ndarray, cost: np.ndarray, least: np.ndarray) -> np.ndarray:
    """Minimise Σ n·cost subject to Σ variance / n ≤ 1 in every component, and n ≥ `least`.

    `variance` has shape (rows, components). Without the bounds, n ∝ √(variance / cost). Rows
    that already have more than that stay as they are, and leave more room to the others. With
    several components the proportions follow each row's largest variance.
    """
    shares = np.sqrt(variance.max(axis=1) / cost)
    free = shares > 0
    while free.any():
        room = 1 - (variance[~free] / least[~free, None]).sum(axis=0)
        needed = (variance[free] / shares[free, None]).sum(axis=0)
        counts = shares * (needed / np.maximum(room, 1e-12)).max()
        if (counts[free] >= least[free]).all():
            return np.maximum(counts, least)
        free &= counts >= least
    return least


def rounded(counts: np.ndarray) -> np.ndarray:
    """Counts rounded up to a few significant bits.

    Then the rounding that another batch size brings almost never changes a count.
    """
    unit = 2.0 ** np.maximum(np.floor(np.log2(counts)) + 1 - _SIGNIFICANT_BITS, 0)
    return np.ceil(counts / unit) * unit
