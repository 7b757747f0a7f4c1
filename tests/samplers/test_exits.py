import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jmlmc
from models import assert_mean, assert_reaches, codes, quietly

INTERVAL = jmlmc.ExitTime(lambda x, *args: jnp.array([x + 1, 2 - x]))


def motion(quantity, track=INTERVAL, x0=0.0, t1=32.0, **options):
    return jmlmc.sde(
        lambda t, x, *_: 0.0, lambda t, x, *_: 1.0, x0, t1, quantity, track=track, **options
    )


@pytest.mark.slow
@pytest.mark.parametrize("estimator", [jmlmc.mlmc, jmlmc.mlqmc], ids=["mlmc", "mlqmc"])
@pytest.mark.parametrize("domain", ["cube", "disc"])
def test_the_mean_exit_time(domain, estimator):
    problem = jmlmc.problems.exit_time(domain)
    assert_reaches(estimator(problem.sampler, tol=0.004), problem.value, 0.004)


@pytest.mark.slow
def test_the_weak_rate_is_one():
    sampler = jmlmc.problems.exit_time("disc").sampler
    rows = quietly(jmlmc.mlmc, sampler, samples=[64, *[200_000] * 4]).levels
    noise = 3 * math.sqrt(rows[4].variance / rows[4].n)
    assert math.log2(abs(rows[1].mean) / (abs(rows[4].mean) + noise)) / 3 > 0.8
    assert math.log2(rows[1].mean / rows[4].mean) / 3 > 0.9


@pytest.mark.slow
def test_the_path_stops_on_the_boundary_where_it_left():
    def quantity(x, time):
        return jnp.array([x[0], x[0] ** 2 - x[1] ** 2, time, abs(x @ x - 1)])

    def diffusion(t, x):
        return jnp.array([[1.0, 0.0], [0.8, 0.6]])

    track = jmlmc.ExitTime(lambda x: 1 - x @ x)
    sampler = jmlmc.sde(
        lambda t, x: 0.0, diffusion, [0.5, 0.1], 8.0, quantity, steps=64, track=track
    )
    result = quietly(jmlmc.mlmc, sampler, tol=[0.004, 0.004, 0.004, 1], scale=0)
    assert_reaches(
        result, [0.5, 0.24, 0.37, 0], np.array([0.004, 0.004, 0.004, 1])
    )  # by martingales
    assert result.value[3] < 1e-4


@pytest.mark.slow
def test_the_other_trackers_stop_with_the_path():
    def quantity(x, kept):
        time, dated, mean, clock = kept
        return jnp.array([time, clock - time, x > 0, dated[1] - x, dated[0], mean])

    clock = jmlmc.Running(0.0, lambda total, t, dt, x, y: total + dt)
    track = INTERVAL, jmlmc.AtDates([0.5, 31.0]), jmlmc.TimeAverage(), clock
    result = quietly(jmlmc.mlmc, motion(quantity, track, t1=32.0, steps=64), tol=0.02, scale=0)
    assert_reaches(result, [2, 0, 1 / 3, 0, 0, 0], 0.02)
    np.testing.assert_allclose(result.value[[1, 3]], 0, atol=1e-3)


@pytest.mark.slow_except("0.0-2.0-2.0")
@pytest.mark.parametrize(("x0", "time", "end"), [(0.0, 2.0, 2.0), (5.0, 0, 5.0), (-0.9, 2.5, 1.6)])
def test_without_noise_the_crossing_is_exact(x0, time, end):
    sampler = jmlmc.sde(
        lambda t, x: 1.0, lambda t, x: 0.0, x0, 2.5, lambda *both: both, track=INTERVAL
    )
    np.testing.assert_allclose(sampler(jax.random.key(0), 1), (end, time), rtol=1e-6)


@pytest.mark.slow
def test_a_jump_out_of_the_domain_stops_the_path_where_it_lands():
    jumps = jmlmc.Jumps(2.0, jmlmc.Uniform(n=1), lambda t, x, y: x + 0.9)
    given = (
        lambda t, x: 0.0,
        lambda t, x: 0.0,
        0.0,
        32.0,
        lambda x, kept: jnp.array([kept[0], x > 2.69, kept[1][0] < 2.71]),
    )
    sampler = jmlmc.sde(*given, track=(INTERVAL, jmlmc.AtDates([30.0])), jumps=jumps)
    assert_mean(quietly(jmlmc.mlmc, sampler, samples=[20_000]).levels[0], [1.5, 1, 1])


@pytest.mark.slow
def test_a_batch_stops_once_all_its_paths_have_left():
    times = []

    def drift(t, x):
        jax.debug.callback(times.append, t)
        return 1.0

    sampler = jmlmc.sde(
        drift, lambda t, x: 0.0, 0.0, 1000.0, lambda x, time: time, steps=1000, track=INTERVAL
    )
    assert jmlmc.mc(sampler, level=0, samples=64, scale=0).value == pytest.approx(2)
    jax.effects_barrier()
    assert 0 < max(times) < 5


@pytest.mark.slow
def test_an_exit_time_has_a_distribution_and_a_gradient_by_differences():
    level = jmlmc.ExitTime(lambda x, a: a - x)
    sampler = motion(lambda x, time, a: time, level, t1=2.0)
    chance = math.erfc(1 / math.sqrt(2))
    assert_reaches(
        jmlmc.mlmc(sampler, args=(1.0,), statistic=jmlmc.CDF([1.0]), tol=0.02), [chance], 0.02
    )
    assert "gradient_jump" in codes(
        quietly(jmlmc.mlmc, jmlmc.grad(sampler), args=(1.0,), samples=[99])
    )
    slope = 4 * math.exp(-1 / 4) / math.sqrt(math.pi) - 2 * math.erfc(1 / 2)
    result = jmlmc.mlmc(jmlmc.grad(sampler, method="difference"), args=(1.0,), tol=0.03)
    assert_reaches(result, slope, 0.03)


@pytest.mark.parametrize(
    ("track", "words"),
    [
        (lambda: jmlmc.ExitTime(1.0), "distance"),
        (lambda: jmlmc.ExitTime(lambda x: abs(x) < 1), "not a truth value"),
        (lambda: jmlmc.ExitTime(lambda t, x: x), "distance is called as"),
        (lambda: [INTERVAL, INTERVAL], "stops only once"),
    ],
)
def test_a_wrong_exit_is_named(track, words):
    with pytest.raises((TypeError, ValueError), match=words):
        jmlmc.mlmc(motion(lambda x, time: time, track()), tol=1)
