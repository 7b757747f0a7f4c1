"""`rare_event`, against probabilities from closed forms and quadrature."""

import itertools
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jmlmc
from bench import questions
from models import cdf, codes, doubling, gbm, quietly

pytestmark = pytest.mark.usefixtures("light_compilation")

TWO = jmlmc.Normal(n=2)


def shifted(y, level):
    return 4 + 0.2 * 4.0 ** -np.sum(level) - (y[0] + y[1]) / 2**0.5


SHIFTED = jmlmc.rare_event(jmlmc.from_inputs(shifted, TWO))


def assert_near(result, truth, rtol=0.1):
    assert result.converged
    assert result.error <= rtol * result.value
    assert abs(result.value / truth - 1) < 2 * rtol


@pytest.mark.slow_except("four branches", "four corners")
@pytest.mark.parametrize("name", questions.rare_events())
def test_it_takes_few_calls(name):
    sampler, value = questions.rare_events()[name]
    result = jmlmc.mc(jmlmc.rare_event(sampler), rtol=0.1, cost=lambda _: 1)
    assert_near(result, value)
    assert result.levels[0].n + 1500 < result.work < (50_000 if "200" in name else 25_000)
    assert result.effective_samples > 0.05 * result.levels[0].n


@pytest.mark.slow_except("mlmc")
@pytest.mark.parametrize("name", ["mlmc", "mlqmc", "mimc", "mc", "qmc", "unbiased"])
def test_every_estimator_takes_it(name):
    own = {"mimc": {"axes": 1}, "mc": {"level": "auto"}, "qmc": {"level": "auto"}}.get(name, {})
    assert_near(quietly(getattr(jmlmc, name), SHIFTED, rtol=0.1, cost=doubling, **own), cdf(-4))


def test_a_coarse_level_that_fails_elsewhere_is_left_out():
    margin = jmlmc.from_inputs(lambda y, level: 4 - (y[0] if level else -y[1]), TWO)
    result = jmlmc.mlmc(jmlmc.rare_event(margin), rtol=0.1, cost=doubling)
    assert_near(result, cdf(-4))
    assert result.plan.coarsest == 1


@pytest.mark.slow_except("copula")
@pytest.mark.parametrize(
    ("margin", "inputs", "truth"),
    [
        pytest.param(
            lambda y: 12 - y[0],
            jmlmc.Joint(stats.expon(), jmlmc.Uniform(), correlation=[[1, 0.5], [0.5, 1]]),
            np.exp(-12),
            id="copula",
        ),
        pytest.param(lambda y: y.sum() - 0.1, jmlmc.Uniform(n=4), 0.1**4 / 24, id="corner"),
        pytest.param(
            lambda y: 8 - y.sum(),
            jmlmc.CorrelatedNormal(0, [[1, 0.5], [0.5, 2]]),
            cdf(-4),
            id="correlated",
        ),
        pytest.param(lambda y: 40 - y @ y, jmlmc.Normal(n=5), stats.chi2(5).sf(40), id="sphere"),
        pytest.param(lambda y: jnp.minimum(4 - y[0], 1), TWO, cdf(-4), id="plateau"),
        pytest.param(lambda y: 9 - y[0], TWO, cdf(-9), id="far"),
        pytest.param(lambda y: y[0] - 0.5, TWO, cdf(0.5), id="common"),
    ],
)
def test_other_laws_and_shapes(margin, inputs, truth):
    assert_near(jmlmc.mc(jmlmc.rare_event(jmlmc.from_inputs(margin, inputs)), rtol=0.1), truth)


@pytest.mark.slow
def test_the_end_of_an_sde():
    crash = jmlmc.rare_event(gbm(lambda s: s - 45, "milstein", steps=4))
    assert_near(quietly(jmlmc.mlmc, crash, rtol=0.1), cdf((np.log(0.45) - 0.03) / 0.2))


def test_an_event_that_is_never_found_warns():
    never = jmlmc.rare_event(jmlmc.from_inputs(lambda y: 1 + y @ y, TWO))
    result = quietly(jmlmc.mc, never, tol=0.01)
    assert (result.converged, result.value) == (False, 0)
    assert result.error > 0
    assert "poor_proposal" in codes(result)
    assert any("effective sample size is 0" in warning for warning in result.warnings)


@pytest.mark.parametrize("budget", [150, 1500, 20_000])
def test_the_fit_is_within_a_budget(budget):
    result = quietly(jmlmc.mc, SHIFTED, level=3, budget=budget, cost=lambda _: 1)
    assert result.work <= budget
    assert result.converged == (budget > 150)
    assert abs(result.value - cdf(-4.003)) < 2 * result.error


@pytest.mark.slow_except("vectorised")
@pytest.mark.parametrize("kind", ["vectorised", "threads"])
def test_an_outside_solver(kind):
    with ThreadPoolExecutor(2) as pool:
        outside = jmlmc.external(shifted, pool, inputs=TWO)
        if kind == "vectorised":
            outside = jmlmc.external(
                lambda y, level: shifted(y.T, level), inputs=TWO, vectorised=True
            )
        result = quietly(jmlmc.mlqmc, jmlmc.rare_event(outside), rtol=0.1, cost=doubling)
    assert_near(result, cdf(-4))
    assert not result.warnings


def rough(y, level, shift=0.3, noise=0.3):
    return 4 + (shift + noise * y[1]) * 2.0**-level - y[0]


@pytest.mark.slow_except("0.3")
@pytest.mark.parametrize("shift", [0.3, 0, -0.2])
def test_a_dear_models_bias_is_bounded_from_its_margins(shift):
    margin = jmlmc.from_inputs(partial(rough, shift=shift), TWO)
    result = jmlmc.mlmc(jmlmc.rare_event(margin), rtol=0.1, cost=lambda level: 4.0**level)
    step = 2.0 ** -result.levels[-1].index
    bias = abs(cdf(-(4 + shift * step) / np.hypot(1, 0.3 * step)) - cdf(-4))
    assert bias < result.bias < 0.04 * 1.3 * cdf(-4)
    assert_near(result, cdf(-4))
    assert not result.warnings


def test_a_margin_that_jumps_between_levels_is_left_to_the_planner():
    margin = jmlmc.from_inputs(lambda y, level: 4 - y[0] + (y[1] > 2.5 + level), TWO)
    result = quietly(jmlmc.mlmc, jmlmc.rare_event(margin), rtol=0.2, cost=doubling)
    assert "The bias is checked up to level" in str(result)
    assert_near(result, cdf(-4), 0.2)


@pytest.mark.slow
@pytest.mark.parametrize("rtol", [0.5, 0.05])
def test_a_surveyed_run_goes_on_to_another_tolerance(rtol):
    call = partial(jmlmc.mlmc, jmlmc.rare_event(jmlmc.from_inputs(rough, TWO)), cost=doubling)
    first = call(rtol=0.2)
    result = quietly(call, rtol=rtol, resume=first)
    assert_near(result, cdf(-4), rtol)
    assert result.work >= first.work


def test_a_checkpoint_keeps_the_fit_and_its_parts(tmp_path):
    rows, calls, limit = [], itertools.count(), [25]

    def margin(y):
        if next(calls) == limit[0]:
            raise KeyboardInterrupt
        rows.append(len(y))
        return 4 - y[:, 0]

    rare = jmlmc.rare_event(jmlmc.external(margin, inputs=TWO, vectorised=True))
    call = partial(jmlmc.mc, rare, cost=lambda _: 1, checkpoint=tmp_path / "run")
    limit[0] = 8
    with pytest.raises(jmlmc.Interrupted):
        call(rtol=0.2)
    assert sum(rows) > 1500
    call(rtol=0.2)
    tighter = call(rtol=0.1)
    assert sum(rows) < tighter.work + 10
    assert_near(tighter, cdf(-4))
    assert (
        tighter.work - tighter.levels[0].n
        == (whole := call(rtol=0.1, checkpoint=None)).work - whole.levels[0].n
    )


def test_a_failed_sample_is_not_taken_for_a_safe_one():
    rare = jmlmc.rare_event(jmlmc.from_inputs(lambda y: jnp.sqrt(y[0] + 2) - 0.1, TWO))
    with pytest.raises(jmlmc.SampleError, match="own inputs are"):
        jmlmc.mc(rare, rtol=0.1)


@pytest.mark.parametrize(
    ("call", "error", "words"),
    [
        (lambda: jmlmc.rare_event(jmlmc.normal), TypeError, "from_inputs"),
        (lambda: jmlmc.rare_event(jmlmc.external(float)), TypeError, "inputs="),
        (lambda: jmlmc.rare_event(SHIFTED), TypeError, "already wrapped"),
        (
            lambda: jmlmc.mc(jmlmc.rare_event(jmlmc.from_inputs(lambda y: y[0] > 3, TWO)), tol=1),
            TypeError,
            "True or False",
        ),
        (
            lambda: jmlmc.mc(jmlmc.rare_event(jmlmc.from_inputs(lambda y: y, TWO)), tol=1),
            TypeError,
            "the least",
        ),
        (lambda: jmlmc.mlmc(SHIFTED, tol=1, statistic=jmlmc.CVaR(0.9)), ValueError, "statistic"),
        *(
            (partial(other, SHIFTED), TypeError, "comes from rare_event")
            for other in (
                jmlmc.grad,
                jmlmc.antithetic,
                jmlmc.diagnose,
                partial(jmlmc.misc, tol=1),
                partial(jmlmc.expectation, plan=[4]),
                partial(jmlmc.control_variates, means=0),
            )
        ),
    ],
)
def test_a_wrong_use_is_refused(call, error, words):
    with pytest.raises(error, match=words):
        call()


EXPONENTIAL = jmlmc.InverseCDF(lambda u: -jnp.log1p(-u))


def beyond(inputs, threshold):
    return jmlmc.rare_event(jmlmc.from_inputs(lambda y: threshold - y[-1], inputs))


@pytest.mark.slow_except("alone")
@pytest.mark.parametrize("how", ["alone", "joined", "copula"])
def test_a_tail_that_float32_draws_in_steps_is_not_converged(how):
    correlation = [[1, 0.8], [0.8, 1]] if how == "copula" else None
    joint = jmlmc.Joint(jmlmc.Normal(), EXPONENTIAL, correlation=correlation)
    result = quietly(jmlmc.mc, beyond(EXPONENTIAL if how == "alone" else joint, 16.0), rtol=0.05)
    assert (result.converged, codes(result)) == (False, ["rounding"])
    assert abs(result.value - np.exp(-16)) < result.error


@pytest.mark.slow
def test_those_steps_widen_the_error_of_fixed_counts_and_spare_what_they_do_not_move():
    counted = jmlmc.mc(beyond(EXPONENTIAL, 16.0), samples=100_000)
    assert abs(counted.value - np.exp(-16)) < counted.error
    assert_near(jmlmc.mc(beyond(EXPONENTIAL, 11.0), rtol=0.05), np.exp(-11))
    assert_near(jmlmc.mc(beyond(stats.expon(), 16.0), rtol=0.05), np.exp(-16))
    with jax.enable_x64(True):
        assert_near(jmlmc.mc(beyond(EXPONENTIAL, 16.0), rtol=0.05), np.exp(-16))


@pytest.mark.slow
def test_one_correlated_declaration_may_be_joined_to_itself():
    pair = jmlmc.CorrelatedNormal(0, [[1, 0.5], [0.5, 1]])
    margin = jmlmc.from_inputs(lambda y: 4 - y.sum() / 6**0.5, jmlmc.Joint(pair, pair))
    assert_near(jmlmc.mc(jmlmc.rare_event(margin), rtol=0.1), cdf(-4))
