"""`multifidelity`, on ensembles whose means and best gains are known."""

import io
import itertools
import pickle
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pytest

import jmlmc
from bench import ensembles
from jmlmc.planning.accuracy import Accuracy
from jmlmc.planning.ensembles import regression
from jmlmc.planning.ensembles.groups import GroupSamples
from models import assert_reaches, codes, quietly

pytestmark = pytest.mark.usefixtures("light_compilation")

POWERS = ensembles.monomials()
UNIT = jmlmc.Uniform()


def run(models=POWERS.models, costs=POWERS.costs, **keywords):
    return jmlmc.multifidelity(models, UNIT, costs, **keywords)


def outside(model, executor=None):
    return jmlmc.external(lambda rows: model(rows.T), executor, inputs=UNIT, vectorised=True)


@pytest.mark.parametrize("name", ensembles.PUBLISHED)
def test_it_reaches_the_mean_and_most_of_the_best_gain(name):
    models, inputs, costs, mean, variance, best_gain, _ = ensembles.PUBLISHED[name]()
    result = jmlmc.multifidelity(models, inputs, costs, budget=2000 * costs[0])
    assert result.converged
    assert abs(result.value - mean) < 4 * result.stderr
    assert 0.99 * 2000 <= result.equivalent_samples <= 2000
    assert 0.6 < variance / 2000 / result.stderr**2 / best_gain < 1.3
    assert result.work == pytest.approx(
        sum(g.n * costs[j] for g in result.groups for j in g.models)
    )


def test_the_regressions_are_the_best_linear_unbiased_estimate():
    """Schaden and Ullmann's formula, with the maximum likelihood estimate of the covariance."""
    generator = np.random.default_rng(0)
    mixing, members = generator.normal(size=(3, 3)), [(0, 1, 2), (1, 2), (2,)]
    data = [
        (generator.normal(size=(n, 3)) @ mixing)[:, m]
        for m, n in zip(members, (9, 20, 50), strict=True)
    ]
    covariance = np.zeros((3, 3))
    for j in (2, 1, 0):
        rows = np.vstack([own[:, j - 3 :] for own in data[: j + 1]])
        own, known = np.atleast_2d(np.cov(rows.T, ddof=0)), covariance[j + 1 :, j + 1 :]
        slopes = np.linalg.solve(own[1:, 1:], own[1:, 0])
        covariance[j, j + 1 :] = covariance[j + 1 :, j] = known @ slopes
        covariance[j, j] = own[0, 0] - own[0, 1:] @ slopes + slopes @ known @ slopes
    matrix, load = np.zeros((3, 3)), np.zeros(3)
    for models, rows in zip(members, data, strict=True):
        inverse = np.linalg.inv(covariance[np.ix_(models, models)])
        matrix[np.ix_(models, models)] += len(rows) * inverse
        load[list(models)] += inverse @ rows.sum(axis=0)
    groups = [GroupSamples(m).with_rows(x[..., None]) for m, x in zip(members, data, strict=True)]
    accuracy = Accuracy(np.ones(1), np.zeros(1))
    found = regression.estimate(groups, (2, 1, 0), np.zeros((3, 1)), accuracy, None)
    assert found.value[0] == pytest.approx(np.linalg.solve(matrix, load)[0], rel=1e-9)


def test_each_kind_of_accuracy():
    assert_reaches(run(tol=1e-3), 1 / 6, 1e-3)
    assert_reaches(run(rtol=0.006), 1 / 6, 1.01e-3)
    assert 4e-4 < run(rmse=1e-3).stderr < 1e-3
    fixed = run(samples=[20, 0, 300, 300, 5000])
    assert [row.n for row in fixed.levels] == [20, 0, 300, 300, 5000]
    assert fixed.groups == (((4,), 4700), ((2, 3, 4), 280), ((0, 2, 3, 4), 20))
    assert abs(fixed.value - 1 / 6) < 2 * fixed.error


def test_order_scale_and_bad_company_do_no_harm():
    truth, near, far = POWERS.models[0], POWERS.models[1], POWERS.models[3]
    clean = run([truth, near, far], [1, 0.01, 0.001], budget=1000)
    company = [
        (lambda y: 7 - 1e-6 * 0 * y[0], 0.001),
        (lambda y: -1e9 * far(y), 0.001),
        (lambda y: jnp.sin(1e4 * y[0]), 0.01),
        (lambda y: 1e-9 * near(y), 0.01),
        (near, 0.02),
        (lambda y: near(y) * (1 + 1e-7 * y[0]), 0.02),
        (truth, 1.5),
    ]
    models, costs = zip((truth, 1), *company, strict=True)
    crowded = run(models, costs, budget=1000)
    assert abs(crowded.value - 1 / 6) < 4 * crowded.stderr
    assert crowded.stderr < 1.25 * clean.stderr
    assert (crowded.warnings, crowded.levels[-1].n) == ((), 0)


def test_a_surrogate_that_never_differed_still_leaves_room_for_a_rare_difference():
    models = [lambda y: y[0] + (y[0] > 0.998), lambda y: y[0]]
    results = [quietly(run, models, [1, 1e-3], budget=100, key=key) for key in range(8)]
    assert all(abs(result.value - 0.502) < result.error for result in results)


def test_twelve_models_on_a_small_budget():
    models = [lambda y, k=k: y[0] ** (5 - k / 4) for k in range(12)]
    result = quietly(run, models, [1, *np.linspace(0.5, 0.01, 11)], budget=30)
    assert result.converged
    assert result.work <= 30
    assert abs(result.value - 1 / 6) < 2 * result.error


def test_vector_outputs_and_args():
    def model(degree):
        return lambda y, c: {
            "power": c * y[0] ** degree,
            "pair": jnp.array([y[0] ** 0.5, -y[0]]) ** degree,
        }

    tol = {"power": 2e-3, "pair": 1e-3}
    result = run(list(map(model, (5, 4, 2))), [1, 0.01, 0.001], tol=tol, args=(3.0,))
    assert result.converged
    assert abs(result.value["power"] - 0.5) < 2 * result.error["power"] <= 4e-3
    assert (abs(result.value["pair"] - [2 / 7, -1 / 6]) < 2e-3).all()


def test_outside_and_jax_models_get_the_same_inputs(float64):
    with ThreadPoolExecutor(2) as pool:
        first = jmlmc.external(POWERS.models[0], pool)
        mixed = run(
            [first, POWERS.models[1], outside(POWERS.models[2])], POWERS.costs[:3], budget=100
        )
    traced = run(POWERS.models[:3], POWERS.costs[:3], budget=100)
    assert mixed.groups == traced.groups
    assert mixed.value == pytest.approx(traced.value, rel=1e-9)


@pytest.mark.parametrize("handed_out", [(0,), (0, 1, 2)])
def test_ask_and_tell_gives_the_result_of_one_call(handed_out, tmp_path):
    models, costs = POWERS.models[:3], POWERS.costs[:3]
    given = [None if j in handed_out else model for j, model in enumerate(models)]
    keywords = {"models": given, "costs": costs, "budget": 60, "checkpoint": tmp_path / "run"}
    calls = []
    while requests := (asker := jmlmc.AskTell(jmlmc.multifidelity, inputs=UNIT, **keywords)).ask():
        calls += (some := requests[: max(len(requests) // 2, 30)])
        asker.tell({r.id: models[r.level](r.y) for r in some})
    whole = run(
        [outside(m) if j in handed_out else m for j, m in enumerate(models)], costs, budget=60
    )
    assert (asker.result.value, asker.result.groups) == (whole.value, whole.groups)
    assert len(calls) == sum(whole.levels[j].n for j in handed_out)


def test_an_interrupted_run_loses_no_call_and_ends_alike(tmp_path):
    calls, limit = itertools.count(1), [12]

    def truth(y):
        if next(calls) == limit[0]:
            raise KeyboardInterrupt
        return y[0] ** 5

    models, costs = [jmlmc.external(truth), *POWERS.models[1:3]], POWERS.costs[:3]
    with pytest.raises(jmlmc.Interrupted) as caught:
        run(models, costs, budget=200, checkpoint=tmp_path / "run")
    assert codes(caught.value.result)[-1] == "interrupted"
    resumed = run(models, costs, budget=200, checkpoint=tmp_path / "run")
    assert next(calls) <= resumed.levels[0].n + 12  # the lost chunk, and a few that vouch for it
    limit[0] = 0
    assert resumed.value == run(models, costs, budget=200).value


def test_a_larger_budget_goes_on_and_another_model_is_refused(tmp_path):
    (small := quietly(run, budget=40)).save(tmp_path / "run")
    larger = run(budget=400, resume=jmlmc.load(tmp_path / "run"))
    assert 396 <= larger.work <= 400
    assert larger.error < small.error / 2
    with pytest.raises(ValueError, match=r"models\[2\]"):
        run([*POWERS.models[:2], jnp.sum, *POWERS.models[3:]], budget=400, resume=small)
    with pytest.raises(ValueError, match="another key"):
        run(budget=400, resume=small, key=1)


@pytest.mark.parametrize(
    "limit", [{"max_work": 50}, {"max_work": 3}, {"max_seconds": 1e-9}], ids=str
)
def test_limits(limit):
    result = quietly(run, tol=1e-6, **limit)
    assert (result.converged, codes(result)[-1]) == (False, *limit)
    assert result.work <= limit.get("max_work", np.inf)


def test_a_constant_truth_warns():
    assert codes(quietly(run, [lambda y: 0 * y[0], jnp.sum], [1, 0.1], budget=50)) == [
        "no_variation"
    ]


def test_samples_for_predicts_a_tighter_run():
    predicted = run(budget=300).samples_for(tol=3e-4)
    assert 0.6 < np.dot(list(predicted.values()), POWERS.costs) / run(tol=3e-4).work < 1.5


def test_it_prints_plots_and_is_stored(tmp_path, capsys):
    (result := run(budget=200, progress=True)).save(tmp_path / "run")
    assert "multifidelity: 100%" in capsys.readouterr().err
    assert result.correlations[0, 1] == pytest.approx(99**0.5 / 10, abs=0.01)
    for copy in (jmlmc.load(tmp_path / "run"), pickle.loads(pickle.dumps(result))):
        assert (str(copy), copy.groups) == (str(result), result.groups)
    assert "200 samples of model 0" in result._repr_html_()
    (figure := result.plot()).savefig(io.BytesIO(), format="png", dpi=30)
    plt.close(figure)
    assert {"correlations", "cost of one run", "where the work went"} < {
        a.get_title() for a in figure.axes
    }


def test_a_failed_sample_names_its_model():
    with pytest.raises(jmlmc.SampleError, match=r"of models\[1\]") as caught:
        run([jnp.sum, lambda y: jnp.log(y[0] - 0.5)], [1, 0.1], budget=100)
    assert np.isnan(caught.value.replay())


@pytest.mark.parametrize(
    ("changed", "error", "words"),
    [
        ({"models": jnp.sum}, TypeError, "models must be a list"),
        ({"models": [jnp.sum] * 13, "costs": [1] * 13}, ValueError, "limit is 12"),
        ({"models": [jnp.sum, 3]}, TypeError, r"models\[1\]"),
        ({"models": [jnp.sum, lambda y: y]}, ValueError, r"models\[1\] returns"),
        ({"models": [jnp.sum, jmlmc.external(sum, skip_failed=True)]}, ValueError, "skip_failed"),
        ({"costs": [1]}, ValueError, "costs"),
        ({"costs": [1, 0]}, ValueError, "costs"),
        ({"costs": [np.nan, 1]}, ValueError, "costs"),
        ({"inputs": 3}, TypeError, "inputs"),
        ({"budget": 5}, ValueError, r"budget=5 .*8 samples of models\[0\]"),
        ({"tol": 0.1}, ValueError, "tol and budget"),
        ({"budget": None, "samples": [50, 10]}, ValueError, "samples"),
        ({"statistic": jmlmc.Quantile(0.5)}, ValueError, "statistic"),
    ],
)
def test_a_wrong_argument_is_refused_by_name(changed, error, words):
    given = {"models": [jnp.sum, jnp.sum], "inputs": UNIT, "costs": [1, 0.1], "budget": 100}
    with pytest.raises(error, match=words):
        jmlmc.multifidelity(**given | changed)


@pytest.mark.slow
def test_its_plan_is_no_hierarchy_and_its_budget_no_tolerance():
    models, inputs = [lambda y: y[0] ** 5, lambda y: y[0] ** 4], jmlmc.Uniform()
    run = partial(jmlmc.multifidelity, models, inputs, [1, 0.1])
    with pytest.raises(ValueError, match="not levels of one sampler"):
        jmlmc.expectation(jmlmc.from_inputs(models[0], inputs), run(samples=[50, 500]).plan)
    with pytest.warns(jmlmc.ConvergenceWarning, match="Lower the budget"):
        run(budget=1e16)
