"""Inputs in any units, singular matrices, and values that a cast would change."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import jmlmc
from jmlmc.models import correlations
from models import codes

pytestmark = pytest.mark.usefixtures("light_compilation")

R = np.array([[1, 0.4, 0.5], [0.4, 1, 0.3], [0.5, 0.3, 1]])
SI = np.array([1e-15, 0.02, 1e15])


def correlation(seed, n, rank):
    rows = np.random.default_rng(seed).normal(size=(n, min(rank, n)))
    rows /= np.linalg.norm(rows, axis=1, keepdims=True)
    return rows @ rows.T


@given(st.integers(0, 99), st.lists(st.floats(-15, 15), min_size=1, max_size=8), st.integers(1, 8))
def test_a_covariance_of_any_units_and_rank_is_factorised_in_each_inputs_own(seed, powers, rank):
    own, units = correlation(seed, len(powers), rank), 10 ** np.array(powers)
    factor = correlations.principal_factor(own * np.outer(units, units))
    standard = factor / units[:, None]
    np.testing.assert_allclose(standard @ standard.T, own, atol=1e-5)
    sizes = np.linalg.norm(factor, axis=0)
    assert sizes[0] == pytest.approx(sizes.max())


@pytest.mark.parametrize("rank", [1, 3, 6])
def test_a_correlation_of_any_rank_has_a_lower_factor_traced_or_not(rank):
    own = correlation(0, 6, rank)
    for factor in (correlations.lower_factor(own), jax.jit(correlations.lower_factor)(own)):
        assert not np.triu(factor, 1).any()
        np.testing.assert_allclose(factor @ factor.T, own, atol=2e-5)
    assert np.isnan(jax.jit(correlations.lower_factor)(np.array([[1, 1.01], [1.01, 1]]))).all()


def test_inputs_in_si_units_have_their_spreads_and_their_density():
    inputs = jmlmc.CorrelatedNormal(3 * SI, R * np.outer(SI, SI))
    scaled = jmlmc.from_inputs(lambda y: y / SI, inputs)
    result = jmlmc.mc(scaled, statistic=jmlmc.Covariance(), samples=20_000)
    assert (abs(result.value - R) < 4.5 * result.stderr).all()
    z = np.array([0.5, -1, 2])
    expected = stats.multivariate_normal(cov=R).logpdf(z) - np.log(SI).sum()
    assert float(inputs.log_density(jnp.asarray((3 + z) * SI))) == pytest.approx(expected, 1e-4)
    linear = jmlmc.misc(jmlmc.from_inputs(lambda y: y[0] / SI[0], inputs), tol=1e-3).surrogate
    assert float(linear((3 + z) * SI)) == pytest.approx(3.5, 1e-4)


@pytest.mark.parametrize(
    ("entries", "cause"), [((1.5, 1.5), "negative eigenvalue"), ((0.2, 0.7), "symmetric")]
)
def test_a_fault_among_the_small_entries_is_seen(entries, cause):
    own, units = np.eye(3), np.array([1e10, 0.02, 0.02])
    own[1, 2], own[2, 1] = entries
    with pytest.raises(ValueError, match=f"covariance.*{cause}"):
        jmlmc.CorrelatedNormal(0, own * np.outer(units, units))


@pytest.mark.slow
def test_perfectly_correlated_motions_are_one_motion():
    def spread(correlation):
        given = lambda *_: 0.0, lambda *_: 1.0, np.zeros(3), 1.0, lambda x, _: abs(x[0] + x[1])
        return jmlmc.mc(
            jmlmc.sde(*given, correlation=correlation), level=1, samples=99, args=(-1.0,), scale=0
        )

    def of(rho):
        return jnp.array([[1, rho, 0.5], [rho, 1, 0.5 * rho], [0.5, 0.5 * rho, 1]])

    assert spread(np.array(of(-1.0))).value < 1e-6
    assert spread(of).value < 1e-6


def test_a_measurement_with_a_vast_error_is_as_good_as_none():
    prior = jmlmc.KarhunenLoeve(jmlmc.Matern(smoothness=1.5, length=0.3), dim=1, terms=20)
    one = prior.conditioned([0.2], [1.0], 0.01)
    two = prior.conditioned([0.2, 0.7], [1.0, 5.0], [0.01, 1e15])
    means = [field.on_grid(8, np.zeros(field.inputs.n)) for field in (one, two)]
    np.testing.assert_allclose(*means, atol=1e-5)


def path(drift=lambda t, x: 0.0, diffusion=lambda t, x: 1.0, **keywords):
    return jmlmc.sde(drift, diffusion, 1.0, 1.0, lambda x, *tracked: (x, tracked), **keywords)


ONE = jmlmc.Normal(n=1)
COMPLEX = {
    "drift": lambda: path(drift=lambda t, x: 1j * x),
    "diffusion": lambda: path(diffusion=lambda t, x: jnp.exp(1j * t)),
    "of": lambda: path(track=jmlmc.TimeAverage(lambda x: jnp.exp(1j * x))),
    "upper": lambda: path(track=jmlmc.Barrier(upper=lambda: 2j)),
    "Running": lambda: path(track=jmlmc.Running(0.0, lambda state, *_: state + 1j)),
    "quantile": lambda: jmlmc.from_inputs(lambda y, _: y, jmlmc.InverseCDF(lambda u: 1j * u)),
    "coefficient": lambda: jmlmc.elliptic(lambda x, y: 1 + 1j * x[0], ONE, lambda u: u.at(0.5), 1),
    "A well's point": lambda: jmlmc.elliptic(
        lambda x, y: 1.0, ONE, lambda u: u.at(0.5), 1, wells=[(lambda y: 0.5 + 0j, 1.0)]
    ),
    "sampler": lambda: lambda key, level: 1j * jmlmc.normal(key),
}


@pytest.mark.parametrize("name", COMPLEX)
def test_a_complex_value_is_refused_by_its_functions_name(name):
    with pytest.raises(TypeError, match=f"{name} must (give|return) real numbers"):
        jmlmc.mc(COMPLEX[name](), level=0, samples=4)


def test_a_complex_phi_is_refused():
    waves = jmlmc.Parametric(lambda theta, q: jnp.exp(1j * theta * q), [1.0, 2.0])
    with pytest.raises(TypeError, match="phi must give real numbers"):
        jmlmc.mc(jmlmc.normal, statistic=waves, samples=4)


@pytest.mark.parametrize(
    "inputs",
    [
        jmlmc.Normal(0, 1e-50),
        jmlmc.Normal(1e50, 1),
        jmlmc.Uniform(0, 1e-50),
        jmlmc.CorrelatedNormal(0, np.diag([1, 1e-100])),
    ],
    ids=repr,
)
def test_inputs_outside_the_range_of_float32_need_float64(inputs):
    sampler = jmlmc.from_inputs(lambda y: jnp.log(abs(y[-1])) + y[0] * 0, inputs)
    with pytest.raises(ValueError, match=r"range of float32.*float64"):
        jmlmc.mc(sampler, samples=64)
    with jax.enable_x64(True):
        assert abs(jmlmc.mc(sampler, samples=64, scale=0).value) == pytest.approx(115, abs=2)


@pytest.mark.parametrize("size", [1e-50, 1e50])
def test_an_argument_outside_the_range_of_float32_warns(size):
    with pytest.warns(jmlmc.ConvergenceWarning, match="args holds") as caught:
        result = jmlmc.mc(lambda key, a: jmlmc.normal(key) + (a > 0), samples=64, args=(size,))
    assert (caught[0].message.code, codes(result)) == ("out_of_range", [])
