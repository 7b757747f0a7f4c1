"""What a run finds when it checks its estimate: each kind of model on which coarse levels mislead.

Warnings are errors in this suite, so a run that passes here has mended the fault in silence.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.stats import binom, norm

import jmlmc
from bench.common import work_in_use
from internals import many_runs
from models import CALL, assert_reaches, codes, doubling, geometric, quietly


def assert_covers(runs, truth):
    """At 95%, by a one-sided binomial test at 0.1%."""
    assert all(run.converged for run in runs)
    covered = sum(abs(run.value - truth) <= run.error for run in runs)
    assert binom.cdf(covered, len(runs), 0.95) > 1e-3


def window(t, start, end):
    return (t > start) & (t < end)


# dX = (force(t) + rate(t) X) dt + 0.2 X dW, with both coefficients given by `args`.
SCHEDULED = jmlmc.sde(
    lambda t, x, start, end, rate, cycles: (
        (rate * window(t, start, end) + jnp.where(cycles, jnp.cos(2 * np.pi * cycles * t), 0)) * x
    ),
    lambda t, x, *_: 0.2 * x,
    1.0,
    1.0,
    lambda x, *_: x,
)
SCHEDULES = {
    "step": ((0.9, 2.0, 0.45, 0.0), math.exp(0.045)),
    "pulse": ((0.3, 0.35, 2.0, 0.0), math.exp(0.1)),
    "a thousandth": ((0.6003, 0.6013, 100.0, 0.0), math.exp(0.1)),
    "seasons": ((0.0, 0.0, 0.0, 8.0), 1.0),
    "thousands of cycles": ((0.0, 0.0, 0.0, 2048.0), 1.0),
}


@pytest.mark.parametrize("name", SCHEDULES)
def test_coefficients_that_change_between_the_coarse_grids_points(name):
    args, truth = SCHEDULES[name]
    assert_reaches(jmlmc.mlmc(SCHEDULED, tol=0.01, args=args), truth, 0.01)


@pytest.mark.slow
@pytest.mark.parametrize("estimator", [jmlmc.mlmc, jmlmc.mlqmc, jmlmc.mc])
@pytest.mark.parametrize("name", ["step", "pulse", "seasons"])
def test_their_intervals_cover_under_every_estimator(name, estimator):
    args, truth = SCHEDULES[name]
    assert_covers(many_runs(estimator, SCHEDULED, 20, tol=0.02, args=args), truth)


@pytest.mark.slow
def test_a_spike_of_volatility():
    def diffusion(t, s):
        return jnp.where(window(t, 0.3, 0.35), 0.8, 0.2) * s

    call = jmlmc.sde(lambda t, s: 0 * s, diffusion, 100.0, 1.0, lambda s: jnp.maximum(s - 100, 0))
    assert_reaches(jmlmc.mlmc(call, tol=0.3), 100 * (2 * norm.cdf(0.07**0.5 / 2) - 1), 0.3)


@pytest.mark.slow
@pytest.mark.parametrize("statistic", [jmlmc.CentralMoment(2), jmlmc.Quantile(0.9)], ids=str)
def test_a_pulse_under_another_statistic(statistic):
    args, mean = SCHEDULES["pulse"]
    truth = mean**2 * math.expm1(0.04)
    if isinstance(statistic, jmlmc.Quantile):
        truth = mean * math.exp(0.2 * norm.ppf(0.9) - 0.02)
    result = jmlmc.mlmc(SCHEDULED, rtol=0.02, args=args, statistic=statistic)
    assert_reaches(result, truth, 0.0205 * truth)


def test_a_change_that_the_run_cannot_reach_is_named_and_the_advice_works():
    args, truth = SCHEDULES["seasons"]
    result = quietly(jmlmc.mlmc, SCHEDULED, samples=[1000] * 4, args=args)
    (warning,) = (each for each in result.warnings if each.code == "unchecked")
    level = int(warning.partition("min_level=")[2].split()[0])
    assert_reaches(jmlmc.mlmc(SCHEDULED, tol=0.01, args=args, min_level=level), truth, 0.01)


def seasonal(key, level):
    """∫ cos(2πt) dt over 8 years by the left end of each step, plus noise."""
    years = 8 * jnp.arange(2**level) / 2**level
    return 8 * jnp.cos(2 * np.pi * years).mean() + 0.3 * jmlmc.normal(key)


@pytest.mark.slow
def test_a_plain_function_is_checked_against_one_far_level():
    assert_reaches(jmlmc.mlmc(seasonal, tol=0.02), 0, 0.02)


@pytest.mark.slow
def test_each_axis_of_a_multi_index_is_checked():
    def model(key, index):
        return geometric(key, index[0]) + (index[1] < 4)

    assert_reaches(jmlmc.mimc(model, axes=2, tol=0.1), 1, 0.1)


@pytest.mark.slow
def test_a_function_without_far_levels_is_checked_as_far_as_it_goes():
    biases = [2.0**-level for level in range(8)]
    result = jmlmc.mlmc(lambda key, level: jmlmc.normal(key) + biases[level] / 10, tol=0.1)
    assert_reaches(result, 0, 0.1)
    assert "checked up to level 7" in str(result)


@pytest.mark.slow
@pytest.mark.parametrize("last", [9, 3])
def test_a_far_level_that_fails_gives_way_to_a_nearer_one_or_is_named(last):
    def model(key, level):
        return geometric(key, level + 3) * (np.nan if level > last else 1)

    result = quietly(jmlmc.mlmc, model, tol=0.2)
    assert_reaches(result, 1, 0.2)
    assert codes(result) == ["unchecked"] * (last == 3)


@pytest.mark.slow
def test_growth_that_no_coarse_level_resolves():
    growth = jmlmc.sde(
        lambda t, x: jnp.array([x[0], 0.0]),
        lambda t, x: jnp.array([0.1 * x[0], 0.3]),
        [1.0, 0.0],
        8.0,
        lambda x: (x[0] > 1500.0) + x[1],
    )
    truth = norm.sf((math.log(1500) - 7.96) / 0.1 / 8**0.5)
    assert_reaches(jmlmc.mlmc(growth, tol=0.02), truth, 0.02)


@pytest.mark.slow
def test_levels_that_blow_up_behind_a_bounded_quantity():
    model = jmlmc.sde(lambda t, x: -x, lambda t, x: 1.0, 1.0, 50.0, lambda x: jnp.exp(-(x**2)))
    assert_reaches(jmlmc.mlmc(model, tol=0.02), 0.5**0.5, 0.02)


# The double well dX = (X − X³) dt + dW, which has forgotten its start by t = 10.
WELL = jmlmc.sde(lambda t, x: x - x**3, lambda t, x: 1.0, 0.5, 10.0, lambda x: x**2)


def well_moment(power):
    x = np.linspace(-5, 5, 2001)
    density = np.exp(x**2 - x**4 / 2)
    return (x**power * density).sum() / density.sum()


@pytest.mark.slow
def test_coarse_levels_that_overflow_are_left_out():
    result = jmlmc.mlmc(WELL, tol=0.02)
    assert_reaches(result, well_moment(2), 0.02)
    assert result.plan.coarsest > 3


@pytest.mark.slow
def test_they_are_left_out_under_a_statistic_and_in_float64(either_precision):
    result = jmlmc.mlmc(WELL, tol=0.02, statistic=jmlmc.CentralMoment(2))
    assert_reaches(result, well_moment(4) - well_moment(2) ** 2, 0.02)
    assert_reaches(jmlmc.mlmc(WELL, tol=0.02), well_moment(2), 0.02)


@pytest.mark.slow
def test_levels_that_blow_up_in_float64_without_overflowing(float64):
    stiff = jmlmc.sde(lambda t, x: -300 * x, lambda t, x: 1.0, 1.0, 1.0, lambda x: 600 * x**2)
    assert_reaches(jmlmc.mlmc(stiff, tol=0.05), 1, 0.05)


def test_a_given_coarsest_level_is_not_left_out():
    with pytest.raises(jmlmc.SampleError):
        jmlmc.mlmc(WELL, tol=0.02, min_level=0)


@pytest.mark.slow
def test_a_narrow_peak_that_thin_levels_miss_is_no_blow_up():
    def likelihood(key, level):
        z = jmlmc.normal(key, 3)
        return jnp.exp(-0.5 * ((z[:2] + 0.02 * z[2] * 0.5**level) ** 2).sum() / 0.05**2)

    result = quietly(jmlmc.mlmc, likelihood, rtol=0.2, cost=doubling, finest=3)
    assert "unstable" not in codes(result)
    assert result.levels[0].n > result.levels[-1].n
    assert abs(result.value - 0.05**2 / (1 + 0.05**2)) < 2 * result.error


def leave(state, t, dt, x, x_next):
    inside, time = state
    return inside * (jnp.sum(x_next**2) < 1), time + inside * dt


# The mean time that planar Brownian motion takes to leave the unit disc is ½.
EXIT = jmlmc.sde(
    lambda t, x: jnp.zeros(2),
    lambda t, x: 1.0,
    [0.0, 0.0],
    4.0,
    lambda x, state: state[1],
    steps=16,
    track=jmlmc.Running((1.0, 0.0), leave),
)


@pytest.mark.slow
def test_an_exit_time_is_covered():
    assert_covers(many_runs(jmlmc.mlmc, EXIT, 40, tol=0.05), 0.5)


@pytest.mark.slow
def test_a_dear_exit_time_is_covered_or_says_so_and_the_advice_works():
    options = {"tol": 0.07, "cost": doubling, "batch_size": 128}
    runs = quietly(many_runs, jmlmc.mlmc, EXIT, 40, **options)
    silent = sum(abs(r.value - 0.5) > r.error and "unchecked" not in codes(r) for r in runs)
    assert binom.sf(silent - 1, len(runs), 0.05) > 1e-3
    options["rates"] = {"alpha": 0.5}
    assert_covers(quietly(many_runs, jmlmc.mlmc, EXIT, 40, **options), 0.5)


@pytest.mark.slow
def test_a_level_whose_variance_rests_on_rare_jumps_gets_enough_samples_to_see_them():
    result = jmlmc.mlmc(jmlmc.problems.digital_call("euler").sampler, tol=0.1)
    assert all(row.n > 10 * row.kurtosis > 0 for row in result.levels)


@pytest.mark.slow
def test_an_antithetic_information_gain_is_covered():
    def gain(key, level):
        z = jmlmc.normal(key, 2 + 2 ** (level + 1))
        logs = -((1.5 * (z[0] - z[2:]) + z[1]) ** 2) / 2

        def estimate(part):
            return math.log(len(part)) - z[1] ** 2 / 2 - jax.nn.logsumexp(part)

        return estimate(logs), sum(map(estimate, jnp.split(logs, 2))) / 2

    model = jmlmc.coupled(gain)
    assert_covers(many_runs(jmlmc.mlmc, model, 300, tol=0.05), math.log(3.25) / 2)


OFFSET = jmlmc.sde(lambda t, x: 0.02, lambda t, x: 0.01, 1e6, 1.0, lambda x: x - 1e6)


def test_steps_that_float32_rounds_away_are_taken_in_float64(tmp_path):
    result = jmlmc.mlmc(OFFSET, tol=0.002)
    assert_reaches(result, 0.02, 0.002)
    assert "float64" in str(result)
    assert not jax.config.jax_enable_x64
    result.save(tmp_path / "result")
    tighter = jmlmc.mlmc(OFFSET, tol=2e-4, resume=jmlmc.load(tmp_path / "result"))
    assert_reaches(tighter, 0.02, 2e-4)
    assert tighter.work > result.work


@pytest.mark.slow
def test_rounding_on_fine_levels_does_not_displace_sound_coarse_ones():
    daily = jmlmc.sde(lambda t, x: 0.01, lambda t, x: 0.001, 1000.0, 1.0, lambda x: x, steps=365)
    for key in range(5):
        assert_reaches(jmlmc.mlmc(daily, tol=0.001, key=key), 1000.01, 0.001)


def running_sum(key, level, dtype=float):
    steps = 16 * 2**level
    added = jnp.full(steps, (1 + 0.5 * jmlmc.normal(key)) / steps, dtype)
    return jax.lax.scan(lambda total, a: (total + a, None), jnp.array(1e5, dtype), added)[0] - 1e5


@pytest.mark.slow
def test_rounding_in_a_long_sum_passes_for_no_bias():
    result = jmlmc.mlmc(running_sum, tol=0.01)
    assert_reaches(result, 1, 0.01)
    assert result.levels[-1].index < 6


@pytest.mark.slow
def test_a_model_that_insists_on_float32_says_that_rounding_is_unchecked():
    result = quietly(jmlmc.mlmc, lambda key, level: running_sum(key, level, jnp.float32), tol=0.01)
    assert any(each.code == "unchecked" and "float32" in each for each in result.warnings)


def test_checks_count_in_the_work_and_stay_out_of_the_estimate():
    result = jmlmc.mlmc(CALL.sampler, tol=0.3, min_level=0)
    assert result.levels[-1].index < 8
    assert result.work > 2 * work_in_use(result)
    assert "checked up to level 11" in str(result)


@pytest.mark.parametrize("room", [1.001, 1.2, 3, 100])
def test_checks_take_a_tenth_of_max_work_and_never_meet_it(room):
    needed = work_in_use(jmlmc.mlmc(CALL.sampler, tol=0.1, min_level=0))
    result = jmlmc.mlmc(CALL.sampler, tol=0.1, min_level=0, max_work=room * needed)
    assert result.converged
    assert result.work <= min(room * needed, needed + 0.1 * room * needed)


def test_a_dear_model_spends_a_tenth_of_its_work_on_checks():
    result = jmlmc.mlmc(CALL.sampler, tol=0.03, min_level=0, cost=doubling)
    assert work_in_use(result) < result.work <= 1.1 * work_in_use(result)


def test_means_that_level_off_by_chance_get_one_more_level():
    steps = [0, 0.1, -0.024, -0.0017, -0.0026, -0.002, *(0.2 * 4.0 ** -np.arange(6, 20))]

    def erratic(key, level):
        z = jmlmc.normal(key, 1)[0]
        return 0.4 * z + sum(steps[: level + 1]) * (1 + z / 20)

    result = jmlmc.mlmc(erratic, tol=0.015, cost=lambda level: 4.0**level, min_level=0)
    assert result.converged
    assert abs(result.value - sum(steps)) < 4 * result.stderr + result.bias
