"""`posterior`, against closed forms and quadrature."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jmlmc
from bench import questions, questions_darcy
from models import assert_reaches, codes, doubling, quietly

pytestmark = pytest.mark.usefixtures("light_compilation")

ARGS, MEAN, EVIDENCE = questions.linear_gaussian(np.random.default_rng(0))
GRID = np.linspace(-8, 8, 8001)


def declared(f, n, **keywords):
    return jmlmc.posterior(jmlmc.from_inputs(f, jmlmc.Normal(n=n)), **keywords)


def mean_on_grid(values, log_likelihood):
    weights = np.exp(log_likelihood - GRID**2 / 2)
    return weights @ values / weights.sum()


@pytest.mark.parametrize("outside", [False, pytest.param(True, marks=pytest.mark.slow)])
@pytest.mark.parametrize("residuals", [False, True])
def test_a_linear_gaussian_posterior(residuals, outside):
    f, inputs = (
        questions.linear_residuals if residuals else questions.linear_likelihood,
        jmlmc.Normal(n=20),
    )
    model = jmlmc.external(f, inputs=inputs) if outside else jmlmc.from_inputs(f, inputs)
    result = jmlmc.mc(jmlmc.posterior(model, residuals=residuals), rtol=0.005, args=ARGS)
    assert_reaches(result, MEAN, 0.0051 * abs(MEAN))
    assert result.log_evidence == pytest.approx(EVIDENCE, abs=0.01)
    assert result.effective_samples > 0.7 * result.levels[0].n


def precise(y, level):
    """The limit has the posterior mean 1 / 2.0001. Level 0 is far off."""
    return y[0], -(((y[0] + y[1] + 0.2 * 8.0 ** -np.sum(level) - 1) / 0.01) ** 2) / 2


@pytest.mark.slow_except("mlmc")
@pytest.mark.parametrize("name", ["mlmc", "mlqmc", "miqmc", "mc", "unbiased"])
def test_every_estimator_leaves_out_the_levels_that_are_too_coarse(name):
    own = {"miqmc": {"axes": 1}, "mc": {"level": "auto"}}.get(name, {})
    result = quietly(getattr(jmlmc, name), declared(precise, 2), tol=0.01, cost=doubling, **own)
    assert_reaches(result, 0.5, 0.01)
    assert np.min(result.plan.coarsest) >= 2


def test_a_tiny_likelihood_a_large_mean_and_a_pytree(tmp_path):
    def model(y):
        return {"level": 1e4 + y[0], "pair": y}, -700 - ((y[0] - 1) / 0.1) ** 2 / 2

    result = jmlmc.mc(declared(model, 2), tol=0.01)
    assert result.converged
    assert abs(result.value["level"] - 1e4 - 1 / 1.01) < 0.02
    assert (abs(result.value["pair"] - [1 / 1.01, 0]) < 0.02).all()
    assert result.log_evidence == pytest.approx(-700 - 0.5 / 1.01 - np.log(101) / 2, abs=0.01)
    result.save(tmp_path / "run")
    assert "log evidence -702.8" in str(jmlmc.load(tmp_path / "run"))
    assert jmlmc.mc(declared(model, 2), tol=0.005, resume=result).levels[0].n > result.levels[0].n


@pytest.mark.parametrize("residuals", [pytest.param(False, marks=pytest.mark.slow), True])
def test_newton_steps_follow_a_curved_ridge(residuals):
    def model(y):
        misfit = (y[0] + 0.2 * y[1] ** 2 + 0.3 * y[2] + 0.5) / 0.01
        return y[1] ** 2, misfit if residuals else -(misfit**2) / 2

    result = jmlmc.mc(declared(model, 3, residuals=residuals), tol=0.004, cost=lambda _: 1)
    assert_reaches(result, mean_on_grid(GRID**2, -((0.2 * GRID**2 + 0.5) ** 2) / 2 / 1.0901), 0.004)
    assert result.effective_samples > 0.6 * result.levels[0].n
    assert result.levels[0].cost > 2  # the steps count in the work


@pytest.mark.slow_except("two modes")
@pytest.mark.parametrize(
    ("log_likelihood", "truth"),
    [
        pytest.param(
            lambda y: -(((y[0] ** 2 + 0.3 * y[0] - 2) / 0.02) ** 2) / 2,
            mean_on_grid(GRID, -(((GRID**2 + 0.3 * GRID - 2) / 0.02) ** 2) / 2),
            id="two modes",
        ),
        pytest.param(lambda y: -(((jnp.hypot(y[0], y[1]) - 1.5) / 0.05) ** 2) / 2, 0, id="ring"),
        pytest.param(
            lambda y: jnp.where(abs(y[0] - 1) < 0.2, 0, -jnp.inf),
            stats.truncnorm(0.8, 1.2).mean(),
            id="box",
        ),
        pytest.param(
            lambda y: -abs(y[0] - 1) / 0.05, mean_on_grid(GRID, -abs(GRID - 1) / 0.05), id="kink"
        ),
        pytest.param(lambda y: 0 * y[0], 0, id="no data"),
    ],
)
def test_posteriors_that_are_far_from_gaussian(log_likelihood, truth):
    assert_reaches(
        jmlmc.mc(declared(lambda y: (y[0], log_likelihood(y)), 2), tol=0.01), truth, 0.01
    )


@pytest.mark.slow
def test_a_prior_from_scipy():
    coin = jmlmc.from_inputs(
        lambda p: (p[0], 700 * jnp.log(p[0]) + 300 * jnp.log1p(-p[0])), stats.beta(2, 5)
    )
    assert_reaches(jmlmc.qmc(jmlmc.posterior(coin), tol=1e-4), 702 / 1007, 1e-4)


@pytest.mark.slow
@pytest.mark.parametrize(
    "log_likelihood", [lambda y: 300 * jnp.cos(40 * y).sum(), lambda y: y[0] - jnp.inf]
)
def test_a_poor_fit_warns_and_does_not_converge(log_likelihood):
    result = quietly(
        jmlmc.mc, declared(lambda y: (y[0], log_likelihood(y)), 6), tol=0.5, max_work=2e8
    )
    assert not result.converged
    assert "poor_proposal" in codes(result)


@pytest.mark.slow
def test_darcy_flow_with_the_dropped_terms():
    """The value is that of the Markov chain in `bench.questions_darcy`."""
    sampler = jmlmc.posterior(
        questions_darcy.aquifer(questions_darcy.with_residuals), residuals=True
    )
    result = jmlmc.mlmc(sampler, tol=0.08)
    assert_reaches(result, 1.17, 0.08)
    assert result.effective_samples > 0.4 * result.levels[0].n


@pytest.mark.parametrize(
    ("model", "keywords", "error", "words"),
    [
        (lambda y: y[0], {}, TypeError, r"pair \(quantity, log_likelihood\)"),
        (lambda y: (y[0], y), {}, ValueError, "residuals=True"),
        (
            lambda y: (y[0], y[1]),
            {"statistic": jmlmc.CVaR(0.9)},
            ValueError,
            "statistic must be left out",
        ),
    ],
)
def test_a_wrong_use_is_refused(model, keywords, error, words):
    with pytest.raises(error, match=words):
        jmlmc.mc(declared(model, 2), tol=0.1, **keywords)


@pytest.mark.slow
@pytest.mark.parametrize("key", range(3))
def test_the_far_ends_of_a_curved_ridge_are_sampled(key):
    ridge = declared(lambda y: (y[1] ** 2, -(((y[0] + y[1] ** 2 / 2) / 0.01) ** 2) / 2), 3)
    result = jmlmc.mc(ridge, samples=20_000, cost=lambda _: 1, key=key)
    assert abs(result.value - mean_on_grid(GRID**2, -(GRID**4) / 8.0008)) < 4 * result.stderr
    assert result.levels[0].kurtosis < 20  # a missed end shows as a few heavy weights
