"""A real Dask cluster and a real UM-Bridge server."""

import os
import sys
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import pytest

import jmlmc
import solvers
from children import child
from models import doubling

NORMAL = jmlmc.Normal(n=2)
run = partial(jmlmc.mlmc, tol=0.3, cost=doubling)


def dask_cluster(tmp_path):
    from distributed import LocalCluster

    return LocalCluster(
        n_workers=2,
        threads_per_worker=1,
        processes=True,
        host="127.0.0.1",
        dashboard_address=None,
        scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
        local_directory=str(tmp_path),
    )


def test_a_dask_cluster_that_loses_a_worker_gives_the_serial_result(tmp_path):
    from distributed import Client

    flag = tmp_path / "killed"
    with dask_cluster(tmp_path) as cluster, Client(cluster) as client:
        workers = set(client.run(os.getpid).values())
        result = run(jmlmc.external(solvers.dies_once, client), args=(str(flag),))
        plain = run(jmlmc.external(solvers.geometric, client.get_executor()))
    assert int(flag.read_text()) in workers
    serial = run(jmlmc.external(solvers.geometric))
    assert repr(result.levels) == repr(plain.levels) == repr(serial.levels)


@pytest.mark.slow
def test_a_sample_that_dask_has_given_up_on_is_not_tried_again(tmp_path):
    from distributed import Client

    deaths = tmp_path / "deaths"
    with dask_cluster(tmp_path) as cluster, Client(cluster) as client:
        sampler = jmlmc.external(solvers.dies_on_level_1, client)
        with pytest.raises(jmlmc.SampleError, match="Sample 0 of level 1 killed its worker"):
            jmlmc.mlmc(sampler, samples=[2, 1], cost=doubling, args=(str(deaths),))
    assert len(deaths.read_text()) == 4


@pytest.fixture(scope="module")
def url():
    with child("solvers", "serve") as server:
        yield f"http://127.0.0.1:{int(server.stdout.readline())}"


def test_a_umbridge_model_gives_the_serial_result(url):
    with ThreadPoolExecutor(2) as threads:
        result = run(jmlmc.umbridge(url, "geometric", NORMAL, threads, config={"mean": 2.0}))
    serial = run(jmlmc.external(solvers.of_inputs, inputs=NORMAL), args=(2.0,))
    assert repr(result.levels) == repr(serial.levels)


def test_a_config_function_gets_level_and_args_and_several_outputs_are_a_tuple(url):
    def config(level, mean):
        return {"level": level, "mean": mean, "more": True}

    sampler = jmlmc.umbridge(url + "/", "geometric", NORMAL, config=config)
    one, two = jmlmc.mc(sampler, level=9, samples=8, args=(100.0,)).value
    assert abs(one - 100) < 4.5 / 8**0.5
    assert two == pytest.approx([one, 2 * one])


def test_mistakes_with_a_umbridge_model_are_named(url, monkeypatch):
    with pytest.raises(ValueError, match="name must be one of 'geometric'"):
        jmlmc.umbridge(url, "forward", NORMAL)
    with pytest.raises(ValueError, match=r"n=3.*Declare 2"):
        run(jmlmc.umbridge(url, "geometric", jmlmc.Normal(n=3)))
    with pytest.raises(ValueError, match="make config a function"):
        run(jmlmc.umbridge(url, "geometric", NORMAL), args=(1,))
    with pytest.raises(jmlmc.SampleError, match="Sample 0 of level 0 raised"):
        run(jmlmc.umbridge(url, "geometric", NORMAL, config={"mean": "no number"}))
    monkeypatch.setitem(sys.modules, "requests", None)
    with pytest.raises(ImportError, match=r"jmlmc\[umbridge\]"):
        jmlmc.umbridge(url, "geometric", NORMAL)
