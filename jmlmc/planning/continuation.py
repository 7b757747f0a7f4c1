"""The next round of a run: which indices, and how many samples of each.

Continuation MLMC (Collier, Haji-Ali, Nobile, von Schwerin and Tempone) aims each round at an
error about half the present one, so that no large decision rests on a small pilot. Giles's
classical algorithm aims at the tolerance at once, with a fixed share for the bias.
"""

from itertools import product
from typing import NamedTuple

import numpy as np

from jmlmc._indices import Index, Stencil
from jmlmc.planning import allocation
from jmlmc.planning.assessment import Assessment
from jmlmc.planning.coarsest import best_base
from jmlmc.planning.ledger import Ledger, Prices, Settings
from jmlmc.planning.stopping import Reason, hopeless

_AIM = 0.99  # just inside the target, or each round would fall short half of the time
_SHAKY_CAUTION = 3.0  # a shaky variance is sampled until it firms up or is this far inside
_LEAST_ROOM = 0.1  # the smallest share of the target that the statistical error is left
_WORTHWHILE = 0.97  # a further level must bring the predicted work below this share
_FREE_OPERATIONS = 2**20


class Round(NamedTuple):
    """Draw until each index has its count, in the hierarchy that starts at `base`."""

    base: Index
    counts: dict[Index, int]


def least_samples(stencil: Stencil, base: Index, settings: Settings, prices: Prices) -> int:
    """The fewest samples that an index gets. It is more where they are nearly free."""
    depth = sum(stencil.top) - sum(base)
    fewest = 32 if depth == 0 else 16 if depth <= 2 else 8
    if settings.expensive:
        return fewest
    return int(np.clip(_FREE_OPERATIONS / prices.operations(stencil), fewest, 1024))


def _with_least(base: Index, counts: dict[Index, int], settings: Settings, prices: Prices) -> Round:
    least = {i: least_samples(Stencil.at(i, base), base, settings, prices) for i in counts}
    return Round(base, {index: max(count, least[index]) for index, count in counts.items()})


def opening(base: Index, settings: Settings, prices: Prices) -> Round:
    """The pilot: the whole of a finite hierarchy, or else the base and two differences."""
    if settings.counts is not None:
        return Round(base, settings.counts)
    tops = settings.ceiling if settings.exact else np.minimum(np.add(base, 2), settings.ceiling)
    indices = product(*(range(low, top + 1) for low, top in zip(base, tops, strict=True)))
    return _with_least(base, dict.fromkeys(indices, 0), settings, prices)


def _next_target(achieved: np.ndarray, allowed: np.ndarray) -> np.ndarray:
    step = np.where(achieved > 16 * allowed, achieved / 4, achieved / 2)
    return np.where(achieved > 1.5 * allowed, np.maximum(step, 1.25 * allowed), allowed)


def _counts(state: Assessment, opened: int, stderr: np.ndarray) -> tuple[np.ndarray, float]:
    """The counts that reach `stderr` with the first `opened` forecast rows, and their work."""
    table, forecast = state.table, state.forecast
    variance = np.vstack([state.variance, forecast.variance[:opened]])
    cost = np.concatenate([table.cost, forecast.cost[:opened]])
    least = np.concatenate([table.n, np.full(opened, 8.0)])
    counts = allocation.optimal(variance / np.maximum(stderr, 1e-150) ** 2, cost, least)
    return counts, float(counts @ cost)


def _least_work(
    state: Assessment, settings: Settings, target: np.ndarray, spread: np.ndarray
) -> tuple[int, np.ndarray] | None:
    """How many rows to open and the counts, over all splits of `target` into bias and noise."""
    removed = np.cumsum(np.vstack([np.zeros_like(target), state.forecast.size]), axis=0)
    best, best_work = None, np.inf
    for opened, bias in enumerate(np.maximum(state.bias - removed, 0)):
        room = settings.accuracy.room(target, bias)
        if (room >= _LEAST_ROOM * target).all():
            counts, work = _counts(state, opened, room / spread)
            if work < _WORTHWHILE * best_work:
                best, best_work = (opened, counts), work
    return best


def _fixed_split(
    state: Assessment, settings: Settings, target: np.ndarray, spread: np.ndarray
) -> tuple[int, np.ndarray] | None:
    """Giles's rule: reach the variance, then add a level while the bias exceeds its share."""
    accuracy = settings.accuracy
    share = 0 if settings.exact else 0.5**0.5 if accuracy.rmse else 0.5
    stderr = accuracy.room(target, share * target) / spread
    if (state.stderr > stderr / _AIM).any():
        return 0, _counts(state, 0, stderr)[0]
    return (1, _counts(state, 1, stderr)[0]) if len(state.forecast.cost) else None


def plan(state: Assessment, ledger: Ledger, settings: Settings, prices: Prices) -> Round | Reason:
    """The next round, or the reason why there is none."""
    if settings.counts is not None:
        return Reason.DONE
    table, accuracy = state.table, settings.accuracy
    spread = state.spread * np.where(state.shaky, _SHAKY_CAUTION, 1)
    noise = spread * state.stderr
    achieved = accuracy.combine(state.bias, noise)
    if (achieved <= state.allowed).all():
        return Reason.DONE
    if reason := hopeless(state, ledger, settings):
        return reason
    if settings.choose_base and (base := best_base(state, settings, prices)) != ledger.base:
        return opening(base, settings, prices)

    target = _AIM * _next_target(achieved, state.allowed)
    if not np.isfinite(target).all():
        choice = None
    elif settings.classical:
        # With no sign of the value's size yet, `rtol` gives nothing to aim at.
        known = (accuracy.tol > 0) | (abs(state.value) > noise)
        known &= table.variance.any(axis=0) & ~state.shaky
        choice = _fixed_split(
            state, settings, np.where(known, _AIM * state.allowed, target), spread
        )
    else:
        choice = _least_work(state, settings, target, spread)
    if choice is None and len(state.forecast.cost):
        choice = 1, np.append(table.n, 1)
    if choice is None:
        # The bias is out of reach. Noise far below it would be wasted work.
        room = accuracy.room(state.allowed, state.bias)
        enough = np.where(room >= _LEAST_ROOM * state.allowed, room, state.bias / 4)
        enough = np.where(np.isfinite(state.bias), enough, state.allowed)
        if (noise <= enough).all() or not enough.all():
            return Reason.MAX_LEVEL
        choice = 0, _counts(state, 0, _AIM * _next_target(noise, enough) / spread)[0]

    opened, counts = choice
    counts = np.where(
        counts > np.append(table.n, np.zeros(opened)), allocation.rounded(counts), counts
    )
    indices = [
        *table.indices,
        *map(tuple, (state.forecast.offsets[:opened] + ledger.base).tolist()),
    ]
    wanted = dict(zip(indices, map(int, counts), strict=True))
    return _with_least(ledger.base, wanted, settings, prices)


def predicted_work(state: Assessment, settings: Settings) -> float:
    """The total work that the tolerance is likely to take, if the fitted rates go on."""
    k, table, forecast = state.worst, state.table, state.forecast
    if not state.allowed[k] or not np.isfinite(state.bias[k]):
        return np.inf
    ratio = forecast.ratio[:, k].max()
    growth = 2.0 ** ((forecast.gamma - np.clip(state.beta[:, k], 0, 6)).max() / 2)
    efforts = np.sqrt(state.variance[:, k] * table.cost)
    further = np.arange(1 if settings.exact else max(settings.ceiling) - max(table.indices[-1]) + 1)
    effort = efforts.sum() + efforts[-1] * np.cumsum((further > 0) * growth**further)
    room = settings.accuracy.room(state.allowed[k], state.bias[k] * ratio**further)
    with np.errstate(divide="ignore", over="ignore", invalid="ignore"):
        works = np.where(room > 0, (effort * state.spread[k] / room) ** 2, np.inf)
    if not np.isfinite(works).any():  # the run will end at the finest level allowed
        return float(table.n @ table.cost)
    return float(works.min())
