"""`budget=`, and work in units that a person can read."""

from functools import partial

import jax.numpy as jnp
import numpy as np
import pytest

import jmlmc
from models import CALL, area, doubling, geometric_of, quietly

pytestmark = pytest.mark.usefixtures("light_compilation")

DECLARED = jmlmc.from_inputs(geometric_of, jmlmc.Normal(n=2))
ESTIMATORS = {
    "mc": partial(jmlmc.mc, level="auto"),
    "mlmc": jmlmc.mlmc,
    "mimc": partial(jmlmc.mimc, axes=1),
    "qmc": partial(jmlmc.qmc, level="auto"),
    "mlqmc": jmlmc.mlqmc,
    "miqmc": partial(jmlmc.miqmc, axes=1),
    "unbiased": jmlmc.unbiased,
    "misc": partial(jmlmc.misc, axes=1),
}


@pytest.mark.parametrize("name", ESTIMATORS)
def test_a_budget_is_spent_and_never_passed(name):
    errors = []
    for budget in (700, 9e3, 1e5):
        result = ESTIMATORS[name](DECLARED, cost=doubling, budget=budget)
        assert (result.converged, result.warnings) == (True, ())
        assert budget / 2 <= result.work <= budget
        assert abs(result.value - 1) < 2 * result.error
        errors.append(result.error)
    assert errors[0] > 2 * errors[1] > 4 * errors[2]


@pytest.mark.slow
@pytest.mark.parametrize("name", ["mc", "mlmc", "mlqmc", "unbiased"])
def test_its_error_is_that_of_a_tolerance_with_the_same_work(name):
    call, ratios = partial(ESTIMATORS[name], DECLARED, cost=doubling), []
    for key in range(7):
        asked = call(tol=0.02, key=key)
        ratios.append(call(budget=asked.work, key=key + 7).error / asked.error)
    assert np.median(ratios) < 1.2


@pytest.mark.slow_except("traced")
@pytest.mark.parametrize(
    ("sampler", "keywords", "truth", "budget"),
    [
        pytest.param(area, {}, 0.5, 3e7, id="traced"),
        pytest.param(CALL.sampler, {}, CALL.value, 1e6, id="sde"),
        pytest.param(
            DECLARED, {"cost": doubling, "statistic": jmlmc.CVaR(0.9)}, 2.754983, 1e5, id="cvar"
        ),
        pytest.param(DECLARED, {"cost": doubling, "finest": 2}, 1.125, 1e4, id="finest"),
        pytest.param(DECLARED, {"cost": doubling, "max_level": 3}, 1, 1e5, id="max_level"),
    ],
)
def test_pilots_and_checks_are_within_it(sampler, keywords, truth, budget):
    result = jmlmc.mlmc(sampler, budget=budget, **keywords)
    assert result.converged
    assert 0.98 * budget <= result.work <= budget
    assert abs(result.value - truth) < 2 * result.error


def test_every_call_of_an_outside_solver_is_within_it(tmp_path):
    spent = []

    def solver(y, level):
        spent.append(2**level)
        return geometric_of(y, level)

    call = partial(jmlmc.mlmc, jmlmc.external(solver, inputs=jmlmc.Normal(n=2)), cost=doubling)
    first = call(budget=1000, checkpoint=tmp_path / "run")
    assert sum(spent) == first.work <= 1000
    assert 2970 <= call(budget=3000, checkpoint=tmp_path / "run").work <= 3000
    assert sum(spent) < 3100  # with the samples that vouch for the checkpoint


def test_a_constant_ends_before_its_budget():
    result = jmlmc.mc(lambda key: jnp.ones(()), budget=1e15, scale=0)
    assert (result.converged, result.value) == (True, 1)


@pytest.mark.parametrize(
    ("sampler", "keywords", "words"),
    [
        (area, {"budget": 2000}, r"budget=2e\+03 \(.* samples of level 3\).*traced operations"),
        (area, {"budget": -1}, "budget"),
        (area, {"budget": np.inf}, "budget"),
        (area, {"budget": 1e9, "tol": 1}, "tol and budget"),
        (area, {"budget": 1e9, "method": "classical"}, "classical"),
        (
            jmlmc.control_variates(lambda key, level: (area(key, level), area(key, 0)), 1.0),
            {"budget": 300, "cost": doubling},
            "budget=300 .* at least 515",
        ),
    ],
)
def test_a_wrong_budget_is_refused(sampler, keywords, words):
    with pytest.raises(ValueError, match=words):
        jmlmc.mlmc(sampler, **keywords)


def test_work_is_also_given_in_samples_of_the_finest_level():
    result = jmlmc.mlmc(DECLARED, samples=[800, 400, 200], cost=doubling)
    assert result.equivalent_samples == (800 + 400 * 3 + 200 * 6) / 4
    assert "work 3.2e+03 (800 samples of the finest level)" in str(result)
    assert jmlmc.mc(jmlmc.normal, samples=1234).equivalent_samples == pytest.approx(1234)
    short = quietly(jmlmc.mlmc, DECLARED, tol=0.01, max_work=2000, cost=doubling)
    assert "samples of the finest level" in short.warnings[-1]
    with pytest.raises(ValueError, match=r"work must be .*\(10 samples of the finest level\)"):
        jmlmc.plan_for_work(result, 5)
