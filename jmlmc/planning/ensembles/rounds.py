"""The rounds of a multifidelity run: a pilot of all models, then a few times the work so far."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from jmlmc.planning.accuracy import HEAVY_TAIL_CAUTION, is_heavy
from jmlmc.planning.ensembles import chains, regression
from jmlmc.planning.ensembles.groups import GroupSamples, count, pooled
from jmlmc.planning.ensembles.regression import Chain, Estimate
from jmlmc.planning.growth import FEWEST
from jmlmc.planning.settings import Settings
from jmlmc.planning.stopping import Reason

Groups = Sequence[GroupSamples]
Runs = dict[tuple[int, ...], int]
"""Further samples, for each group of models."""

_PILOT_FREEDOM = 4  # samples beyond the number of models
_PILOT_SHARE = 0.5  # of a budget
_GROWTH = 3  # of the work, in one round
_TRIAL_SHARE = 0.04  # of the whole work, for models that are not in use and may yet prove useful
_WORTHWHILE = 0.97  # another chain must bring the predicted variance below this share
# The truth's samples are all that can show a surrogate's faults. They get this share of the work,
# and the larger one until there are enough.
_TRUTH_SHARE, _FIRST_TRUTH_SHARE, _ENOUGH = 0.1, 0.3, 32
_LEAST_TO_STOP = 16


class Choice(NamedTuple):
    """The `chain` in use, and the `candidates`: the models that run beside the truth."""

    chain: Chain
    candidates: tuple[int, ...]


def _nested(chain: Chain, more: np.ndarray, beside: Sequence[int]) -> Runs:
    """The groups in which each model of `chain` runs `more` often."""
    members = [*(chain[: j + 1] for j in range(len(chain) - 1)), (*chain, *beside)]
    counts = -np.diff(more, append=0)
    return {tuple(sorted({*own})): int(n) for own, n in zip(members, counts, strict=True) if n}


def _counts(groups: Groups, chain: Chain) -> np.ndarray:
    return np.array([count(groups, chain[: j + 1]) for j in range(len(chain))])


def pilot(groups: Groups, costs: np.ndarray, left: float) -> tuple[tuple[int, ...], Runs]:
    """The candidates and their pilot: all models that are cheaper than the truth, less the dearest
    if little work is `left`."""
    models = [int(j) for j in np.argsort(costs, kind="stable") if costs[j] < costs[0]]
    while True:
        wanted = max(len(models) + 1 + _PILOT_FREEDOM, FEWEST)
        more = max(wanted - count(groups, [0, *models]), 0)
        if not models:
            more = min(more, int(np.clip(left / costs[0], not groups, more + 1)))
        elif more and more * costs[[0, *models]].sum() > _PILOT_SHARE * left:
            models.pop()
            continue
        return tuple(models), {(0, *sorted(models)): more} if more else {}


def given(groups: Groups, counts: np.ndarray) -> tuple[Choice, Runs]:
    """For a run in which each model is to have its count."""
    chain = (*(int(j) + 1 for j in np.argsort(-counts[1:], kind="stable") if counts[j + 1]), 0)
    more = np.maximum(counts[list(chain)] - _counts(groups, chain), 0)
    return Choice(chain, chain[:-1]), _nested(chain, np.maximum.accumulate(more[::-1])[::-1], ())


@dataclass(frozen=True)
class Planner:
    """`epsilons` has the unit of rounding of each model and component."""

    costs: np.ndarray
    epsilons: np.ndarray
    settings: Settings

    def work(self, groups: Groups) -> float:
        return float(sum(group.n * self.costs[list(group.models)].sum() for group in groups))

    def estimate(self, groups: Groups, chain: Chain) -> Estimate:
        settings = self.settings
        return regression.estimate(groups, chain, self.epsilons, settings.accuracy, settings.scale)

    def rounding(self, found: Estimate) -> np.ndarray:
        return self.epsilons[0] * abs(found.value)

    def error(self, found: Estimate) -> np.ndarray:
        """The half-width of the interval."""
        noise = found.margin * found.stderr * self.settings.accuracy.normal_quantile
        return np.maximum(noise, self.rounding(found))

    def obstacle(self, found: Estimate) -> Reason | None:
        """Why going on is unlikely to reach the tolerance."""
        accuracy, short = self.settings.accuracy, self.excess(found) > 1
        is_zero = (accuracy.tol == 0) & (abs(found.value) < 1.5 * self.error(found))
        obstacles = {
            Reason.ROUNDING: self.rounding(found) > accuracy.allowed(found.value),
            Reason.NO_VARIATION: found.deviation == 0,
            Reason.ZERO_MEAN: is_zero,
        }
        return next((reason for reason, met in obstacles.items() if (met & short).any()), None)

    def achieved(self, found: Estimate) -> np.ndarray:
        """The error in the asked sense."""
        accuracy = self.settings.accuracy
        return found.margin * found.stderr * (1 if accuracy.rmse else accuracy.normal_quantile)

    def excess(self, found: Estimate) -> np.ndarray:
        """The achieved error over the allowed one, with more room for a heavy tail."""
        achieved = self.achieved(found) * np.where(is_heavy(found.tail), HEAVY_TAIL_CAUTION, 1)
        return achieved / np.maximum(self.settings.accuracy.allowed(found.value), 1e-100)

    def is_done(self, found: Estimate) -> bool:
        return bool(self.excess(found).max() <= 1 and found.n[-1] >= _LEAST_TO_STOP)

    def predicted_work(self, groups: Groups, found: Estimate) -> float:
        return self.settings.budget or self.work(groups) * min(self.excess(found).max(), 1e50) ** 2

    def unit(self, found: Estimate) -> np.ndarray:
        """In which the components' errors are compared."""
        if self.settings.has_tolerance:
            return np.maximum(
                self.settings.accuracy.allowed(abs(found.value) + found.stderr), 1e-100
            )
        return np.where(found.deviation > 0, found.deviation, 1)

    def _least(self, chain: Sequence[int], work: float) -> float:
        """The truth's samples in a run of this `work`."""
        runs = work / self.costs[list(chain)].sum()
        return max(_TRUTH_SHARE * runs, min(_FIRST_TRUTH_SHARE * runs, _ENOUGH))

    def _horizon(self, groups: Groups, found: Estimate) -> float:
        """About the work with which the run will end."""
        return min(
            max(self.predicted_work(groups, found), self.work(groups)), self.settings.max_work
        )

    def choose(self, groups: Groups, choice: Choice) -> Choice:
        """The chain with the least variance at the end of the run. Another order of the models
        loses some of their samples."""
        found, models = self.estimate(groups, choice.chain), [*choice.candidates, 0]
        horizon, pool = self._horizon(groups, found), pooled(groups, models)
        left = chains.unexplained(pool, self.epsilons[models], self.unit(found))
        least = max(pool.n, self._least(models, horizon))
        search = chains.Search(choice.candidates, left, self.costs, least)

        def variance(chain: Chain) -> float:
            in_use = float(_counts(groups, chain) @ self.costs[list(chain)])
            return search.variance(chain, horizon - self.work(groups) + in_use)

        best = search.best(horizon, choice.chain)
        is_better = variance(best) < _WORTHWHILE * variance(choice.chain)
        return choice._replace(chain=best) if is_better else choice

    def _more_work(self, groups: Groups, found: Estimate, candidates: Sequence[int]) -> float:
        work = self.work(groups)
        left = (self.settings.max_work - work) * (1 - 1e-12)
        if self.settings.budget is not None:
            return left if left <= work else min((_GROWTH - 1) * work, left / 2)
        # The margin shrinks as the samples grow, so a far tolerance takes less than it seems to.
        square = min(self.excess(found).max(), 1e50) ** 2
        factor = np.clip(max(min(square, 1.3), square**0.7), 1.05, _GROWTH)
        sample = self.costs[[0, *candidates]].sum() * (1 + 1e-12)
        return min(max((factor - 1) * work, max(_LEAST_TO_STOP - found.n[-1], 1) * sample), left)

    def next_round(self, groups: Groups, choice: Choice, found: Estimate) -> tuple[Choice, Runs]:
        """No runs if the limit on the work leaves none."""
        chain, costs, work = choice.chain, self.costs, self.work(groups)
        more_work = self._more_work(groups, found, choice.candidates)
        trial = _TRIAL_SHARE * self._horizon(groups, found)
        variances = (found.parts / self.unit(found) ** 2).max(axis=1) * found.n
        least = self._least(chain, work + more_work)
        if self.settings.has_tolerance:
            least = max(least, _LEAST_TO_STOP)
        beside = sorted(set(choice.candidates) - set(chain), key=costs.__getitem__)
        while True:
            own = costs[list(chain)]
            own[-1] += costs[beside].sum()
            more = chains.more_runs(variances, own, found.n, least, max(more_work, 0))
            if (found.n[-1] + more[-1]) * costs[beside].sum() <= trial or not (beside and more[-1]):
                return Choice(chain, (*chain[:-1], *beside)), _nested(chain, more, beside)
            beside.pop()
