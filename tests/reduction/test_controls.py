import math

import jax.numpy as jnp
import numpy as np
import pytest

import jmlmc
from internals import many_runs

E = math.e
VARIANCE = (E**2 - 1) / 2 - (E - 1) ** 2  # of exp(U)
RESIDUAL = VARIANCE - 12 * ((3 - E) / 2) ** 2  # once its covariance with U is used


def pair(u, *args):
    return jnp.exp(u[0]), u[0]


GROWTH = jmlmc.from_inputs(pair, jmlmc.Uniform(n=1))


def assert_residual(variance, row, pilot):
    # A fitted coefficient adds about 2 / pilot times a χ² of one degree, relatively.
    bound = 4 * np.sqrt((np.max(row.kurtosis) - 1) / row.n)
    assert -bound < variance / RESIDUAL - 1 < bound + 32 / pilot


def test_the_variance_falls_by_one_minus_the_squared_correlation():
    sampler = jmlmc.control_variates(GROWTH, 0.5, pilot=4096)
    result = jmlmc.mc(sampler, samples=10**5, cost=lambda level: 3)
    assert abs(result.value - (E - 1)) < 4 * result.stderr
    assert_residual(result.levels[0].variance, result.levels[0], 4096)
    assert result.work == 3 * (10**5 + 4096)


@pytest.mark.slow
def test_fitting_adds_no_bias_where_reusing_the_samples_would():
    # A fit on the 8 samples themselves would be off by 0.01, about 8 standard errors here.
    sampler = jmlmc.control_variates(GROWTH, 0.5, pilot=8)
    values = np.array([run.value for run in many_runs(jmlmc.mc, sampler, 500, samples=8)])
    assert abs(values.mean() - (E - 1)) < 4 * values.std() / np.sqrt(len(values))


@pytest.mark.slow
def test_pytrees_with_constant_and_repeated_controls():
    def model(u):
        return {"a": jnp.exp(u[0]), "b": jnp.exp(u)}, {"u": u, "again": 2 * u[0], "one": 1.0}

    means = {"u": 0.5, "again": 1.0, "one": 1.0}
    sampler = jmlmc.from_inputs(model, jmlmc.Uniform(n=2))
    result = jmlmc.mc(jmlmc.control_variates(sampler, means, pilot=4096), samples=10**5)
    row = result.levels[0]
    assert (abs(result.value["b"] - (E - 1)) < 4 * result.stderr["b"]).all()
    for variance in (row.variance["a"], *row.variance["b"]):
        assert_residual(variance, row._replace(kurtosis=row.kurtosis["b"]), 4096)


@pytest.mark.slow
def test_new_args_are_fitted_anew_without_a_new_program(compilations):
    def scaled(key, a):
        z = jmlmc.normal(key, 2)
        return a * z[0] + z[1], z[0] + a

    sampler = jmlmc.control_variates(scaled, lambda a: a)
    jmlmc.mc(sampler, samples=100, args=(1.0,))
    count = len(compilations)
    result = jmlmc.mc(sampler, samples=10**4, args=(-50.0,))
    assert len(compilations) == count
    assert abs(result.value) < 4 * result.stderr < 0.05


@pytest.mark.slow
def test_a_control_with_a_bias_of_its_own_serves_a_multilevel_run():
    discount, call = math.exp(-0.05), jmlmc.problems.european_call("milstein")
    both = jmlmc.sde(
        lambda t, s: 0.05 * s,
        lambda t, s: 0.2 * s,
        100.0,
        1.0,
        lambda s: (discount * jnp.maximum(s - 100, 0), s),
        "milstein",
    )
    result = jmlmc.mlmc(jmlmc.control_variates(both, 100 / discount), tol=0.02)
    assert abs(result.value - call.value) < 0.04
    assert result.work < jmlmc.mlmc(call.sampler, tol=0.02).work / 3


def test_a_failed_sample_in_the_pilot_is_named():
    sampler = jmlmc.from_inputs(lambda z: (jnp.log(z[0]), z[0]), jmlmc.Normal(n=1))
    with pytest.raises(jmlmc.SampleError) as caught:
        jmlmc.mc(jmlmc.control_variates(sampler, 0), samples=10)
    assert np.isnan(caught.value.replay()[0])


@pytest.mark.parametrize(
    ("sampler", "keywords", "word"),
    [
        (lambda key: 1.0, {"means": 0}, r"pair \(quantity, controls\)"),
        (GROWTH, {"means": [0.5, 0.5]}, "means must"),
        (GROWTH, {"means": np.nan}, "means must"),
        (GROWTH, {"means": None}, "means must"),
        (GROWTH, {"means": 0.5, "pilot": 2}, "pilot must"),
        (lambda key: (1.0, jmlmc.normal(key, 50)), {"means": 0}, "pilot must be at least 400"),
        (GROWTH, {"means": 0.5, "level": 2}, "level="),
    ],
)
def test_bad_input_names_the_argument(sampler, keywords, word):
    with pytest.raises((TypeError, ValueError), match=word):
        jmlmc.mc(jmlmc.control_variates(sampler, **keywords), samples=10)
