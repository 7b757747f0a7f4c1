"""Centred moments in float64, merged pairwise."""

from typing import NamedTuple

import numpy as np


class Groups(NamedTuple):
    """The counts and the sums, shaped (groups, components), of independent groups of samples."""

    n: np.ndarray
    sums: np.ndarray

    def merge(self, other: "Groups") -> "Groups":
        return Groups(self.n + other.n, self.sums + other.sums)


class Moments(NamedTuple):
    """The count, the mean and the sums of centred powers, for each component of an output.

    Samples that depend on each other, as quasi-Monte Carlo points do, also have `groups`.
    """

    n: int
    mean: np.ndarray
    m2: np.ndarray
    m3: np.ndarray
    m4: np.ndarray
    groups: Groups | None = None

    @classmethod
    def from_sums(cls, n: int, shift: np.ndarray, scale: np.ndarray, sums: np.ndarray) -> "Moments":
        """From the sums of the first four powers of (x - shift) / scale."""
        s1, s2, s3, s4 = sums
        d = s1 / n
        m2 = np.maximum(s2 - d * s1, 0)
        m3 = s3 - d * (3 * s2 - 2 * d * s1)
        m4 = np.maximum(s4 - d * (4 * s3 - d * (6 * s2 - 3 * d * s1)), m2 * m2 / n)
        return cls(n, shift + scale * d, m2 * scale**2, m3 * scale**3, m4 * scale**4)

    @classmethod
    def of(cls, values: np.ndarray) -> "Moments":
        """From an array of shape (samples, components)."""
        residual = np.asarray(values, np.float64) - values[0]
        sums = np.array([(residual**power).sum(axis=0) for power in (1, 2, 3, 4)])
        return cls.from_sums(len(values), values[0], np.ones(values.shape[1]), sums)

    def merge(self, other: "Moments") -> "Moments":
        """The moments of both sets of samples together."""
        n = self.n + other.n
        p, q = self.n / n, other.n / n
        d = other.mean - self.mean
        between = d * d * (n * p * q)
        m3 = self.m3 + other.m3 + d * (between * (p - q) + 3 * (p * other.m2 - q * self.m2))
        m4 = self.m4 + other.m4 + 4 * d * (p * other.m3 - q * self.m3)
        m4 += d * d * (between * (1 - 3 * p * q) + 6 * (p * p * other.m2 + q * q * self.m2))
        groups = self.groups and other.groups and self.groups.merge(other.groups)
        return Moments(n, self.mean + q * d, self.m2 + other.m2 + between, m3, m4, groups)

    @property
    def variance(self) -> np.ndarray:
        """The unbiased sample variance, or 0 for one sample."""
        return self.m2 / max(self.n - 1, 1)

    @property
    def kurtosis(self) -> np.ndarray:
        """The fourth central moment over the squared second, or 0 where nothing varies."""
        spread = np.where(self.m2 > 0, self.m2, np.inf)
        return self.n * (self.m4 / spread) / spread


class Summary(NamedTuple):
    """Samples of one stencil: the moments of the difference and of its finest corner."""

    difference: Moments
    fine: Moments

    def merge(self, other: "Summary") -> "Summary":
        difference = self.difference.merge(other.difference)
        same = self.fine is self.difference and other.fine is other.difference
        return Summary(difference, difference if same else self.fine.merge(other.fine))
