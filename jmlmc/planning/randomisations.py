"""The error of quasi-Monte Carlo, read from independent randomisations of its points."""

import numpy as np

from jmlmc._moments import Moments
from jmlmc.planning.settings import Settings

_SELECTION = 4.0  # twice the relative variance of a sample variance, per degree of freedom
_HIDDEN_KURTOSIS = 9.0  # that of an exponential law, which the excess over a high level tends to


def variance_ratio(moments: Moments, settings: Settings) -> tuple[np.ndarray, np.ndarray]:
    """The variance of the mean over that of plain Monte Carlo, and its own relative variance.

    A jump can fall between the points of every randomisation in the same way. They then agree
    and are all wrong. So the ratio allows for one kind of event that n points have missed, as
    large as the quantity's own spread unless `scale` says otherwise.
    """
    ones = np.ones_like(moments.mean)
    if moments.replicates is None or moments.n <= len(moments.replicates.n):
        return ones, 0 * ones
    count, varies = len(moments.replicates.n), moments.m2 > 0
    between = Moments.of(moments.replicates.sums - moments.replicates.n[:, None] * moments.mean)
    variance = np.where(varies, moments.variance, 1)
    # For an indicator, variance · (kurtosis + 3) is the square of its jump, whatever its chance.
    jump = settings.scale_or(np.sqrt(variance * (moments.kurtosis + 3))) ** 2 / variance
    events = settings.accuracy.unseen_events**2
    seen = between.variance * count / (moments.n * variance)
    # A level stops doubling when its variance happens to look small, on every level alike.
    seen *= 1 + _SELECTION / (count - 1)
    ratio = np.maximum(seen, np.minimum(seen + events * jump / moments.n, 1))
    # A replicate's error comes largely from its most extreme point, so a heavy tail does not
    # average out as the points grow, and the replicates that would show it are often the ones not
    # drawn.
    kurtosis = np.maximum(between.kurtosis, np.clip(moments.kurtosis, 3, _HIDDEN_KURTOSIS))
    return np.where(varies, ratio, 1), varies * (kurtosis - 1) / (count - 1)
