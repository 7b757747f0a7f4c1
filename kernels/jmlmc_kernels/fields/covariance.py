"""The Matérn family of covariances."""

import dataclasses
import math
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

# From here on the Bessel function overflows at small distances.
LARGEST_FINITE_SMOOTHNESS = 30

_VAGUE = 10  # standard deviations of the field


@dataclasses.dataclass(frozen=True)
class Covariance:
    """std² times the Matérn correlation at the `norm` of the lag, in units of `length`."""

    smoothness: float
    length: tuple[float, ...]
    std: float
    norm: int

    def lengths(self, dim: int) -> np.ndarray:
        """The correlation length along each of `dim` axes."""
        if len(self.length) not in (1, dim):
            raise ValueError(
                f"length has {len(self.length)} entries, but there are {dim} axes. Give one length,"
                " or one for each axis."
            )
        return np.broadcast_to(self.length, dim)

    def __call__(self, *lag: ArrayLike) -> np.ndarray:
        """The covariance of two points, given their distance along each axis."""
        scaled = [np.abs(t) / length for t, length in zip(lag, self.lengths(len(lag)), strict=True)]
        distance = np.asarray(sum(t**self.norm for t in scaled)) ** (1 / self.norm)
        return self.std**2 * matern(distance, self.smoothness)

    def between(self, points: np.ndarray) -> np.ndarray:
        """The covariance matrix of `points`, which has one row per point."""
        return self(*(line[:, None] - line for line in points.T))

    def on_lines(self, lines: list[np.ndarray]) -> np.ndarray:
        """The covariance at the tensor product of one line of lags per axis."""
        return self(*np.meshgrid(*lines, indexing="ij", sparse=True))

    def is_product(self, dim: int) -> bool:
        """Whether it is a product of one function per axis."""
        return dim == 1 or (self.smoothness, self.norm) in ((0.5, 1), (math.inf, 2))


class Measurements(NamedTuple):
    """`values` of a field with mean zero at the rows of `points`, with errors of std `noise`."""

    points: np.ndarray
    values: np.ndarray
    noise: np.ndarray

    def whitener(self, covariance: np.ndarray) -> np.ndarray:
        """A matrix that makes the values standard normal, given the field's covariance there."""
        # A value whose error dwarfs the field's own spread is taken in units of that error.
        units = np.maximum(self.noise / (_VAGUE * np.sqrt(covariance.max())), 1)
        whole = (covariance + np.diag(self.noise**2)) / units / units[:, None]
        variances, directions = np.linalg.eigh(whole)
        if not variances[0] > 1e-10 * variances[-1]:
            raise ValueError(
                "points lie too close together for this covariance to tell them apart. Merge them,"
                " or give the measurement error as noise=."
            )
        return directions.T / np.sqrt(variances)[:, None] / units

    def decorrelated(self, covariance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """A `whitener` that also makes the errors independent, and a divisor for each of its rows.

        In whitened terms the field has variance s at the points, and the noise 1 − s. Removing
        the share 1 / (1 + √(1 − s)) of a sample there leaves the posterior variance s (1 − s),
        with no need to draw the noise.
        """
        whitener = self.whitener(covariance)
        noise, directions = np.linalg.eigh((whitener * self.noise**2) @ whitener.T)
        return directions.T @ whitener, 1 + np.sqrt(np.maximum(noise, 0))


def matern(distance: np.ndarray, smoothness: float) -> np.ndarray:
    """2^(1−ν) sᵛ Kᵥ(s) / Γ(ν) with s = √(2ν) distance, and its limit exp(−distance²/2)."""
    if smoothness == math.inf:
        return np.exp(-(distance**2) / 2)
    s = math.sqrt(2 * smoothness) * distance
    # The common cases are elementary, and tens of times faster than the Bessel function.
    polynomial = {0.5: [1.0], 1.5: [1.0, 1.0], 2.5: [1 / 3, 1.0, 1.0]}.get(smoothness)
    if polynomial:
        return np.polyval(polynomial, s) * np.exp(-s)

    from scipy.special import kv

    at_origin = s < 10 ** (-250 / max(smoothness, 1))
    s = np.where(at_origin, 1, s)
    value = 2 ** (1 - smoothness) / math.gamma(smoothness) * s**smoothness * kv(smoothness, s)
    return np.where(at_origin, 1, value)
