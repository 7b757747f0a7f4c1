"""The check of a sparse grid against quasi-random solves, and the codes of the warnings."""

import math
import warnings

import jax.numpy as jnp
import numpy as np
import pytest
from scipy.stats import norm

import jmlmc
from jmlmc.methods.collocation import residuals

pytestmark = pytest.mark.usefixtures("float64")


def call(strike):
    return norm.pdf(strike) - strike * norm.sf(strike)


TAIL = jmlmc.from_inputs(lambda y: jnp.maximum(y[0] - 2, 0), jmlmc.Normal(n=1))
RIDGE = jmlmc.from_inputs(
    lambda y: y[0] + jnp.maximum(y.sum() / 3**0.5 - 1.5, 0), jmlmc.Normal(n=3)
)
BUMP = jmlmc.from_inputs(lambda y: 1 + jnp.exp(-50 * ((y - 0.3) ** 2).sum()), jmlmc.Uniform(n=2))
BUMP_MEAN = 1 + np.pi / 50 * (norm.cdf(7) - norm.cdf(-3)) ** 2
SMOOTH = jmlmc.from_inputs(lambda y: jnp.exp(y.mean()), jmlmc.Normal(n=4))


def quietly(*args, **keywords):
    with warnings.catch_warnings(action="ignore"):
        result = jmlmc.misc(*args, **keywords)
    return result, [warning.code for warning in result.warnings]


@pytest.mark.parametrize(
    ("sampler", "truth", "tol"),
    [(TAIL, call(2), 1e-4), pytest.param(RIDGE, call(1.5), 1e-2, marks=pytest.mark.slow)],
)
def test_a_kink_beyond_the_first_nodes_is_found_and_the_remedy_works(sampler, truth, tol):
    result, codes = quietly(sampler, tol=tol)
    assert "not_smooth" in codes
    assert not result.converged
    assert abs(result.value - truth) < result.error
    assert abs(jmlmc.qmc(sampler, tol=tol).value - truth) < 2 * tol


def test_a_bump_between_the_first_nodes_is_resolved():
    result = jmlmc.misc(BUMP, tol=1e-2)
    assert result.converged
    assert abs(result.value - BUMP_MEAN) < result.error


def test_a_given_grid_that_disagrees_gets_a_wider_error_and_a_warning():
    with pytest.warns(jmlmc.ConvergenceWarning, match="quasi-random solves"):
        result = jmlmc.misc(TAIL, samples=[3])
    assert ([w.code for w in result.warnings], result.converged) == (["unresolved"], False)
    assert abs(result.value - call(2)) < result.error


@pytest.mark.parametrize("tol", [1e-1, 1e-3, 1e-6])
def test_on_a_smooth_model_the_check_changes_only_the_work(tol, monkeypatch):
    checked = jmlmc.misc(SMOOTH, tol=tol)
    dear = jmlmc.misc(SMOOTH, tol=tol, cost=lambda level: 1.0)
    monkeypatch.setattr(residuals, "affordable", lambda *args: 0)
    plain = jmlmc.misc(SMOOTH, tol=tol)
    assert (checked.value, checked.error, checked.converged) == (plain.value, plain.error, True)
    assert checked.solves == plain.solves + residuals.POINTS
    assert plain.solves < dear.work <= 1.25 * plain.solves


def test_the_check_never_meets_max_work(monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(residuals, "affordable", lambda *args: 0)
        needed = jmlmc.misc(SMOOTH, tol=1e-3).work
    for limit in (needed, 1.05 * needed, 3 * needed):
        result = jmlmc.misc(SMOOTH, tol=1e-3, max_work=limit)
        assert result.converged
        assert result.work <= min(limit, needed + limit / 10)


@pytest.mark.parametrize(("sampler", "tol"), [(BUMP, 1e-2), (TAIL, 1e-4), (SMOOTH, 1e-3)])
def test_a_finished_run_resumes_to_itself(sampler, tol, tmp_path):
    first, second = (quietly(sampler, tol=tol, checkpoint=tmp_path / "run") for _ in range(2))
    assert first[1] == second[1]
    for name in ("value", "error", "solves", "converged"):
        assert getattr(second[0], name) == pytest.approx(getattr(first[0], name), rel=1e-9)


def test_an_outside_solver_is_checked_too():
    def bump(y):
        return 1 + math.exp(-50 * ((y - 0.3) ** 2).sum())

    result = jmlmc.misc(jmlmc.external(bump, inputs=jmlmc.Uniform(n=2)), tol=1e-2)
    assert abs(result.value - BUMP_MEAN) < result.error < 1e-2


def _levels(f):
    return jmlmc.from_inputs(lambda y, level: jnp.exp(y[0]) + f(level), jmlmc.Uniform(n=1))


@pytest.mark.parametrize(
    ("code", "sampler", "keywords"),
    [
        ("max_work", SMOOTH, {"tol": 1e-9, "max_work": 50, "cost": lambda level: 1.0}),
        ("max_seconds", SMOOTH, {"tol": 1e-9, "max_seconds": 1e-9}),
        ("rounding", _levels(lambda level: 0.0), {"tol": 1e-18}),
        ("max_level", _levels(lambda level: 2.0**-level), {"tol": 1e-4, "max_level": 2}),
        ("no_decay", _levels(float), {"tol": 1e-2}),
    ],
)
def test_a_warning_has_its_code(code, sampler, keywords):
    result, codes = quietly(sampler, **keywords)
    assert (codes, result.converged) == ([code], False)
