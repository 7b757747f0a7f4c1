"""Every tier gives the same samples, and a first answer waits for few programs."""

import itertools
import threading

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jmlmc
from internals import keep_to, source_of, supervisor
from jmlmc._indices import Stencil
from jmlmc._jax import compiler
from jmlmc.execution import cache, processes, tasks
from jmlmc.execution.tiers import Tier
from jmlmc.run.supervisor import Supervisor
from models import CALL, area, geometric_of, quietly

FIELD = jmlmc.KarhunenLoeve(jmlmc.Matern(smoothness=1.5, length=0.3), dim=2, captured=0.99)
DECLARED = jmlmc.from_inputs(geometric_of, jmlmc.Normal(n=2))
TWO_OUTPUTS = jmlmc.from_inputs(lambda y, level: jnp.exp(y / (1 + level[0])), jmlmc.Normal(n=2))


def energy(key, level, noise):
    return jnp.mean((noise * jnp.cumsum(jmlmc.brownian(key, level))) ** 2)


def darcy(quantity=lambda u, *_: u.flux(0, "high"), coefficient=FIELD.lognormal):
    boundary = {(0, "low"): jmlmc.Dirichlet(1.0), 1: jmlmc.Neumann(0.0)}
    return jmlmc.elliptic(coefficient, FIELD.inputs, quantity, 2, 0.0, boundary=boundary)


def on_meshes(smoothness=1, cells=4):
    meshes = jmlmc.Mesh.grid(*[np.linspace(0, 1, cells + 1)] * 2).hierarchy(2)
    field = jmlmc.MaternSPDE(jmlmc.Matern(smoothness, length=0.3), meshes)
    return jmlmc.finite_elements(lambda x, z: jnp.exp(z), field, lambda u: u.integral(), meshes)


def derivatives():
    sampler = darcy(coefficient=lambda x, y, a: jnp.exp(a[0] * FIELD(x, y) + a[1] * x[0]))
    return jmlmc.mc(jmlmc.grad(sampler), level=0, samples=9, args=(np.float32([0.5, 1]),))


def pair(key, level):
    return area(key, level), area(key, max(level - 1, 0))


RUNS = {
    "function": lambda: jmlmc.mlmc(energy, samples=[300, 50, 9], args=(2.0,)),
    "coupled": lambda: jmlmc.mlmc(jmlmc.coupled(pair), samples=[30, 20]),
    "points": lambda: jmlmc.miqmc(DECLARED, axes=2, samples=70, finest=1),
    "statistics": lambda: jmlmc.mlmc(
        area, samples=[900, 300], statistic=(jmlmc.Skewness(), jmlmc.CVaR(0.7))
    ),
    "nodes": lambda: jmlmc.misc(TWO_OUTPUTS, axes=1, finest=1, samples=[20, 5]),
    "grids": lambda: jmlmc.mimc(darcy(), samples=11, finest=(0, 1)),
    "derivatives": derivatives,
    "meshes": lambda: jmlmc.mlmc(on_meshes(), samples=[9, 5]),
    "large meshes": lambda: jmlmc.mc(on_meshes(3, 40), level=0, samples=3),
}


@pytest.mark.slow_except("function", "points", "nodes")
@pytest.mark.parametrize("name", RUNS)
def test_every_tier_gives_the_same_result(name, monkeypatch):
    def figures(tier):
        keep_to(tier, monkeypatch.setattr)
        result = quietly(RUNS[name])
        rows = [(row.n, row.mean, row.variance) for row in result.levels]
        return np.hstack(list(map(np.ravel, jax.tree.leaves([result.value, rows]))))

    *others, optimised = map(figures, Tier)
    for found in others:
        np.testing.assert_allclose(found, optimised, rtol=2e-4, atol=1e-6)


@pytest.mark.parametrize(
    ("run", "most"),
    [
        (lambda: jmlmc.mlmc(energy, tol=0.01, args=(2.0,)), 0),
        *((lambda f=f: f(darcy(), tol=0.02), 0) for f in (jmlmc.mlmc, jmlmc.mimc, jmlmc.mlqmc)),
        (lambda: jmlmc.mlmc(darcy(), tol=0.1, statistic=jmlmc.StandardDeviation()), 1),
        (lambda: quietly(jmlmc.mlmc, on_meshes(), samples=[100, 20]), 0),
        (lambda: jmlmc.mimc(jmlmc.problems.diffusion_3d().sampler, tol=5e-3), 4),
    ],
    ids=["energy", "mlmc", "mimc", "mlqmc", "statistic", "meshes", "cube"],
)
@pytest.mark.slow_except("energy", "mlmc", "meshes")
def test_a_first_answer_waits_for_few_programs(run, most, compilations):
    run()
    assert len(compilations) <= most


@pytest.mark.slow
def test_another_quantity_on_another_grid_does_not_compile_the_solver_again(compilations):
    def run(quantity, cells):
        sampler = jmlmc.elliptic(
            lambda x, y: 1 + y[0] * x[0], jmlmc.Uniform(), quantity, 3, 1, cells
        )
        return jmlmc.mc(sampler, level=0, samples=40).value

    assert run(lambda u: u.integral(), 16) > 0
    assert len(compilations) == 1
    assert run(lambda u: u.flux(2, "low"), (15, 20, 17)) > 0
    assert len(compilations) == 1


def tier_of(sampler, samples, level=2):
    source = source_of(sampler)
    return tasks.task_for(source.builder, "sums", Stencil.at((level,), (level,)), samples).tiers


def test_more_samples_get_a_faster_tier():
    def factorised(key, level):
        z = jmlmc.normal(key, (3, 3))
        return jnp.linalg.cholesky(z @ z.T).sum()

    together = ()
    assert [tier_of(area, n) for n in (100, 10**9)] == [(Tier.INTERPRETED,), together]
    assert [tier_of(factorised, n) for n in (100, 10**9)] == [(Tier.QUICK,), together]
    wanted = [(Tier.INTERPRETED,), (Tier.SHARED,), (Tier.OPTIMISED,)]
    assert [tier_of(darcy(), n, 4) for n in (8, 300, 10**5)] == wanted


def test_a_call_that_repeats_its_runs_compiles_sooner():
    once = supervisor()
    with Supervisor("minimise", once.options, repeats=10**7).nested():
        assert tier_of(area, 100) == ()


def test_a_key_fixes_the_result_whatever_has_been_compiled():
    before = jmlmc.mc(area, level=2, samples=1000)
    jmlmc.mc(area, level=2, samples=10**7)
    assert jmlmc.mc(area, level=2, samples=1000).value == before.value


@pytest.mark.slow
@pytest.mark.parametrize("calls", [3, 12, 40])
def test_a_run_that_changes_its_tiers_resumes_as_if_unbroken(calls, monkeypatch, tmp_path):
    chosen, task_for, arrived = set(), tasks.task_for, Supervisor.arrived

    def noting(*given):
        chosen.add((task := task_for(*given)).tiers[:1])
        return task

    def run(**keywords):
        return jmlmc.mlmc(energy, tol=0.002, args=(2.0,), min_level=2, finest=4, **keywords)

    def interrupting(self, count=itertools.count(1)):  # noqa: B008
        arrived(self)
        if next(count) == calls:
            raise KeyboardInterrupt

    monkeypatch.setattr("jmlmc.execution.device_source.task_for", noting)
    unbroken = run()
    assert chosen == {(Tier.INTERPRETED,), ()}
    monkeypatch.setattr(Supervisor, "arrived", interrupting)
    with pytest.raises(KeyboardInterrupt):
        run(checkpoint=tmp_path / "run")
    resumed = run(checkpoint=tmp_path / "run")
    assert (resumed.value, resumed.plan) == (unbroken.value, unbroken.plan)


def test_the_time_of_a_slow_tier_is_not_taken_for_the_speed_of_a_long_run(monkeypatch):
    monkeypatch.setattr(processes.time, "perf_counter", itertools.count().__next__)
    source = source_of(area)
    assert len(list(source.draw({Stencil.at((2,), (2,)): range(100)}, lambda: False))) == 1
    assert 0 < source.sampling_seconds < 0.5


@pytest.mark.usefixtures("compilations")
def test_the_progress_bar_says_when_it_is_compiling(monkeypatch, capsys):
    shown, compiled, compiling = threading.Event(), compiler.compiled, Supervisor.compiling
    monkeypatch.setattr(compiler, "compiled", lambda *given: shown.wait(60) and compiled(*given))
    monkeypatch.setattr(Supervisor, "compiling", lambda *given: (compiling(*given), shown.set()))
    jmlmc.mc(CALL.sampler, level=0, tol=0.5, progress=True)
    *earlier, last = capsys.readouterr().err.strip().split("\r")
    assert any(line.startswith("mc (compiling)") for line in earlier)
    assert last.startswith("mc: 100%")


@pytest.mark.slow
@pytest.mark.parametrize("tier", [Tier.SHARED, Tier.QUICK, Tier.OPTIMISED])
def test_jaxs_persistent_cache_holds_every_program(tier, monkeypatch, compilations):
    def run():
        cache._entries.clear()
        events.clear()
        quietly(jmlmc.mlmc, darcy(), samples=[3, 3], min_level=3)
        quietly(jmlmc.mlmc, CALL.sampler, samples=[3, 3])
        jax.clear_caches()

    def listen(event, **_):
        events.append(event.rpartition("/")[2])

    keep_to(tier, monkeypatch.setattr)
    events, name = [], "jax_persistent_cache_min_compile_time_secs"
    before = jax.config.values[name]
    jax.config.update(name, 0)
    jax.monitoring.register_event_listener(listen)
    try:
        run()
        run()
    finally:
        jax.monitoring.unregister_event_listener(listen)
        jax.config.update(name, before)
    assert events.count("cache_hits") == events.count("compile_requests_use_cache") >= 3


def test_the_kurtosis_of_rounding_is_no_heavy_tail():
    line = jmlmc.from_inputs(lambda y: 1.5 + y[0] / 3 + y[1] / 7, jmlmc.Normal(n=2))
    rare = lambda key: 1e6 + (jmlmc.normal(key) > 3)  # noqa: E731
    one_bit = lambda key: 1.5 + 2.0**-23 * (jmlmc.normal(key) > 3)  # noqa: E731
    assert not jmlmc.mc(jmlmc.antithetic(line), samples=99).warnings
    assert not jmlmc.mc(one_bit, samples=2000).warnings
    with pytest.warns(jmlmc.ConvergenceWarning, match="kurtosis"):
        jmlmc.mc(rare, samples=2000)
