"""A `KarhunenLoeve` field with its default terms, against the answer of the whole field.

Every quantity's mean depends only on the field's mean and variance at each point, which kriging
gives exactly.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from numpy.random import Generator
from scipy.spatial.distance import cdist
from scipy.special import ndtr

import jmlmc
from bench.generated.model import Method, Model, log_uniform, pick
from bench.generated.quantities import gauss_legendre
from bench.generated.tolerances import accuracy

CELLS = {1: 64, 2: 12}


class Site(NamedTuple):
    """A Matérn field on the unit box, measured at `wells` with errors of standard deviation
    `noise`. `threshold` is for the quantities that have one."""

    dim: int
    smoothness: float
    length: float
    std: float
    wells: np.ndarray
    measured: np.ndarray
    noise: float
    threshold: float

    def __str__(self) -> str:
        return (
            f"{self.dim}D Matern({self.smoothness}, {self.length:.4g}, {self.std:.4g}),"
            f" {len(self.wells)} wells with noise {self.noise:.3g}, threshold {self.threshold:.3g}"
        )

    def covariance(self, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        r = np.sqrt(2 * self.smoothness) * cdist(a, b) / self.length
        polynomial = {0.5: 1, 1.5: 1 + r, 2.5: 1 + r + r**2 / 3}[self.smoothness]
        return self.std**2 * polynomial * np.exp(-r)

    def among_wells(self) -> np.ndarray:
        return self.covariance(self.wells, self.wells) + self.noise**2 * np.eye(len(self.wells))

    def kriged(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The mean and the standard deviation at each point."""
        across = self.covariance(self.wells, points)
        weights = np.linalg.solve(self.among_wells(), across)
        variance = self.std**2 - (weights * across).sum(axis=0)
        return self.measured @ weights, np.sqrt(np.maximum(variance, 1e-30))


def centres(dim: int) -> np.ndarray:
    axis = (np.arange(CELLS[dim]) + 0.5) / CELLS[dim]
    return np.stack(np.meshgrid(*[axis] * dim, indexing="ij"), -1).reshape(-1, dim)


def pointwise(name: str, g: Any, threshold: float) -> Any:
    """What is averaged over the cells, where the field is `g`."""
    if name == "square":
        return g**2
    if name == "exponential":
        return jnp.exp(g)
    return jnp.maximum(g - threshold, 0) if name == "excess" else jnp.where(g > threshold, 1.0, 0.0)


def sampler(name: str, site: Site) -> Any:
    field = jmlmc.KarhunenLoeve(jmlmc.Matern(site.smoothness, site.length, site.std), dim=site.dim)
    if len(site.wells):
        field = field.conditioned(site.wells, site.measured, site.noise)
    if name == "pressure":  # with a unit source and no flow through x = 0, it is ∫ x / a there
        sealed = {(0, "low"): jmlmc.Neumann(0.0)}
        return jmlmc.elliptic(
            field.lognormal, field.inputs, lambda u: u.at([0.0]), dim=1, boundary=sealed, cells=16
        )
    return jmlmc.from_inputs(
        lambda y: pointwise(name, field.on_grid(CELLS[site.dim], y), site.threshold).mean(),
        field.inputs,
    )


def _answer(name: str, site: Site) -> float:
    if name == "pressure":
        x, weights = gauss_legendre(np.union1d(np.linspace(0, 1, 33), site.wells))
        mean, std = site.kriged(x[:, None])
        return float(weights @ (x * np.exp(std**2 / 2 - mean)))
    mean, std = site.kriged(centres(site.dim))
    z = (mean - site.threshold) / std
    means = {
        "square": mean**2 + std**2,
        "exponential": np.exp(mean + std**2 / 2),
        "excess": std * (z * ndtr(z) + np.exp(-(z**2) / 2) / np.sqrt(2 * np.pi)),
        "area above": ndtr(z),
    }
    return float(means[name].mean())


def field(rng: Generator) -> Model:
    # A hierarchy takes several times longer to compile than one grid, so it is rare.
    name = pick(rng, {"square": 3, "exponential": 3, "excess": 2, "area above": 2, "pressure": 1})
    dim = 1 if name == "pressure" else int(rng.integers(1, 3))
    smoothness = pick(rng, {0.5: 3 if dim == 1 else 0.5, 1.5: 2, 2.5: 1})
    shortest = 0.05 if dim == 1 else 0.5 if smoothness == 0.5 else 0.15
    length, std = log_uniform(rng, shortest, 1), rng.uniform(0.3, 1.5)
    wells = rng.random((pick(rng, {0: 1, int(log_uniform(rng, 1, 6 * dim**2 + 1)): 1}), dim))
    noise = std * pick(rng, {0.0: 1, log_uniform(rng, 0.01, 0.3): 1})
    if len(wells) > 1 and np.sort(cdist(wells, wells))[:, 1].min() < 0.02 * length:
        noise = max(noise, 0.01 * std)  # exact values so close together are all but singular
    site = Site(dim, smoothness, length, std, wells, np.zeros(len(wells)), noise, 0.0)
    measured = np.linalg.cholesky(site.among_wells()) @ rng.normal(size=len(wells))
    site = site._replace(measured=measured * (rng.random() < 0.8))
    mean, spread = site.kriged(centres(dim))
    site = site._replace(threshold=float(np.quantile(mean + spread * rng.uniform(0, 1.5), 0.7)))
    truth = _answer(name, site)
    estimator = pick(rng, {"mc": 4, "qmc": 1})
    method = Method("ml" + estimator if name == "pressure" else estimator)
    asked = accuracy(rng, truth * log_uniform(rng, 0.005, 0.1), truth)
    return Model(sampler, (name, site), (), method, asked, truth, "truncated field")
