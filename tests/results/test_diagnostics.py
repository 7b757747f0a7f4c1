"""Each diagnostic has a case that raises it and a near neighbour that does not.

Warnings are errors in this suite, so every other test also shows a sound run to be silent.
"""

import math

import jax
import jax.numpy as jnp
import pytest

import jmlmc
from internals import many_runs
from jmlmc.planning import stopping
from models import CALL, area, assert_reaches, doubling, geometric, quietly


def warned(words, estimator, *args, **options):
    with pytest.warns(jmlmc.ConvergenceWarning) as caught:
        result = estimator(*args, **options)
    assert list(result.warnings) == [str(warning.message) for warning in caught]
    assert any(words in warning for warning in result.warnings), result.warnings
    return result


def path_area(increments):
    return jnp.mean(jnp.cumsum(increments) ** 2)


@pytest.mark.slow_except("level in the key")
@pytest.mark.parametrize(
    "sampler",
    [
        lambda key, level: area(jax.random.fold_in(key, level), level),
        lambda key, level: path_area(jax.random.normal(key, (2**level,)) / 2 ** (level / 2)),
        lambda key, level: jnp.exp(
            0.2 * jax.random.normal(key, (2**level,)).sum() / 2 ** (level / 2)
        ),
    ],
    ids=["level in the key", "prefix as a path", "prefix, end point"],
)
def test_uncoupled_levels(sampler):
    result = warned("look uncoupled", jmlmc.mlmc, sampler, tol=0.03, max_level=4)
    assert "jmlmc.brownian" in result.warnings[0]


@pytest.mark.slow
def test_coupled_levels_are_silent_even_for_a_jump():
    assert not jmlmc.mlmc(area, tol=0.03).warnings
    assert not jmlmc.mlmc(jmlmc.problems.digital_call().sampler, tol=0.02).warnings


def pair(key, level, slip):
    return geometric(key, level), geometric(key, level - 1) + slip * 2.0**-level


COUPLED = jmlmc.coupled(pair)


@pytest.mark.slow
def test_a_sum_that_does_not_telescope():
    warned("does not telescope", jmlmc.mlmc, COUPLED, tol=0.005, args=(0.2,), cost=doubling)


@pytest.mark.slow
def test_a_sum_that_telescopes_is_silent():
    for key in range(20):
        assert not jmlmc.mlmc(COUPLED, tol=0.02, args=(0.0,), cost=doubling, key=key).warnings


def lognormal(key):
    return jnp.exp(1.5 * jmlmc.normal(key))


def test_kurtosis_too_high_for_the_count():
    warned("kurtosis", jmlmc.mc, lognormal, samples=300)


@pytest.mark.slow
def test_a_digital_payoffs_rare_differences_are_silent():
    digital = jmlmc.problems.digital_call("euler").sampler
    for key in range(10):
        assert not jmlmc.mlmc(digital, tol=0.03, key=key).warnings


def test_the_same_tail_with_enough_samples_is_silent():
    assert not jmlmc.mc(lambda key: jnp.minimum(lognormal(key), 200), tol=0.01).warnings


@pytest.mark.slow
@pytest.mark.parametrize("tol", [100, 1, 0.01])
def test_a_cauchy_quantity_never_passes_for_sound(tol):
    result = warned("kurtosis", jmlmc.mc, lambda key: jnp.divide(*jmlmc.normal(key, 2)), tol=tol)
    assert tol > 0.01 or not result.converged


def drifting(key, level, rate):
    return jmlmc.normal(key) * (1 + 0.5**level) + 0.1 * sum(rate**k for k in range(level))


@pytest.mark.slow
def test_differences_that_do_not_decay():
    result = warned("do not decay", jmlmc.mlmc, drifting, tol=0.02, args=(1.0,), cost=doubling)
    assert not result.converged


@pytest.mark.slow
def test_differences_that_decay_slowly_are_silent():
    assert_reaches(jmlmc.mlmc(drifting, tol=0.02, args=(0.7,), cost=doubling), 1 / 3, 0.02)


@pytest.mark.slow
def test_noise_in_slowly_decaying_differences_is_not_taken_for_a_plateau():
    lookback = jmlmc.problems.lookback_call("euler", bridge=False).sampler
    assert not any(run.warnings for run in many_runs(jmlmc.mlmc, lookback, 60, tol=3.0))


def never(key):
    return jmlmc.normal(key) > 7


@pytest.mark.slow
def test_no_variation():
    assert warned("no variation", jmlmc.mc, never, tol=1e-3).converged
    result = warned("no variation", jmlmc.mc, never, rtol=0.1)
    assert not result.converged
    assert result.error > 0


@pytest.mark.slow
def test_a_declared_constant_is_silent():
    result = jmlmc.mc(lambda key: 2.0, tol=1e-6, scale=0)
    assert (result.value, result.error, result.converged) == (2, 0, True)


def narrow(key):
    return 1000 + 1e-3 * jmlmc.normal(key)


def test_a_tolerance_below_float32():
    result = warned("jax_enable_x64", jmlmc.mc, narrow, tol=1e-5)
    assert not result.converged
    assert result.error > 1e-5


@pytest.mark.slow
def test_the_same_tolerance_in_float64_is_silent(float64):
    assert_reaches(jmlmc.mc(narrow, tol=1e-5), 1000, 1e-5)


@pytest.mark.slow
def test_multilevel_that_saves_nothing():
    warned("saves nothing", jmlmc.mlmc, geometric, tol=0.02, cost=lambda level: 1 + level / 100)


@pytest.mark.slow
def test_multilevel_that_saves_is_silent_even_at_a_loose_tolerance():
    assert not jmlmc.mlmc(CALL.sampler, tol=5).warnings


@pytest.mark.slow
def test_rtol_on_a_mean_of_zero_ends_and_says_how_to_insist():
    result = warned("cannot be told from zero", jmlmc.mc, lambda key: jmlmc.normal(key), rtol=0.01)
    assert not result.converged
    assert all(words in result.warnings[0] for words in ("tol=", "predicted", "max_work"))


@pytest.mark.slow
def test_a_tolerance_that_would_take_years_ends_and_says_so(float64):
    result = warned("years", jmlmc.mlmc, CALL.sampler, tol=1e-8)
    assert not result.converged
    assert "max_seconds" in result.warnings[0]
    assert abs(result.value - CALL.value) < 2 * result.error


def test_a_budget_insists(monkeypatch):
    monkeypatch.setattr(stopping, "PATIENCE", 2**24)
    budget = 8 * quietly(jmlmc.mc, never, rtol=0.1).work
    result = warned(
        "met max_work", jmlmc.mc, never, rtol=0.1, max_work=budget, max_seconds=math.inf
    )
    assert result.work == pytest.approx(budget)


# Euler's scheme for this Ornstein-Uhlenbeck process is stable from level 5 on.
STIFF = jmlmc.sde(lambda t, x: 60 * (1 - x), lambda t, x: 1.0, 0.0, 1.0, lambda x: x)


@pytest.mark.slow
def test_a_run_looks_past_levels_that_blow_up(float64):
    result = jmlmc.mlmc(STIFF, tol=0.01)
    assert_reaches(result, 1, 0.01)
    assert result.plan.coarsest >= 5


def test_unstable_levels_are_named_in_place_of_their_symptoms(float64):
    result = warned("look unstable", jmlmc.mlmc, STIFF, samples=[100] * 6)
    assert len(result.warnings) == 1


@pytest.mark.slow
def test_a_coarse_level_that_misses_the_quantity_is_not_unstable():
    def model(key, level):
        return geometric(key, level) * (1 if level else 1e-9)

    found = quietly(jmlmc.mlmc, model, samples=[100] * 4).warnings
    assert not any("unstable" in warning for warning in found)
