"""Hierarchies whose differences stay nearly as noisy as the quantity, however fine the level.

A square root far from Feller's condition is one, and so is the finite difference of a jump. There
each further level at least doubles the work, and the coarse levels, which cost little, are the only
ones whose means stand out from the noise. So they stay, and no level is opened on a noisy mean.
"""

import numpy as np

from jmlmc.planning.assessment import Assessment
from jmlmc.planning.settings import Settings

_LEAST_SHARE, _MOST_SHARE = 0.15, 1.3  # of the quantity's variance, in a difference
_BETA, _STEADY = 0.35, 6
_TIGHTER, _ENOUGH = 10, 256  # a far level shows so much less variance, in so many samples
_MOST_GROWTH, _MOST_GROWTH_QMC = 2, 4
_SHARP = 6.0  # the allowed error over a noise that can hide no bias


def is_loose(state: Assessment, settings: Settings) -> bool:
    table, k = state.table, state.worst
    if len(table.axes) > 1 or len(table.n) < 3 or settings.gradual or not settings.extrapolates:
        return False
    fine = np.array([summary.fine.variance[k] for summary in table.summaries])
    # Levels that are too coarse for their model are uncoupled too. But their variances are far
    # apart, or they are no more alike than independent ones, or finer levels do couple.
    if not 0 < fine.max() < _STEADY * fine[-2:].max():
        return False
    if settings.has_step:  # rare jumps carry its variances, which are too rough to give a rate
        return bool((table.variance[-2:, k] > _LEAST_SHARE * fine[-2:]).any())
    if fine[-3:].max() >= _STEADY * fine[-3:].min():
        return False
    if (ahead := state.ahead) is not None:
        far = ahead.table.variance[ahead.rows[0], k][ahead.table.n[ahead.rows[0]] >= _ENOUGH]
        if ((far > 0) & (_TIGHTER * far < table.variance[-1, k])).any():
            return False
    shares = table.variance[-2:, k] / fine[-2:]
    return _LEAST_SHARE < shares.min() < _MOST_SHARE and state.beta[0, k] < _BETA


def may_open(state: Assessment, settings: Settings) -> bool:
    """Whether the last mean is more than noise, or further samples could tell no more."""
    table, k = state.table, state.worst
    noise = np.sqrt(state.variance[-1, k] / table.n[-1])
    is_clear = abs(table.mean[-1, k]) > settings.accuracy.normal_quantile * noise
    return bool(is_clear or _SHARP * noise < state.allowed[k])


def tempered(state: Assessment, settings: Settings, counts: np.ndarray, work: float) -> np.ndarray:
    """`counts`, cut down until their `work` is twice that so far, since they rest on a noisy bias.
    QMC points come in powers of two."""
    table, is_plain = state.table, settings.replicates == 1
    excess = work / ((_MOST_GROWTH if is_plain else _MOST_GROWTH_QMC) * (table.n @ table.cost))
    if not 1 < excess < np.inf:
        return counts
    drawn = np.append(table.n, np.ones(len(counts) - len(table.n)))
    return np.maximum(
        np.ceil(counts / (excess if is_plain else 2 ** np.ceil(np.log2(excess)))), drawn
    )
