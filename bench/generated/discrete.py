"""Quantiles and CVaR of laws on a few atoms, with τ often close to a step of the CDF."""

from functools import cache, partial
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from numpy.random import Generator
from scipy import stats
from scipy.optimize import brentq
from scipy.special import softmax

import jmlmc
from bench.generated.model import Method, Model, first_feasible, log_uniform, pick, rounded, sign
from bench.generated.quantities import mean_and_spread
from bench.generated.tolerances import accuracy

_COUNTS = np.arange(48)


class Atoms(NamedTuple):
    """Increasing values, and the CDF at each but the last."""

    values: Any
    cdf: Any


def inverse_cdf(u: Any, p: Atoms) -> Any:
    return jnp.asarray(p.values)[(u > p.cdf).sum(axis=-1)]


@cache
def sampler() -> Any:
    return jmlmc.from_inputs(inverse_cdf, jmlmc.Uniform(0, 1, n=1))


def _log_probabilities(rng: Generator, name: str) -> np.ndarray:
    if name == "binomial":
        trials = int(log_uniform(rng, 1, 200))
        return stats.binom.logpmf(_COUNTS, trials, min(log_uniform(rng, 0.3, 15) / trials, 0.7))
    if name == "Poisson":
        return stats.poisson.logpmf(_COUNTS, log_uniform(rng, 0.2, 20))
    if name == "geometric":
        return stats.geom.logpmf(_COUNTS + 1, rng.uniform(0.15, 0.8))
    return np.where(rng.integers(2, 13) > _COUNTS, rng.normal(0, 1.5, len(_COUNTS)), -np.inf)


def _model(method: Method, rng: Generator) -> Model | None:
    (tau,), name = (
        method.parameters,
        str(rng.choice(["binomial", "Poisson", "geometric", "uneven"])),
    )
    logs, noise = _log_probabilities(rng, name), np.sqrt(tau * (1 - tau))

    def cdf(tilt: float) -> np.ndarray:
        """Exponential tilting changes the parameter of these laws, and keeps their kind."""
        return softmax(logs + tilt * _COUNTS).cumsum()[:-1]

    tilt = 0.0
    if rng.random() < 0.6:
        atom = abs(cdf(0)[: np.isfinite(logs).sum() - 1] - tau).argmin()
        target = tau + sign(rng) * noise * log_uniform(rng, 0.003, 0.05)
        tilt = brentq(lambda tilt: cdf(tilt)[atom] - target, -30, 30)
    gaps = rng.lognormal(0, 1, len(_COUNTS)) if name == "uneven" else np.ones(len(_COUNTS))
    unit = pick(rng, {1.0: 2, log_uniform(rng, 0.01, 1000): 1})
    p = rounded(Atoms(unit * (gaps.cumsum() - gaps[0]), cdf(tilt)))
    nearest = p.cdf[abs(p.cdf - tau).argmin()]
    if abs(nearest - tau) < 0.002 * noise:  # millions of samples could not tell the side
        return None
    truth = float(p.values[np.searchsorted(p.cdf, tau)])
    tolerance = unit * log_uniform(rng, 0.02, 1.5)
    if method.statistic == "CVaR":
        excess = truth + np.maximum(p.values - truth, 0) / (1 - tau)
        truth, spread = mean_and_spread(excess, np.diff(p.cdf, prepend=0, append=1))
        tolerance = max(spread, unit) * log_uniform(rng, 0.005, 0.2)
    about = f"{name} law in units of {unit:.4g}, whose CDF has a step to {nearest:.5f}"
    return Model(sampler, (), (p,), method, accuracy(rng, tolerance, truth), truth, about)


def discrete(rng: Generator) -> Model:
    tau, statistic = (
        float(rng.choice([0.5, 0.9, 0.95, 0.99])),
        pick(rng, {"Quantile": 3, "CVaR": 1}),
    )
    estimator = "qmc" if tau == 0.95 and rng.random() < 0.4 else "mc"
    return first_feasible(partial(_model, Method(estimator, "", statistic, (tau,)), rng))
