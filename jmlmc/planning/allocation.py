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


def spending(
    shares: np.ndarray, cost: np.ndarray, work: float, least: np.ndarray | float = 0
) -> np.ndarray:
    """Counts in proportion to `shares` that take this `work`, except that none is below `least`."""
    least, free = np.broadcast_to(least, len(cost)), shares > 0
    counts = least.astype(float)
    while free.any():
        counts[free] = shares[free] * (work - least @ (cost * ~free)) / (shares @ (cost * free))
        if (counts >= least).all():
            break
        free &= counts >= least
        counts[~free] = least[~free]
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


def quasi_factors(counts: np.ndarray, least: np.ndarray, replicates: int) -> np.ndarray:
    """The variance of the mean of `counts` QMC points, where `least` of them have 1 / `least`.

    Up to one point in each of the `replicates`, samples are independent.
    """
    growth = np.maximum(counts, replicates) / np.maximum(least, replicates)
    return growth ** (1 - QMC_RATE) / counts


def _doublings(
    variance: np.ndarray, cost: np.ndarray, least: np.ndarray, replicates: int
) -> np.ndarray:
    """The rows in the order in which they double: where variance per cost is greatest."""
    counts = least[:, None] * 2.0 ** np.arange(_MOST_DOUBLINGS + 1)
    factors = quasi_factors(counts, least[:, None], replicates)
    profit = -np.diff(factors) / np.diff(counts) * (variance.max(axis=1) / cost)[:, None]
    return np.argsort(-profit, axis=None, kind="stable") // _MOST_DOUBLINGS


def doubled(
    variance: np.ndarray, cost: np.ndarray, least: np.ndarray, replicates: int
) -> np.ndarray:
    """As `optimal`, for QMC points, whose counts double from `least` on."""
    order = _doublings(variance, cost, least, replicates)

    def after(steps: int) -> np.ndarray:
        return least * 2.0 ** np.bincount(order[:steps], minlength=len(cost))

    def enough(steps: int) -> bool:
        return (quasi_factors(after(steps), least, replicates) @ variance).max() <= 1

    return after(bisect_left(range(len(order)), True, key=enough))


def doubled_within(
    variance: np.ndarray,
    cost: np.ndarray,
    least: np.ndarray,
    replicates: int,
    work: float,
    whole: bool,
) -> np.ndarray:
    """As `spending`, for QMC points. It ends at the first doubling that does not fit, or to spend
    the `whole` work goes on with the cheaper ones."""
    counts, left = least.astype(float), work - least @ cost
    for row in _doublings(variance, cost, least, replicates).tolist():
        if (price := counts[row] * cost[row]) <= left:
            counts[row], left = 2 * counts[row], left - price
        elif not whole:
            break
    return counts


def rounded(counts: np.ndarray) -> np.ndarray:
    """Counts rounded up to a few significant bits.

    Then the rounding that another batch size brings almost never changes a count.
    """
    unit = 2.0 ** np.maximum(np.floor(np.log2(counts)) + 1 - _SIGNIFICANT_BITS, 0)
    return np.ceil(counts / unit) * unit
