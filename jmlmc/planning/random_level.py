"""The law of a randomised finest level, from a run's levels continued by its rates."""

from dataclasses import dataclass

import numpy as np

from jmlmc._warnings import Message
from jmlmc.planning import allocation
from jmlmc.planning.accuracy import Accuracy
from jmlmc.planning.settings import Rates

_DEPTH = 40
_MARGIN = 0.25  # a fitted rate within this of another cannot be told from it
_STEEPEST = 4.0  # of the counts, beyond the growth of the cost: no level is ever ruled out
_TRUSTED = 8  # the least (n - 1) / (kurtosis - 1): 16 normal samples, or 8 rare events
_FEWEST = 32  # on each of the first three levels, for the rates
_RAREST = 1e-3  # a level less likely than this to be drawn has no say in an interval


@dataclass(frozen=True)
class Profile:
    """Per level from the coarsest on: the `cost`, and per component the difference's `variance`
    and the size of its `mean`. `relative_variance` is that of `variance`, and `bias` is what
    lies beyond the last level."""

    variance: np.ndarray
    mean: np.ndarray
    cost: np.ndarray
    relative_variance: np.ndarray
    bias: np.ndarray
    rates: Rates

    @classmethod
    def of(cls, table: dict[str, np.ndarray], rates: Rates, depth: int | None) -> "Profile":
        """From the columns of a result's `table`, each shaped (levels, components), for `depth`
        levels or without an end."""
        n, mean, variance, kurtosis = (
            table[name] for name in ("n", "mean", "variance", "kurtosis")
        )
        (alpha, beta, gamma), is_bounded, depth = rates, depth is not None, depth or _DEPTH
        # Few samples hide a heavy tail, so it is taken to be as heavy as on the levels below.
        kurtosis[1:] = np.maximum.accumulate(kurtosis[1:], axis=0)
        relative_variance = np.maximum(kurtosis - 1, 2) / np.maximum(n - 1, 0.25)
        mean = np.hypot(mean, np.sqrt(variance / n))
        # Past the last level with enough samples, a component is extrapolated.
        trusted = (relative_variance <= 1 / _TRUSTED) & (mean > 0)
        last = np.maximum((trusted * np.arange(len(n))[:, None]).max(axis=0), min(len(n) - 1, 1))
        level = np.arange(max(depth, len(n)) + 1)[:, None]
        known = np.minimum(level, last)
        mean, variance, relative_variance = (
            np.take_along_axis(x, known, 0) for x in (mean, variance, relative_variance)
        )
        falls = 2.0 ** -max(alpha, _MARGIN)
        mean *= falls ** (level - known)
        variance *= 2.0 ** (-max(beta, 0) * (level - known))
        known = np.minimum(level[:, 0], len(n) - 1)
        cost = table["cost"][known, 0] * 2.0 ** (gamma * (level[:, 0] - known))
        bias = (mean[depth:].sum(axis=0) + mean[-1] * falls / (1 - falls)) * is_bounded
        variance, mean, cost = variance[:depth], mean[:depth], cost[:depth]
        return cls(variance, mean, cost, relative_variance[:depth], bias, rates)

    def shares(self, allowed: np.ndarray) -> np.ndarray:
        """Expected counts up to a factor. They never rise, and their cost has a finite sum."""
        squares = self.variance.copy()
        squares[1:] += self.mean[1:] ** 2
        shares = allocation.proportions(squares / allowed**2, self.cost)
        shares = np.maximum.accumulate(shares[::-1])[::-1] if shares.any() else 1 / self.cost
        growth = self.cost[1:] / self.cost[:-1]
        for k in range(1, len(shares)):
            most = shares[k - 1] / growth[k - 1] * 2.0**-_MARGIN if k > 2 else np.inf
            shares[k] = np.clip(shares[k], shares[k - 1] / growth[k - 1] * 2.0**-_STEEPEST, most)
        return np.minimum.accumulate(shares / shares[0])

    def parts(self, expected: np.ndarray) -> np.ndarray:
        """Each level's part of the estimate's variance, if its mean count is `expected`.

        Levels below one sample are drawn with one shared uniform number, so the noise of their
        means adds up before it is squared.
        """
        used = np.arange(len(expected)) <= np.count_nonzero(expected >= _RAREST)
        inverse = (used / expected)[:, None]
        reach = np.cumsum(self.mean * np.sqrt(inverse) * (expected < 1)[:, None], axis=0)
        return self.variance * inverse + np.diff(reach**2, axis=0, prepend=0)

    def expected(self, stderr: np.ndarray, most_work: float) -> np.ndarray:
        """Mean counts that reach `stderr`. Those of one or more are whole, and so not random."""
        shares = self.shares(stderr)
        expected = shares * (least := _FEWEST / shares[:3].min())
        for _ in range(8):  # the variance falls nearly as one over the counts
            excess = (self.parts(expected).sum(axis=0) / stderr**2).max()
            expected = shares * max(expected[0] * excess, least)
        expected *= min(1, max(most_work / (expected @ self.cost), 2 / expected[0]))
        return np.where(expected > 1, np.round(expected), expected)

    def noise(self, expected: np.ndarray, accuracy: Accuracy) -> tuple[np.ndarray, np.ndarray]:
        """The standard error, and the factor that allows for its own uncertainty."""
        parts = self.parts(expected)
        variance = parts.sum(axis=0)
        unsure = (parts / np.maximum(variance, 1e-300)) ** 2 * self.relative_variance
        # The differences are taken to have heavy tails, as those of a kinked payoff do.
        margin = accuracy.margin(unsure.sum(axis=0), unsure[1:].sum(axis=0))
        # Thin levels mostly show too small a variance, all at once, and no bias term covers that.
        hidden = 3 * (parts * np.sqrt(np.minimum(self.relative_variance, 1)))[1:].sum(axis=0)
        return np.sqrt(variance), margin * np.sqrt(1 + hidden / np.maximum(variance, 1e-300))

    def warnings(self, remedy: str) -> list[Message]:
        """A warning if no law of the level gives both a finite variance and a finite cost."""
        alpha, beta, gamma = self.rates
        slow_variance = self.variance[-1].any() and beta <= gamma + _MARGIN
        if not slow_variance and not (self.mean[-1].any() and 2 * alpha <= gamma):
            return []
        text = (
            f"The rates are alpha {alpha:.2f}, beta {beta:.2f} and gamma {gamma:.2f}. Unless beta"
            " and 2 alpha are clearly above gamma, a randomised level has infinite variance or"
            " infinite cost. Here the cost is kept finite, so a rare deep level may throw the value"
            f" far off. {remedy}"
        )
        return [Message(text, "infinite_variance")]
