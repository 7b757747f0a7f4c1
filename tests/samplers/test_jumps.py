import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jmlmc
from jmlmc_kernels.target import for_accelerator
from models import assert_mean, assert_reaches, cdf, codes, quietly

MERTON, KOU = jmlmc.problems.merton(), jmlmc.problems.kou()
ONE = jmlmc.Uniform(n=1)


def count(t, x, y, *args):
    return x + 1


def pure(jumps, quantity=lambda x, *args: x, t1=1.0, **options):
    still = lambda t, x, *args: 0.0  # noqa: E731
    return jmlmc.sde(still, still, 0.0, t1, quantity, jumps=jumps, **options)


def rows(sampler, samples, estimator=jmlmc.mlmc, **options):
    return quietly(estimator, sampler, samples=samples, **options).levels


@pytest.mark.slow_except("Merton-mlmc")
@pytest.mark.parametrize("estimator", [jmlmc.mlmc, jmlmc.mlqmc], ids=["mlmc", "mlqmc"])
@pytest.mark.parametrize("problem", [MERTON, KOU], ids=["Merton", "Kou"])
def test_the_published_prices(problem, estimator):
    assert_reaches(estimator(problem.sampler, tol=0.02), problem.value, 0.02)


def test_milstein_keeps_its_rate_across_jumps_with_two_programs_for_all_levels(compilations):
    found = rows(MERTON.sampler, [64, *[20_000] * 4], min_level=3)
    assert math.log2(found[1].variance / found[4].variance) / 3 == pytest.approx(2, abs=0.2)
    made = len(compilations)
    rows(MERTON.sampler, [64] * 7)
    assert len(compilations) == made


@pytest.mark.slow
@pytest.mark.parametrize("estimator", [jmlmc.mlmc, jmlmc.mlqmc])
@pytest.mark.parametrize(("rate", "steps"), [(0.0, 1), (0.3, 3), (300.0, 1)])
def test_the_count_is_poisson_however_large_and_the_same_on_every_level(rate, steps, estimator):
    def moments(x, seen):
        return jnp.array([x, (x - rate) ** 2, seen[0]])

    sampler = pure(jmlmc.Jumps(rate, ONE, count), moments, steps=steps, track=jmlmc.AtDates([0.25]))
    base, finer = rows(sampler, [2**14, 2**10], estimator)
    spread = np.sqrt([rate, rate + 2 * rate**2, rate / 4])
    assert (abs(base.mean - np.array([1, 1, 0.25]) * rate) <= 4.5 * spread / 2**7).all()
    assert not finer.mean.any() and not finer.variance.any()


@pytest.mark.slow_except("state")
@pytest.mark.parametrize(
    ("rate", "truth"),
    [
        pytest.param(lambda t, x: 6 * t**2, 2, id="time"),
        pytest.param(lambda t, x: 6 - 2 * x, 3 * (1 - math.exp(-2)), id="state"),
    ],
)
def test_thinning_gives_a_rate_that_varies(rate, truth):
    assert_mean(rows(pure(jmlmc.Jumps(rate, ONE, count, bound=6)), [50_000])[0], truth)


@pytest.mark.slow
def test_a_rate_that_follows_a_diffusion_telescopes():
    def effect(t, x, y):
        return x + jnp.array([0, 1])

    jumps = jmlmc.Jumps(lambda t, x: 1 + jnp.cos(x[0]), ONE, effect, bound=2)
    given = lambda t, x: jnp.array([-x[0], 0]), lambda t, x: jnp.array([2, 0]), [0, 0], 1.0
    times = (np.arange(1000) + 0.5) / 1000
    truth = 1 + np.exp(np.expm1(-2 * times)).mean()
    assert_reaches(
        jmlmc.mlmc(jmlmc.sde(*given, lambda x: x[1], jumps=jumps), tol=0.005), truth, 0.005
    )


@pytest.mark.slow
@pytest.mark.parametrize("bound", [pytest.param(1e-9, id="no candidate"), 2.5])
def test_a_rate_above_its_bound_raises(bound):
    sampler = pure(jmlmc.Jumps(lambda t, x: 1 + x, ONE, count, bound=bound), lambda x: x > 0)
    with pytest.raises(jmlmc.SampleError, match="exceeded its bound"):
        jmlmc.mlmc(sampler, tol=0.01)


def drifting(quantity, effect, **options):
    """A Brownian motion with two jumps a year."""
    jumps = jmlmc.Jumps(2.0, jmlmc.Normal(n=1), effect)
    return jmlmc.sde(lambda t, x: 0.0, lambda t, x: 1.0, 0.0, 1.0, quantity, jumps=jumps, **options)


@pytest.mark.slow
@pytest.mark.parametrize("estimator", [jmlmc.mlmc, jmlmc.mlqmc])
@pytest.mark.parametrize("refinement", [2, 4])
@pytest.mark.parametrize(
    ("track", "truth"),
    [
        pytest.param(jmlmc.Maximum(), 1, id="maximum"),
        pytest.param(jmlmc.TimeAverage(), 1 / 3, id="average"),
    ],
)
def test_a_grid_with_random_points_leaves_the_law_of_the_motion(
    track, truth, refinement, estimator
):
    sampler = drifting(
        lambda x, kept: kept**2, lambda t, x, y: x, track=track, refinement=refinement
    )
    base, finer = rows(sampler, [2**17, 2**13], estimator)
    assert_mean(base, truth)
    assert finer.variance < 1e-9  # the coarse path has the fine one's maximum, and its area


@pytest.mark.slow
def test_trackers_see_each_jump():
    def squares(total, t, dt, x, x_next):
        return total + (x_next - x) ** 2

    track = (
        jmlmc.Running(0.0, squares),
        jmlmc.Maximum(),
        jmlmc.Barrier(upper=0.5),
        jmlmc.TimeAverage(),
    )
    sampler = pure(jmlmc.Jumps(2.0, ONE, count), lambda x, kept: jnp.array(kept), track=track)
    assert_mean(rows(sampler, [50_000])[0], [2, 2, math.exp(-2), 1])


def mixture(f):
    """The mean of `f(std)` for the last state of `drifting` with normal jumps."""
    return sum(stats.poisson.pmf(n, 2) * f(math.sqrt(1 + n)) for n in range(40))


@pytest.mark.slow
def test_a_statistic_a_smoothed_payoff_and_antithetic_inputs():
    sampler = drifting(lambda x: x, lambda t, x, y: x + y)
    truth = mixture(lambda std: cdf(1 / std))
    assert_reaches(jmlmc.mlmc(sampler, statistic=jmlmc.CDF([1.0]), tol=0.01), [truth], 0.01)
    smooth = drifting(lambda x: 1 - x.above(1.0), lambda t, x, y: x + y, smooth=True)
    assert_reaches(jmlmc.mlmc(smooth, tol=0.003), truth, 0.003)
    mirrored = jmlmc.antithetic(drifting(lambda x: jnp.array([x, x * x]), lambda t, x, y: x + y))
    assert_mean(rows(mirrored, [50_000])[0], [0, 3])


@pytest.mark.slow
def test_noise_that_does_not_commute_keeps_its_antithetic_rate():
    jumps = jmlmc.Jumps(1.0, ONE, lambda t, x, y: x * jnp.array([-1, 1]))
    given = lambda t, x: 0.0, lambda t, x: jnp.array([1, x[0]]), [0, 0], 1.0
    sampler = jmlmc.sde(*given, lambda x: x[1] ** 2, "milstein", jumps=jumps)
    result = jmlmc.mlmc(sampler, tol=0.003)
    assert_reaches(result, 0.5, 0.003)
    assert result.rates.beta > 1.6


@pytest.mark.slow
def test_gradients_in_the_size_and_in_the_rate():
    jumps = jmlmc.Jumps(lambda t, x, a, b: b, ONE, lambda t, x, y, a, b: x + a * y[0], bound=4)
    sampler, args = pure(jumps), (3.0, 2.0)
    assert_reaches(jmlmc.mlmc(jmlmc.grad(sampler), args=args, tol=0.02), 1, 0.02)
    mean = jmlmc.expectation(sampler, jmlmc.mlmc(sampler, samples=[20_000], args=args).plan)
    assert jax.grad(mean, 1)(jax.random.key(0), *args) == pytest.approx(
        1, abs=4.5 * (2 / 3 / 20_000) ** 0.5
    )
    wrong = quietly(jmlmc.mlmc, jmlmc.grad(sampler, 1), args=args, samples=[100, 100])
    assert "gradient_jump" in codes(wrong) and 'method="difference"' in wrong.warnings[0]
    by_rate = jmlmc.grad(sampler, 1, method="difference")
    assert_reaches(jmlmc.mlmc(by_rate, args=args, tol=0.05), 1.5, 0.05)


@pytest.mark.slow
def test_a_sample_depends_neither_on_its_batch_nor_on_the_device():
    keys = jax.random.split(jax.random.key(0), 64)

    def corners(keys):
        return np.array(jax.jit(lambda keys: KOU.sampler.evaluate(keys, [5, 4], ()))(keys))

    whole = corners(keys)
    np.testing.assert_allclose(corners(keys[:3]), whole[:, :3], rtol=1e-4, atol=1e-4)
    with for_accelerator(True):
        np.testing.assert_allclose(corners(keys), whole, rtol=1e-4, atol=1e-4)


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: jmlmc.Jumps(-1, ONE, count), "rate must not be negative"),
        (lambda: jmlmc.Jumps(None, ONE, count), "rate"),
        (lambda: jmlmc.Jumps(lambda t, x: 1, ONE, count), "give bound="),
        (lambda: jmlmc.Jumps(2, ONE, count, bound=1), "above bound"),
        (lambda: jmlmc.Jumps(1, 0.1, count), "inputs must be"),
        (lambda: jmlmc.Jumps(1, ONE, 0.1), "effect"),
        (lambda: jmlmc.Jumps(1, ONE, lambda x, y: x), "effect is called as"),
        (
            lambda: jmlmc.Jumps(1, jmlmc.Normal(n=2), lambda t, x, y: y),
            "effect must return a state",
        ),
        (lambda: jmlmc.Jumps(lambda t, x: jnp.ones(2), ONE, count, bound=2), "rate must give one"),
        (lambda: jmlmc.Jumps(1e9, ONE, count), "limit"),
        (lambda: 1.0, "jumps must be"),
    ],
)
def test_wrong_jumps_are_named(make, words):
    with pytest.raises((TypeError, ValueError), match=words):
        jmlmc.mlmc(pure(make()), tol=1)


@pytest.mark.slow
@pytest.mark.parametrize("has_jumps", [False, True])
def test_a_date_that_turns_out_to_be_the_end_adds_nothing(has_jumps):
    def step(t, dt, x, dw, end):
        return x + dt * (dw / dt)

    jumps = [jmlmc.Jumps(3.0, ONE, count)] * has_jumps
    given = lambda t, x, _: 0.0, lambda t, x, _: 1.0, 0.0, lambda end: end
    track = jmlmc.AtDates([1.0]), jmlmc.Maximum()
    sampler = jmlmc.sde(
        *given,
        lambda x, kept, _: jnp.array([x, x - kept[0][0], kept[1] >= x]),
        step,
        track=track,
        jumps=jumps,
    )
    base, finer = rows(sampler, [4096, 256], jmlmc.mlqmc, args=(1.0,))
    assert (abs(base.mean - [3 * has_jumps, 0, 1]) <= [4.5 * 2 / 64, 0, 0]).all()
    assert (finer.variance < 1e-9).all()
