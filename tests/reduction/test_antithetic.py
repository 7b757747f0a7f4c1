import math

import jax.numpy as jnp
import numpy as np
import pytest

import jmlmc

E = math.e


def assert_moments(row, mean, variance):
    assert abs(row.mean - mean) < 4 * np.sqrt(variance / row.n)
    assert abs(row.variance / variance - 1) < 4 * np.sqrt((row.kurtosis - 1) / row.n)


def test_the_variance_of_a_pair_is_the_theorys():
    sampler = jmlmc.from_inputs(lambda u: jnp.exp(u[0]), jmlmc.Uniform(n=1))
    variance, covariance = (E**2 - 1) / 2 - (E - 1) ** 2, E - (E - 1) ** 2
    row = jmlmc.mc(jmlmc.antithetic(sampler), samples=10**5, cost=lambda level: 1).levels[0]
    assert_moments(row, E - 1, (variance + covariance) / 2)
    assert row.cost == 2


@pytest.mark.slow
def test_a_pair_of_booleans_counts_each():
    sampler = jmlmc.from_inputs(lambda u: u[0] < 0.8, jmlmc.Uniform(n=1))
    assert_moments(jmlmc.mc(jmlmc.antithetic(sampler), samples=10**5).levels[0], 0.8, 0.06)


@pytest.mark.slow
def test_the_whole_path_of_an_sde_is_mirrored():
    def quantity(w, mean):
        return jnp.stack([w, mean, mean**2])

    sampler = jmlmc.sde(
        lambda t, w: 0.0, lambda t, w: 1.0, 0.0, 1.0, quantity, track=jmlmc.TimeAverage()
    )
    row = jmlmc.mc(jmlmc.antithetic(sampler), samples=10**4, level=3, scale=0).levels[0]
    assert (row.variance[:2] < 1e-12).all()
    assert abs(row.mean[2] - 1 / 3) < 4 * np.sqrt(row.variance[2] / row.n)
    assert row.cost == 16


def test_a_key_based_sampler_is_shown_how_to_declare_its_inputs():
    with pytest.raises(TypeError, match=r"antithetic.*jmlmc\.from_inputs"):
        jmlmc.antithetic(lambda key: jmlmc.normal(key))
