"""What an accelerator does differently. On a CPU, a stand-in for one takes those paths."""

import itertools
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jmlmc
from internals import source_of
from jmlmc._indices import Stencil
from jmlmc._jax import jaxprs
from jmlmc.execution import device_source, processes, tracing, workers
from models import geometric

pytestmark = pytest.mark.usefixtures("optimised")

NODES, STEPS = 64, 200
# One explicit step of the heat equation on a ring. With 11 bits its rows do not add up to 1.
RING = sum(w * np.roll(np.eye(NODES), k, 0) for k, w in ((-1, 0.35), (0, 0.3), (1, 0.35)))


def pose_as_an_accelerator(monkeypatch, module, is_one=True):
    posing = SimpleNamespace(**vars(workers) | {"on_cpu": lambda: not is_one})
    monkeypatch.setattr(module, "workers", posing)


def heat(u):
    """The mean temperature, which the steps conserve."""
    return jax.lax.fori_loop(0, STEPS, lambda _, u: jnp.asarray(RING) @ u, u).mean()


def drift_of_heat(key, start=1.0):
    u = start + jmlmc.normal(key, NODES)
    return heat(u) - u.mean()


def by_misc():
    model = jmlmc.from_inputs(lambda y, level: heat(jnp.full(NODES, y[0])), jmlmc.Uniform(0, 2))
    return jmlmc.misc(model, tol=1e-3, finest=0).value - 1


@pytest.mark.parametrize(
    "drift",
    [
        lambda: jmlmc.mc(drift_of_heat, samples=1000).value,
        lambda: jmlmc.expectation(drift_of_heat, 1000)(0),
        lambda: jax.grad(jmlmc.expectation(drift_of_heat, 1000), 1)(0, 1.0),
        by_misc,
    ],
    ids=["mc", "expectation", "gradient", "misc"],
)
def test_a_users_matrix_products_keep_float32_accuracy(drift, monkeypatch):
    pose_as_an_accelerator(monkeypatch, tracing)
    assert abs(drift()) < 2 * STEPS * np.finfo(np.float32).eps


def precisions(model):
    """Those of the matrix products in the trace that names `model`, and in the one that runs."""
    trace = source_of(lambda key, level: model(key)).builder.trace([0])
    keys = jax.random.split(jax.random.key(0), 8)
    running = jax.make_jaxpr(trace.batched(8))(keys, np.zeros(0, np.int32), [])
    return [
        [e.params["precision"] for e in jaxprs.equations(jaxpr) if "precision" in e.params]
        for jaxpr in (trace.jaxpr, running.jaxpr)
    ]


def test_only_products_without_a_precision_get_the_highest_and_only_when_they_run(monkeypatch):
    def model(key):
        return heat(jnp.matmul(RING, jmlmc.normal(key, NODES), precision="high"))

    high, highest = ((p, p) for p in (jax.lax.Precision.HIGH, jax.lax.Precision.HIGHEST))
    pose_as_an_accelerator(monkeypatch, tracing)
    assert precisions(model) == [[high, None], [high, highest]]
    with jax.default_matmul_precision("high"):
        assert precisions(model) == [[high, high]] * 2
    pose_as_an_accelerator(monkeypatch, tracing, False)
    assert precisions(model) == [[high, None]] * 2


def test_a_program_with_a_low_precision_is_not_kept_for_a_run_without_it():
    def traced_precision(key):
        return jmlmc.normal(key) + 100 * (jax.config.jax_default_matmul_precision is not None)

    with jax.default_matmul_precision("bfloat16"):
        low = jmlmc.mc(traced_precision, samples=100).value
    assert low - jmlmc.mc(traced_precision, samples=100).value == pytest.approx(100)


@pytest.mark.parametrize(("count", "seconds"), [(4, 1 / 64), (256, 1), (384, 3 / 4)])
def test_the_padding_of_a_wide_batch_is_not_taken_for_the_speed(monkeypatch, count, seconds):
    clock = SimpleNamespace(perf_counter=itertools.count().__next__)
    monkeypatch.setattr(processes, "time", clock)
    pose_as_an_accelerator(monkeypatch, device_source)
    own = source_of(geometric, batch_size=256)
    assert len(list(own.draw({Stencil.at((0,), (0,)): range(count)}, lambda: False))) == 1
    assert own.sampling_seconds == pytest.approx(seconds)
