"""The one allocation: sample counts for a given variance, or for a given work."""

from bisect import bisect_left

import numpy as np

from jmlmc._indices import Stencil
from jmlmc.planning.settings import CostModel
from jmlmc.planning.store import SampleStore

_SIGNIFICANT_BITS = 7
_MOST_DOUBLINGS = 24

QMC_RATE = 1.75
"""Plans take the variance of a mean of n QMC points to fall as n to this power: between Monte
Carlo's 1 and a smooth integrand's 2. A wrong guess costs a round, and never enters an error bar."""


def proportions(variance: np.ndarray, cost: np.ndarray) -> np.ndarray:
    """The best counts up to a factor. With several components, by each row's largest variance."""
    return np.sqrt(variance.reshape(len(cost), -1).max(axis=1) / cost)


def optimal(variance: np.ndarray, cost: np.ndarray, least: np.ndarray) -> np.ndarray:
    """Minimise Σ n·cost subject to Σ variance / n ≤ 1 in every component, and n ≥ `least`.

    `variance` has shape (rows, components). Without the bounds, n ∝ √(variance / cost). Rows
    that already have more than that stay as they are, and leave more room to the others.
    """
    shares = proportions(variance, cost)
    free = shares > 0
    while free.any():
        room = 1 - (variance[~free] / least[~free, None]).sum(axis=0)
        needed = (variance[free] / shares[free, None]).sum(axis=0)
        counts = shares * (needed / np.maximum(room, 1e-12)).max()
        if (counts[free] >= least[free]).all():
            return np.maximum(counts, least)
        free &= counts >= least
    return least


def spending(shares: np.ndarray, cost: np.ndarray, work: float, least: float = 0) -> np.ndarray:
    """Counts in proportion to `shares` that take this `work`, except that none is below `least`."""
    counts, free = np.full(len(cost), float(least)), shares > 0
    while free.any():
        counts[free] = shares[free] * (work - least * cost[~free].sum()) / (shares @ (cost * free))
        if (counts >= least).all():
            break
        free &= counts >= least
        counts[~free] = least
    return counts


def within(
    missing: dict[Stencil, int], work: float, store: SampleStore, costs: CostModel
) -> dict[Stencil, int]:
    """A round's `missing` samples scaled down to this `work`, less the finest new indices if they
    would get too few. The first round keeps one sample."""
    missing = dict(missing)
    while missing:
        share = min(work / sum(n * costs.cost(stencil) for stencil, n in missing.items()), 1)
        counts = {stencil: int(n * share) for stencil, n in missing.items()}
        if not (thin := [s for s, n in counts.items() if n + store.count(s.top) < 2]):
            return {stencil: n for stencil, n in counts.items() if n}
        del missing[max(thin, key=lambda stencil: sum(stencil.top))]
    return {} if store.summaries else {store.stencil(store.base): 1}


def doubled(
    variance: np.ndarray, cost: np.ndarray, least: np.ndarray, replicates: int
) -> np.ndarray:
    """As `optimal`, for QMC points: from `least` on, double where variance per cost is greatest.

    Up to one point in each of the `replicates`, samples are independent.
    """
    counts = least[:, None] * 2.0 ** np.arange(_MOST_DOUBLINGS + 1)
    shares = np.maximum(counts, replicates) ** (1 - QMC_RATE) / counts
    shares /= shares[:, :1] * least[:, None]
    profit = -np.diff(shares) / np.diff(counts) * (variance.max(axis=1) / cost)[:, None]
    order = np.argsort(-profit, axis=None, kind="stable") // _MOST_DOUBLINGS

    def after(steps: int) -> tuple[np.ndarray, np.ndarray]:
        return np.arange(len(cost)), np.bincount(order[:steps], minlength=len(cost))

    def enough(steps: int) -> bool:
        return (shares[after(steps)] @ variance).max() <= 1

    return counts[after(bisect_left(range(len(order)), True, key=enough))]


def rounded(counts: np.ndarray) -> np.ndarray:
    """Counts rounded up to a few significant bits.

    Then the rounding that another batch size brings almost never changes a count.
    """
    unit = 2.0 ** np.maximum(np.floor(np.log2(counts)) + 1 - _SIGNIFICANT_BITS, 0)
    return np.ceil(counts / unit) * unit
