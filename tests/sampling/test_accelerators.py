"""What an accelerator does differently. On a CPU, a stand-in for one takes those paths."""

import itertools
import subprocess
import sys
from collections import OrderedDict
from functools import partial
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jmlmc
from internals import source_of
from jmlmc._indices import Stencil
from jmlmc._jax import compiler, jaxprs
from jmlmc.execution import batching, cache, device_source, processes, tracing, workers
from jmlmc.execution.tasks import task_for
from jmlmc_kernels import routines
from jmlmc_kernels.poisson import cg, linear
from jmlmc_kernels.target import for_accelerator
from models import CALL, geometric

pytestmark = pytest.mark.usefixtures("optimised")

NODES, STEPS = 64, 200
# One explicit step of the heat equation on a ring. With 11 bits its rows do not add up to 1.
RING = sum(w * np.roll(np.eye(NODES), k, 0) for k, w in ((-1, 0.35), (0, 0.3), (1, 0.35)))


def pose_as_an_accelerator(monkeypatch, module, is_one=True):
    posing = SimpleNamespace(**vars(workers) | {"on_cpu": lambda: not is_one})
    monkeypatch.setattr(module, "workers", posing)


@pytest.fixture
def card(monkeypatch):
    """The whole library takes the CPU for an accelerator with 8 GiB."""
    device = SimpleNamespace(platform="gpu", memory_stats=lambda: {"bytes_limit": 2**33})
    monkeypatch.setattr(workers, "devices", lambda: [device])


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


RING_PRODUCTS = {"jvp": jax.custom_jvp(lambda u: jnp.asarray(RING) @ u)}
RING_PRODUCTS["jvp"].defjvp(lambda u, du: (RING_PRODUCTS["jvp"](*u), jnp.asarray(RING) @ du[0]))
RING_PRODUCTS["vjp"] = jax.custom_vjp(lambda u: jnp.asarray(RING) @ u)
RING_PRODUCTS["vjp"].defvjp(lambda u: (jnp.asarray(RING) @ u, None), lambda _, du: (du @ RING,))


@pytest.mark.parametrize("rule", RING_PRODUCTS)
def test_a_users_own_derivative_rule_keeps_float32_accuracy_too(rule, card):
    def model(key, start):
        return RING_PRODUCTS[rule](start + jmlmc.normal(key, NODES)).mean()

    slope = jax.grad(partial(jmlmc.expectation(model, 8), 0))
    products = [
        line for line in jax.jit(slope).lower(1.0).as_text().splitlines() if ".dot_" in line
    ]
    assert products
    assert all("HIGHEST" in line for line in products)
    assert slope(1.0) == pytest.approx(1)


def paths(estimator, monkeypatch, is_accelerator):
    """Its 51 and 102 steps fill some blocks and leave a rest."""
    pose_as_an_accelerator(monkeypatch, tracing, is_accelerator)
    track = jmlmc.AtDates([0.3, 0.4]), jmlmc.Maximum()
    share = jmlmc.sde(
        lambda t, s: t * s, lambda t, s: s / 2, 1.0, 1.0, lambda s, p: (s, p), steps=17, track=track
    )
    monkeypatch.setattr(cache, "_entries", OrderedDict())  # it takes both for the same device
    rows = estimator(share, samples=[64, 64], batch_size=64).levels
    return np.hstack(jax.tree.leaves([(row.mean, row.variance) for row in rows]))


@pytest.mark.slow
@pytest.mark.parametrize("estimator", [jmlmc.mlmc, jmlmc.mlqmc], ids=["mlmc", "mlqmc"])
def test_blocks_of_steps_give_the_samples_of_a_cpu(estimator, monkeypatch):
    ours, on_cpu = (paths(estimator, monkeypatch, each) for each in (True, False))
    np.testing.assert_allclose(ours, on_cpu, rtol=1e-4, atol=1e-6, equal_nan=False)


@pytest.mark.slow
def test_a_bridge_without_branches_has_the_same_derivative_in_its_end_time(monkeypatch):
    def slope(is_accelerator):
        pose_as_an_accelerator(monkeypatch, tracing, is_accelerator)
        given = lambda t, s, _: s, lambda t, s, _: s / 2, 1.0, lambda end: end, lambda s, _: s * s
        plan = jmlmc.Plan((0,), 0, (64,), points=jmlmc.Sobol())
        return jax.grad(jmlmc.expectation(jmlmc.sde(*given, steps=5), plan), 1)(0, 1.0)

    np.testing.assert_allclose(slope(True), slope(False), rtol=1e-4, equal_nan=False)


def test_a_path_is_blocks_of_a_static_length_and_a_rest_without_a_barrier(monkeypatch):
    pose_as_an_accelerator(monkeypatch, tracing)
    program = jax.jit(source_of(CALL.sampler).builder.trace([1, 0]).batched(8))
    keys = jax.random.split(jax.random.key(0), 8)
    text = jax.export.export(program, platforms=["cuda"])(keys, np.int32([1, 0]), []).mlir_module()
    assert text.count("stablehlo.while") == 3
    assert "stablehlo.optimization_barrier" not in text


@pytest.mark.slow
@pytest.mark.parametrize("shape", [(9, 11), (40, 41)], ids=["jacobi", "multigrid"])
def test_iterations_between_tests_change_no_solution(shape):
    rng, solver = np.random.default_rng(0), linear._Solver((1.0, 1.0), 1e-6, 500)
    sizes = (shape[0] + 1, shape[1]), (shape[0], shape[1] + 1), shape
    # The contrast differs between the lanes, so that they end at different iterations.
    given = [np.float32(np.exp(rng.normal(size=(3, *n)).T * [0, 1, 2]).T) for n in sizes]

    def solved(is_accelerator):
        with for_accelerator(is_accelerator):
            return jax.jit(jax.vmap(lambda *operands: solver(*operands)))(*given)

    (ours, iterations, converged), (on_cpu, usual, _) = solved(True), solved(False)
    assert converged.all()
    assert len(set(iterations.tolist())) == 3
    np.testing.assert_allclose(iterations, usual, rtol=0.05, atol=1)
    np.testing.assert_allclose(ours, on_cpu, rtol=1e-4)

    def barriers(platform):
        program = jax.jit(jax.vmap(partial(routines.call, solver)))
        exported = jax.export.export(program, platforms=[platform])(*given)
        return "optimization_barrier" in exported.mlir_module()

    assert (barriers("cpu"), barriers("cuda")) == (True, False)


def test_a_lane_that_has_converged_waits_through_the_rest_of_a_stride():
    # Conjugate gradients take an iteration for each distinct eigenvalue.
    diagonal = np.float32([[1, 1, 1], [1, 2, 2], [1, 2, 3], [1, 2, 4]])
    operator = cg.Operator(lambda v: diagonal * v, lambda u, v: (u * v).sum(axis=0))

    def solved(is_accelerator):
        with for_accelerator(is_accelerator):
            return cg.conjugate_gradients(operator, jnp.ones((4, 3)), lambda r: r, 1e-5, 50, 4)

    (values, iterations, converged), (_, usual, _) = solved(True), solved(False)
    np.testing.assert_allclose(values, 1 / diagonal, rtol=1e-5)
    assert converged.all()
    assert iterations.tolist() == usual.tolist() == [2, 3, 5]


def job_of(sampler, level, samples, monkeypatch):
    monkeypatch.setattr(cache, "compiled", lambda *_, **__: None)
    builder = source_of(sampler).builder
    return builder.job(task_for(builder, "sums", Stencil.at((level,), (0,)), samples))


@pytest.mark.slow
def test_a_level_with_few_dear_samples_takes_a_narrower_batch(card, monkeypatch):
    def lanes(level):
        return [job_of(CALL.sampler, level, 4**k, monkeypatch).lanes for k in range(2, 13)]

    assert set(lanes(2)) == {2**18}  # its padding takes far less time than a compilation
    assert lanes(10) == [2**14] * 8 + [2**18] * 3


def test_a_call_fills_the_batches_of_both_grids(card, monkeypatch):
    job = job_of(jmlmc.problems.darcy().sampler, 4, 10**6, monkeypatch)
    (fine, _), (coarse, _) = job.batches
    assert fine < coarse
    useful = job.per_call * sum(operations for _, operations in job.batches)
    assert job.padded_operations(job.per_call) == useful < job.padded_operations(job.per_call + 1)


def long_scan(key, rate, reverse=False):
    def step(x, noise):
        x = x + (rate * jnp.sin(x) + jnp.tanh(x) * noise) / 100
        return x, x[0]

    end, path = jax.lax.scan(step, jnp.ones(16), jmlmc.normal(key, 1003), reverse=reverse)
    return end.sum() + path @ jnp.linspace(0, 1, 1003)


@pytest.mark.slow
@pytest.mark.parametrize("reverse", [False, True], ids=["forwards", "backwards"])
@pytest.mark.parametrize("room", [2**17, 2**23], ids=["checkpoints", "narrower"])
def test_reverse_mode_fits_its_memory_and_gives_the_same_gradient(room, reverse, monkeypatch):
    def gradient():
        mean = jmlmc.expectation(partial(long_scan, reverse=reverse), 512)
        program = jax.jit(jax.value_and_grad(partial(mean, 0))).lower(0.5).compile()
        return program(0.5), program.memory_analysis().temp_size_in_bytes

    usual, size = gradient()
    monkeypatch.setattr(batching, "stored_bytes", lambda: room)
    sparing, smaller = gradient()
    assert smaller < room < size
    np.testing.assert_allclose(sparing, usual, rtol=1e-4)


@pytest.mark.parametrize(
    "text",
    [
        "RESOURCE_EXHAUSTED: Out of memory while trying to allocate 5520758552 bytes.",
        "INTERNAL: RET_CHECK failure fft_plan != nullptr Failed to create cuFFT batched plan with"
        " scratch allocator",
        "INTERNAL: Failed to allocate work area.",
        "Allocating 8000000160 bytes exceeds the memory limit of 4294967296 bytes.",
        "INTERNAL: Failed to load in-memory CUBIN: CUDA_ERROR_OUT_OF_MEMORY",
        "UNKNOWN: CUDNN_STATUS_ALLOC_FAILED",
        "INTERNAL: cuSolver allocation failed",
        "Unable to allocate device workspace for syevd",
    ],
)
@pytest.mark.parametrize("kind", [jax.errors.JaxRuntimeError, ValueError, RuntimeError])
def test_each_wording_for_a_full_card_is_known(text, kind):
    assert compiler.is_out_of_memory(kind(text))


@pytest.mark.parametrize("text", ["CUDA_ERROR_ILLEGAL_ADDRESS", "register allocation failed"])
def test_other_errors_do_not_halve_a_batch(text):
    assert not compiler.is_out_of_memory(jax.errors.JaxRuntimeError(text))


OUTSIDE = """
import jax, numpy as np, jmlmc

cost = lambda level: 2.0**level
jmlmc.mlmc(jmlmc.external(lambda seed, level: seed % 7 * 2.0**-level), tol=1, cost=cost)
jax.config.update("jax_num_cpu_devices", 2)  # refused once a backend has started

card = jax.devices()[1]
jax.config.update("jax_default_device", card)
compiled_for, called_on = set(), set()
jax.monitoring.register_event_duration_secs_listener(
    lambda event, *_, **__: "backend_compile" in event
    and compiled_for.add(jax.config.jax_default_device)
)

def solver(y, level):
    called_on.add(jax.config.jax_default_device)
    return np.exp(y.sum() / 4) * (1 + 4.0**-level)

model = jmlmc.external(solver, inputs=jmlmc.Normal(n=2))
jmlmc.mlqmc(model, samples=[64, 32], cost=cost, statistic=jmlmc.StandardDeviation())
jmlmc.misc(model, tol=0.1, cost=cost)
assert (compiled_for, called_on) == ({"cpu"}, {card}), (compiled_for, called_on)
assert not [array for array in jax.live_arrays() if card in array.devices()]
"""


@pytest.mark.slow
def test_an_outside_solver_has_the_card_to_itself():
    subprocess.run([sys.executable, "-c", OUTSIDE], check=True)
