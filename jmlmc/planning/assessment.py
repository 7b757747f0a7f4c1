"""The estimate and its error, from the samples drawn so far."""

from dataclasses import dataclass

import numpy as np

from jmlmc.planning import variances
from jmlmc.planning.forecast import Forecast, look_ahead
from jmlmc.planning.ledger import Settings
from jmlmc.planning.table import Table

# A variance is shaky when its tail is heavy and it rests on fewer than about 20 large samples.
_SHAKY_DOUBT = 0.05
_HEAVY_KURTOSIS = 10.0


@dataclass(frozen=True)
class Assessment:
    """Arrays have one entry per component, and `variance` has one row per index.

    `spread` turns `stderr` into the statistical part of the error in the asked sense, and
    `quantile` turns it into that of the interval. They differ in a run to an RMSE.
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
    shaky: np.ndarray
    rounding: np.ndarray

    @property
    def error(self) -> np.ndarray:
        return self.bias + self.quantile * self.stderr

    @property
    def excess(self) -> np.ndarray:
        """The achieved error over the allowed one."""
        with np.errstate(over="ignore"):
            return self.achieved / np.maximum(self.allowed, 1e-300)

    @property
    def worst(self) -> int:
        """The component that is furthest from its tolerance."""
        return int(np.argmax(self.excess if self.allowed.any() else self.achieved))


def assess(table: Table, settings: Settings) -> Assessment:
    """Estimate the value, its bias and its statistical error."""
    accuracy = settings.accuracy
    blended, doubts, unseen, beta = estimated = variances.estimate(table, settings)
    forecast = look_ahead(table, estimated, settings)
    variance = np.maximum(blended, unseen)
    parts = variance / table.n[:, None]
    total = parts.sum(axis=0)
    doubts = (parts / np.maximum(total, 1e-300)) ** 2 * doubts * (blended > unseen)
    heavy = (doubts * (table.kurtosis > _HEAVY_KURTOSIS)).sum(axis=0)

    margin = accuracy.margin(doubts.sum(axis=0))
    quantile = margin * accuracy.quantile(table.kurtosis[0], table.n[0])
    spread = margin if accuracy.rmse else quantile
    value, stderr = table.mean.sum(axis=0), np.sqrt(total)
    return Assessment(
        table,
        forecast,
        beta,
        variance,
        value,
        accuracy.half_width(forecast.bias, forecast.doubt, quantile * stderr) - quantile * stderr,
        stderr,
        quantile,
        spread,
        achieved=accuracy.combine(forecast.bias, forecast.doubt, spread * stderr),
        allowed=accuracy.allowed(value),
        shaky=heavy > _SHAKY_DOUBT,
        rounding=settings.rounding * abs(value),
    )
