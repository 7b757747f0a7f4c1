"""Solvers that hang, and the pools that they hang in."""

import multiprocessing
import os
import signal
import threading
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from functools import cache, partial

import pytest

import jax_solver
import jmlmc
import solvers
from jmlmc.execution.executors import scheduling, watching
from jmlmc.run import supervisor
from jmlmc_kernels import deadlines
from models import codes, doubling, quietly

fixed = partial(jmlmc.mlmc, samples=[20, 20], cost=doubling)
forking = partial(ProcessPoolExecutor, 2, multiprocessing.get_context("fork"))
EXECUTORS = {"inline": None, "threads": partial(ThreadPoolExecutor, 2), "processes": forking}
HANG = 60  # seconds, so a test that ends sooner has not sat one out


@pytest.fixture(autouse=True)
def leaves_no_worker_and_sits_out_no_hang():
    before, started = set(multiprocessing.active_children()), time.monotonic()
    yield
    assert set(multiprocessing.active_children()) <= before
    assert time.monotonic() - started < HANG
    assert signal.getitimer(signal.ITIMER_REAL) == (0, 0)


@pytest.fixture
def short_graces(monkeypatch):
    monkeypatch.setattr(watching, "_GRACE_SECONDS", 0.2)
    monkeypatch.setattr(scheduling, "_STUCK_SECONDS", 0.1)
    monkeypatch.setattr(supervisor, "_GRACE_SECONDS", 0.3)


@pytest.mark.parametrize("how", ["sleep", "loop"])
@pytest.mark.parametrize("executor", EXECUTORS)
def test_a_sample_that_outlasts_its_timeout_fails_by_name(executor, how):
    sampler = jmlmc.external(solvers.hangs, EXECUTORS[executor], timeout=0.3)
    with pytest.raises(
        jmlmc.SampleError, match=r"(?s)Sample \d+ of level 1.*timeout=0.3"
    ) as caught:
        fixed(sampler, args=(how,))
    assert caught.value.key % 5 == 0


def test_samples_that_time_out_are_skipped_as_those_that_raise():
    def raises(seed, level):
        return solvers.geometric(seed, level) + 0 / (level != 1 or seed % 5 != 0)

    skipping = partial(jmlmc.external, skip_failed=True)
    timed = quietly(fixed, skipping(solvers.hangs, timeout=0.2))
    assert timed.skipped > 0
    assert repr(timed.levels) == repr(quietly(fixed, skipping(raises)).levels)


@pytest.mark.slow
def test_time_in_the_queue_does_not_count_and_a_timeout_changes_no_value():
    with ThreadPoolExecutor(1) as thread:
        thread.submit(time.sleep, 1.5)
        timed = fixed(jmlmc.external(solvers.geometric, thread, timeout=1))
    assert timed.value == fixed(jmlmc.external(solvers.geometric)).value


@pytest.mark.slow
def test_a_worker_that_takes_no_signal_ends_itself(monkeypatch):
    monkeypatch.setattr(deadlines, "_FATAL_SECONDS", 0.05)
    sampler = jmlmc.external(solvers.hangs, forking, timeout=0.1)
    with pytest.raises(jmlmc.SampleError, match="compiled code ignores timeout") as caught:
        fixed(sampler, args=("deaf",))
    assert caught.value.key % 5 == 0


@pytest.mark.parametrize("executor", ["inline", "processes"])
def test_max_seconds_holds_while_a_sample_hangs_and_names_it(executor, short_graces):
    if executor == "inline" and not deadlines.has_alarm():
        pytest.skip("needs the main thread")
    sampler = jmlmc.external(solvers.hangs, EXECUTORS[executor])
    result = quietly(jmlmc.mlmc, sampler, samples=[200, 40], cost=doubling, max_seconds=1)
    assert codes(result)[0] == "stuck_sample"
    assert "of level 1 had not ended" in result.warnings[0]
    assert "max_seconds" in codes(result)


@pytest.mark.parametrize("executor", ["inline", "processes"])
def test_max_seconds_holds_when_the_first_sample_hangs(executor, short_graces):
    with pytest.raises(TimeoutError, match="timeout="):
        jmlmc.mc(jmlmc.external(solvers.forever, EXECUTORS[executor]), tol=0.1, max_seconds=0.1)


def test_ctrl_c_ends_the_workers_that_the_library_made(ctrl_c):
    threading.Timer(1.5, os.kill, (os.getpid(), signal.SIGINT)).start()
    with pytest.raises(jmlmc.Interrupted):
        jmlmc.mc(jmlmc.external(solvers.forever, forking), tol=0.1)


def test_a_function_makes_one_pool_for_all_the_runs_of_a_call_and_another_for_the_next():
    made = []

    def make():
        made.append(ThreadPoolExecutor(2))
        return made[-1]

    sampler = jmlmc.external(solvers.geometric, make)
    jmlmc.unbiased(sampler, tol=0.5, cost=doubling)
    assert len(made) == 1
    with pytest.raises(RuntimeError, match="shutdown"):
        made[0].submit(int)
    fixed(sampler)
    assert len(made) == 2


def test_a_pool_that_a_function_only_hands_on_stays_the_users():
    with ThreadPoolExecutor(1) as pool:
        sampler = jmlmc.external(solvers.geometric, lambda: pool)
        assert fixed(sampler).value == fixed(sampler).value
        assert pool.submit(int).result() == 0


def test_a_function_that_returns_a_pool_that_was_shut_down_is_told_why_that_fails():
    fixed(sampler := jmlmc.external(solvers.geometric, cache(partial(ThreadPoolExecutor, 1))))
    with pytest.raises(ValueError, match="pass it and not a function"):
        fixed(sampler)


def test_a_pool_that_forks_sees_what_the_script_has_set_up_and_stays_the_users(monkeypatch):
    monkeypatch.setattr(solvers, "SHIFT", 100.0)
    with forking() as pool:
        result = jmlmc.mc(jmlmc.external(solvers.shifted, pool), samples=50)
        assert pool.submit(int).result() == 0
    assert result.value == jmlmc.mc(jmlmc.external(solvers.shifted), samples=50).value > 99


@pytest.mark.slow
def test_a_solver_in_jax_gets_workers_that_are_spawned_and_then_shut_down():
    before = set(multiprocessing.active_children())
    with forking() as pool:
        result = jmlmc.mc(jmlmc.external(jax_solver.shifted, pool), samples=20)
        assert set(multiprocessing.active_children()) <= before
    assert result.value == jmlmc.mc(jmlmc.external(jax_solver.shifted), samples=20).value


@pytest.mark.slow
def test_a_solver_in_jax_is_refused_if_a_spawned_worker_would_differ(monkeypatch):
    monkeypatch.setattr(solvers, "SHIFT", 100.0)
    with forking() as pool, pytest.raises(ValueError, match="spawn"):
        jmlmc.mc(jmlmc.external(jax_solver.shifted, pool), samples=5)


@pytest.mark.parametrize("timeout", [0, -1, "1", float("nan")])
def test_a_wrong_timeout_is_refused(timeout):
    with pytest.raises((TypeError, ValueError), match="timeout"):
        jmlmc.external(solvers.geometric, timeout=timeout)
