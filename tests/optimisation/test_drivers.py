import math
import sys
from functools import partial
from statistics import NormalDist

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy.optimize import minimize_scalar

import jmlmc
from jmlmc.execution import cache
from jmlmc.methods.optimisation import risks
from jmlmc.methods.optimisation.projection import project

NORMAL = NormalDist()
DRIVERS = {
    "gradient": lambda *given, **options: jmlmc.minimise(*given, optax.sgd(0.1), **options),
    "cma": jmlmc.minimise_cma,
}


@pytest.mark.slow
def test_the_source_of_a_random_poisson_problem_is_controlled_without_tracing_each_step():
    traces = []

    def misfit(u, source):
        (x,) = u.grid.nodes()
        target = jnp.sin(np.pi * x) + 0.5 * jnp.sin(2 * np.pi * x)
        return ((u.values - target) ** 2).sum() * u.grid.spacing[0]

    def source(x, y, modes):
        traces.append(1)
        return sum(c * (k * np.pi) ** 2 * jnp.sin(k * np.pi * x[0]) for k, c in enumerate(modes, 1))

    model = jmlmc.elliptic(
        lambda x, y, modes: y[0], jmlmc.Uniform(1, 2), misfit, dim=1, source=source, cells=64
    )
    run = partial(jmlmc.minimise, model, np.zeros(2), optax.sgd(1.0), min_level=0, finest=1)
    assert len(run(tol=0.5).history) < 4
    few = len(traces)
    best = run(tol=0.002)
    # A few for each grid and for the check of jumps, and none per step.
    assert len(traces) - few <= min(few, 8), (few, len(traces))
    # u is the modes over a, so they are the target's times E[1/a] / E[1/a²], and the Hessian is ½.
    assert best.converged
    assert np.linalg.norm(best.x - 2 * math.log(2) * np.array([1, 0.5])) < 2 * 0.002 / 0.5
    assert abs(best.value - 0.625 * (1 - 2 * math.log(2) ** 2)) < 2 * best.error + 1e-4
    assert len(best.history) > 5
    works = np.diff([step.work for step in best.history])
    assert works[-1] > 3 * works[0]
    assert best.work >= best.history[-1].work
    assert "converged after" in str(best)


def portfolio(key, x):
    z = jmlmc.normal(key, 2)
    return x * (2 * z[0] - 0.5) + (1 - x) * (z[1] - 0.1)


def least(multiple):
    """The design and value of the least mean plus `multiple` standard deviations."""
    found = minimize_scalar(lambda x: -0.1 - 0.4 * x + multiple * math.hypot(2 * x, 1 - x))
    return found.x, found.fun


@pytest.mark.slow
@pytest.mark.parametrize(
    ("driver", "tol", "distance"), [("gradient", 0.03, 0.006), ("cma", 0.005, 0.046)]
)
def test_both_drivers_find_the_least_cvar(driver, tol, distance):
    # The second derivative is 9.6, which turns twice each tolerance into that distance.
    x, value = least(NORMAL.pdf(NORMAL.inv_cdf(0.9)) / 0.1)
    best = DRIVERS[driver](
        portfolio, 0.9, tol=tol, statistic=jmlmc.CVaR(0.9), bounds=(0, 1), estimator=jmlmc.mc
    )
    assert best.converged
    assert abs(best.x - x) < distance
    assert abs(best.value - value) < 2 * best.error + 9.6 / 2 * (best.x - x) ** 2


def test_a_generation_shares_its_random_numbers_and_counts_and_sets_the_next_tolerance():
    runs = []

    def watched(sampler, **options):
        runs.append((tuple(options["key"]), jmlmc.mlmc(sampler, **options), options.get("tol")))
        return runs[-1][1]

    def levels(key, level, x):
        return (x - level) ** 2 + x * jmlmc.normal(key)

    best = jmlmc.minimise_cma(levels, 3.0, tol=0.05, estimator=watched, finest=1, min_level=0)
    assert best.converged
    assert (best.x - 1) ** 2 < 2 * 0.05
    generations = [runs[i : i + 5] for i in range(0, len(runs), 5)]
    assert len({generation[0][0] for generation in generations}) == len(best.history)
    assert all(len({(key, run.plan) for key, run, _ in each}) == 1 for each in generations)
    tolerances = [generation[0][2] for generation in generations[1:]]
    assert tolerances == [max(step.residual, 0.05) for step in best.history[:-1]]


def design(key, x):
    z = jmlmc.normal(key, 3)
    return {"cost": ((x["at"] - jnp.array([2.0, 1, -1]) - 0.1 * z) ** 2).sum(), "load": x["at"] @ z}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("driver", "statistic", "distance"),
    [("gradient", jmlmc.MeanPlusStd(1), 0.04), ("cma", jmlmc.Quantile(NORMAL.cdf(1)), 0.2)],
)
def test_both_drivers_keep_bounds_and_a_constraint_on_another_statistic(
    driver, statistic, distance
):
    best = DRIVERS[driver](
        design,
        {"at": np.array([-1.0, 2, 1]), "name": "text"},
        tol=0.03,
        output="cost",
        bounds=({"at": np.array([-9, -9, 0]), "name": None}, None),
        constraints=[jmlmc.Constraint(statistic, upper=1, tol=0.02, output="load")],
        estimator=jmlmc.mc,
    )
    # Both statistics of the load are the norm of x.
    assert best.converged
    assert best.x["name"] == "text"
    assert all(step.x["at"][2] >= 0 for step in best.history)
    assert np.linalg.norm(best.x["at"]) < 1 + 2 * 0.02
    assert np.linalg.norm(best.x["at"] - np.array([2, 1, 0]) / 5**0.5) < distance


@pytest.mark.slow
def test_a_line_search_tames_a_step_that_would_diverge_and_progress_shows(capsys):
    def miss(key, x):
        return 5 * (x - 3 - jax.random.uniform(key)) ** 2

    optimiser = optax.chain(
        optax.sgd(1.0), optax.scale_by_backtracking_linesearch(20, slope_rtol=0.3)
    )
    best = jmlmc.minimise(miss, 0.0, optimiser, tol=0.2, estimator=jmlmc.mc, progress=True)
    assert best.converged
    assert abs(best.x - 3.5) < 2 * 0.2 / 10
    assert "100% of the way" in capsys.readouterr().err


@pytest.mark.parametrize("limit", [{"max_steps": 2}, {"max_work": 1e6}])
def test_a_limit_ends_it_with_a_warning(limit):
    with pytest.warns(jmlmc.ConvergenceWarning) as caught:
        best = jmlmc.minimise_cma(portfolio, 0.5, tol=1e-6, estimator=jmlmc.mc, **limit)
    assert not best.converged
    assert next(iter(limit)) in best.warnings[-1]
    assert [str(warning.message) for warning in caught] == list(best.warnings)
    assert caught[-1].filename == __file__


def test_a_failure_or_an_interrupt_keeps_the_history():
    def failing(error, sampler, **options):
        if len(calls) == 12:
            raise error
        calls.append(None)
        return jmlmc.mc(sampler, **{k: v for k, v in options.items() if k != "min_level"})

    for raised, seen in (
        (jmlmc.SampleError("NaN"),) * 2,
        (KeyboardInterrupt(), jmlmc.Interrupted()),
    ):
        calls = []
        with pytest.raises(type(seen)) as caught:
            jmlmc.minimise_cma(
                portfolio,
                0.5,
                tol=1e-3,
                estimator=lambda sampler, level=None, e=raised, **o: failing(e, sampler, **o),
            )
        assert len(caught.value.result.history) == 2


@pytest.mark.slow
def test_a_jump_stops_the_gradient_driver():
    with pytest.warns(jmlmc.ConvergenceWarning) as caught:
        best = DRIVERS["gradient"](
            lambda key, x: x * (jmlmc.normal(key) > x), 1.0, tol=0.1, estimator=jmlmc.mc
        )
    assert not best.converged
    assert "pathwise derivative is wrong" in str(caught[0].message)


@pytest.mark.parametrize("centre", [0, -30, 1e3])
def test_the_extra_variables_settle_from_far_off(centre):
    q = centre + np.random.default_rng(0).exponential(size=100_000)
    tail, spread = risks.of(jmlmc.CVaR(0.95)), risks.of(jmlmc.MeanPlusStd(2))
    theta, both = np.array(tail.start), np.array(spread.start)
    for _ in range(8):
        value = theta[0] + np.maximum(q - theta, 0).mean() / 0.05
        theta = tail.improved(theta, q.mean(), value, [((q > theta).mean() - 0.05) / 0.05**0.5])
        z = (q - both[0]) / both[1]
        both = spread.improved(both, q.mean(), 0, [z.mean(), ((z * z).mean() - 1) / 2])
    assert theta == pytest.approx(np.quantile(q, 0.95), abs=1e-3)
    assert both == pytest.approx([q.mean(), q.std()])


def test_projection_onto_a_box_an_equality_and_a_slack_inequality():
    box, rows = (np.zeros(3), np.full(3, np.inf)), np.array([[1.0, 1, 1], [1, 0, 0], [0, 0, 0]])
    ends = np.array([1, -np.inf, 1]), np.array([1.0, 5, 2])
    point, multipliers = project(np.array([1.0, 0.6, -1]), box, rows, ends)
    np.testing.assert_allclose(point, [0.7, 0.3, 0])
    np.testing.assert_allclose(multipliers, [0.3, 0, 0])


@pytest.mark.parametrize("driver", DRIVERS)
@pytest.mark.parametrize(
    ("keywords", "error"),
    [
        ({"tol": 0}, ValueError),
        ({"statistic": "mean"}, TypeError),
        ({"statistic": jmlmc.CVaR([0.5, 0.9])}, ValueError),
        ({"output": "cost"}, ValueError),
        ({"bounds": (1, 0)}, ValueError),
        ({"bounds": (2, 3)}, ValueError),
        ({"bounds": 1}, TypeError),
        ({"bounds": ([0, 0], None)}, ValueError),
        ({"constraints": [3]}, TypeError),
        ({"estimator": "mlmc"}, TypeError),
        ({"estimator": jmlmc.misc}, ValueError),
        ({"max_steps": 0}, ValueError),
        ({"max_work": -1}, ValueError),
        ({"args": 1.0}, TypeError),
        ({"rmse": 0.1}, TypeError),
        ({"tolerance": 0.1}, TypeError),
    ],
)
def test_a_wrong_keyword_is_refused_by_name(driver, keywords, error, compilations):
    with pytest.raises(error, match=next(iter(keywords))):
        DRIVERS[driver](portfolio, 0.5, **{"tol": 0.1, "estimator": jmlmc.mc, **keywords})
    assert not cache._entries  # `compilations` has emptied it, and also counts JAX's copy of x0


def test_other_wrong_calls_are_refused_by_name(monkeypatch):
    gradient = partial(jmlmc.minimise, portfolio, tol=0.1)
    with pytest.raises(ValueError, match="minimise_cma takes any"):
        gradient(0.5, optax.sgd(1), statistic=jmlmc.Quantile(0.5))
    with pytest.raises(TypeError, match="optimiser"):
        gradient(0.5, optax.adam)
    with pytest.raises(TypeError, match="x0"):
        gradient("text", optax.sgd(1))
    with pytest.raises(ValueError, match="lower, upper"):
        jmlmc.Constraint(tol=0.1)
    monkeypatch.setitem(sys.modules, "cmaes", None)
    with pytest.raises(ImportError, match=r"jmlmc\[cma\]"):
        jmlmc.minimise_cma(portfolio, 0.5, tol=0.1)
