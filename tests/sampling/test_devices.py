import socket
import threading
from types import SimpleNamespace

import jax
import numpy as np
import pytest

import jmlmc
import spread
from children import answer, child
from jmlmc._indices import Stencil
from jmlmc.execution import batching, processes, workers
from jmlmc.execution.jobs import Job, Summing
from models import CALL, geometric


@pytest.fixture
def alone():
    with jax.default_device("cpu"):  # as the children are
        return spread.results()


def assert_same(found, expected):
    assert found["samples"] == expected["samples"]
    np.testing.assert_allclose(found["numbers"], expected["numbers"], rtol=2e-4)
    assert found["numbers"][0] == pytest.approx(expected["numbers"][0], rel=1e-6)


def assert_all_same(found, alone):
    assert found["failed"] == alone["failed"]
    for name in alone.keys() - {"failed"}:
        assert_same(found[name], alone[name])


@pytest.mark.skipif(jax.default_backend() == "cpu", reason="needs an accelerator")
def test_an_accelerator_gives_the_values_of_the_cpu(alone):
    found = spread.results()
    assert found["failed"] == alone["failed"]
    for name in alone.keys() - {"failed"}:
        assert found[name]["samples"] == alone[name]["samples"]
        assert found[name]["numbers"][0] == pytest.approx(alone[name]["numbers"][0], rel=1e-5)


@pytest.mark.slow_except("2")
@pytest.mark.parametrize("count", [2, 4])
def test_several_devices_share_the_samples_and_give_the_result_of_one(optimised, alone, count):
    with child("spread", "on_devices", count) as process:
        found = answer(process)
    assert_all_same(found["results"], alone)
    assert min(found["drawn"]) > 0.7 * sum(found["drawn"]) / count
    assert_same(found["collocated"], spread.collocated())
    assert found["solved on"] == [count]


@pytest.mark.slow
def test_two_processes_share_the_samples_and_take_the_same_decisions(alone, tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    with (
        child("spread", "as_process", 0, port, str(tmp_path)) as one,
        child("spread", "as_process", 1, port, str(tmp_path)) as other,
    ):
        first, second = answer(one), answer(other)
    assert_all_same(first["results"], alone)
    for name in ("results", "hurried", "resumed"):
        assert first[name] == second[name]
    assert 0.4 < first["drawn"][0] / (first["drawn"][0] + second["drawn"][0]) < 0.6
    assert "max_seconds" in first["hurried"]["warnings"][-1]
    assert (first["wrote"], second["wrote"]) == (True, False)
    resumed = jmlmc.mlmc(CALL.sampler, tol=0.1, resume=jmlmc.mlmc(CALL.sampler, tol=0.2))
    assert_same(first["resumed"], spread.figures(resumed))


def test_the_next_index_is_dispatched_while_one_still_runs(monkeypatch):
    second_is_out, submit, calls = threading.Event(), workers.submit, []

    def held(task, *args):
        if not isinstance(task, Summing):
            return submit(task, *args)
        calls.append(task)
        if len(calls) == 2:
            second_is_out.set()
        return submit(lambda: task(*args) if second_is_out.wait(60) else pytest.fail("it waited"))

    monkeypatch.setattr(workers, "submit", held)
    assert jmlmc.mlmc(CALL.sampler, samples=[100, 100], finest=1).plan.samples == (100, 100)


def test_calls_cover_each_range_once_and_side_by_side():
    big, small = Stencil.at((0,), (0,)), Stencil.at((1,), (0,))
    calls = list(processes.in_turn({big: range(5, 105), small: range(7)}, {big: 10, small: 4}))
    assert [n for s, part in calls if s == big for n in part] == list(range(5, 105))
    assert [k for k, (s, _) in enumerate(calls) if s == small] == [1, 7]


def test_an_accelerators_batch_follows_its_memory(monkeypatch):
    def lanes(stats):
        device = SimpleNamespace(platform="gpu", memory_stats=lambda: stats)
        monkeypatch.setattr(workers, "devices", lambda: [device])
        return batching.lanes(batching.Load(1e3, 2**22))

    assert (lanes({"bytes_limit": 2**33}), lanes({"bytes_limit": 2**36})) == (2**9, 2**12)
    assert lanes(None) == 2**8


def limit_memory(monkeypatch, most):
    """Let calls with more than `most` lanes fail as a full device does. Returns the lanes tried."""
    tried = []

    def limited(call):
        def tries(job, *given):
            tried.append(job.lanes)
            if job.lanes > most:
                raise jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: Out of memory")
            return call(job, *given)

        return tries

    for kind in (Job, Summing):
        monkeypatch.setattr(kind, "__call__", limited(kind.__call__))
    return tried


def test_running_out_of_memory_halves_the_batch_and_goes_on(either_tier, monkeypatch):
    usual = jmlmc.mc(geometric, level=0, samples=2500, batch_size=2)
    tried = limit_memory(monkeypatch, 1)
    halved = jmlmc.mc(geometric, level=0, samples=2500, batch_size=2)
    assert (tried[0], tried[-1], halved.plan) == (2, 1, usual.plan)
    assert halved.value == pytest.approx(usual.value, rel=1e-5)


def test_misc_halves_its_batch_too(monkeypatch):
    usual, tried = spread.collocated(), limit_memory(monkeypatch, 1)
    assert_same(spread.collocated(), usual)
    assert (tried[0], tried[-1]) == (4, 1)


def test_one_sample_that_does_not_fit_is_said_to_be_so(monkeypatch):
    limit_memory(monkeypatch, 0)
    with pytest.raises(MemoryError, match="One sample on level 0 does not fit"):
        jmlmc.mc(geometric, level=0, samples=10, batch_size=2)
