import errno
import os
import time
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jmlmc
import solvers
from bench import scaling_kills
from jmlmc._jax import fingerprints
from jmlmc.methods.monte_carlo.state import State
from jmlmc.run import checkpoints
from jmlmc.run.resuming import Earlier
from models import CALL, assert_reaches, doubling, geometric, quietly

pytestmark = pytest.mark.usefixtures("light_compilation")


@pytest.fixture
def path(tmp_path):
    return tmp_path / "run.jmlmc"


@pytest.fixture
def always_due(monkeypatch):
    monkeypatch.setattr(checkpoints, "_LONGEST_WAIT", 0.0)
    monkeypatch.setattr(checkpoints, "_SHORTEST_WAIT", 0.0)


def assert_identical(result, unbroken):
    assert (result.plan, result.work) == (unbroken.plan, unbroken.work)
    assert (result.converged, len(result.warnings)) == (unbroken.converged, len(unbroken.warnings))
    np.testing.assert_equal((result.value, result.error), (unbroken.value, unbroken.error))


OUTSIDE = jmlmc.external(solvers.geometric)
DECLARED = jmlmc.external(solvers.of_inputs, inputs=jmlmc.Normal(n=2), vectorised=True)
RUNS = {
    "sde": partial(jmlmc.mlmc, CALL.sampler, tol=0.02),
    "auto": partial(jmlmc.mc, CALL.sampler, tol=0.1),
    "auto with samples": partial(jmlmc.mc, CALL.sampler, samples=20_000),
    "budget": partial(quietly, jmlmc.mlmc, CALL.sampler, tol=0.001, max_work=2e7),
    "outside": partial(jmlmc.mlmc, OUTSIDE, tol=0.15, cost=doubling),
    "outside mimc": partial(jmlmc.mimc, DECLARED, axes=2, tol=0.3, finest=1, cost=doubling),
    "outside points": partial(jmlmc.mlqmc, DECLARED, tol=0.02, cost=doubling),
    "quantile": partial(
        jmlmc.mlmc, DECLARED, tol=0.2, cost=doubling, statistic=jmlmc.Quantile(0.9)
    ),
}


@pytest.mark.slow_except("outside")
@pytest.mark.parametrize("name", RUNS)
def test_every_checkpoint_of_a_run_leads_to_its_result(name, path, always_due, monkeypatch):
    unbroken, contents = RUNS[name](), []
    replace = os.replace
    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", lambda descriptor: None)
        patch.setattr(os, "replace", lambda *p: (replace(*p), contents.append(path.read_bytes())))
        assert_identical(RUNS[name](checkpoint=path), unbroken)
    assert len(contents) > 5
    for k in np.unique(np.linspace(0, len(contents) - 1, 7).astype(int)):
        path.write_bytes(contents[k])
        assert_identical(resumed := RUNS[name](checkpoint=path), unbroken)
        np.testing.assert_equal(resumed._record.history, unbroken._record.history)


@pytest.mark.slow
def test_a_run_that_is_killed_twice_gives_the_unbroken_result(path):
    kills, resumed, unbroken = scaling_kills.study("outside", path, kills=2, tol=0.1)
    assert kills == 2
    assert_identical(resumed, unbroken)


def test_a_statistic_that_starts_again_survives_and_keeps_its_outside_values(path):
    seen = []

    def shifting(seed, level):
        """Its coarsest level misleads the pilot."""
        seen.append((seed, level))
        if len(seen) == limit:
            raise KeyboardInterrupt
        return np.random.default_rng(seed).normal() - 20.0 * (level == 0)

    run = partial(
        quietly,
        jmlmc.mlmc,
        jmlmc.external(shifting),
        samples=[300, 300],
        finest=1,
        cost=doubling,
        statistic=jmlmc.Quantile(0.5),
    )
    limit = 0
    unbroken = run()
    assert unbroken.work > len(seen) * 2
    assert len(set(seen)) == len(seen)
    limit = len(seen) * 7 // 4
    with pytest.raises(jmlmc.Interrupted):
        run(checkpoint=path)
    assert_identical(run(checkpoint=path), unbroken)


@pytest.mark.parametrize("name", ["sde", "auto", "auto with samples"])
def test_a_run_that_met_max_seconds_goes_on_to_the_unbroken_result(name):
    stopped = quietly(RUNS[name], max_seconds=1e-9)
    assert not stopped.converged
    assert_identical(RUNS[name](resume=stopped), RUNS[name]())


@pytest.mark.parametrize("estimator", [jmlmc.mlmc, partial(jmlmc.mc, level="auto")])
def test_a_tighter_tolerance_goes_on_from_the_samples(estimator, path):
    seen = []
    counted = jmlmc.external(lambda *x: seen.append(x) or solvers.geometric(*x))
    run = partial(estimator, counted, cost=doubling)
    loose = run(tol=0.12, checkpoint=path)
    before, seen[:] = set(seen), []
    tight = run(tol=0.08, checkpoint=path)
    assert_reaches(tight, 1, 0.08)
    assert len(before & set(seen)) < 20 < 500 < len(before)  # only the replay check runs any again
    assert_identical(run(tol=0.08, resume=loose), tight)
    assert_identical(jmlmc.load(path), tight)
    assert run(tol=0.5, resume=tight).work == tight.work


def test_more_samples_are_those_of_one_run():
    few = jmlmc.mlmc(CALL.sampler, samples=[100, 50], finest=1)
    more = partial(jmlmc.mlmc, CALL.sampler, samples=[300, 200, 100], finest=2)
    assert more(resume=few).value == pytest.approx(more().value, rel=1e-6)
    assert more(resume=few).work == more().work


def test_samples_behind_one_that_is_still_running_are_saved(path, always_due):
    def saved():
        state = Earlier.of("", checkpoints.Checkpoint(path).read(), State).state
        return sum(len(rows) for runs in state.model["shelves"].values() for _, rows in runs)

    def model(seed):
        seen.append(seed)
        for _ in range(3000 * (seed == stuck)):
            if path.exists() and saved() >= 27:  # all but a first chunk
                raise KeyboardInterrupt
            time.sleep(0.02)
        return solvers.geometric(seed, 0)

    seen, stuck = [], None
    unbroken = jmlmc.mc(jmlmc.external(model), samples=32)
    stuck = seen[1]
    with ThreadPoolExecutor(2) as threads, pytest.raises(jmlmc.Interrupted):
        jmlmc.mc(jmlmc.external(model, threads), samples=32, checkpoint=path)
    seen, stuck = [], None
    assert jmlmc.mc(jmlmc.external(model), samples=32, checkpoint=path).value == unbroken.value
    assert len(seen) <= 4 + 3  # that chunk, and the replayed samples


def test_a_full_disk_costs_neither_the_run_nor_the_last_checkpoint(path, always_due, monkeypatch):
    def full(descriptor):
        raise OSError(errno.ENOSPC, "No space left on device")

    jmlmc.mlmc(CALL.sampler, tol=0.2, checkpoint=path)
    good = path.read_bytes()
    with monkeypatch.context() as patch, pytest.warns(jmlmc.ConvergenceWarning, match="No space"):
        patch.setattr(os, "fsync", full)
        result = jmlmc.mlmc(CALL.sampler, tol=0.05, checkpoint=path)
    assert "could not be written" in result.warnings[-1]
    assert (os.listdir(path.parent), path.read_bytes()) == ([path.name], good)
    assert jmlmc.mlmc(CALL.sampler, tol=0.05, checkpoint=path).value == result.value


def beyond(threshold):
    return lambda key, level, mean: geometric(key, level, mean) + (jmlmc.normal(key) > threshold)


RARE, USUAL = beyond(6.0), {"samples": [20, 10], "args": (1.0,), "cost": doubling, "finest": 1}


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"key": 1}, "another key"),
        ({"args": (1.5,)}, "other args"),
        ({"sampler": beyond(6.1)}, "another problem"),
        ({"sampler": OUTSIDE}, r"another sampler \(traced, not external\)"),
        ({"statistic": jmlmc.CentralMoment(2)}, "another statistic"),
        ({"norm": "euclidean"}, "another norm"),
        ({"estimator": partial(jmlmc.mimc, axes=1)}, r"another estimator \(mlmc, not mimc\)"),
        ({"min_level": 1, "samples": [10]}, "coarsest level is 0, not 1"),
        ({"finest": 0, "samples": [10]}, "level 1, above max_level or finest"),
        ({"x64": True}, r"another precision \(float32, not float64\)"),
    ],
)
def test_another_problem_is_refused_by_name_and_left_untouched(changes, words, path):
    earlier = jmlmc.mlmc(RARE, **USUAL, checkpoint=path)
    content, keywords = path.read_bytes(), {"sampler": RARE, **USUAL, **changes}
    estimator = keywords.pop("estimator", jmlmc.mlmc)
    with jax.enable_x64(keywords.pop("x64", False)):
        with pytest.raises(ValueError, match=f"checkpoint '.*run.jmlmc' is of .*{words}"):
            estimator(**keywords, checkpoint=path)
        with pytest.raises(ValueError, match=f"resume is of .*{words}"):
            estimator(**keywords, resume=earlier)
    assert path.read_bytes() == content


def test_the_same_problem_in_another_form_is_not_refused():
    earlier = jmlmc.mlmc(RARE, **USUAL)
    other = {**USUAL, "args": [np.float32(1)], "key": jax.random.key(0), "batch_size": 3}
    assert jmlmc.mlmc(beyond(6.0), **other, resume=earlier).value == earlier.value


def test_other_points_or_control_means_are_another_problem():
    earlier = jmlmc.qmc(DECLARED, level=0, samples=64)
    with pytest.raises(ValueError, match="other points"):
        jmlmc.qmc(DECLARED, level=0, samples=64, points="sobol", resume=earlier)

    def pair(key):
        return jnp.sin(z := jmlmc.normal(key, 2)).sum(), z[0]

    controlled = jmlmc.control_variates(pair, 0.0)
    earlier = jmlmc.mc(controlled, samples=64)
    assert jmlmc.mc(controlled, samples=64, resume=earlier).work == earlier.work
    controlled = jmlmc.control_variates(pair, 0.1)
    with pytest.raises(ValueError, match="another problem"):
        jmlmc.mc(controlled, samples=64, resume=earlier)


def test_after_an_upgrade_the_samples_vouch_for_the_model(monkeypatch):
    earlier = jmlmc.mlmc(RARE, **USUAL)
    monkeypatch.setattr(fingerprints, "__version__", "9")
    monkeypatch.setattr(fingerprints, "_IGNORED", set())  # so it traces the model otherwise
    assert jmlmc.mlmc(RARE, **USUAL, resume=earlier).value == earlier.value
    with pytest.raises(ValueError, match="another problem"):
        jmlmc.mlmc(beyond(0.0), **USUAL, resume=earlier)


def test_a_fingerprint_sees_constants_and_inner_programs_but_no_names():
    def traced(table, factor):
        def f(x):
            step = jax.jit(lambda x: jax.nn.relu(factor * x) + table)
            return jax.lax.fori_loop(0, 3, lambda _, x: step(x), x)

        f.__name__ = str(id(f))
        return fingerprints.Fingerprint(jax.make_jaxpr(f)(np.zeros(2, np.float32))).exact

    assert traced(np.ones(2), 2.0) == traced(np.ones(2), 2.0)
    assert len({traced(np.ones(2), 2.0), traced(np.arange(2.0), 2.0), traced(np.ones(2), 3.0)}) == 3


def test_an_outside_function_is_known_by_its_values_or_else_by_its_code(path):
    def run(f, **keywords):
        return quietly(
            jmlmc.mlmc, jmlmc.external(f), samples=[9, 9, 9], checkpoint=path, **keywords
        )

    first = run(solvers.geometric)
    assert run(lambda seed, level: solvers.geometric(seed, level) * 1).value == first.value
    content = path.read_bytes()
    with pytest.raises(ValueError, match="another problem"):
        run(lambda seed, level: solvers.geometric(seed, level) + 1e-3 * (level == 2))
    with pytest.raises(ValueError, match="other args"):
        run(solvers.geometric, args=(2.0,))
    assert path.read_bytes() == content
    path.unlink()

    def rare(threshold):
        return lambda seed, level: solvers.geometric(seed, level) > threshold

    assert run(rare(7.0)).plan == run(rare(7.0)).plan
    with pytest.raises(ValueError, match="another problem"):
        run(rare(8.0))


@pytest.mark.parametrize(
    ("content", "words"),
    [(b"", "damaged"), (b"my notes", "not a file of jmlmc"), (b"jmlmc 7 0\n", "newer format")],
)
def test_an_unreadable_checkpoint_is_refused_and_left_untouched(content, words, path):
    path.write_bytes(content)
    with pytest.raises(ValueError, match=f"checkpoint .*{words}"):
        jmlmc.mlmc(jmlmc.external(lambda *_: pytest.fail("sampled")), tol=0.1, checkpoint=path)
    assert path.read_bytes() == content


def test_wrong_arguments_are_refused_by_name(path):
    for keywords in (
        {"checkpoint": 3},
        {"checkpoint": path / "no"},
        {"checkpoint": path.parent},
        {"resume": path},
    ):
        with pytest.raises((TypeError, ValueError), match=next(iter(keywords))):
            jmlmc.mlmc(CALL.sampler, tol=0.1, **keywords)


def test_constants_that_another_blas_rounds_otherwise_are_the_same_model():
    weights = np.cos(np.arange(500), dtype=np.float32)
    rounded = np.nextafter(weights, np.sin(np.arange(500), dtype=np.float32))

    def run(weights, **keywords):
        return jmlmc.mc(lambda key: jmlmc.normal(key, 500) @ weights, samples=64, **keywords)

    earlier = run(weights)
    assert run(rounded, resume=earlier).value == earlier.value
    with pytest.raises(ValueError, match="another problem"):
        run(1.001 * weights, resume=earlier)
