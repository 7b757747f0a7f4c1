"""Centred moments in float64, merged pairwise."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

LARGEST = 1e75
"""A value whose fourth power may overflow float64 is as good as infinite."""


class Replicates(NamedTuple):
    """The counts and the sums, shaped (replicates, components), of independent QMC replicates."""

    n: np.ndarray
    sums: np.ndarray

    def merge(self, other: "Replicates") -> "Replicates":
        return Replicates(self.n + other.n, self.sums + other.sums)


def _cut(flat: np.ndarray, shapes: Sequence[Sequence[int]]) -> list[np.ndarray]:
    parts, end = [], 0
    for shape in shapes:
        start, end = end, end + math.prod(shape)
        parts.append(flat[..., start:end].reshape(*flat.shape[:-1], *shape))
    return parts


class Cross(NamedTuple):
    """Centred products within blocks of columns. A block of shape (series, components) has sums of
    shape (series, series, components). Both the columns and the `sums` are laid end to end."""

    shapes: np.ndarray
    sums: np.ndarray

    def split(self, columns: np.ndarray) -> list[np.ndarray]:
        """The last axis of `columns`, cut into the blocks."""
        return _cut(columns, self.shapes.tolist())

    def matrices(self) -> list[np.ndarray]:
        return _cut(self.sums, [[shape[0], *shape] for shape in self.shapes.tolist()])

    def merge(self, other: "Cross", gap: np.ndarray, weight: float) -> "Cross":
        between = np.concatenate([(d[:, None] * d).ravel() for d in self.split(gap)])
        return Cross(self.shapes, self.sums + other.sums + weight * between)


class Moments(NamedTuple):
    """The count, the mean and the sums of centred powers, for each component of an output.

    Samples that depend on each other, as quasi-Monte Carlo points do, also have `replicates`. The
    columns that make up a statistic also have `cross`.
    """

    n: int
    mean: np.ndarray
    m2: np.ndarray
    m3: np.ndarray
    m4: np.ndarray
    replicates: Replicates | None = None
    cross: Cross | None = None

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
        square = residual * residual  # NumPy's general power takes many times as long
        powers = residual, square, square * residual, square * square
        sums = np.array([power.sum(axis=0) for power in powers])
        return cls.from_sums(len(values), values[0], np.ones(values.shape[1]), sums)

    @classmethod
    def join(cls, blocks: Sequence["Moments"]) -> "Moments":
        """The blocks of the same samples, laid end to end."""
        fields = zip(*((b.mean, b.m2, b.m3, b.m4) for b in blocks), strict=True)
        mean, m2, m3, m4 = (np.concatenate(field, axis=None) for field in fields)
        crosses = [b.cross for b in blocks if b.cross]
        cross = Cross(*map(np.concatenate, zip(*crosses, strict=True))) if crosses else None
        if replicates := blocks[0].replicates:
            sums = [
                b.replicates.sums.reshape(len(replicates.n), -1) for b in blocks if b.replicates
            ]
            replicates = Replicates(replicates.n, np.hstack(sums))
        return cls(blocks[0].n, mean, m2, m3, m4, replicates, cross)

    def series(self, k: int) -> "Moments":
        """One row of a block."""
        replicates = self.replicates and Replicates(self.replicates.n, self.replicates.sums[:, k])
        return Moments(self.n, self.mean[k], self.m2[k], self.m3[k], self.m4[k], replicates)

    def merge(self, other: "Moments") -> "Moments":
        """The moments of both sets of samples together."""
        n = self.n + other.n
        p, q = self.n / n, other.n / n
        d = other.mean - self.mean
        between = d * d * (n * p * q)
        m3 = self.m3 + other.m3 + d * (between * (p - q) + 3 * (p * other.m2 - q * self.m2))
        m4 = self.m4 + other.m4 + 4 * d * (p * other.m3 - q * self.m3)
        m4 += d * d * (between * (1 - 3 * p * q) + 6 * (p * p * other.m2 + q * q * self.m2))
        replicates = (
            self.replicates and other.replicates and self.replicates.merge(other.replicates)
        )
        cross = self.cross and other.cross and self.cross.merge(other.cross, d, n * p * q)
        return Moments(
            n, self.mean + q * d, self.m2 + other.m2 + between, m3, m4, replicates, cross
        )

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
