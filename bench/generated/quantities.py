"""Smooth, kinked and discontinuous functions of a number, and their exact statistics."""

from typing import Any, NamedTuple

import numpy as np
from numpy.random import Generator
from scipy.special import ndtri

from bench.generated.model import Method, pick, rounded

KINDS = ("value", "square", "bell", "call", "put", "distance", "indicator")
_WEIGHTS = dict(zip(KINDS, (2, 1, 1, 2, 1, 1, 4), strict=True))
_NODES, _NODE_WEIGHTS = np.polynomial.legendre.leggauss(16)


class Quantity(NamedTuple):
    """`kind` indexes `KINDS`. It is a number, so that all kinds share one compiled program."""

    kind: Any = 0
    centre: Any = 0.0
    width: Any = 1.0

    @property
    def name(self) -> str:
        return KINDS[int(self.kind)]

    def of(self, x: Any, xp: Any = np) -> Any:
        """Its value at `x`, computed by the array module `xp`."""
        gap = x - self.centre
        square = (gap / self.width) ** 2
        forms = [square, xp.exp(-square), xp.maximum(gap, 0), xp.maximum(-gap, 0), abs(gap)]
        for kind, form in enumerate([*forms, xp.where(gap > 0, 1.0, 0.0)], 1):
            x = xp.where(self.kind == kind, form, x)
        return x

    def difference(self, distance: np.ndarray) -> np.ndarray:
        """Roughly the variance of its change, as a share of its own, when `x` moves at random by
        `distance` standard deviations."""
        return 2 * distance if self.name == "indicator" else 2 * distance**2


def gauss_legendre(edges: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Nodes and weights for a function that is smooth between consecutive `edges`."""
    half = np.diff(edges)[:, None] / 2
    return (edges[:-1, None] + half * (1 + _NODES)).ravel(), (half * _NODE_WEIGHTS).ravel()


def mean_and_spread(values: np.ndarray, weights: np.ndarray) -> tuple[float, float]:
    mean = weights @ values
    return float(mean), float(np.sqrt(weights @ (values - mean) ** 2))


class Law(NamedTuple):
    """A normal law, or with `log` the law of its exponential."""

    mean: float
    std: float
    log: bool = False

    def at(self, z: Any) -> Any:
        """The value that lies `z` standard deviations above the median."""
        x = self.mean + self.std * z
        return np.exp(x) if self.log else x

    def nodes(self, *breaks: float) -> tuple[np.ndarray, np.ndarray]:
        """Values and probabilities that integrate functions which are smooth but at `breaks`."""
        cuts = ((np.log(breaks) if self.log else np.array(breaks)) - self.mean) / self.std
        # Beyond 14 nothing is left, even of the fourth power of a lognormal value with std = 1.5.
        z, weights = gauss_legendre(np.union1d(np.arange(-14, 15), np.clip(cuts, -14, 14)))
        return self.at(z), weights * np.exp(-(z**2) / 2) / np.sqrt(2 * np.pi)

    def draw_quantity(self, rng: Generator) -> Quantity:
        """A quantity that bends or jumps somewhere between the 2% and the 98% quantile."""
        z = rng.uniform(-2, 2)
        return draw_quantity(rng, self.at(z), self.at(z + 0.5) - self.at(z - 0.5))

    def answer(self, quantity: Quantity, method: Method) -> tuple[float, float]:
        """The method's statistic, and the standard error of its estimate times √samples.

        Only the mean takes a quantity. The other statistics are those of the value itself.
        """
        if method.statistic == "Mean":
            x, weights = self.nodes(*[quantity.centre] * (quantity.name != "value"))
            return mean_and_spread(quantity.of(x), weights)
        if method.statistic == "CentralMoment":
            x, weights = self.nodes()
            return mean_and_spread((x - weights @ x) ** method.parameters[0], weights)
        (tau,) = method.parameters
        z = ndtri(tau)
        quantile = float(self.at(z))
        if method.statistic == "Quantile":
            slope = self.std * (quantile if self.log else 1)
            return quantile, slope * np.sqrt(2 * np.pi * tau * (1 - tau)) * np.exp(z**2 / 2)
        x, weights = self.nodes(quantile)
        return mean_and_spread(quantile + np.maximum(x - quantile, 0) / (1 - tau), weights)


def draw_quantity(rng: Generator, centre: float, scale: float) -> Quantity:
    """Smooth, kinked and discontinuous ones are equally likely."""
    return rounded(Quantity(KINDS.index(pick(rng, _WEIGHTS)), centre, scale * rng.uniform(0.7, 2)))
