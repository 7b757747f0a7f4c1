"""Checkpoints that jmlmc 0.1.0 wrote still load and go on, whatever the planner now decides."""

import json
import shutil

import numpy as np
import pytest

import jmlmc
from models import assert_reaches, quietly
from stored_runs import FOLDER, RUNS, shown

pytestmark = pytest.mark.usefixtures("light_compilation")

SHOWN = json.loads((FOLDER / "shown.json").read_text(encoding="utf-8"))


@pytest.fixture
def path(name, tmp_path):
    return shutil.copy(FOLDER / f"{name}.jmlmc", tmp_path)


@pytest.mark.parametrize("name", RUNS)
def test_a_checkpoint_loads_whole(name, path):
    loaded = jmlmc.load(path)
    assert shown(loaded) == SHOWN[name]
    assert loaded.warnings
    assert loaded.warnings[0].split()[-1] in repr(loaded)
    loaded.save(path)
    assert shown(jmlmc.load(path)) == SHOWN[name]


@pytest.mark.slow_except("function", "euler", "external", "misc")
@pytest.mark.parametrize("name", RUNS)
def test_a_checkpoint_keeps_its_samples_and_goes_on_to_the_truth(name, path):
    run, stored = RUNS[name], jmlmc.load(path)
    # This budget pays for no samples, so those of the result can only come from the file.
    kept = quietly(run.call, **run.then | {"max_work": 1}, resume=stored)
    then = max(stored.levels, key=lambda row: row.n)
    now = {row.index: row for row in kept.levels}[then.index]
    assert (now.n, now.mean) == (then.n, pytest.approx(then.mean))

    if name == "uncoupled":
        with pytest.warns(jmlmc.ConvergenceWarning, match="coupled"):
            resumed = run.call(tol=run.tol, checkpoint=path)
        assert abs(resumed.value - run.truth) <= 4.5 * resumed.stderr
    else:
        resumed = run.call(tol=run.tol, checkpoint=path)
        assert_reaches(resumed, run.truth, run.tol)
    assert shown(jmlmc.load(path)) == shown(resumed) != SHOWN[name]


@pytest.mark.slow_except("function", "euler", "external")
@pytest.mark.parametrize(
    "name",
    [
        *("function", "coupled", "from_inputs", "euler", "milstein_tracker", "elliptic"),
        *("field", "finite_elements", "external", "grad", "antithetic", "control_variates"),
    ],
)
def test_a_key_names_the_samples_that_it_named_then(name, path):
    stored = jmlmc.load(path)
    counts = [row.n for row in stored.levels]
    fresh = quietly(RUNS[name].call, samples=counts, min_level=stored.plan.coarsest)
    for now, then in zip(fresh.levels, stored.levels, strict=True):
        # Other samples would be a standard error away. Rounding moves each by far less than 1e-5.
        assert abs(now.mean - then.mean) <= 0.01 * np.sqrt(then.variance / then.n) + 1e-5
