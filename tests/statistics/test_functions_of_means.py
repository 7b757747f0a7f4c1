"""`FunctionOfMeans`, in the estimators, in `expectation` and in the optimisers."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jmlmc
from models import assert_reaches, codes, doubling, quietly

pytestmark = pytest.mark.usefixtures("light_compilation")

RATIO = jmlmc.FunctionOfMeans(lambda means: means["top"] / means["bottom"])


def parts(z, level, bottom=2.0):
    """The two errors have opposite signs, so they add up in the ratio."""
    step = 2.0 ** -np.sum(level)
    return {"top": 3 + z[0] + step * (1 + z[1]), "bottom": bottom + z[0] - step * bottom / 4}


PARTS = jmlmc.from_inputs(parts, jmlmc.Normal(n=2))


@pytest.mark.slow_except("mlmc")
@pytest.mark.parametrize("name", ["mlmc", "mlqmc", "mimc"])
def test_a_ratio_with_its_bias(name):
    own = {"axes": 1} if name == "mimc" else {}
    assert_reaches(
        getattr(jmlmc, name)(PARTS, statistic=RATIO, tol=0.005, cost=doubling, **own), 1.5, 0.005
    )


def test_the_standard_error_has_the_covariance_of_the_means():
    statistic = {"ratio": RATIO, "mean": jmlmc.Mean()}
    result = jmlmc.mc(PARTS, level=20, samples=10_000, statistic=statistic)
    assert result.stderr["ratio"] == pytest.approx(abs(1 / 2 - 3 / 4) / 100, rel=0.05)
    assert result.value["ratio"] == pytest.approx(RATIO.g(result.value["mean"]))


def test_a_denominator_near_zero_warns():
    result = quietly(jmlmc.mc, PARTS, level=20, samples=1000, statistic=RATIO, args=(0.02,))
    assert (result.converged, result.error, codes(result)) == (False, np.inf, ["nonlinear"])


def test_a_run_goes_on_until_the_denominator_is_clear():
    result = jmlmc.mc(PARTS, level=20, rtol=0.2, statistic=RATIO, args=(0.02,), cost=lambda _: 1)
    assert result.converged
    assert abs(result.value - 150) < 2 * result.error


def test_a_stationary_point_has_its_second_order_in_the_error():
    product = jmlmc.FunctionOfMeans(jnp.prod)
    results = [
        jmlmc.mc(lambda key: jmlmc.normal(key, 2), samples=100, statistic=product, key=k)
        for k in range(10)
    ]
    assert all(abs(result.value) < result.error < 0.15 for result in results)


@pytest.mark.slow
def test_wrapped_and_outside_samplers():
    for sampler in (jmlmc.antithetic(PARTS), jmlmc.external(parts, inputs=jmlmc.Normal(n=2))):
        assert_reaches(jmlmc.mlmc(sampler, statistic=RATIO, tol=0.03, cost=doubling), 1.5, 0.03)


@pytest.mark.slow
def test_expectation_differentiates_it():
    estimate = jmlmc.expectation(PARTS, [40_000, 4000, *[1000] * 8], RATIO)
    assert float(jax.grad(estimate, 1)(jax.random.key(0), 2.0)) == pytest.approx(-3 / 4, abs=0.03)


def powers(key, x):
    """The skewness of Q is 2 whatever x is, and its mean is least at x = 1."""
    q = (x - 1) ** 2 + jax.random.exponential(key) * (1 + x**2) ** 0.5 / 4
    return jnp.array([q, q**2, q**3])


def mean_plus_skewness(m):
    return m[0] + 0.1 * (m[2] - 3 * m[0] * m[1] + 2 * m[0] ** 3) / (m[1] - m[0] ** 2) ** 1.5


@pytest.mark.slow
@pytest.mark.parametrize("name", ["minimise", "minimise_cma"])
def test_both_optimisers_take_it(name):
    x = np.linspace(0.5, 1.5, 10001)
    risk = (x - 1) ** 2 + (1 + x**2) ** 0.5 / 4 + 0.2
    own = (optax.sgd(0.3),) if name == "minimise" else ()
    statistic = jmlmc.FunctionOfMeans(mean_plus_skewness)
    optimise = partial(getattr(jmlmc, name), estimator=jmlmc.mc)
    found = quietly(optimise, powers, 0.3, *own, statistic=statistic, tol=0.005)
    assert found.converged
    assert set(codes(found)) <= {"heavy_tail"}  # of the cube of an exponential
    assert abs(found.x - x[risk.argmin()]) < (0.005 if own else 0.07)
    assert abs(found.value - risk.min()) < 2 * found.error + 0.005


@pytest.mark.parametrize(
    ("g", "error"),
    [
        (3, TypeError),
        (lambda a, b: a, TypeError),
        (lambda m: None, TypeError),
        (lambda m: m["no"], KeyError),
    ],
)
def test_a_wrong_function_is_refused(g, error):
    with pytest.raises(error, match=r"\bg\b"):
        jmlmc.mlmc(PARTS, tol=1, statistic=jmlmc.FunctionOfMeans(g))
