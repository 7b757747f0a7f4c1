"""The cases for `rare_event`, `posterior`, `nested`, `sensitivity` and `FunctionOfMeans`.

Most draw a new problem for each key. A level adds an error that shrinks, so the bias counts too.
"""

from functools import partial
from statistics import NormalDist
from typing import Any

import jax.numpy as jnp
import numpy as np
from numpy.polynomial.hermite_e import hermegauss

import jmlmc
from bench import questions
from bench.coverage.study import COSTLY, Case, Instance

_NORMAL, _KEYS, _WIDTH = NormalDist(), 300, 30
_DEAR: dict[str, Any] = {"cost": lambda level: 4.0**level}


def _regions(y: Any, level: int, axes: Any, distances: Any, scales: Any, error: Any) -> Any:
    """It fails beyond any of three orthogonal planes, whose margins have scales of their own."""
    return jnp.min(scales * (distances + error * 4.0**-level - axes @ y))


def _three_planes(generator: np.random.Generator) -> Instance:
    axes = np.linalg.qr(generator.normal(size=(_WIDTH, 3)))[0].T
    distances = generator.uniform(3, 5) + np.append(0, generator.uniform(0, 1, 2))
    value = -np.expm1(np.log1p([-_NORMAL.cdf(-d) for d in distances]).sum())
    return Instance(
        value, (axes, distances, 2 ** generator.uniform(-0.5, 0.5, 3), generator.uniform(-0.3, 0.3))
    )


def _rough(y: Any, level: int, distance: Any, error: Any, rate: Any) -> Any:
    """Its levels differ by a shift and by noise, which both shrink slowly."""
    return distance - y[0] + (error[0] + error[1] * y[1]) * 2.0 ** (-rate * level)


def _rough_levels(generator: np.random.Generator) -> Instance:
    distance, error = generator.uniform(3, 5), generator.uniform(-0.3, 0.3, 2)
    return Instance(_NORMAL.cdf(-distance), (distance, error, generator.uniform(0.75, 2)))


def _curved(y: Any, distance: Any, curvature: Any) -> Any:
    return jnp.expm1((distance + curvature * y[1] ** 2 - y[0]) / 2)


def _parabola(generator: np.random.Generator) -> Instance:
    distance, curvature = generator.uniform(3, 5.5), generator.uniform(-0.3, 0.5)
    z, dz = hermegauss(150)
    value = dz @ [_NORMAL.cdf(-distance - curvature * x**2) for x in z] / dz.sum()
    return Instance(value, (distance, curvature))


def _linear(generator: np.random.Generator) -> Instance:
    args, mean, _ = questions.linear_gaussian(generator)
    return Instance(mean, args)


def _bent(y: Any, level: int, bend: Any, datum: Any, noise: Any, error: Any) -> Any:
    """The data pin y[0] to a parabola in y[1]. With a strong bend the posterior has two modes."""
    predicted = y[0] + bend * y[1] ** 2 + error * 4.0**-level
    return y[1] ** 2 + y[2], -(((predicted - datum) / noise) ** 2) / 2


def _banana(generator: np.random.Generator) -> Instance:
    bend, datum = generator.uniform(0.1, 1), generator.uniform(-1, 2)
    noise, z = 10 ** generator.uniform(-2, -0.5), np.linspace(-8, 8, 4001)
    weights = np.exp(-(z**2) / 2 - (datum - bend * z**2) ** 2 / (2 + 2 * noise**2))
    return Instance(
        weights @ z**2 / weights.sum(), (bend, datum, noise, generator.uniform(-0.2, 0.2))
    )


def _product(y: Any, level: int, slopes: Any, mean: Any) -> Any:
    return mean + jnp.prod(1 + slopes * y) + y[0] * 4.0**-level / 4


def _indices(generator: np.random.Generator) -> Instance:
    squares = (slopes := generator.uniform(0, 1, 4) ** 2) ** 2 / 3
    variance = np.prod(1 + squares) - 1
    value = {
        "first": squares / variance,
        "total": squares / (1 + squares) * (1 + variance) / variance,
    }
    return Instance(value, (slopes, 10 ** generator.uniform(0, 3)))


def _lognormals(key: Any, level: int, spreads: Any) -> Any:
    z = jmlmc.normal(key, 2)
    return jnp.exp(spreads * z[0]) + (1 + z[1]) * 2.0**-level * jnp.array([0.3, -0.2])


def _ratio(generator: np.random.Generator) -> Instance:
    spreads = generator.uniform(0.2, 1, 2)
    return Instance(np.exp((spreads[1] ** 2 - spreads[0] ** 2) / 2), (spreads,))


def _gain(generator: np.random.Generator) -> Instance:
    slope = generator.uniform(0.5, 1.5)
    return Instance(np.log1p(slope**2) / 2, (slope,))


def cases() -> list[Case]:
    def declared(f: Any, n: int) -> Any:
        return jmlmc.from_inputs(f, jmlmc.Normal(n=n))

    case = partial(Case, keys=_KEYS)
    rare = partial(case, tolerances=(0.3, 0.1), accuracy="rtol", options=_DEAR)
    ishigami, learning, loss = (
        questions.ishigami(),
        questions.value_of_learning(),
        questions.large_loss(),
    )
    product = jmlmc.sensitivity(jmlmc.from_inputs(_product, jmlmc.Uniform(-1, 1, n=4)))
    ratio = {"statistic": jmlmc.FunctionOfMeans(lambda means: means[1] / means[0]), **_DEAR}
    return [
        *(
            rare(
                f"rare_event, {name}",
                jmlmc.rare_event(sampler),
                Instance(value),
                estimator=jmlmc.mc,
                keys=COSTLY,
            )
            for name, (sampler, value) in questions.rare_events().items()
        ),
        rare(
            "rare_event, parabolas",
            jmlmc.rare_event(declared(_curved, 2)),
            _parabola,
            estimator=jmlmc.qmc,
        ),
        rare(
            "rare_event, three planes",
            jmlmc.rare_event(declared(_regions, _WIDTH)),
            _three_planes,
            keys=COSTLY,
        ),
        rare("rare_event, rough levels", jmlmc.rare_event(declared(_rough, 2)), _rough_levels),
        case(
            "posterior, linear",
            jmlmc.posterior(declared(questions.linear_residuals, 20), residuals=True),
            _linear,
            (0.1, 0.02),
            jmlmc.mc,
        ),
        case(
            "posterior, bananas",
            jmlmc.posterior(declared(_bent, 3)),
            _banana,
            (0.1, 0.03),
            options=_DEAR,
            keys=COSTLY,
        ),
        case("nested, value of learning", learning.sampler, Instance(learning.value), (0.03, 0.01)),
        case("nested, information gain", questions.information_gain(), _gain, (0.03, 0.01)),
        case("nested, large loss", loss.sampler, Instance(loss.value), (0.01, 0.005), keys=COSTLY),
        case(
            "sensitivity, Ishigami",
            jmlmc.sensitivity(ishigami.sampler),
            Instance(ishigami.value),
            (0.1, 0.02),
            jmlmc.mc,
        ),
        case("sensitivity, products", product, _indices, (0.1, 0.03), jmlmc.mlqmc, options=_DEAR),
        case(
            "function of means, ratios", _lognormals, _ratio, (0.1, 0.02), options=ratio, keys=1000
        ),
    ]
