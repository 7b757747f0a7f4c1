"""Which indices a run starts with, and in what order it opens more."""

from itertools import product

import numpy as np

from jmlmc._indices import Index, shifted
from jmlmc.planning.assessment import Assessment
from jmlmc.planning.forecast import REACH
from jmlmc.planning.settings import Settings
from jmlmc.planning.store import SampleStore

FEWEST = 8
"""The samples that an index gets at least."""

_MOST_OPTIONS = 16
_COMPILE_OPERATIONS = 2**33
_LEAST_WEIGHT = 0.25


def first_indices(base: Index, settings: Settings) -> list[Index]:
    """The pilot's indices: two differences along every axis, from every corner at the base.

    That is the look-ahead which keeps one small difference from closing a direction.
    """
    room = np.subtract(settings.ceiling, base)
    family, axes = settings.index_set, len(base)
    if settings.exact:
        reach = room
    elif axes == 1:
        # A third difference is cheap insurance at the start. After a move of the base it would
        # add a level that the bias has not asked for.
        reach = np.minimum(room, 2 if settings.expensive or base != settings.base else 3)
    else:
        shaped = family is not None and not family.is_fitted
        reach = np.minimum(room, 4 * axes if shaped else 2)
    offsets = np.array(list(product(*(range(top + 1) for top in reach))))
    if axes > 1 and not settings.exact:
        wanted = np.maximum(offsets - 1, 0).sum(axis=1) <= 1
        if family is not None and not family.is_fitted:
            ranks = family.rank(offsets)
            needed = (offsets.max(axis=1) <= 1) | (offsets.sum(axis=1) <= 2)
            wanted = ranks <= ranks[needed].max()
        offsets = offsets[wanted]
    return [tuple(index) for index in (offsets + base).tolist()]


def compilation_charge(store: SampleStore, settings: Settings) -> float:
    """The work that compiling one more multi-index is worth.

    A set has dozens of indices, and sampling one can take far less time than compiling it.
    """
    if len(store.base) == 1 or settings.expensive:
        return 0.0
    return store.work * _COMPILE_OPERATIONS / store.operations


def _by_profit(state: Assessment, charge: float) -> np.ndarray:
    """Work per unit of bias removed, raised so that no index comes before one that it needs."""
    forecast, table = state.forecast, state.table
    scale = np.maximum(np.maximum(state.allowed, state.stderr / 4), 1e-150)
    gain = (forecast.size / scale).max(axis=1)
    efforts = np.sqrt((state.variance / scale**2).max(axis=1) * table.cost)
    effort = np.sqrt((forecast.variance / scale**2).max(axis=1) * forecast.cost)
    work_per_effort = table.n @ table.cost / max(efforts.sum(), 1e-150)
    work = np.maximum(work_per_effort * effort, FEWEST * forecast.cost) + charge
    ranks: dict[Index, float] = {}
    own = np.log(work) - np.log(np.maximum(gain, 1e-300))
    for offset, rank in zip(map(tuple, forecast.offsets.tolist()), own, strict=True):
        lower = (ranks.get(shifted(offset, axis, -1), -np.inf) for axis in table.axes)
        ranks[offset] = max(rank, max(lower) + 1e-9)
    return np.array(list(ranks.values()))


def options(state: Assessment, settings: Settings, charge: float) -> list[np.ndarray]:
    """Growing lists of forecast rows that may be opened together. The first is empty."""
    forecast, family, k = state.forecast, settings.index_set, state.worst
    offsets = forecast.offsets
    if len(state.table.axes) == 1 or not len(offsets):
        return [np.arange(count) for count in range(len(offsets) + 1)]
    if family is None:
        ranks, limit = _by_profit(state, charge), np.inf
    else:
        weights = forecast.alpha[:, k] + (forecast.gamma - state.beta[:, k]) / 2
        weights = np.maximum(weights, _LEAST_WEIGHT)
        ranks = family.rank(offsets, weights)
        # A set is an option only if all of it is within reach.
        beyond = state.table.offsets.max(axis=0) + REACH + 1
        allowed = beyond <= np.subtract(settings.ceiling, state.table.indices[0])
        limit = family.rank(np.diag(beyond)[allowed], weights).min(initial=np.inf)
    cuts = np.unique(ranks)
    cuts = cuts[: max(int((cuts < limit).sum()), 1)]
    chosen = np.geomspace(1, len(cuts), _MOST_OPTIONS).round().astype(int) - 1
    return [np.arange(0), *(np.flatnonzero(ranks <= cut) for cut in np.unique(cuts[chosen]))]


def with_opened(state: Assessment, opened: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The variance, cost and least count of each sampled row, and of the `opened` forecast rows."""
    table, forecast = state.table, state.forecast
    return (
        np.vstack([state.variance, forecast.variance[opened]]),
        np.append(table.cost, forecast.cost[opened]),
        np.append(table.n, np.full(len(opened), FEWEST)),
    )


def by_index(
    state: Assessment, base: Index, opened: np.ndarray, counts: np.ndarray
) -> dict[Index, int]:
    """The `counts` of the rows of `with_opened`."""
    new = map(tuple, (state.forecast.offsets[opened] + base).tolist())
    return dict(zip([*state.table.indices, *new], map(int, counts), strict=True))
