import itertools
import math
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jmlmc
from internals import many_runs
from jmlmc.methods.expectation.plans import RandomisedPlan
from jmlmc.models.protocol import Sampler, Traits
from jmlmc.planning.settings import Rates
from jmlmc.run.supervisor import Supervisor
from models import assert_reaches, geometric


class Slow(Sampler):
    """Its limit has the mean a², with α = `alpha` and β = 2α. Like an sde, it is fused."""

    traits = Traits(axes=1, separable=False, fused=True)

    def evaluate(self, key, levels, args):
        (a, alpha), z = args, jax.vmap(lambda key: jmlmc.normal(key, 2))(key)
        return [a * (a + z[:, 0] + (4 + z[:, 1]) * 2.0 ** (-alpha * level)) for level in levels]

    def cost(self, levels):
        return 2.0 ** levels[0]


SLOW, ARGS = Slow(), (1.0, 1.0)


@pytest.fixture(scope="module")
def result():
    return jmlmc.unbiased(SLOW, args=ARGS, tol=0.02)


def test_it_reaches_a_tolerance_without_bias(result):
    assert_reaches(result, 1, 0.02)
    assert result.bias == 0
    assert result.error > 0.5 * 0.02
    assert result.work > sum(row.n * row.cost for row in result.levels)
    assert f"{result.value:.3f}" in str(result)
    assert jmlmc.unbiased(SLOW, args=ARGS, tol=0.02).value == result.value


@pytest.mark.slow
def test_its_mean_over_keys_is_the_truth_and_its_standard_error_is_its_spread():
    runs = many_runs(jmlmc.unbiased, SLOW, 100, args=ARGS, rmse=0.2)
    scores = np.array([(run.value - 1) / run.stderr for run in runs])
    assert abs(scores.mean()) < 4.5 / 10
    assert 0.6 < scores.std() < 1.3
    assert len({len(run.levels) for run in runs}) > 1


def test_a_last_level_leaves_a_bias_and_says_so():
    with pytest.warns(jmlmc.ConvergenceWarning, match="max_level"):
        result = jmlmc.unbiased(SLOW, args=ARGS, tol=0.02, max_level=4)
    assert not result.converged
    assert result.bias == pytest.approx(0.25, rel=0.2)
    assert abs(result.value - 1.25) < 4.5 * result.stderr


def test_max_work_limits_the_mean_work():
    with pytest.warns(jmlmc.ConvergenceWarning, match="max_work"):
        result = jmlmc.unbiased(SLOW, args=ARGS, tol=1e-4, max_work=1e6)
    assert not result.converged
    assert 5e5 < result.work < 2e6
    assert abs(result.value - 1) < 4.5 * result.stderr


def test_rates_that_make_the_variance_infinite_are_named(result):
    with pytest.warns(jmlmc.ConvergenceWarning, match="infinite variance or infinite cost"):
        jmlmc.unbiased(SLOW, args=(1.0, 0.5), tol=0.5)
    with pytest.warns(jmlmc.ConvergenceWarning, match="infinite variance"):
        jmlmc.randomised_plan(replace(result, rates=Rates(1, 1, 1)), 100)


@pytest.mark.slow
def test_a_randomised_plan_gives_unbiased_gradients_under_jit_or_states_its_bias(result):
    def gradients(plan):
        gradient = jax.grad(jmlmc.expectation(SLOW, plan), argnums=1)
        draws = jax.jit(lambda: jax.lax.map(lambda key: gradient(key, *ARGS), jnp.arange(count)))()
        return draws, 4.5 * draws.std() / math.sqrt(count)

    count, first = 20_000, result.plan.coarsest
    endless, cut = (
        jmlmc.randomised_plan(result, 24 * 2**first, last) for last in (None, first + 4)
    )
    assert hash(endless) != hash(cut)
    draws, margin = gradients(endless)
    assert endless.bias == 0
    assert abs(draws.mean() - 2) < margin < 4 * 2.0 ** -max(endless.indices) / 4
    # With a concrete key the host draws the same levels.
    rare = int(np.argsort(draws)[int(0.8 * count)])
    assert jax.grad(jmlmc.expectation(SLOW, endless), 1)(rare, *ARGS) == pytest.approx(
        float(draws[rare]), rel=1e-5
    )
    draws, margin = gradients(cut)
    left = 4 * 2.0 ** -(first + 4)
    assert cut.chances
    assert abs(draws.mean() - 2 - left) < margin
    assert cut.bias == pytest.approx(left, rel=0.2)


def test_under_jit_a_function_needs_a_last_level(result):
    estimate = jmlmc.expectation(
        geometric, jmlmc.randomised_plan(result, 24 * result.levels[0].cost)
    )
    with pytest.raises(ValueError, match="last_level"):
        jax.eval_shape(estimate, jax.random.key(0))


@pytest.mark.parametrize(
    "keywords", [{}, {"tol": -1}, {"tol": 1, "max_level": 1}, {"tol": 1, "key": 0.5}]
)
def test_a_wrong_keyword_is_refused_by_name(keywords):
    with pytest.raises((TypeError, ValueError), match=[*keywords, "tol"][len(keywords) > 1]):
        jmlmc.unbiased(SLOW, args=ARGS, **keywords)


def test_ctrl_c_at_any_moment_loses_nothing_and_the_run_ends_as_an_unbroken_one(
    result, tmp_path, monkeypatch
):
    path, arrived, broken = tmp_path / "run", Supervisor.arrived, 0

    def interrupt(supervisor):
        arrived(supervisor)
        if next(calls) == broken + 2:
            raise KeyboardInterrupt

    monkeypatch.setattr(Supervisor, "arrived", interrupt)
    while True:
        calls = itertools.count(1)
        try:
            resumed = jmlmc.unbiased(SLOW, args=ARGS, tol=0.02, checkpoint=path)
            break
        except jmlmc.Interrupted:
            broken += 1
    assert broken >= 3
    assert resumed.plan == result.plan
    assert (resumed.value, resumed.work) == pytest.approx((result.value, result.work), rel=1e-6)
    with pytest.raises(ValueError, match="other args"):
        jmlmc.unbiased(SLOW, args=(2.0, 1.0), tol=0.02, checkpoint=path)
    with pytest.raises(ValueError, match="another estimator"):
        jmlmc.mlmc(SLOW, args=ARGS, tol=0.02, resume=resumed)


@pytest.mark.slow
def test_the_standard_error_of_a_randomised_plan_allows_for_levels_that_come_together():
    def steep(key, level):
        return 1 - 2.0**-level * (1 + 0.1 * jmlmc.normal(key))

    chances, count = np.array([0.2, 0.07, 0.025, 0.009]), 40_000
    plan = RandomisedPlan((0,), 0, (8,), chances=tuple(chances), last_level=4, bias=0.0)
    estimate = jmlmc.expectation(steep, plan, stderr=True)
    squares = jax.jit(lambda: jax.lax.map(estimate, jnp.arange(count)))()[1] ** 2
    # Level l adds 2⁻ˡ / chance on average, and two levels come together as often as the rarer.
    means = 2.0 ** -np.arange(1, 5)
    variance = means @ (1 / np.maximum.outer(chances, chances) - 1) @ means
    margin = 4.5 * squares.std() / math.sqrt(count)
    assert variance - margin < squares.mean() < variance + 1.01 * means.sum() ** 2 + margin
