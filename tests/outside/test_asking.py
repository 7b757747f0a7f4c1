from functools import partial

import numpy as np
import pytest

import jmlmc
import solvers
from models import doubling, quietly

SEEDED = {"tol": 0.25, "cost": doubling}


def solve(requests, f=solvers.geometric):
    return {r.id: f(r.y if r.seed is None else r.seed, r.level) for r in requests}


def finished(run, f=solvers.geometric):
    asked = []
    while requests := run.ask():
        asked += [request.id for request in requests]
        run.tell(solve(requests, f))
    assert len(set(asked)) == len(asked)
    return run.result


@pytest.mark.parametrize(
    ("estimator", "keywords"),
    [
        (jmlmc.mlmc, {}),
        (jmlmc.mc, {"level": "auto"}),
        (jmlmc.mimc, {"axes": 2, "tol": 0.6}),
        (jmlmc.mlqmc, {"inputs": jmlmc.Normal(n=2)}),
        (jmlmc.mlmc, {"statistic": jmlmc.CentralMoment(2), "tol": 0.6}),
    ],
)
def test_it_gives_the_result_of_an_external_sampler(estimator, keywords):
    keywords = {**SEEDED, **keywords}
    f = solvers.of_inputs if "inputs" in keywords else solvers.geometric
    told = finished(jmlmc.AskTell(estimator, **keywords), f)
    direct = estimator(jmlmc.external(f, inputs=keywords.pop("inputs", None)), **keywords)
    assert (repr(told.levels), told.work, told.converged) == (
        repr(direct.levels),
        direct.work,
        True,
    )


def test_a_new_process_may_take_over_after_any_portion(tmp_path):
    start = partial(jmlmc.AskTell, jmlmc.mlmc, **SEEDED, checkpoint=(path := tmp_path / "run"))
    first = start().ask()
    assert [r.level for r in first] == sorted((r.level for r in first), reverse=True)
    with pytest.raises(ValueError, match="no estimate yet"):
        jmlmc.load(path)
    asked = []
    while requests := (run := start()).ask():
        portion = requests[::-1][:45]
        asked += [request.id for request in portion]
        run.tell(solve(portion))
    assert len(set(asked)) == len(asked)
    direct = jmlmc.mlmc(jmlmc.external(solvers.geometric), **SEEDED)
    assert run.result.value == jmlmc.load(path).value == direct.value
    content = path.read_bytes()
    with pytest.raises(ValueError, match=r"checkpoint .* another key"):
        start(key=1)
    assert path.read_bytes() == content
    assert not {request.id for request in start(tol=0.1).ask()} & set(asked)


def test_a_bad_value_leaves_its_request_open_and_the_others_kept():
    run = jmlmc.AskTell(jmlmc.mc, samples=4, output={"u": np.zeros(2)})
    ids = [request.id for request in run.ask()]
    values = {name: {"u": np.array([k, -k])} for k, name in enumerate(ids)}
    for bad in (None, {"u": np.zeros(3)}, {"u": np.array([0, np.nan])}):
        with pytest.raises(jmlmc.SampleError, match=f"Sample 2 of level 0, in request {ids[2]}"):
            run.tell({**values, ids[2]: bad})
        assert [request.id for request in run.ask()] == [ids[2]]
    with pytest.raises(ValueError, match="'job7'"):
        run.tell({**values, "job7": 0})
    assert run.result is None
    run.tell(values)
    assert (run.ask(), run.result.value["u"].tolist()) == ([], [1.5, -1.5])


def test_a_skipped_value_is_replaced_as_an_external_sampler_does():
    def patchy(seed, level):
        return None if seed % 4 == level else solvers.geometric(seed, level)

    told = quietly(finished, jmlmc.AskTell(jmlmc.mlmc, **SEEDED, skip_failed=True), patchy)
    direct = quietly(jmlmc.mlmc, jmlmc.external(patchy, skip_failed=True), **SEEDED)
    assert (told.value, told.skipped) == (direct.value, direct.skipped)
    assert told.skipped > 10


@pytest.mark.parametrize(
    "keywords",
    [{"estimator": print}, {"cost": None}, {"max_seconds": 9}, {"output": "u"}, {"toll": 1}],
)
def test_a_wrong_argument_is_refused_by_name(keywords):
    with pytest.raises((TypeError, ValueError), match=next(iter(keywords))):
        jmlmc.AskTell(**{"estimator": jmlmc.mlmc, **SEEDED, **keywords})


def test_a_value_may_be_told_again_but_not_changed():
    run = jmlmc.AskTell(jmlmc.mlmc, **SEEDED)
    first, second, *_ = run.ask()
    run.tell({first.id: 1.0})
    run.tell({first.id: 1.0})
    with pytest.raises(ValueError, match="another value"):
        run.tell({second.id: 1.0, first.id: 2.0})
    assert second.id in [request.id for request in run.ask()]
