"""Variances that can be trusted on levels with few samples."""

from typing import NamedTuple

import numpy as np

from jmlmc.planning.randomisations import variance_ratio
from jmlmc.planning.settings import Settings
from jmlmc.planning.table import Table

# The rate model counts as this many units of `_information`: four normal samples, or two events.
_MODEL_WEIGHT = 2.0
_STEEPEST = 6.0
_PEAK = 1e4  # a ratio of the variances of two levels, which only missed samples explain
# The rate at which the chance of a rare event falls with the step, if that is √step.
_STEEPEST_SKEWED = 0.5


class Variances(NamedTuple):
    """Per row and component: the variance of one sample, and that estimate's relative variance.

    `unseen` is what an event that no sample has shown yet could add. `beta` has shape
    (axes, components). With QMC points, `blended` is n times the variance of the mean, and
    `scatter` is the relative variance that comes of having few randomisations.
    """

    blended: np.ndarray
    relative_variance: np.ndarray
    unseen: np.ndarray
    beta: np.ndarray
    scatter: np.ndarray | float = 0.0


def _information(n: np.ndarray, kurtosis: np.ndarray) -> np.ndarray:
    """One over the relative variance of a sample variance. For rare events, their count."""
    return np.maximum(n - 1, 0.25) / np.maximum(kurtosis - 1, 2)


def _fit_beta(table: Table, axis: int) -> np.ndarray:
    """The mean slope between neighbours, weighted toward the well-sampled and the fine."""
    lower, upper = table.steps(axis)
    varies = table.variance > 0
    logs = np.log2(np.where(varies, table.variance, 1))
    noise = 2 / _information(table.n[:, None], table.likely_kurtosis)
    weights = varies[lower] * varies[upper] / (0.02 + noise[lower] + noise[upper]) ** 2
    weights *= 1.5 ** table.offsets[upper, axis][:, None]
    slopes = np.clip(logs[lower] - logs[upper], -_STEEPEST, 2 * _STEEPEST)
    return (weights * slopes).sum(axis=0) / np.maximum(weights.sum(axis=0), 1e-300)


def event_size(table: Table, settings: Settings) -> np.ndarray:
    """How large an unseen event may be: `scale`, or else the quantity's own spread, or else 1."""
    fine = [summary.fine for summary in table.summaries]
    spread = np.sqrt([m.kurtosis * m.variance for m in fine]).max(axis=0)
    return settings.scale_or(np.where(spread > 0, spread, 1))


def _unseen(table: Table, settings: Settings) -> np.ndarray:
    """A variance whose interval is scale · ln(1/δ) / n wide, on rows where nothing has varied.

    An event of size `scale` that n samples have missed is no likelier than ln(1/δ) / n.
    """
    silent = table.variance == 0
    silent[1:] &= table.mean[1:] == 0
    if not silent.any():
        return np.zeros_like(table.variance)
    events = settings.accuracy.unseen_events**2
    return silent * events * event_size(table, settings) ** 2 / table.n[:, None]


def _missed_by_base(table: Table) -> np.ndarray:
    """The variance of a narrow peak that a finer level has hit once, and the base not at all.

    The base has that peak too, and is the cheapest place to look for it.
    """
    fine = [summary.fine for summary in table.summaries]
    variance = np.array([each.variance * (2 * each.kurtosis > each.n) for each in fine]).max(axis=0)
    return variance * (variance > _PEAK * fine[0].variance) * (fine[0].variance > 0)


def estimate(table: Table, settings: Settings) -> Variances:
    """Raise each sample variance toward what the rate model predicts from the levels below."""
    known = settings.rates.beta
    ones = np.ones(table.mean.shape[1])
    beta = np.array([_fit_beta(table, a) if known is None else known[a] * ones for a in table.axes])
    falls = 2.0 ** -np.clip(beta, 0, np.where(table.is_skewed, _STEEPEST_SKEWED, _STEEPEST))
    blended = table.variance.copy()
    information = _information(table.n[:, None], table.likely_kurtosis)
    if settings.hierarchy is None:  # elsewhere such a value is tried as a blow-up
        blended[0] = np.maximum(blended[0], _missed_by_base(table))
    for row, offsets in enumerate(table.offsets.tolist()):
        if axes := [axis for axis, offset in enumerate(offsets) if offset > 1]:
            model = (blended[table.below[row, axes]] * falls[axes]).sum(axis=0) / len(axes)
        elif offsets == [1] and table.dropped is not None:
            model = table.dropped.variance * falls[0]
        else:
            continue
        sample, seen = table.variance[row], information[row]
        shortfall = np.maximum(model - sample, 0) / np.maximum(model, 1e-300)
        # A model that the samples refute, such as one from an unstable coarse level, fades out.
        plausible = np.minimum(20 * np.exp(-seen * shortfall**2), 1)
        share = _MODEL_WEIGHT / (_MODEL_WEIGHT + seen)
        blended[row] = sample + share * plausible * shortfall * model
        information[row] += _MODEL_WEIGHT
    variances = Variances(blended, 1 / information, _unseen(table, settings), beta)
    if settings.replicates == 1:
        return variances
    ratios = [variance_ratio(summary.difference, settings) for summary in table.summaries]
    ratio, scatter = np.moveaxis(np.array(ratios), 1, 0)
    return variances._replace(blended=blended * ratio, scatter=scatter)
