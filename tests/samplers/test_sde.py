import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jmlmc
from models import CALL, assert_mean, assert_reaches, cdf, gbm


def rates(sampler, top=6, n=200_000):
    return jmlmc.diagnose(sampler, samples=n, max_level=top).rates


def motion(x0, diffusion, quantity, **options):
    return jmlmc.sde(lambda t, x: 0, lambda t, x: diffusion, x0, 1.0, quantity, **options)


def outer(x):
    return jnp.outer(x, x)


@pytest.mark.slow
@pytest.mark.parametrize(("scheme", "beta"), [("euler", 1), ("milstein", 2)])
def test_a_lipschitz_payoff_has_the_rates_of_theory(scheme, beta):
    measured = rates(jmlmc.problems.european_call(scheme).sampler, n=10**6)
    assert 0.8 < measured.alpha < 1.6
    assert measured.beta == pytest.approx(beta, abs=0.1)
    assert measured.gamma == pytest.approx(1)


@pytest.mark.slow
def test_refinement_by_4_doubles_the_rates_per_level():
    call = gbm(lambda s: math.exp(-0.05) * jnp.maximum(s - 100, 0), refinement=4)
    result = jmlmc.mlmc(call, tol=0.01)
    assert_reaches(result, CALL.value, 0.01)
    assert result.rates.beta == pytest.approx(2, abs=0.2)
    assert result.rates.gamma == pytest.approx(2)


@pytest.mark.slow
@pytest.mark.parametrize(("steps", "level"), [(1, 0), (3, 0), (3, 2), (5, 1)])
def test_a_level_takes_steps_times_two_to_the_level_at_the_right_times(steps, level):
    clock = jmlmc.sde(lambda t, x: t, lambda t, x: 0, 0, 2.0, lambda x: x, steps=steps)
    assert clock(jax.random.key(0), level) == pytest.approx(2 - 2 / (steps * 2**level), abs=1e-6)


@pytest.mark.slow_except("correlated")
@pytest.mark.parametrize(
    ("diffusion", "options", "covariance"),
    [
        ((1, 1), {}, np.eye(2)),
        (2.0, {}, 4 * np.eye(2)),
        ((1, 2), {"correlation": [[1, -0.5], [-0.5, 1]]}, [[1, -1], [-1, 4]]),
        ([[1], [2]], {}, [[1, 2], [2, 4]]),
        ([[1, 0, 1], [0, 2, 1]], {}, [[2, 1], [1, 5]]),
        (np.ones((2, 9)), {}, 9 * np.ones((2, 2))),
    ],
    ids=["diagonal", "scalar", "correlated", "one motion", "matrix", "wide matrix"],
)
def test_each_kind_of_noise_has_its_covariance(diffusion, options, covariance):
    sampler = motion([0, 0], diffusion, outer, **options)
    assert_mean(jmlmc.mc(sampler, level=1, samples=200_000).levels[0], np.array(covariance))


@pytest.mark.slow
def test_loose_forms_of_the_arguments_give_the_clean_result():
    def value(x0, diffusion):
        return jmlmc.mc(motion(x0, diffusion, jnp.sum), level=1, samples=100).value

    assert value([100, 100], 1) == value(jnp.array([100.0, 100.0]), jnp.ones(2))
    assert value(100, 1) == value(100.0, jnp.float32(1))


def test_x0_and_t1_may_be_functions_of_args():
    sampler = jmlmc.sde(
        lambda t, x, p: -x,
        lambda t, x, p: 0.3,
        lambda p: p["x0"],
        lambda p: p["t1"],
        lambda x, p: x,
    )
    result = jmlmc.mlmc(sampler, tol=0.003, args=({"x0": 2, "t1": 0.7},))
    assert_reaches(result, 2 * math.exp(-0.7), 0.003)


def clark_cameron(**options):
    """dX = dW₁, dY = X dW₂, where E[cos Y] = cosh(1)^(-1/2)."""
    return jmlmc.sde(
        lambda t, x: 0,
        lambda t, x: jnp.array([1, x[0]]),
        [0, 0],
        1.0,
        lambda x: jnp.cos(x[1]),
        "milstein",
        **options,
    )


@pytest.mark.slow
def test_noise_that_does_not_commute_gets_the_antithetic_rate():
    assert rates(clark_cameron(), n=50_000).beta == pytest.approx(2, abs=0.15)
    assert rates(clark_cameron(antithetic=False), n=50_000).beta == pytest.approx(1, abs=0.15)
    assert_reaches(jmlmc.mlmc(clark_cameron(refinement=4), tol=0.001), math.cosh(1) ** -0.5, 0.001)


@pytest.mark.slow
@pytest.mark.parametrize("form", ["correlated", "matrix"])
def test_milstein_has_strong_order_one_on_a_correlated_basket(form):
    volatility, correlation = np.array([0.2, 0.4]), np.array([[1, 0.6], [0.6, 1]])
    factor = np.linalg.cholesky(correlation)
    options = {"correlation": correlation} if form == "correlated" else {"antithetic": False}

    def diffusion(t, s):
        return volatility * s if form == "correlated" else (volatility * s)[:, None] * factor

    basket = jmlmc.sde(lambda t, s: 0, diffusion, [1, 1], 1.0, jnp.prod, "milstein", **options)
    result = jmlmc.mlmc(basket, samples=[10**6, *[10**5] * 6])
    assert abs(result.value - math.exp(0.6 * 0.2 * 0.4)) < 2 * result.error
    assert result.rates.beta == pytest.approx(2, abs=0.15)


@pytest.mark.slow
def test_a_square_root_that_goes_negative_is_an_error_until_it_is_truncated():
    def cir(root, scheme):
        return jmlmc.sde(
            lambda t, v: 0.04 - v,
            lambda t, v: 0.25 * root(v),
            0.04,
            1.0,
            lambda v: v > 0.04,
            scheme,
        )

    with pytest.raises(jmlmc.SampleError, match=r"Sample \d+ of level 1 .*truncating") as caught:
        jmlmc.mlmc(cir(jnp.sqrt, "euler"), tol=0.01)
    assert np.isnan(caught.value.replay()[0])
    assert jmlmc.mlmc(cir(lambda v: jnp.sqrt(jnp.maximum(v, 0)), "milstein"), tol=0.01).converged


@pytest.mark.slow
def test_dates_off_the_grid_are_met_exactly():
    dates = [0.7, 0.0, 0.31, 1.0]
    sampler = motion(0, 1, lambda x, w: outer(w), track=jmlmc.AtDates(dates))
    assert_mean(
        jmlmc.mc(sampler, level=1, samples=200_000, scale=0).levels[0],
        np.minimum.outer(dates, dates),
    )
    row = jmlmc.mlmc(sampler, samples=[1000, 100], finest=1, scale=0).levels[1]
    assert abs(row.mean).max() < 1e-6


@pytest.mark.slow_except("2")
@pytest.mark.parametrize("refinement", [2, 4])
def test_the_time_average_of_a_brownian_motion_is_exact_on_every_level(refinement):
    def moments(x, mean):
        return jnp.array([mean**2, mean * x])

    sampler = motion(0, 1, moments, track=jmlmc.TimeAverage(), refinement=refinement)
    base, *finer = jmlmc.mlmc(sampler, samples=[400_000, 100, 100], finest=2).levels
    assert_mean(base, np.array([1 / 3, 1 / 2]))
    assert max(row.variance.max() for row in finer) < 1e-10


@pytest.mark.slow_except("tracker0-1")
@pytest.mark.parametrize(("tracker", "sign"), [(jmlmc.Maximum(), 1), (jmlmc.Minimum(), -1)])
def test_the_bridge_gives_a_brownian_extreme_exactly_on_every_level(tracker, sign):
    sampler = motion(0, 1, lambda x, extreme: extreme, track=tracker)
    base, *finer = jmlmc.mlmc(sampler, samples=[400_000, 100, 100], finest=2).levels
    assert_mean(base, sign * math.sqrt(2 / math.pi))
    assert max(row.variance for row in finer) < 1e-10


@pytest.mark.slow
def test_without_the_bridge_the_weak_order_is_one_half():
    lookback = jmlmc.problems.lookback_call(bridge=False).sampler
    assert rates(lookback, top=8, n=20_000).alpha == pytest.approx(0.5, abs=0.1)


@pytest.mark.slow
def test_the_joint_law_of_two_extremes_telescopes():
    track = {"low": jmlmc.Minimum(), "high": jmlmc.Maximum()}
    sampler = motion(0, 1, lambda x, path: (path["high"] - path["low"]) ** 2, track=track)
    assert_reaches(jmlmc.mlmc(sampler, tol=0.005), 4 * math.log(2), 0.005)


def test_a_down_and_out_call_has_its_closed_form_price():
    barrier, power = 90, 2 * 0.05 / 0.04 - 1

    def call(spot):
        d1 = (math.log(spot / 100) + 0.07) / 0.2
        return spot * cdf(d1) - 100 * math.exp(-0.05) * cdf(d1 - 0.2)

    def payoff(s, alive):
        return math.exp(-0.05) * jnp.maximum(s - 100, 0) * alive

    option = gbm(payoff, "milstein", track=jmlmc.Barrier(lower=barrier))
    result = jmlmc.mlmc(option, tol=0.01)
    assert_reaches(result, call(100) - (barrier / 100) ** power * call(barrier**2 / 100), 0.01)
    # The variance starts to fall only once a step is short beside the distance to the barrier.
    assert jmlmc.diagnose(option, min_level=4, max_level=8, samples=200_000).rates.beta > 1.2


@pytest.mark.slow
def test_a_corridor_on_one_component_has_the_brownian_survival_probability():
    corridor = jmlmc.Barrier(lower=-1, upper=1, of=lambda x: (x[0] + x[1]) / math.sqrt(2))
    truth = sum(
        4 / math.pi * (-1) ** k / (2 * k + 1) * math.exp(-(((2 * k + 1) * math.pi) ** 2) / 8)
        for k in range(5)
    )
    result = jmlmc.mlmc(motion([0, 0], 1, lambda x, alive: alive, track=corridor), tol=0.0018)
    assert_reaches(result, truth, 0.0018)


@pytest.mark.slow
def test_a_barrier_without_the_bridge_looks_at_grid_points_only():
    sampler = motion(0, 1, lambda x, alive: alive, track=jmlmc.Barrier(upper=1, bridge=False))
    assert_mean(jmlmc.mc(sampler, level=0, samples=100_000).levels[0], cdf(1))


def test_a_running_state_of_ones_own_sees_every_step():
    def update(state, t, dt, x, x_next, power):
        return {
            "steps": state["steps"] + 1,
            "variation": state["variation"] + abs(x_next - x) ** power,
        }

    track = jmlmc.Running({"steps": 0, "variation": 0}, update)
    sampler = jmlmc.sde(
        lambda t, x, p: 0, lambda t, x, p: 2, 0, 1, lambda x, s, p: s, steps=3, track=track
    )
    result = jmlmc.mc(sampler, level=0, samples=100_000, args=(2.0,), scale=0)
    assert result.value["steps"] == 3
    assert abs(result.value["variation"] - 4) < 4.5 * result.stderr["variation"]


GOOD = {
    "drift": lambda t, x: x,
    "diffusion": lambda t, x: x,
    "x0": [1, 1],
    "t1": 1,
    "quantity": jnp.sum,
}


@pytest.mark.parametrize(
    ("wrong", "words"),
    [
        ({"drift": 0.05}, "drift"),
        ({"drift": lambda x: x}, "drift"),
        ({"drift": lambda t, x: jnp.ones(3)}, "drift"),
        ({"diffusion": lambda t, x: jnp.ones((3, 2))}, "diffusion"),
        ({"x0": [1, np.nan]}, "x0"),
        ({"x0": []}, "x0"),
        ({"x0": lambda p: p}, "x0"),
        ({"t1": 0}, "t1"),
        ({"t1": lambda: -1.0}, "t1"),
        ({"scheme": "heun"}, "scheme"),
        ({"steps": 0}, "steps"),
        ({"refinement": 3}, "refinement"),
        ({"correlation": [[1, 2], [2, 1]]}, "correlation"),
        ({"correlation": np.eye(3)}, "correlation"),
        ({"track": "minimum"}, "track"),
        ({"track": jmlmc.Minimum(), "quantity": lambda x: x}, "quantity"),
        ({"track": jmlmc.AtDates([2.0]), "quantity": lambda x, y: x}, "dates"),
        (
            {"track": jmlmc.Running(0, lambda s, t, dt, x, y: x), "quantity": lambda x, y: x},
            "update",
        ),
    ],
)
def test_a_wrong_sde_is_refused_by_name(wrong, words):
    with pytest.raises((TypeError, ValueError), match=words):
        jmlmc.mlmc(jmlmc.sde(**{**GOOD, **wrong}), tol=1)
