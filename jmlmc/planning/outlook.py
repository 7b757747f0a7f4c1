"""The work that a tolerance will take, if the fitted rates go on."""

import numpy as np

from jmlmc._indices import Index
from jmlmc.planning import allocation
from jmlmc.planning.allocation import QMC_RATE
from jmlmc.planning.assessment import Assessment
from jmlmc.planning.settings import Settings


def predicted_work(state: Assessment, settings: Settings) -> float:
    """The least work over the number of further levels, for the component furthest behind."""
    k, table, forecast = state.worst, state.table, state.forecast
    if not state.allowed[k] or not np.isfinite(forecast.bias[k]):
        return np.inf
    ratio = forecast.ratio[:, k].max()
    if forecast.alpha[:, k].all():  # the best fit, not the cautious one
        ratio = min(ratio, 2.0 ** -forecast.alpha[:, k].min())
    growth = 2.0 ** ((forecast.gamma - np.clip(state.beta[:, k], 0, 6)).max() / 2)
    efforts = np.sqrt(state.variance[:, k] * table.cost)
    further = np.arange(max(np.subtract(settings.ceiling, table.indices[-1])) + 1)
    effort = efforts.sum() + efforts[-1] * np.cumsum((further > 0) * growth**further)
    bias = forecast.bias[k] * ratio**further
    room = settings.accuracy.room(state.allowed[k], bias, forecast.relative_std[k])
    if not room.any():  # it will end at the finest level allowed, with a noise well below the bias
        room[-1] = bias[-1] / 4
    with np.errstate(over="ignore"):
        work = float(((effort[room > 0] * state.spread[k] / room[room > 0]) ** 2).min())
    done = float(table.n @ table.cost)
    return work if settings.replicates == 1 else done * (work / done) ** (1 / QMC_RATE)


def likely_counts(state: Assessment, settings: Settings, work: float) -> dict[Index, int]:
    """Counts that a run is all but sure to reach, if it is predicted to take this `work`."""
    table, work = state.table, min(work, settings.max_work) / 2
    shares = allocation.proportions(state.variance[:, state.worst], table.cost)
    if settings.replicates > 1 or not 0 < work < np.inf or not 0 < shares.sum() < np.inf:
        return {}
    counts = np.minimum(allocation.spending(shares, table.cost, work), 2.0**60)
    return dict(zip(table.indices, map(int, counts), strict=True))
