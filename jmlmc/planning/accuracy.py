"""What accuracy was asked for, and how a standard error becomes an interval."""

import math
from dataclasses import dataclass
from functools import cached_property
from statistics import NormalDist

import numpy as np

HEAVY_TAIL_CAUTION = 3.0
"""A variance with a heavy tail is sampled until it firms up, or the error is this far inside."""

_BERRY_ESSEEN = 0.7056  # Shevtsova's constant
_HUGE = 1e150
_NORMAL = NormalDist()


def is_heavy(tail: np.ndarray) -> np.ndarray:
    """Whether a heavy `tail` leaves the variance resting on fewer than about 20 samples."""
    return tail > 0.05


@dataclass(frozen=True)
class Accuracy:
    """A tolerance for each component, at a joint confidence. With `rmse`, `tol` is the RMSE."""

    tol: np.ndarray
    rtol: np.ndarray
    confidence: float = 0.95
    rmse: bool = False
    interval: str = "normal"

    @cached_property
    def risk(self) -> float:
        """The chance of a miss that each component may take (Bonferroni)."""
        return (1 - self.confidence) / len(self.tol)

    @cached_property
    def normal_quantile(self) -> float:
        return -_NORMAL.inv_cdf(self.risk / 2)

    @property
    def unseen_events(self) -> float:
        """The events that a sample without any may have missed, as a standard error."""
        return -math.log(self.risk) / self.normal_quantile

    def allowed(self, value: np.ndarray) -> np.ndarray:
        """The error that each component of `value` may have."""
        return np.maximum(self.tol, self.rtol * abs(value))

    def margin(self, relative_variance: np.ndarray, tail: np.ndarray) -> np.ndarray:
        """How much wider an interval must be when its variance is itself an estimate.

        Student's t widens by (z² + 1) / 8 times the `relative_variance` of that estimate. Skewness,
        and stopping when the variance happens to look small, need about three times that. `tail` is
        the part that a few large samples carry. Those that were missed lower the mean and the
        variance together, and its term is that of the score interval for a count of events.
        """
        z = self.normal_quantile
        return 1 + (z * z + 1) / 2.5 * relative_variance + z / 2 * np.sqrt(tail)

    def quantile(self, kurtosis: np.ndarray, n: float) -> np.ndarray:
        """The multiple of a known standard error that covers, for `n` samples of one level."""
        if self.interval == "normal":
            return np.full(len(self.tol), self.normal_quantile)
        chebyshev = 1 / math.sqrt(self.risk)
        if self.interval == "chebyshev":
            return np.full(len(self.tol), chebyshev)
        # E|X - mean|³ is at most σ³ √kurtosis. While the bound leaves no room, Chebyshev holds.
        left = self.risk / 2 - _BERRY_ESSEEN * np.sqrt(np.maximum(kurtosis, 1) / n)
        return np.array([min(-_NORMAL.inv_cdf(p), chebyshev) if p > 0 else chebyshev for p in left])

    def _split(self, bias: np.ndarray, relative_std: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The expected size of a bias, and the half-width of what is uncertain about it."""
        bias = np.minimum(bias, _HUGE)
        return bias * np.sqrt(1 - relative_std**2), bias * relative_std * self.normal_quantile

    def half_width(
        self, bias: np.ndarray, relative_std: np.ndarray, noise: np.ndarray
    ) -> np.ndarray:
        """The half-width of the interval, whose statistical part alone is `noise`.

        `bias` is a root mean square, with `relative_std` times that as its standard deviation. The
        expected bias adds to the width, and its uncertainty adds in quadrature.
        """
        expected, uncertain = self._split(bias, relative_std)
        return np.where(np.isinf(bias), np.inf, expected + np.hypot(uncertain, noise))

    def combine(self, bias: np.ndarray, relative_std: np.ndarray, noise: np.ndarray) -> np.ndarray:
        """The error, in the asked sense, of a bias and a statistical part."""
        return np.hypot(bias, noise) if self.rmse else self.half_width(bias, relative_std, noise)

    def room(self, target: np.ndarray, bias: np.ndarray, relative_std: np.ndarray) -> np.ndarray:
        """The statistical part that `combine`s with `bias` to `target`, or 0."""
        expected, uncertain = (
            (0, np.minimum(bias, _HUGE)) if self.rmse else self._split(bias, relative_std)
        )
        return np.sqrt(np.maximum(np.maximum(target - expected, 0) ** 2 - uncertain**2, 0))
