"""The generator in `bench/`: its exact answers against plain NumPy, and its count of misses."""

import itertools
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import jmlmc
from bench.generated import (
    collocation,
    discrete,
    fields,
    greeks,
    jumps,
    linear,
    nested,
    offsets,
    superlinear,
)
from bench.generated.count import Outcome, grouped, run, verdicts
from bench.generated.families import FAMILIES, FIRST_FINAL_SEED, generate
from bench.generated.model import Method, Model

SAMPLES, BATCHES = 20_000, 50


@pytest.fixture
def in_numpy(monkeypatch):
    """The functions that the library is given then compute in float64, on arrays of samples."""
    for module in (collocation, discrete, fields, jumps, linear, nested, offsets, superlinear):
        monkeypatch.setattr(module, "jnp", np)


def paths(sde, args, x0, times, rng):
    """The last states by Platen's scheme of weak order 2, with the time at each step's middle."""
    x = np.full(SAMPLES, x0)
    for t, dt in zip((times[1:] + times[:-1]) / 2, np.diff(times), strict=True):
        dw = np.sqrt(dt) * rng.standard_normal(SAMPLES)
        a, b = sde.drift(t, x, *args), sde.diffusion(t, x, *args)
        up, down = (sde.diffusion(t, x + a * dt + s * b * np.sqrt(dt), *args) for s in (1, -1))
        x = (
            x
            + (a + sde.drift(t, x + a * dt + b * dw, *args)) * dt / 2
            + (up + down + 2 * b) * dw / 4
            + (up - down) * (dw**2 - dt) / (4 * np.sqrt(dt))
        )
    return sde.quantity(x, *args)


def simulate_linear(model, rng):
    p = model.args[0]
    speed = max(4 * abs(p.rate), 32 * p.frequency, 8 * p.growth, 128 / p.t1)
    edges = np.unique(np.clip([0, p.start, p.end, p.t1], 0, p.t1))
    times = np.unique(np.linspace(edges[:-1], edges[1:], int(speed * p.t1) + 1))
    values = paths(linear.sampler(model.structure[0], "euler", 1), model.args, p.x0, times, rng)
    return values + p.aside * np.sqrt(p.t1) * rng.standard_normal(SAMPLES)


def simulate_superlinear(model, rng):
    p = model.args[0]
    speed = p.damping * p.x0**2 + abs(p.rate) + p.volatility * np.sqrt(p.damping)
    times = np.linspace(0, p.t1, int(20 * speed * p.t1) + 64)
    return paths(model.build(*model.structure), model.args, p.x0, times, rng)


def stays_clear(gap, next_gap, variance, rng):
    """Whether a Brownian bridge between these distances from a boundary does not touch it."""
    exponent = -2 * np.maximum(gap, 0) * np.maximum(next_gap, 0) / variance
    return rng.random(SAMPLES) > np.exp(exponent)


def simulate_exit(model, rng, steps=400):
    (p,), dim = model.args, model.structure[0]
    x, dt = np.tile(p.start * np.eye(dim)[:, :1], SAMPLES), p.t1 / steps
    inside, time, gap = np.ones(SAMPLES), 0.0, p.radius - p.start
    for _ in range(steps):
        x = x + p.volatility * np.sqrt(dt) * rng.standard_normal(x.shape)
        next_gap = p.radius - np.linalg.norm(x, axis=0)
        still = inside * stays_clear(gap, next_gap, p.volatility**2 * dt, rng)
        inside, time, gap = still, time + (inside + still) * dt / 2, next_gap
    return inside if p.survival else time


def simulate_barrier(model, rng, steps=50):
    p, quantity = model.args
    y, alive, dt = np.log(p.x0 / p.barrier), True, p.t1 / steps
    for _ in range(steps):
        noise = p.volatility * np.sqrt(dt) * rng.standard_normal(SAMPLES)
        y_next = y + (p.rate - p.volatility**2 / 2) * dt + noise
        alive &= stays_clear(-p.side * y, -p.side * y_next, p.volatility**2 * dt, rng)
        y = y_next
    return alive * quantity.of(p.barrier * np.exp(y))


def simulate_nested(model, rng):
    pair = getattr(nested, model.structure[0])
    pairs = (pair(rng.standard_normal((2 + 512, 1000)), *model.args) for _ in range(20))
    return np.concatenate([2 * fine - coarse for fine, coarse in pairs])  # Richardson's


def simulate_offset_sde(model, rng):
    sde, times = model.build(*model.structure), np.linspace(0, 1, 129)
    return paths(sde, model.args, model.args[0].offset, times, rng)


def simulate_offset_sum(model, rng):
    (p,), z = model.args, rng.standard_normal((SAMPLES, 1))
    fine, coarse = (offsets.increments(z, steps, p).sum(axis=1) for steps in (256, 128))
    return p.offset + 2 * fine - coarse - p.subtracted


def simulate_field(model, rng):
    """The whole field at the cells, by the library's covariance and Matheron's conditioning."""
    name, site = model.structure
    cells = (
        (np.arange(200)[:, None] + 0.5) / 200 if name == "pressure" else fields.centres(site.dim)
    )
    points, n = np.vstack([cells, site.wells]), len(cells)
    matern = jmlmc.Matern(site.smoothness, site.length, site.std)
    covariance = matern(*abs(points[:, None] - points).transpose(2, 0, 1))
    covariance[n:, n:] += site.noise**2 * np.eye(len(site.wells))
    g = rng.multivariate_normal(np.zeros(len(points)), covariance, SAMPLES, method="eigh")
    gain = np.linalg.solve(covariance[n:, n:], covariance[n:, :n])
    g = g[:, :n] + (site.measured - g[:, n:]) @ gain
    if name == "pressure":
        return (cells[:, 0] / np.exp(g)).mean(axis=1)
    return fields.pointwise(name, g, site.threshold).mean(axis=1)


def simulate_misc(model, rng):
    (law, dim), (p,) = model.structure, model.args
    y = (rng.standard_normal if law == "normal" else rng.random)((20 * SAMPLES, dim))
    mirrored = -y if law == "normal" else 1 - y  # which cancels the slopes' noise
    return (collocation.function(y, p) + collocation.function(mirrored, p)) / 2


def simulate_jumps(model, rng):
    """The logarithm is exact given the count, which comes from thinning."""
    p, quantity = model.args
    bound, time, count = p.intensity * (1 + p.season), np.zeros(SAMPLES), np.zeros(SAMPLES)
    while (time := time + rng.exponential(1 / bound, SAMPLES)).min() < p.t1:
        count += (time < p.t1) & (bound * rng.random(SAMPLES) < jumps.rate_of_jumps(time, count, p))
    jumped = rng.normal(count * p.shift, np.sqrt(count) * p.spread)
    return quantity.of(greeks.law_of(p).at(rng.standard_normal(SAMPLES)) * np.exp(jumped))


def simulate_greeks(model, rng):
    moved, p, quantity = model.args
    z, name = rng.standard_normal(20 * SAMPLES), "volatility" if p.is_vega else "x0"
    step = moved.value * (0.02 if p.is_vega else greeks.law_of(p).std / 50)
    up, down = (greeks.law_of(p._replace(**{name: moved.value + h})).at(z) for h in (step, -step))
    return (quantity.of(up) - quantity.of(down)) / (2 * step)


SIMULATIONS = {
    "tamed": simulate_superlinear,
    "jumps": simulate_jumps,
    "greeks": simulate_greeks,
    "stopped": simulate_exit,
    **dict.fromkeys(
        ("regular", "step", "pulse", "oscillating", "growing", "stiff"), simulate_linear
    ),
    "superlinear": simulate_superlinear,
    "exit": simulate_exit,
    "barrier": simulate_barrier,
    "nested": simulate_nested,
    "float32_sde": simulate_offset_sde,
    "float32_sum": simulate_offset_sum,
    "field": simulate_field,
    "misc": simulate_misc,
}


def statistic(method, values):
    if method.statistic == "Mean":
        return values.mean()
    if method.statistic == "CentralMoment":
        return values.var()
    (tau,) = method.parameters
    quantile = np.quantile(values, tau, method="inverted_cdf")
    if method.statistic == "Quantile":
        return quantile
    return quantile + np.maximum(values - quantile, 0).mean() / (1 - tau)


def test_every_family_is_checked():
    assert {*SIMULATIONS, "discrete"} == set(FAMILIES)


@pytest.mark.parametrize(
    "seed", [0, *(pytest.param(s, marks=pytest.mark.slow) for s in range(1, 6))]
)
@pytest.mark.parametrize("family", SIMULATIONS)
def test_the_exact_answer_is_that_of_a_simulation(in_numpy, family, seed):
    model = generate(family, seed)
    values = SIMULATIONS[family](model, np.random.default_rng(seed))
    batches = [statistic(model.method, batch) for batch in np.split(values, BATCHES)]
    stderr = np.std(batches, ddof=1) / np.sqrt(BATCHES)
    assert abs(statistic(model.method, values) - model.truth) < 4 * stderr, str(model)


def test_the_exact_answer_of_a_discrete_law_is_that_of_an_even_sweep(in_numpy):
    n = 100_000
    for seed in range(12):
        model = generate("discrete", seed)
        values = discrete.inverse_cdf((np.arange(n)[:, None] + 0.5) / n, *model.args)
        # Each atom's probability is right to 1 / n, which a quantile does not feel at all.
        cvar = model.method.statistic == "CVaR"
        bound = cvar * np.ptp(model.args[0].values) / n / (1 - model.method.parameters[0])
        assert abs(statistic(model.method, values) - model.truth) <= bound, str(model)


def test_the_law_under_a_cubic_drift_is_resolved_far_below_the_tolerance():
    for seed in range(6):
        model = generate("superlinear", seed)
        x, weights = superlinear.exact_law(model.args[0], cells=8000)
        tolerance = model.accuracy.get("tol") or model.accuracy["rtol"] * abs(model.truth)
        assert abs(weights @ model.args[1].of(x) - model.truth) < tolerance / 20


def test_a_seed_names_one_model_and_seeds_share_samplers():
    for family in FAMILIES:
        first, again, second = (str(generate(family, seed)) for seed in (0, 0, 1))
        assert first == again != second
    groups = grouped(itertools.product(("step", "pulse"), range(20)))
    assert len(groups) == 2  # one for each scheme
    assert len({id(model.build(*model.structure)) for _, _, model in groups[0]}) == 1


def _outcomes(family, count, **fields):
    return [Outcome(family, 0, 0.0, "", **{"converged": True, **fields})] * count


def test_only_a_warning_that_names_the_cause_excuses_a_miss():
    for codes, silent in {
        (): True,
        ("another",): True,
        ("truncation",): False,
        (None,): False,
    }.items():
        assert _outcomes("field", 1, missed=True, codes=codes)[0].silent_miss == silent
    assert not _outcomes("field", 1, missed=True, converged=False)[0].silent_miss


def test_the_count_can_fail():
    sound = _outcomes("step", 190) + _outcomes("step", 10, missed=True)
    assert verdicts(sound) == []
    assert verdicts(sound + _outcomes("misc", 50, converged=False)) == []
    for wrong in ({"missed": True}, {"converged": False}, {"codes": ("unresolved",)}):
        assert len(verdicts(sound + _outcomes("step", 25, **wrong))) == 1
    assert len(verdicts(sound + _outcomes("step", 1, converged=False, raised="KeyError"))) == 1


def test_a_run_is_judged_against_its_truth():
    def sampler(key):
        return jmlmc.normal(key)

    model = Model(lambda: sampler, (), (), Method("mc"), {"tol": 0.1}, 1.0, "a wrong truth")
    assert run("regular", 0, model).silent_miss
    failing = model._replace(build=lambda: lambda key: sampler(key) * np.nan)
    assert run("regular", 0, failing).raised == "SampleError"


@pytest.mark.slow
def test_a_run_that_goes_on_for_too_long_is_abandoned():
    model = Model(lambda: lambda key: jmlmc.normal(key), (), (), Method("mc"), {"tol": 2e-5}, 0, "")
    assert run("regular", 0, model, patience=2).raised == "Abandoned"


def _command(folder, *arguments):
    return subprocess.run(
        [sys.executable, "-m", "bench.generated", *arguments],
        cwd=Path(__file__).parents[1],
        env={**os.environ, "JMLMC_BENCH_OUT": str(folder)},
        capture_output=True,
        text=True,
        check=False,
    )


@pytest.mark.slow
def test_a_toy_count_runs_every_family(tmp_path):
    done = _command(tmp_path, "--seeds", "1", "-vv")
    table = (tmp_path / "generated.md").read_text(encoding="utf-8")
    assert f"{len(FAMILIES)} models" in table, done.stderr
    assert "runs raised" not in table, done.stdout
    assert all(f"{family} 0, " in done.stdout for family in FAMILIES)


@pytest.mark.slow
def test_the_final_seeds_are_not_run_by_accident(tmp_path):
    done = _command(tmp_path, "regular", "--seeds", "1", "--first", str(FIRST_FINAL_SEED))
    assert done.returncode == 2 and "--final" in done.stderr
