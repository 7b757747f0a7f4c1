"""Results from tables of runs, and the samples that another tolerance needs."""

import io
from functools import partial

import numpy as np
import pandas as pd
import pytest

import jmlmc
from models import codes, doubling, geometric_of, quietly

DECLARED = jmlmc.from_inputs(geometric_of, jmlmc.Normal(n=2))


def table(counts=(400, 100, 50, 30), first=0):
    level = np.repeat(np.arange(len(counts)) + first, counts)
    x, y = np.random.default_rng(0).normal(size=(2, len(level)))
    fine, coarse = (1 + x + (0.5 + 0.5 * y) * 2.0**-own for own in (level, level - 1))
    return pd.DataFrame(
        {"level": level, "fine": fine, "coarse": np.where(level > first, coarse, np.nan)}
    )


def estimate(runs, **keywords):
    return jmlmc.from_samples(runs["level"], runs["fine"], runs["coarse"], **keywords)


@pytest.mark.parametrize("asked", [{"samples": [300, 60, 20, 1]}, {"tol": 0.05}], ids=str)
def test_a_runs_own_samples_give_its_value_and_standard_error(asked):
    samples = {}

    def solver(seed, level):
        value = geometric_of(np.random.default_rng(seed).normal(size=2), level)
        samples.setdefault(seed, {})[level] = value
        return value

    run = jmlmc.mlmc(jmlmc.external(solver), cost=doubling, min_level=0, **asked)
    rows = [(max(own), own[max(own)], own.get(max(own) - 1)) for own in samples.values()]
    again = jmlmc.from_samples(*zip(*rows, strict=True), cost=doubling)
    for name in ("value", "stderr", "error", "work"):
        assert getattr(again, name) == pytest.approx(getattr(run, name), rel=1e-9)


@pytest.mark.parametrize("line_end", ["\n", "\r\n"])
def test_a_file_in_any_order_with_empty_rows_gives_the_same(line_end):
    clean = estimate(runs := table(first=2))
    lines = runs.sample(frac=1, random_state=0).to_csv(index=False).splitlines()
    text = line_end.join([*lines[:9], ",,", "", *lines[9:], ",,"])
    for options in (
        {},
        {"dtype_backend": "numpy_nullable"},
        {"dtype": str},
        {"keep_default_na": False},
    ):
        messy = estimate(pd.read_csv(io.StringIO(text), **options))
        assert messy.plan == clean.plan
        assert (messy.value, messy.error) == pytest.approx((clean.value, clean.error), rel=1e-9)
    assert abs(clean.value - 1) < 2 * clean.error


def test_several_columns_costs_and_a_true_level(tmp_path):
    runs = table().assign(
        seconds=lambda t: 3.0**t.level, fine2=lambda t: -t.fine, coarse2=lambda t: -t.coarse
    )
    result = jmlmc.from_samples(
        runs.level,
        runs[["fine", "fine2"]],
        runs[["coarse", "coarse2"]],
        cost=runs.seconds,
        finest=3,
    )
    assert result.value[0] == -result.value[1] == pytest.approx(estimate(runs).value)
    assert (result.work, result.bias.max()) == (runs.seconds.sum(), 0)
    result.save(tmp_path / "runs")
    assert jmlmc.load(tmp_path / "runs").samples_for(tol=0.01) == result.samples_for(tol=0.01)
    assert list(result.samples_for(tol=0.01)) == [0, 1, 2, 3]
    assert list(pd.DataFrame(result.levels)) == [
        "index",
        "n",
        "mean",
        "variance",
        "kurtosis",
        "cost",
    ]


def test_it_has_the_warnings_of_a_run():
    shifted = table().assign(coarse=lambda t: t.coarse + 3)
    assert "not_telescoping" in codes(wrong := quietly(estimate, shifted))
    assert not wrong.converged
    independent = table().assign(coarse=lambda t: np.roll(t.fine, 1))
    assert "uncoupled" in codes(quietly(estimate, independent))
    assert not quietly(estimate, table([50])).converged


def changed(row, column, value):
    runs = table().astype(object)
    runs.loc[row, column] = value
    return runs


@pytest.mark.parametrize(
    ("runs", "words"),
    [
        (changed(7, "level", np.nan), "level is nan in row 7"),
        (changed(7, "level", 1.5), "level is 1.5 in row 7"),
        (changed(7, "level", -1), "row 7"),
        (changed(7, "level", 1e12), "row 7"),
        (changed(7, "fine", np.inf), "fine is inf in row 7"),
        (changed(7, "fine", "0,5"), "row 7.*decimal comma"),
        (changed(450, "coarse", None).iloc[::-1], r"coarse is None in row 129 \(labelled 450\)"),
        (table().query("level != 2"), "No run has level 2"),
        (table([1, 5]), "second run"),
        (table().iloc[:0], "empty"),
        ({"level": [0, 0], "fine": [1.0], "coarse": None}, "fine has 1 entries"),
    ],
)
def test_a_wrong_row_is_refused_by_its_number(runs, words):
    with pytest.raises(ValueError, match=words):
        estimate(runs)


@pytest.mark.slow_except("mlmc")
@pytest.mark.parametrize("name", ["mlmc", "mimc", "mlqmc"])
def test_samples_for_predicts_a_tighter_run(name):
    call = partial(getattr(jmlmc, name), DECLARED, cost=doubling, min_level=1)
    call = partial(call, axes=1) if name == "mimc" else call
    loose, tight = call(tol=0.04), call(tol=0.005)
    predicted = loose.samples_for(tol=0.005)
    assert abs(len(predicted) - len(tight.levels)) <= 1 < len(predicted) - len(loose.levels)
    assert 0.45 < predicted[tight.plan.coarsest] / tight.levels[0].n < 2.2
    assert loose.samples_for(tol=1) == dict(
        zip(loose.plan.indices, loose.plan.samples, strict=True)
    )


def test_samples_for_keeps_chebyshevs_quantile(tmp_path):
    jmlmc.mc(lambda key: jmlmc.normal(key), samples=2000, interval="chebyshev").save(tmp_path / "r")
    (count,) = jmlmc.load(tmp_path / "r").samples_for(tol=0.02).values()
    # The variance of 2,000 normals has a relative standard error of √(2 / 2000).
    assert count == pytest.approx(1 / (0.05 * 0.02**2), rel=4.5 * (2 / 2000) ** 0.5)


def test_samples_for_refuses_what_it_cannot_tell():
    with pytest.raises(ValueError, match="three levels"):
        quietly(estimate, table([50])).samples_for(tol=0.1)
    for wrong in ({}, {"tol": 0}, {"tol": 1, "rmse": 1}, {"tol": [1, 2]}):
        with pytest.raises(ValueError, match="tol"):
            estimate(table()).samples_for(**wrong)
