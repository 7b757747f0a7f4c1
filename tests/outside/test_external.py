import itertools
import multiprocessing
import time
from concurrent.futures import (
    BrokenExecutor,
    Executor,
    Future,
    ProcessPoolExecutor,
    ThreadPoolExecutor,
)
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jmlmc
import solvers
from bench import scaling_cluster
from jmlmc.execution.executors.reordering import ReorderBuffer
from models import assert_reaches, cdf, doubling, geometric_of, quietly

pytestmark = pytest.mark.usefixtures("light_compilation")

NORMAL = jmlmc.Normal(n=2)
SEEDED = jmlmc.external(solvers.geometric)
DECLARED = jmlmc.external(solvers.of_inputs, inputs=NORMAL, vectorised=True)
ESTIMATORS = {
    "mc": partial(jmlmc.mc, level="auto"),
    "mlmc": jmlmc.mlmc,
    "mimc": partial(jmlmc.mimc, axes=2),
    "qmc": partial(jmlmc.qmc, level="auto"),
    "mlqmc": jmlmc.mlqmc,
    "miqmc": partial(jmlmc.miqmc, axes=2),
}
run = partial(jmlmc.mlmc, tol=0.15, cost=doubling)
fixed = partial(jmlmc.mlmc, samples=[40, 20, 10], finest=2, cost=doubling)


class Recording(Executor):
    """Runs each chunk at once, unless `trouble(chunk)` gives an exception."""

    def __init__(self, trouble=lambda chunk: None):
        self.chunks, self.trouble = [], trouble

    def submit(self, function, chunk):
        self.chunks.append(chunk)
        future, error = Future(), self.trouble(chunk)
        future.set_exception(error) if error else future.set_result(function(chunk))
        return future


def seed_of(level, sample):
    recording = Recording()
    fixed(jmlmc.external(solvers.geometric, recording))
    return int(np.hstack([c.rows[0] for c in recording.chunks if c.levels[0] == level])[sample])


@pytest.mark.slow_except("mc", "mlmc", "qmc", "mlqmc", "miqmc")
@pytest.mark.parametrize("name", ESTIMATORS)
def test_every_estimator_takes_it(name):
    assert_reaches(ESTIMATORS[name](DECLARED, tol=0.02, cost=doubling, args=(3.0,)), 3, 0.02)


def test_the_plain_mean_compiles_nothing_and_keeps_float64(compilations):
    def offset(seed, level, settings):
        assert type(seed) is int and 0 <= seed < 2**63 and not jax.config.jax_enable_x64
        return {"far": settings["shift"] + solvers.geometric(seed, level), "flag": [seed % 2 == 0]}

    result = run(jmlmc.external(offset), args=({"shift": 1e12, "mesh": "any object"},))
    assert abs(result.value["far"] - 1e12 - 1) < 0.3
    assert abs(result.value["flag"][0] - 0.5) < 0.3
    assert not compilations


@pytest.mark.slow_except("mlmc")
@pytest.mark.parametrize("estimator", [jmlmc.mlmc, jmlmc.mlqmc])
def test_inputs_are_those_of_a_jax_sampler_in_float64(estimator):
    keywords = {"samples": [5000, 70], "finest": 1}
    one_by_one = estimator(jmlmc.external(solvers.of_inputs, inputs=NORMAL), **keywords)
    assert estimator(DECLARED, **keywords).value == one_by_one.value
    with jax.enable_x64(True):
        traced = estimator(jmlmc.from_inputs(geometric_of, NORMAL), **keywords)
    assert (one_by_one.value, one_by_one.error) == pytest.approx((traced.value, traced.error), 1e-9)


def test_a_coarser_level_gets_a_prefix_and_may_spoil_its_inputs_and_reuse_its_output():
    buffer = np.zeros(2)

    def careless(y, level):
        buffer[:], y[:] = (y[0], len(y)), np.nan
        return buffer

    sampler = jmlmc.external(careless, inputs=lambda level: jmlmc.Uniform(n=level + 1))
    coarse, fine = quietly(jmlmc.mlmc, sampler, samples=[300, 50], finest=1).levels
    assert (fine.mean.tolist(), fine.variance.tolist()) == ([0, 1], [0, 0])
    assert coarse.variance[0] == pytest.approx(1 / 12, rel=4.5 * np.sqrt(0.8 / 300))


@pytest.mark.slow
def test_statistics_and_norms():
    statistic = (jmlmc.CentralMoment(2), jmlmc.CDF(1e9 + 1.0))
    result = jmlmc.mlmc(DECLARED, tol=0.03, cost=doubling, statistic=statistic, args=(1e9,))
    assert result.converged
    assert result.value == pytest.approx((1, cdf(1)), abs=0.06)
    field = jmlmc.external(lambda seed: np.random.default_rng(seed).normal(size=3) + 1)
    result = jmlmc.mc(field, tol=0.1, norm="euclidean")
    assert np.linalg.norm(result.value - 1) < 2 * result.error <= 0.2


def test_pilots_are_small_and_every_call_is_in_the_work():
    calls = []
    result = run(jmlmc.external(lambda *x: calls.append(x) or solvers.geometric(*x)), tol=5.0)
    assert result.plan.samples == (32, 16, 16)
    assert len(set(calls)) == len(calls)
    assert result.work == sum(doubling(level) for _, level in calls)


def test_measured_time_is_the_cost(monkeypatch):
    clock = [0.0]

    def timed(seed, level):
        clock[0] += 60 * 3.0**level
        return solvers.geometric(seed, level)

    monkeypatch.setattr("jmlmc_kernels.calls.perf_counter", lambda: clock[0])
    result = jmlmc.mlmc(jmlmc.external(timed), tol=0.2, min_level=0, max_work=np.inf)
    assert [row.cost for row in result.levels[:3]] == pytest.approx([60, 240, 720])
    assert result.work == pytest.approx(clock[0])
    assert result.rates.gamma == pytest.approx(np.log2(3))


def test_dear_samples_start_first_and_cheap_ones_travel_in_chunks():
    recording = Recording()
    fixed(jmlmc.external(solvers.geometric, recording), samples=[5000, 20, 10])
    levels = [chunk.levels[0] for chunk in recording.chunks[1:]]  # the first shows the output
    assert levels == sorted(levels, reverse=True)
    assert max(len(chunk.rows[0]) for chunk in recording.chunks) > 10


def test_threads_give_the_serial_result_to_the_last_bit():
    with ThreadPoolExecutor(20) as threads:
        assert repr(run(jmlmc.external(solvers.geometric, threads)).levels) == repr(
            run(SEEDED).levels
        )


def test_a_process_pool_outlives_a_killed_worker(tmp_path):
    flag = tmp_path / "killed"
    with ProcessPoolExecutor(2, multiprocessing.get_context("fork")) as pool:
        result = run(jmlmc.external(solvers.dies_once, pool), args=(str(flag),))
    assert flag.exists()
    assert repr(result.levels) == repr(run(SEEDED).levels)


def test_a_function_that_cannot_be_sent_is_said_to_be_so():
    pool = partial(ProcessPoolExecutor, 1, multiprocessing.get_context("spawn"))
    with pytest.raises(TypeError, match="cannot be sent"):
        run(jmlmc.external(lambda seed, level: 0.0, pool))


def test_a_sample_that_kills_every_worker_is_found_among_the_others():
    poison, made = seed_of(0, 23), []

    def executor():
        made.append(Recording(lambda c: BrokenExecutor() if poison in c.rows[0].tolist() else None))
        return made[-1]

    with pytest.raises(jmlmc.SampleError, match="Sample 23 of level 0 lost its worker") as caught:
        fixed(jmlmc.external(solvers.geometric, executor))
    assert (caught.value.key, len(made) >= 5) == (poison, True)
    with pytest.warns(jmlmc.ConvergenceWarning, match="1 failed"):
        assert fixed(jmlmc.external(solvers.geometric, executor, skip_failed=True)).skipped == 1


def test_lost_chunks_are_run_again_at_their_addresses():
    count = itertools.count()
    flaky = Recording(lambda chunk: ConnectionError() if next(count) % 3 == 0 else None)
    assert run(jmlmc.external(solvers.geometric, flaky)).value == run(SEEDED).value


@pytest.mark.parametrize(
    ("bad", "words"),
    [
        (lambda: np.nan, "a NaN"),
        (lambda: -np.inf, "an infinity"),
        (lambda: None, "returned None"),
        (lambda: np.zeros(1), r"returned shape \(1,\)"),
        (lambda: "1.5", "returned '1.5'"),
        (lambda: 1j, "returned 1j"),
        (lambda: {"a": 1.0}, "returned {'a'"),
        (lambda: 1 / 0, "(?s)raised.*ZeroDivisionError"),
        (partial(exec, "raise SystemExit(3)"), "(?s)raised.*SystemExit"),
    ],
)
def test_a_failed_sample_is_named_and_can_be_run_again(bad, words):
    poison, broken = seed_of(2, 7), True

    def model(seed, level):
        return (
            bad() if (seed, level, broken) == (poison, 1, True) else solvers.geometric(seed, level)
        )

    with pytest.raises(jmlmc.SampleError, match=words) as caught:
        fixed(jmlmc.external(model))
    error, broken = caught.value, False
    assert str(error).startswith("Sample 7 of level 2, on level 1,")
    assert (error.level, error.sample, error.key) == (2, 7, poison)
    assert error.replay() == (solvers.geometric(poison, 2), solvers.geometric(poison, 1))
    assert fixed(jmlmc.external(model), resume=error.result).value == fixed(SEEDED).value


def test_a_first_sample_without_numbers_is_named_too():
    with pytest.raises(jmlmc.SampleError, match=r"Sample 0 of level 0 returned None.*real numbers"):
        run(jmlmc.external(lambda seed, level: None))


def test_a_vectorised_function_that_raises_is_bisected():
    def fussy(y):
        if (y[:, 0] > 2.5).any():
            raise ArithmeticError
        return y[:, 0]

    with pytest.raises(jmlmc.SampleError) as caught:
        jmlmc.mc(jmlmc.external(fussy, inputs=NORMAL, vectorised=True), samples=5000)
    assert caught.value.key[0] > 2.5
    assert isinstance(caught.value.__cause__, ArithmeticError)
    with pytest.raises(jmlmc.SampleError, match="along a first axis"):
        jmlmc.mc(jmlmc.external(np.sum, inputs=NORMAL, vectorised=True), samples=9)


def test_skipping_is_counted_and_warned_of_and_gives_the_conditional_mean():
    failures = []

    def half(seed):
        u = np.random.default_rng(seed).uniform()
        return u if u < 0.75 else failures.append(seed)

    with pytest.warns(jmlmc.ConvergenceWarning, match=r"skipped.*bias"):
        result = jmlmc.mc(jmlmc.external(half, skip_failed=True), samples=1000, cost=doubling)
    assert (result.skipped, result.work) == (len(set(failures)), 1000 + len(failures))
    assert abs(result.value - 0.375) < 4.5 * result.stderr
    with pytest.raises(jmlmc.SampleError, match="too many to skip"):
        jmlmc.mc(jmlmc.external(lambda seed: np.nan, skip_failed=True), samples=9)


@pytest.mark.slow
def test_a_skipped_sample_counts_once_though_a_statistic_starts_again():
    failures = set()

    def shifted(seed, level):
        generator = np.random.default_rng(seed)
        return generator.normal() + 8 * level if generator.uniform() > 0.1 else failures.add(seed)

    sampler = jmlmc.external(shifted, skip_failed=True)
    result = quietly(
        jmlmc.mlmc, sampler, statistic=jmlmc.CVaR(0.5), samples=[400, 400], cost=doubling
    )
    assert result.skipped == len(failures)


def test_a_solver_that_diverges_without_overflowing_fails_by_name():
    with pytest.raises(jmlmc.SampleError, match=r"gave 1e\+80, too large"):
        jmlmc.mc(jmlmc.external(lambda seed: 1e80 if seed % 2 else 1.0), samples=200)


def test_max_seconds_returns_what_has_come_back():
    with ThreadPoolExecutor(2) as threads, pytest.warns(jmlmc.ConvergenceWarning, match="max_sec"):
        result = jmlmc.mc(
            jmlmc.external(solvers.slow, threads), level=0, samples=10**7, max_seconds=0.2
        )
    assert 0 < result.plan.samples[0] < 10**7


@pytest.mark.slow
def test_many_workers_go_on_past_the_round_and_change_nothing():
    case = scaling_cluster.CASES["three meshes"]._replace(tol=0.04)
    eager, patient = (scaling_cluster.simulate(case, 100, ahead) for ahead in (True, False))
    assert repr(eager.result.levels) == repr(patient.result.levels)
    assert patient.busy < eager.busy <= 1


def test_the_nodes_of_misc_keep_their_order_on_an_executor():
    def model(y, k):
        time.sleep(0.002 * abs(y[0]))
        return {"a": k * y**2, "b": np.exp(y[1])}

    with ThreadPoolExecutor(3) as threads:
        result = jmlmc.misc(jmlmc.external(model, threads, inputs=NORMAL), tol=1e-8, args=(2.0,))
    np.testing.assert_allclose([*result.value["a"], result.value["b"]], [2, 2, np.exp(0.5)], 1e-8)


def test_diagnose_and_a_direct_call_work():
    assert jmlmc.diagnose(SEEDED, cost=doubling).rates.beta == pytest.approx(2, abs=0.3)
    assert SEEDED(jax.random.key(1), 0, 5.0) == pytest.approx(SEEDED(jax.random.key(1), 0) + 4)


def never(*given):
    pytest.fail("it was sampled")


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: jmlmc.external(3), "must be a function"),
        (lambda: jmlmc.external(never, 4), "executor"),
        (lambda: run(jmlmc.external(never, dict)), "executor"),
        (lambda: jmlmc.external(never, workers=0), "workers"),
        (lambda: jmlmc.external(never, inputs=3), "inputs"),
        (lambda: jmlmc.external(never, vectorised=True), "vectorised needs inputs"),
        (lambda: run(jmlmc.external(lambda seed: 0)), r"f\(seed, level"),
        (lambda: jmlmc.qmc(jmlmc.external(never), tol=0.1), r"external\(f, inputs="),
        (lambda: run(jmlmc.external(never), tol=0), "tol"),
        (lambda: run(jmlmc.external(never), args=1), "args"),
        (lambda: run(jmlmc.external(never), max_level=-1), "max_level"),
        (lambda: run(jmlmc.external(never), cost=lambda level: 0), "cost"),
        (lambda: run(jmlmc.antithetic(jmlmc.external(never, inputs=NORMAL))), "is external"),
        (lambda: jax.jit(lambda key: jnp.sin(SEEDED(key, 0)))(jax.random.key(0)), "is external"),
    ],
)
def test_a_wrong_argument_is_refused_before_any_sampling(call, words):
    with pytest.raises((TypeError, ValueError), match=words):
        call()


@given(st.permutations(range(8)), st.integers(0, 8))
def test_a_reorder_buffer_joins_what_arrives_in_any_order(order, count):
    buffer, here = ReorderBuffer(), {3 * k + j for k in order[:count] for j in range(3)}
    for k in order[:count]:
        buffer.put(3 * k, np.arange(3 * k, 3 * k + 3))
    assert {n for gap in buffer.missing(range(1, 23), [range(4, 5)]) for n in gap} == set(
        range(1, 23)
    ) - here - {4}
    assert buffer.reach(0) == min(set(range(25)) - here)
    if buffer.reach(0) > 2:
        assert buffer.get(range(1, 3)).tolist() == [1, 2]
        buffer.drop(range(1, 2))
        assert {n for _, rows in buffer.runs() for n in rows} == here - {1}
