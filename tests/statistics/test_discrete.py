"""Quantiles and CVaRs of laws with atoms and gaps, with τ near a step of the CDF."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jmlmc
from jmlmc.statistics import atoms, estimand
from models import doubling

LAW = stats.binom(50, 0.04)
COUNTS = np.arange(16)
STEPS = LAW.cdf(COUNTS)
EPSILON = float(np.finfo(np.float32).eps)


def count(u):
    return (u > STEPS).sum()


def loss(u, unit=1.0, width=0.0):
    """A binomial count in `unit`s, each atom of which is spread evenly over `width`."""
    return unit * count(u[0]) + width * u[1]


LOSS = jmlmc.from_inputs(loss, jmlmc.Uniform(n=2))


def cvar(tau):
    q = LAW.ppf(tau)
    return q + LAW.pmf(COUNTS) @ np.maximum(COUNTS - q, 0) / (1 - tau)


def test_the_value_at_risk_of_a_count_of_defaults_is_the_right_atom():
    def defaults(key):
        return (jax.random.uniform(key, (50,)) < 0.04).sum()

    result = jmlmc.mc(defaults, statistic=jmlmc.Quantile(0.95), tol=0.1)
    assert result.converged
    assert result.value == LAW.ppf(0.95) == 4
    assert result.error <= 0.1


@pytest.mark.parametrize("estimator", [jmlmc.mc, pytest.param(jmlmc.qmc, marks=pytest.mark.slow)])
@pytest.mark.parametrize("unit", [1.0, 0.1, -2500.0])
@pytest.mark.parametrize("offset", [-0.004, 0.004])
def test_a_quantile_is_on_the_side_of_the_step_that_tau_is(estimator, unit, offset):
    tau = STEPS[3] + offset
    statistic = jmlmc.Quantile(tau if unit > 0 else 1 - tau)
    result = estimator(LOSS, args=(unit, 0.0), statistic=statistic, tol=1e-3 * abs(unit))
    assert result.converged
    assert result.value == pytest.approx(unit * LAW.ppf(tau), rel=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("width", [0.0, 0.4])
def test_intervals_near_steps_and_gaps_cover(width):
    random, runs, misses = np.random.default_rng(0), 100, 0
    for key in range(runs):
        tau = STEPS[random.integers(5)] + random.choice([-1, 1]) * random.uniform(0.003, 0.02)
        k, tol = LAW.ppf(tau), 10 ** random.uniform(-1.3, 0.4)
        truth = k + width * (tau - LAW.cdf(k - 1)) / LAW.pmf(k)
        result = jmlmc.mc(LOSS, args=(1.0, width), statistic=jmlmc.Quantile(tau), tol=tol, key=key)
        assert result.converged
        assert result.error <= tol
        misses += abs(result.value - truth) > result.error
    assert misses <= stats.binom.ppf(0.99, runs, 0.05)


def test_tau_on_a_step_warns_unless_the_tolerance_spans_it(monkeypatch):
    monkeypatch.setattr(estimand, "_PATIENT_SAMPLES", 2**16)
    options = {"args": (1.0, 0.0), "statistic": jmlmc.Quantile(STEPS[3])}
    with pytest.warns(jmlmc.ConvergenceWarning, match="do not pin"):
        result = jmlmc.mc(LOSS, tol=0.1, **options)
    assert not result.converged
    assert result.error == math.inf
    result = jmlmc.mc(LOSS, tol=0.7, **options)
    assert result.converged
    assert result.value - result.error <= 3 < 4 <= result.value + result.error


def test_too_few_samples_give_an_interval_with_both_atoms():
    options = {"args": (1.0, 0.0), "statistic": jmlmc.Quantile(STEPS[3] + 1e-4)}
    with pytest.warns(jmlmc.ConvergenceWarning, match="max_work"):
        cut_short = jmlmc.mc(LOSS, tol=0.1, max_work=1e7, **options)
    for result in (cut_short, jmlmc.mc(LOSS, samples=5000, **options)):
        assert result.value in (3, 4)
        assert 1 <= result.error < math.inf


def test_an_atom_at_zero_meets_a_relative_tolerance():
    statistic = jmlmc.Quantile(STEPS[0] - 0.01)
    result = jmlmc.mc(LOSS, args=(1.0, 0.0), statistic=statistic, rtol=0.01)
    assert result.converged
    assert result.value == result.error == 0


@pytest.mark.slow
def test_each_tau_of_a_mixed_law_takes_its_own_method():
    taus = np.array([0.49, 0.51, 0.95])
    result = jmlmc.mc(
        lambda key: jnp.maximum(jmlmc.normal(key), 0), statistic=jmlmc.Quantile(taus), tol=0.02
    )
    assert result.converged
    assert result.value[0] == 0
    np.testing.assert_allclose(result.value, np.maximum(stats.norm.ppf(taus), 0), atol=0.04)
    assert result._state.loop.sums.states[0]["banded"].tolist() == [True, True, False]


@pytest.mark.slow
def test_a_gap_that_a_small_pilot_missed_is_found_by_the_run():
    tau = STEPS[2] + 0.01
    options = {"statistic": jmlmc.Quantile(tau), "tol": 0.02, "cost": lambda level: 1.0}
    result = jmlmc.mc(LOSS, args=(1.0, 0.4), **options)
    assert result.converged
    assert abs(result.value - (3 + 0.4 * 0.01 / LAW.pmf(3))) < 0.04


@pytest.mark.slow
def test_levels_that_agree_on_the_wrong_atom_are_not_believed():
    # F(3) is 0.861 in the limit, and above τ = 0.866 up to level 3.
    sampler = jmlmc.from_inputs(
        lambda u, level: count(u[0] ** (1 + 0.4 * 0.5**level)), jmlmc.Uniform(n=1)
    )
    result = jmlmc.mlmc(sampler, statistic=jmlmc.Quantile(0.866), tol=0.1, cost=doubling)
    assert result.converged
    assert result.value == LAW.ppf(0.866) == 4


@pytest.mark.slow
def test_an_atom_that_moves_with_the_level_is_followed():
    sampler = jmlmc.from_inputs(lambda u, level: count(u[0]) + 0.3 * 0.5**level, jmlmc.Uniform(n=1))
    result = jmlmc.mlmc(sampler, statistic=jmlmc.Quantile(0.8), tol=0.05, cost=doubling)
    assert result.converged
    assert abs(result.value - LAW.ppf(0.8)) <= result.error <= 0.05


@pytest.mark.parametrize("offset", [-0.004, 0.0, 0.004])
def test_a_cvar_converges_with_tau_on_or_near_a_step(offset):
    tau = STEPS[3] + offset
    result = jmlmc.mc(LOSS, args=(1.0, 0.0), statistic=jmlmc.CVaR(tau), tol=0.03)
    assert result.converged
    assert abs(result.value - cvar(tau)) < 0.06


def test_the_cdf_converges_at_a_heavy_atom_that_float32_rounds():
    sampler = jmlmc.from_inputs(lambda u: jnp.where(u[0] < 0.6, 0.1, 1.0), jmlmc.Uniform(n=1))
    result = jmlmc.mc(sampler, statistic=jmlmc.CDF(0.1), tol=0.01)
    assert result.converged
    assert abs(result.value - 0.6) < 0.02


def test_a_pilot_tells_atoms_and_gaps_from_a_continuous_law():
    random = np.random.default_rng(0)

    def irregular(values):
        return atoms.is_irregular(np.sort(values.astype(np.float32)).astype(float), 0.95, EPSILON)

    normals = random.standard_normal((100, 1280))
    for smooth in (normals, np.exp(normals), 1e4 + normals, np.maximum(normals, 0)):
        assert sum(map(irregular, smooth)) <= 2
    z = normals[0]
    assert all(map(irregular, (z.round(), z.round(1), np.minimum(z, 1.6), z + (z > 1.7))))
