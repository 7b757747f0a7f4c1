"""Which models help the truth, in which order, and how often each runs.

If the first j models of a chain leave the variance r_j of the truth unexplained, the estimate has
the variance Σ (r_(j-1) - r_j) / n_j at the work Σ n_j c_j. That is the problem of multilevel Monte
Carlo, except that the counts n_j must not rise along the chain.
"""

import math
from collections.abc import Iterator, Sequence
from functools import cache

import numpy as np

from jmlmc.planning.ensembles.groups import Pooled
from jmlmc.planning.ensembles.regression import Chain, noise_floor

_MOST_COMPONENTS = 8  # those with the largest variances stand for all
# The best of many subsets fits better than it predicts. Each model has to remove this many times
# the variance that a useless one would.
_SELECTION = 2.0
_BISECTIONS = 60


def unexplained(pool: Pooled, epsilons: np.ndarray, unit: np.ndarray) -> np.ndarray:
    """The variance of the last model of `pool` that a regression on each subset of the others
    leaves, summed over the components in their `unit`. Bit i of a subset stands for model i."""
    chosen = np.argsort(-pool.variance[-1] / unit**2, kind="stable")[:_MOST_COMPONENTS]
    floors = noise_floor(pool, epsilons)[:, chosen]
    scatters, sizes = pool.scatter[None][..., chosen], np.zeros(1)
    for floor in floors[:-1]:
        pivot, column, rest = scatters[:, 0, 0], scatters[:, 1:, 0], scatters[:, 1:, 1:]
        slopes = column / np.where(pivot > floor, pivot, np.inf)[:, None]
        scatters = np.concatenate([rest, rest - slopes[:, :, None] * column[:, None]])
        sizes = np.append(sizes, sizes + 1)
    left = (np.maximum(scatters[:, 0, 0], floors[-1]) / unit[chosen] ** 2).sum(axis=1)
    freedom = np.maximum(pool.n - 1 - sizes, 0.25)
    return left / freedom * (1 + (_SELECTION - 1) * sizes / freedom)


def _runs(variances: Sequence[float], costs: Sequence[float]) -> list[list[float]]:
    """Neighbours whose best counts would rise run equally often. It gives the variance, the cost
    and the length of each such run."""
    runs: list[list[float]] = []
    for variance, cost in zip(variances, costs, strict=True):
        run = [variance, cost, 1]
        while runs and runs[-1][0] * run[1] <= run[0] * runs[-1][1]:
            run = [a + b for a, b in zip(runs.pop(), run, strict=True)]
        runs.append(run)
    return runs


class Search:
    """Among chains of the `models`, given the variance that each subset leaves `unexplained`. The
    truth runs at `least` so often."""

    def __init__(
        self, models: Sequence[int], unexplained: np.ndarray, costs: np.ndarray, least: float
    ) -> None:
        self._bits = {model: 1 << place for place, model in enumerate(models)}
        self._left, self._costs, self._least = unexplained.tolist(), costs.tolist(), least
        self.variance = cache(self._variance)

    def _variance(self, chain: Chain, work: float) -> float:
        """That of the estimate, with the best counts for this `work`."""
        subset, left, variances = 0, self._left[0], []
        for model in chain[:-1]:
            subset |= self._bits[model]
            variances.append(max(left - self._left[subset], 0))
            left = min(left, self._left[subset])
        own = self._left[subset]
        runs = _runs([*variances, own], [self._costs[model] for model in chain])
        fixed, count = 0.0, self._least
        while runs:
            effort = sum(math.sqrt(variance * cost) for variance, cost, _ in runs)
            variance, cost, _ = runs[-1]
            if (best := work * math.sqrt(variance / cost) / max(effort, 1e-300)) >= self._least:
                count, fixed = self._least if fixed else best, fixed + effort**2 / work
                break
            fixed, work = fixed + variance / self._least + 1e-300, work - self._least * cost
            runs.pop()
        if work < 0 and len(chain) > 1:
            return math.inf
        slopes = len(chain) - 1  # each is an estimate, which adds to the variance
        return fixed + own / count * slopes / max(count - slopes - 2, 0.25)

    def _neighbours(self, chain: Chain) -> Iterator[Chain]:
        for model in self._bits:
            others = tuple(each for each in chain if each != model)
            yield others
            yield from ((*others[:at], model, *others[at:]) for at in range(len(others)))

    def best(self, work: float, start: Chain) -> Chain:
        """By moving, adding or dropping one model at a time, from `start` and from all models."""
        ends = []
        for chain in (start, (*sorted(self._bits, key=self._costs.__getitem__), 0)):
            while True:
                near = [chain, *self._neighbours(chain)]
                if (found := min(near, key=lambda each: self.variance(each, work))) == chain:
                    break
                chain = found
            ends.append(chain)
        return min(ends, key=lambda each: self.variance(each, work))


def more_runs(
    variances: np.ndarray, costs: np.ndarray, counts: np.ndarray, least: float, work: float
) -> np.ndarray:
    """The further runs of each model of a chain that make the best use of this `work`.

    `variances` are those of one sample, and the truth is to have at `least` so many. A new sample
    of a model runs all earlier ones too.
    """
    runs = np.array(_runs((variances + 1e-300).tolist(), costs.tolist()))
    shares = np.repeat(np.sqrt(runs[:, 0] / runs[:, 1]), runs[:, 2].astype(int))
    needed = min(max(math.ceil(least) - counts[-1], 0), work // costs.sum())

    def added(first: float) -> np.ndarray:
        more = np.maximum(np.floor(first * shares / shares[0]) - counts, needed)
        return np.maximum.accumulate(more[::-1])[::-1]

    low, high = 0.0, counts[0] + work / costs[0] + 1
    for _ in range(_BISECTIONS):
        if high - low < 0.5:
            break
        middle = (low + high) / 2
        low, high = (middle, high) if added(middle) @ costs <= work else (low, middle)
    more = added(low)
    more[0] += max(work - more @ costs, 0) // costs[0]
    return more
