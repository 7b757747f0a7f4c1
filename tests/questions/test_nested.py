"""`nested`, against closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jmlmc
from bench import questions
from jmlmc._jax import cost
from models import assert_reaches, quietly

KEY = jax.random.key(0)


def test_the_value_of_learning_takes_two_programs_and_has_antithetic_levels(compilations):
    sampler, value = questions.value_of_learning()
    assert_reaches(result := jmlmc.mlmc(sampler, tol=0.002), value, 0.002)
    assert len(compilations) <= 2 < len(result.levels)
    assert result.rates.beta == pytest.approx(1.5, abs=0.25)


@pytest.mark.slow
def test_the_chance_of_a_large_loss():
    sampler, value = questions.large_loss()
    assert_reaches(jmlmc.mlmc(sampler, tol=0.15 * value), value, 0.15 * value)


@pytest.mark.slow
def test_an_information_gain_and_its_gradient():
    sampler, args = questions.information_gain(), (1.0,)
    assert_reaches(jmlmc.mlmc(sampler, tol=0.0017, args=args), np.log(2) / 2, 0.0017)
    assert_reaches(slope := jmlmc.mlmc(jmlmc.grad(sampler), tol=0.01, args=args), 0.5, 0.01)
    estimate = jmlmc.expectation(sampler, slope.plan)
    assert abs(jax.jit(jax.grad(estimate, 1))(KEY, 1.0) - 0.5) < 0.02


@pytest.mark.slow
def test_another_statistic_gets_a_coarse_value_with_the_law_of_the_level_below():
    sampler = jmlmc.nested(
        jmlmc.normal, lambda key, x: x + 2 * jmlmc.normal(key), lambda x, mean: mean
    )
    assert_reaches(jmlmc.mlmc(sampler, tol=0.02, statistic=jmlmc.CentralMoment(2)), 1, 0.02)


def test_memory_does_not_grow_and_long_sums_keep_their_digits():
    sampler = jmlmc.nested(
        jmlmc.normal, lambda key, x: {"y": 0.1 + 0 * x}, lambda x, mean: mean["y"]
    )
    traces = (
        jax.make_jaxpr(lambda key, level=level: sampler(key, level))(KEY) for level in (1, 19)
    )
    assert len({cost.peak_bytes(trace.jaxpr, 1) for trace in traces}) == 1
    assert float(sampler(KEY, 19)) == pytest.approx(0.1, rel=1e-6)


def test_wrong_functions_are_refused_by_name():
    with pytest.raises(TypeError, match="inner must be a function"):
        jmlmc.nested(jmlmc.normal, 1, jnp.add)
    with pytest.raises(TypeError, match=r"inner is called as f\(key, x"):
        quietly(jmlmc.mlmc, jmlmc.nested(jmlmc.normal, lambda key: 0.0, jnp.add), tol=1)
