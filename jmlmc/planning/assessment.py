"""The estimate and its error, from the samples drawn so far."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from jmlmc.planning import variances
from jmlmc.planning.accuracy import is_heavy
from jmlmc.planning.forecast import Forecast, extrapolate
from jmlmc.planning.look_ahead import LookAhead
from jmlmc.planning.settings import Settings
from jmlmc.planning.table import HEAVY_KURTOSIS, Table


class Slack(NamedTuple):
    """What a statistic adds to the error of a mean, per component.

    `bias` is the resolved error of interpolation, and `second_order` is further error that shrinks
    with the noise. The error is `unknown` while the statistic's range has not been found, and a
    component is `abandoned` if its `bias` cannot be made small. A `bounded` one has no heavy tail.
    `scale` is the size of an unseen event, or NaN where it is to be read from the samples.
    """

    value: np.ndarray
    bias: np.ndarray
    second_order: np.ndarray
    rounding: np.ndarray
    scale: np.ndarray
    unknown: np.ndarray
    abandoned: np.ndarray
    bounded: np.ndarray


@dataclass(frozen=True)
class Assessment:
    """Arrays have one entry per component, and `variance` has one row per index.

    `spread` turns `stderr` into the statistical part of the error in the asked sense, and
    `quantile` turns it into that of the interval. They differ in a run to an RMSE. `tail`
    is the part of the variance's own relative variance that is due to heavy tails. `ahead` is what
    the levels beyond the estimate's have shown, and `extrapolated` the bias without that.
    """

    table: Table
    forecast: Forecast
    beta: np.ndarray
    variance: np.ndarray
    value: np.ndarray
    bias: np.ndarray
    stderr: np.ndarray
    quantile: np.ndarray
    spread: np.ndarray
    achieved: np.ndarray
    allowed: np.ndarray
    tail: np.ndarray
    rounding: np.ndarray
    extrapolated: np.ndarray
    slack: Slack | None = None
    ahead: LookAhead | None = None

    @property
    def error(self) -> np.ndarray:
        return self.bias + self.quantile * self.stderr

    @property
    def heavy_tailed(self) -> np.ndarray:
        return is_heavy(self.tail)

    @property
    def jump(self) -> np.ndarray:
        """Per row and component, the size √(m₄ / m₂) of the values that carry the variance, over
        the allowed error."""
        variance = np.maximum(self.variance, self.table.variance)
        return np.sqrt(variance * self.table.likely_kurtosis) / np.maximum(self.allowed, 1e-140)

    @property
    def excess(self) -> np.ndarray:
        """The achieved error over the allowed one."""
        with np.errstate(over="ignore"):
            return self.achieved / np.maximum(self.allowed, 1e-300)

    @property
    def worst(self) -> int:
        """The component that is furthest from its tolerance."""
        return int(np.argmax(self.excess if self.allowed.any() else self.achieved))


def _within_budget(table: Table, error: np.ndarray, spent: float) -> np.ndarray:
    """About the error that a budget will leave, of which the share `spent` has given this one. It
    is the same multiple of each component's standard deviation."""
    deviation = np.sqrt([summary.fine.variance for summary in table.summaries]).max(axis=0)
    unit = np.where(deviation > 0, deviation, 1)
    return unit * (error / unit).max() * np.sqrt(min(spent, 1))


def assess(
    table: Table,
    settings: Settings,
    slack: Slack | None = None,
    ahead: LookAhead | None = None,
    work: float = 0.0,
) -> Assessment:
    """Estimate the value, its bias and its statistical error, after this `work`."""
    accuracy = settings.accuracy
    if slack is not None and settings.scale is None:
        settings = replace(settings, scale=slack.scale)
    blended, relative_variances, unseen, beta, scatter = estimated = variances.estimate(
        table, settings
    )
    forecast = extrapolate(table, estimated, settings)
    extrapolated = forecast.bias
    if ahead is not None:
        forecast = ahead.correct(forecast)
    variance = np.maximum(blended, unseen)
    parts = variance / table.n[:, None]
    total = parts.sum(axis=0)
    weights = (parts / np.maximum(total, 1e-300)) ** 2 * (blended > unseen)
    relative_variances = weights * relative_variances
    heavy = 1 - HEAVY_KURTOSIS / np.maximum(table.likely_kurtosis, HEAVY_KURTOSIS)
    tail = (relative_variances * heavy).sum(axis=0)

    margin = accuracy.margin(np.maximum(relative_variances, weights * scatter).sum(axis=0), tail)
    quantile = margin * accuracy.quantile(table.kurtosis[0], table.n[0])
    spread = margin if accuracy.rmse else quantile
    value, stderr = table.mean.sum(axis=0), np.sqrt(total)
    rounding, allowed = settings.rounding * abs(value), accuracy.allowed(value)
    if slack is not None:
        value, rounding, allowed = slack.value, slack.rounding, accuracy.allowed(slack.value)
        noisy = stderr > 0
        forecast = forecast.with_bias(forecast.bias + slack.bias + slack.second_order * ~noisy)
        wider = slack.second_order / np.where(noisy, stderr, np.inf)
        quantile, spread = quantile + wider, spread + wider
        # The other components are still worth their samples.
        allowed = np.where(slack.abandoned, allowed + 4 * (slack.bias + spread * stderr), allowed)
    achieved = accuracy.combine(forecast.bias, forecast.relative_std, spread * stderr)
    if settings.budget is not None:
        known = np.where(np.isfinite(achieved), achieved, spread * stderr)
        allowed = np.maximum(_within_budget(table, known, work / settings.budget), rounding)
    else:
        allowed = allowed - settings.reserved(allowed)
    return Assessment(
        table,
        forecast,
        beta,
        variance,
        value,
        accuracy.half_width(forecast.bias, forecast.relative_std, quantile * stderr)
        - quantile * stderr,
        stderr,
        quantile,
        spread,
        achieved=achieved,
        allowed=allowed,
        tail=tail,
        rounding=rounding,
        extrapolated=extrapolated,
        slack=slack,
        ahead=ahead,
    )
