"""The cases for statistics other than the mean: each on a lognormal price and a second problem."""

import math
from functools import partial
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import stats

import jmlmc
from bench.coverage.study import CHEAP, COSTLY, Case, Instance

PRICE = stats.lognorm(0.2, scale=100 * math.exp(0.03))
"""The law of S(1) in dS = 0.05 S dt + 0.2 S dW from 100."""

SHARE = jmlmc.sde(lambda t, s: 0.05 * s, lambda t, s: 0.2 * s, 100.0, 1.0, lambda s: s, "milstein")

_MODES = np.arange(1, 5)
_NODES = np.linspace(0, 1, 17)
_WAVES = np.sin(np.pi * _MODES[:, None] * _NODES) / _MODES[:, None] ** 2


def truth(statistic: Any, law: Any) -> Any:
    """A statistic of one of SciPy's frozen distributions."""
    match statistic:
        case jmlmc.CentralMoment(p):
            return law.expect(lambda x: (x - law.mean()) ** p)
        case jmlmc.StandardDeviation():
            return law.std()
        case jmlmc.Skewness():
            return law.stats("s")
        case jmlmc.CDF(points):
            return law.cdf(points)
        case jmlmc.Density(points):
            return law.pdf(points)
        case jmlmc.Quantile(tau):
            return law.ppf(tau)
        case jmlmc.CVaR(tau):
            return law.expect(lambda x: x, lb=law.ppf(tau), conditional=True)
    raise TypeError(statistic)


def _approximate(limit: Array, z: Array, level: Any) -> Array:
    """`limit` with a bias of rate 1 and noise of variance rate 2."""
    return limit + (0.2 + 0.2 * z + 0.1 * limit) * 0.5 ** np.ravel(level)[0]


def _laplace(u: Array) -> Array:
    """A quantity whose density has a kink at 0, and whose tails are exponential."""
    return jnp.sign(u[0] - 0.5) * jnp.log1p(-abs(2 * u[0] - 1) * (1 - 1e-7))


def _kinked(u: Array, level: int) -> Array:
    return _approximate(_laplace(u), 3.5 * (u[1] - 0.5), level)


def _vector(z: Array, level: int) -> Array:
    return _approximate(jnp.stack([z[0], z[0] + z[1] ** 2]), z[2], level)


def _field(z: Array, level: int) -> Array:
    return _approximate((1 + z[:4]) @ _WAVES, z[4] * _NODES, level)


def _radius(name: str, error: np.ndarray) -> float:
    slope = (np.diff(error) ** 2).sum() / _NODES[1] if name == "H1" else 0
    return math.sqrt(np.trapezoid(error**2, _NODES) + slope)


def _softplus(theta: Array, q: Array) -> Array:
    return 5 * jnp.logaddexp(0, (q - theta) / 5)


def _wave(theta: Array, q: Array) -> Array:
    return jnp.cos(theta * q)


def cases() -> list[Case]:
    def case(
        name: str, sampler: Any, statistic: Any, value: Any, *tolerances: float, **rest: Any
    ) -> Case:
        options = {"statistic": statistic, **rest.pop("options", {})}
        estimator = rest.pop("estimator", jmlmc.mlmc)
        name = f"statistic {name}, {estimator.__name__}"
        rest = {"keys": 3 * COSTLY, **rest}
        return Case(name, sampler, Instance(value), tolerances, estimator, options=options, **rest)

    def of(
        problem: str, sampler: Any, law: Any, statistic: Any, *tolerances: float, **rest: Any
    ) -> Case:
        name = repr(statistic).replace("points=", "").replace("tau=", "").replace("p=", "")
        name = name.replace(", method='spline'", "")
        return case(
            f"{name}, {problem}", sampler, statistic, truth(statistic, law), *tolerances, **rest
        )

    price = partial(of, "price", SHARE, PRICE)
    kinked = jmlmc.from_inputs(_kinked, jmlmc.Uniform(n=2))
    doubling = {"cost": lambda level: 2.0**level}
    laplace = partial(of, "Laplace, expensive", kinked, stats.laplace(), options=doubling)
    plain = jmlmc.from_inputs(_laplace, jmlmc.Uniform(n=1))
    single = partial(of, "Laplace", plain, stats.laplace(), estimator=jmlmc.mc, keys=CHEAP)
    prices, strikes, frequencies = (80, 105, 150), (90.0, 100.0, 120.0), np.array([0.5, 1, 2])
    slopes = [-PRICE.expect(lambda s, k=k: stats.logistic.cdf((s - k) / 5)) for k in strikes]
    field = jmlmc.from_inputs(_field, jmlmc.Normal(n=5))
    call = jmlmc.problems.european_call("milstein").sampler
    payoffs = np.array([0.0, 1e-3, 20])
    return [
        single(jmlmc.CentralMoment(2), 0.5, 0.05),
        single(jmlmc.Quantile(0.99), 0.5, 0.1),
        single(jmlmc.CVaR(0.99), 0.5, 0.1),
        price(jmlmc.CentralMoment(2), 30, 5),
        price(jmlmc.CentralMoment(3), 1500, 300),
        price(jmlmc.CentralMoment(4), 1e5, 3e4),
        price(jmlmc.StandardDeviation(), 1, 0.1),
        price(jmlmc.Skewness(), 0.15, 0.03),
        price(jmlmc.CDF(prices), 0.03, 0.005),
        price(jmlmc.CDF(prices, method="smoothed"), 0.03, 0.005),
        price(jmlmc.Density(prices), 0.003, 0.0006),
        price(jmlmc.Quantile(0.95), 3, 0.5),
        price(jmlmc.Quantile(0.99), 4, 1),
        price(jmlmc.CVaR(0.95), 3, 0.5),
        price(jmlmc.CVaR(0.99), 4, 1),
        price(jmlmc.CentralMoment(2), 10, 2, estimator=jmlmc.mlqmc, keys=COSTLY),
        price(jmlmc.CVaR(0.95), 1, 0.3, estimator=jmlmc.mlqmc, keys=COSTLY),
        laplace(jmlmc.CentralMoment(3), 1.5, 0.4),
        laplace(jmlmc.CentralMoment(4), 10, 3),
        laplace(jmlmc.StandardDeviation(), 0.15, 0.03),
        laplace(jmlmc.Skewness(), 0.5, 0.15),
        laplace(jmlmc.CDF((-1, 0, 3)), 0.06, 0.015),
        laplace(jmlmc.Density((0, 1)), 0.1, 0.03),
        laplace(jmlmc.Quantile(0.5), 0.15, 0.03),
        laplace(jmlmc.CVaR(0.9), 0.5, 0.1),
        case(
            "CDF at and near an atom, call",
            call,
            jmlmc.CDF(payoffs),
            PRICE.cdf(100 + payoffs * math.exp(0.05)),
            0.03,
            0.01,
        ),
        case(
            "Parametric, first derivative, price",
            SHARE,
            jmlmc.Parametric(_softplus, strikes, derivative=1),
            np.array(slopes),
            0.03,
            0.006,
        ),
        case(
            "Parametric, Laplace, expensive",
            kinked,
            jmlmc.Parametric(_wave, frequencies),
            1 / (1 + frequencies**2),
            0.1,
            0.02,
            options=doubling,
        ),
        case(
            "Covariance, two outputs",
            jmlmc.from_inputs(_vector, jmlmc.Normal(n=3)),
            jmlmc.Covariance(),
            np.array([[1, 1], [1, 3]]),
            0.5,
            0.1,
            options=doubling,
        ),
        case(
            "Covariance, price and its square",
            jmlmc.sde(
                SHARE.drift, SHARE.diffusion, 1.0, 1.0, lambda s: jnp.stack([s, s * s]), "milstein"
            ),
            jmlmc.Covariance(),
            np.array(
                [
                    [
                        (PRICE.moment(i + j) - PRICE.moment(i) * PRICE.moment(j)) / 100 ** (i + j)
                        for i in (1, 2)
                    ]
                    for j in (1, 2)
                ]
            ),
            0.03,
            0.006,
        ),
        *(
            case(
                f"{name} field in {norm}",
                field,
                statistic,
                value,
                scale,
                scale / 4,
                options={**doubling, "norm": norm},
                norm=partial(_radius, norm),
            )
            for name, statistic, value in (
                ("mean", jmlmc.Mean(), _WAVES.sum(axis=0)),
                ("variance", jmlmc.CentralMoment(2), (_WAVES**2).sum(axis=0)),
            )
            for norm, scale in (("L2", 0.1), ("H1", 0.4))
        ),
    ]
