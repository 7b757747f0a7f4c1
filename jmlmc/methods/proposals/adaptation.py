"""Mixtures that are fitted to weighted samples, by expectation maximisation."""

from typing import NamedTuple

import numpy as np

from jmlmc_kernels.mixtures import Mixture

_ITERATIONS = 12
_MOST_SAMPLES = 3000  # the heaviest stand for all
_PENALTY = 1.5  # of a parameter, in units of the log-likelihood


class Gaussians(NamedTuple):
    shares: np.ndarray
    means: np.ndarray
    covariances: np.ndarray

    @classmethod
    def joined(cls, *parts: tuple[float, "Gaussians"]) -> "Gaussians":
        """Each part with the share that it comes with, up to a factor."""
        scaled = [
            own._replace(shares=share * own.shares / own.shares.sum())
            for share, own in parts
            if len(own.shares)
        ]
        return cls(*map(np.concatenate, zip(*scaled, strict=True)))

    @classmethod
    def round(cls, shares: np.ndarray, means: np.ndarray, variance: float = 1.0) -> "Gaussians":
        return cls(shares, means, np.tile(variance * np.eye(means.shape[1]), (len(means), 1, 1)))

    def mixture(self, basis: np.ndarray) -> Mixture:
        return Mixture.of(basis, *self, np.ones(len(self.shares)))


class Stage(NamedTuple):
    """Draws `z` from a `mixture`, and one score of the model at each."""

    mixture: Mixture
    z: np.ndarray
    scores: np.ndarray


def pooled(stages: list[Stage]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The stages' samples as those of one mixture: z, the scores and the weights' logarithms."""
    z, scores = np.vstack([s.z for s in stages]), np.concatenate([s.scores for s in stages])
    densities = [np.log(len(s.z) / len(z)) - s.mixture.log_weight(np, z) for s in stages]
    return z, scores, -np.logaddexp.reduce(densities, axis=0)


def normalised(log_weights: np.ndarray) -> np.ndarray:
    weights = np.exp(log_weights - log_weights.max())
    return weights / weights.sum()


def log_mean(log_weights: np.ndarray) -> float:
    return float(np.logaddexp.reduce(log_weights) - np.log(len(log_weights)))


def effective_samples(log_weights: np.ndarray) -> float:
    return float(1 / (normalised(log_weights) ** 2).sum()) if len(log_weights) else 0.0


def tempered(log_weights: np.ndarray, least: float) -> np.ndarray:
    """The weights to the largest power up to 1 that leaves at `least` so many effective samples."""
    power = 1.0
    while (
        effective_samples(power * log_weights) < min(least, len(log_weights) / 2) and power > 1e-30
    ):
        power *= 0.8
    return normalised(power * log_weights)


def draw(mixture: Mixture, count: int, generator: np.random.Generator) -> np.ndarray:
    return mixture.draw(np, generator.normal(size=(count, mixture.width + len(mixture.basis))))


def span(vectors: np.ndarray) -> np.ndarray:
    """An orthonormal basis, as columns, for the rows of `vectors` in their order, less those that
    hardly leave the span of the earlier ones."""
    basis = np.zeros((vectors.shape[1], 0))
    for vector in vectors:
        for _ in range(2):
            vector = vector - basis @ (vector @ basis)
        if (length := np.linalg.norm(vector)) > 0.05:
            basis = np.column_stack([basis, vector / length])
    return basis if basis.size else np.eye(len(basis), 1)


def _seeds(
    points: np.ndarray, weights: np.ndarray, count: int, generator: np.random.Generator
) -> np.ndarray:
    """For each point, the nearest of `count` that are drawn far apart, as in k-means++."""
    distances = np.full((1, len(points)), np.inf)
    for _ in range(count):
        chances = weights * np.minimum(distances.min(axis=0), 1e100) + 1e-300
        centre = points[generator.choice(len(points), p=chances / chances.sum())]
        distances = np.vstack([distances, ((points - centre) ** 2).sum(axis=1)])
    return distances[1:].argmin(axis=0)


def _maximised(points: np.ndarray, shares: np.ndarray, least_variance: float) -> Gaussians:
    """`shares` has each point's weight in each component."""
    shares = shares[:, shares.sum(axis=0) > 1e-6]
    weights, rank = shares / shares.sum(axis=0), points.shape[1]
    means = weights.T @ points
    centred = points - means[:, None]
    covariances = (centred * weights.T[..., None]).swapaxes(1, 2) @ centred
    # Few samples leave some directions far too narrow, so those lean on the widest.
    lean = (rank / (rank + 1 / (weights**2).sum(axis=0)))[:, None]
    variances, axes = np.linalg.eigh(covariances)
    logs = np.log(np.maximum(variances, least_variance))
    variances = np.exp((1 - lean) * logs + lean * logs.max(axis=1, keepdims=True))
    return Gaussians(shares.sum(axis=0), means, (axes * variances[:, None]) @ axes.swapaxes(1, 2))


def fit(
    points: np.ndarray,
    weights: np.ndarray,
    least_variance: float,
    most: int,
    generator: np.random.Generator,
) -> Gaussians:
    """The mixture whose number of components the samples justify. It doubles up to the `most`,
    until twice in a row that has not helped."""
    heaviest = np.argsort(-weights, kind="stable")[:_MOST_SAMPLES]
    points, weights = points[heaviest], weights[heaviest] / weights[heaviest].sum()
    rank, effective = points.shape[1], 1 / (weights**2).sum()
    parameters, found = 1 + rank + rank * (rank + 1) / 2, []
    for doublings in range(most.bit_length()):
        count = 2**doublings
        shares = np.eye(count)[_seeds(points, weights, count, generator)]
        for _ in range(_ITERATIONS if doublings else 1):
            gaussians = _maximised(points, shares * weights[:, None], least_variance)
            parts = gaussians.mixture(np.eye(rank)).log_parts(np, points)
            total = np.logaddexp.reduce(parts, axis=1)
            shares = np.exp(parts - total[:, None])
        score = effective * (weights @ total) - _PENALTY * parameters * len(gaussians.shares)
        found.append((score, gaussians))
        best = int(np.argmax([score for score, _ in found]))
        if best < doublings - 1 or 2 * count * (rank + 2) > effective:
            break
    return found[best][1]
