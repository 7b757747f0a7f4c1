"""Central moments and what is made of them."""

import itertools
import math

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jmlmc
from bench.coverage.statistics import PRICE, SHARE
from internals import many_runs
from jmlmc._indices import Stencil
from jmlmc.statistics.powers import h_statistic
from models import assert_reaches, doubling, quietly

pytestmark = pytest.mark.usefixtures("light_compilation")

MOMENTS = tuple(jmlmc.CentralMoment(p) for p in (2, 3, 4))


def table(key, level, values):
    """A row of `values` for each level, at a column that the key picks."""
    return values[level, (jmlmc.normal(key) > jnp.array([-0.5, 1.0])).sum()]


VALUES = np.array([[0.0, 1, 4], [-1, 2, 7]])
CHANCES = np.diff(stats.norm.cdf([-np.inf, -0.5, 1, np.inf]))


def central(values, p):
    return CHANCES @ (values - CHANCES @ values) ** p


@pytest.mark.parametrize("p", [2, 3, 4])
def test_an_h_statistic_of_five_samples_is_exactly_unbiased(p):
    draws = np.array(list(itertools.product(range(3), repeat=5)))
    samples = VALUES[1][draws].T
    moments = {k: ((samples - samples.mean(axis=0)) ** k).mean(axis=0) for k in (2, 3, 4)}
    chances = CHANCES[draws].prod(axis=1)
    assert chances @ h_statistic(p, 5, moments) == pytest.approx(central(VALUES[1], p))
    assert chances @ moments[p] != pytest.approx(central(VALUES[1], p), rel=0.1)


@pytest.mark.slow
def test_the_estimator_is_unbiased_at_five_samples_a_level():
    options = {"args": (VALUES,), "statistic": MOMENTS, "samples": [5, 5], "finest": 1}
    runs = quietly(many_runs, jmlmc.mlmc, table, 400, **options)
    values = np.array([run.value for run in runs])
    errors = values.mean(axis=0) - [central(VALUES[1], p) for p in (2, 3, 4)]
    assert (abs(errors) < 4 * stats.sem(values)).all()


def test_the_shape_of_a_lognormal_law_on_one_level():
    statistics = (jmlmc.StandardDeviation(), jmlmc.Skewness(), jmlmc.CDF([105.0]))
    truth, tol = (PRICE.std(), PRICE.stats("s"), PRICE.cdf([105.0])), (0.1, 0.012, 0.002)
    result = jmlmc.mc(
        lambda key: 100 * jnp.exp(0.03 + 0.2 * jmlmc.normal(key)), statistic=statistics, tol=tol
    )
    assert result.converged
    for value, expected, allowed in zip(result.value, truth, tol, strict=True):
        assert abs(value - expected) < 2 * allowed


@pytest.mark.slow_except("mlmc")
@pytest.mark.parametrize("estimator", ["mlmc", "mlqmc"])
def test_the_mean_plus_a_multiple_of_the_deviation(estimator):
    result = getattr(jmlmc, estimator)(SHARE, statistic=jmlmc.MeanPlusStd(2.0), tol=0.3)
    assert_reaches(result, PRICE.mean() + 2 * PRICE.std(), 0.3)


@pytest.mark.slow
def test_the_moments_of_a_share_price_come_from_one_run():
    statistics = (*MOMENTS, jmlmc.StandardDeviation(), jmlmc.Skewness(), jmlmc.Mean())
    truth = (451.02880782, 5884.143218, 748278.8615, PRICE.std(), PRICE.stats("s"), 105.12710964)
    shares = (0.005, 0.02, 0.02, 0.005, 0.02, 0.005)
    result = jmlmc.mlmc(SHARE, statistic=statistics, rtol=shares)
    assert result.converged
    assert (abs(np.divide(result.value, truth) - 1) < 2 * np.array(shares)).all()
    assert result.value[0] == pytest.approx(sum(row.mean[0] for row in result.levels))


@pytest.mark.slow
def test_the_moments_of_the_prey():
    truth = (0.0778068601, 0.0158702747, 0.0194644926)
    tol = (0.005 * truth[0], 0.02 * truth[1], 0.02 * truth[2])
    result = jmlmc.mlmc(jmlmc.problems.predator_prey().sampler, statistic=MOMENTS, tol=tol)
    assert result.converged
    assert (abs(np.subtract(result.value, truth)) < 2 * np.array(tol)).all()


def separable(key, index, offset=0.0):
    """Its limit is standard normal. Its levels' means are `offset` standard deviations apart."""
    h = 0.5 ** np.array(index)
    return jmlmc.normal(key) * (1 + h[0] ** 2) * (1 + h[1] ** 2 / 2) + offset * (h**4).sum()


@pytest.mark.slow
@pytest.mark.parametrize("offset", [0.0, 3000.0])
def test_a_mixed_difference_has_the_variance_of_its_influence(offset):
    result = jmlmc.mimc(
        separable,
        axes=2,
        args=(offset,),
        statistic=jmlmc.CentralMoment(2),
        samples=40_000,
        finest=(2, 1),
    )
    for row in result.levels:
        stencil = Stencil.at(row.index, (0, 0))
        squares = [((1 + 0.25**i) * (1 + 0.25**j / 2)) ** 2 for i, j in stencil.corners]
        change = np.dot(stencil.signs, squares)
        assert abs(row.mean - change) < 4.5 * abs(change) * math.sqrt(2 / row.n)
        assert row.variance == pytest.approx(2 * change**2, rel=4.5 * math.sqrt(14 / row.n))


def pair(z, level, unit):
    x = z * (1 + 0.25**level)
    return unit * (1000 + jnp.stack([x[0], x[0] + 2 * x[1], 0 * x[0]]))


PAIR = jmlmc.from_inputs(pair, jmlmc.Normal(n=2))


@pytest.mark.slow_except("1.0-mlmc")
@pytest.mark.parametrize("estimator", [jmlmc.mlmc, jmlmc.mlqmc])
@pytest.mark.parametrize("unit", [1.0, 1e-9, 1e12])
def test_a_covariance_in_any_unit_with_a_constant_component(estimator, unit):
    options = {"args": (unit,), "cost": doubling, "scale": 0, "finest": 2, "min_level": 1}
    result = estimator(PAIR, statistic=jmlmc.Covariance(), tol=0.03 * unit**2, **options)
    truth = np.array([[1, 1, 0], [1, 5, 0], [0, 0, 0]]) * (unit * (1 + 1 / 16)) ** 2
    assert_reaches(result, truth, 0.03 * unit**2)


@pytest.mark.slow
def test_a_fair_coins_variance_has_an_error_although_its_influence_is_constant():
    def coin(key):
        return jmlmc.normal(key) > 0

    runs = quietly(many_runs, jmlmc.mc, coin, 100, statistic=jmlmc.CentralMoment(2), samples=100)
    assert sum(abs(run.value - 0.25) > run.error for run in runs) <= stats.binom.ppf(
        0.999, 100, 0.05
    )


def test_too_few_samples_for_a_moment_are_refused():
    with pytest.raises(ValueError, match="samples must be at least 4"):
        jmlmc.mlmc(table, args=(VALUES,), statistic=MOMENTS, samples=[5, 3])
