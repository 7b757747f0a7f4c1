import math
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

import jmlmc
from models import assert_reaches, doubling, quietly

by_differences = partial(jmlmc.grad, method="difference")


def share(quantity, **options):
    given = lambda t, s, _: 0.05 * s, lambda t, s, _: 0.2 * s, lambda spot: spot, 1.0
    return jmlmc.sde(*given, quantity, **options)


@pytest.mark.slow_except("mlmc")
@pytest.mark.parametrize(
    "estimator", [jmlmc.mlmc, jmlmc.mlqmc, jmlmc.mc], ids=["mlmc", "mlqmc", "mc"]
)
def test_the_delta_of_a_digital_on_an_observation_date(estimator):
    digital = share(lambda s, seen, _: seen[0] > 100, track=jmlmc.AtDates([0.5]))
    truth = stats.norm.pdf(0.15 * math.sqrt(0.5)) / (20 * math.sqrt(0.5))
    assert_reaches(estimator(by_differences(digital), args=(100.0,), tol=1e-3), truth, 1e-3)


def note_by_likelihood_ratios():
    """The value and deltas of the autocallable and their standard errors, from its stated terms."""
    sigma, dates = np.linspace(0.18, 0.3, 5), np.arange(1, 5) / 2
    correlation = 0.5 + 0.5 * np.eye(5)
    variances, axes = np.linalg.eigh(np.kron(np.minimum.outer(dates, dates), correlation))
    means = []
    for seed in range(16):
        normals = special.ndtri(stats.qmc.Sobol(20, seed=seed).random(2**15) + 2**-31)
        motions = (normals @ (axes * np.sqrt(variances))[:, ::-1].T).reshape(-1, 4, 5)
        worst = 100 * np.exp(((0.03 - sigma**2 / 2) * dates[:, None] + sigma * motions).min(axis=2))
        ends = np.where((worst >= 100).any(axis=1), dates[(worst >= 100).argmax(axis=1)], np.nan)
        kept = np.where(worst[:, -1] < 60, worst[:, -1], 100) * math.exp(-0.06)
        value = np.where(np.isnan(ends), kept, (100 + 12 * ends) * np.exp(-0.03 * ends))
        scores = motions[:, 0] @ np.linalg.inv(correlation) / (0.5 * sigma * 100)
        means.append([value.mean(), *((value - 90) @ scores / len(value))])
    return np.mean(means, axis=0), np.std(means, axis=0, ddof=1) / 4


@pytest.mark.slow
def test_the_value_and_the_deltas_of_the_autocallable():
    note, (truth, noise) = jmlmc.problems.autocallable(), note_by_likelihood_ratios()
    assert abs(note.value - truth[0]) < 4.5 * noise[0]
    assert_reaches(jmlmc.mlmc(note.sampler, tol=0.1), note.value, 0.1)
    result = jmlmc.mlmc(by_differences(note.sampler), args=(np.full(5, 100.0),), tol=0.01, finest=0)
    assert result.converged
    assert (abs(result.value - truth[1:]) < result.error + 4.5 * noise[1:]).all()


def wave(key, level, a):
    """Its derivative in `a` is so sharp that the first step is off by half."""
    return jnp.sin(20 * a) * (1 + 0.5**level) + jmlmc.normal(key) * a / 100


def outside_wave(seed, level, a):
    return math.sin(20 * a) * (1 + 0.5**level) + np.random.default_rng(seed).normal() * a / 100


@pytest.mark.slow_except("function-mlmc-options1-1.25", "external-mc-options2-1.125")
@pytest.mark.parametrize(
    ("estimator", "options", "factor"),
    [(jmlmc.mlmc, {}, 1), (jmlmc.mlmc, {"finest": 2}, 1.25), (jmlmc.mc, {"level": 3}, 1.125)],
)
@pytest.mark.parametrize("kind", ["function", "external"])
def test_the_step_shrinks_even_where_the_models_level_does_not(kind, estimator, options, factor):
    def cost(level):
        assert level <= options.get("finest", options.get("level", 99))
        return doubling(level)

    sampler = by_differences(wave if kind == "function" else jmlmc.external(outside_wave))
    result = estimator(sampler, args=(1.0,), tol=0.02, cost=cost, **options)
    assert_reaches(result, 20 * math.cos(20) * factor, 0.02)


@pytest.mark.slow
@pytest.mark.parametrize(("options", "steps"), [({"finest": 1}, 2), ({"finest": 0}, 1)])
def test_an_sde_with_a_finest_level_stays_on_it(options, steps):
    given = lambda t, x, a: a * x, lambda t, x, a: 0.001, 1.0, 1.0, lambda x, a: jnp.sin(3 * x)
    result = jmlmc.mlmc(by_differences(jmlmc.sde(*given)), args=(2.0,), tol=0.005, **options)
    end = (1 + 2 / steps) ** steps
    assert_reaches(result, 3 * math.cos(3 * end) * end / (1 + 2 / steps), 0.005)


@pytest.mark.slow_except("external")
@pytest.mark.parametrize("kind", ["inputs", "external", "vectorised"])
def test_a_model_without_levels_and_a_tree_of_parameters(kind):
    def f(y, name, p):
        return {"f": y[..., 0] * (p["a"] ** 3 + (p["b"] * np.arange(10)).sum())}

    inputs, parameters = jmlmc.Uniform(0, 2), {"a": 2, "b": np.zeros(10), "c": None}
    with ThreadPoolExecutor(2) as pool:
        model = jmlmc.external(f, pool, inputs=inputs, vectorised=kind == "vectorised")
        model = jmlmc.from_inputs(f, inputs) if kind == "inputs" else model
        sampler = jmlmc.value_and_grad(model, 1, method="difference")
        result = quietly(
            jmlmc.qmc, sampler, args=("name", parameters), tol=0.5, scale=0, cost=lambda _: 1
        )
    value, gradient = result.value
    assert result.converged
    np.testing.assert_allclose(
        [value["f"], gradient["f"]["a"], *gradient["f"]["b"]], [8, 12, *range(10)], atol=1
    )


@pytest.mark.slow
def test_a_pde_and_a_multi_index():
    def coefficient(x, y, a):
        return a * jnp.exp(y[0]) + 0 * x[0]

    model = jmlmc.elliptic(coefficient, jmlmc.Uniform(0, 1), lambda u, a: u.integral(), dim=1)
    truth = -(1 - math.exp(-1)) / 12 / 4
    assert_reaches(jmlmc.mlmc(by_differences(model), args=(2.0,), tol=2e-4), truth, 2e-4)
    sampler = by_differences(
        lambda key, i, a: a**3 * (1 + 0.5 ** i[0] + 0.25 ** i[1]) + a * jmlmc.normal(key)
    )
    assert_reaches(jmlmc.mimc(sampler, axes=2, args=(1.0,), tol=0.05), 3, 0.05)


def test_what_differences_cannot_do_is_said():
    with pytest.raises(ValueError, match="method"):
        jmlmc.grad(wave, method="finite")
    with pytest.raises(TypeError, match='method="difference"'):
        jmlmc.mlmc(jmlmc.grad(jmlmc.external(outside_wave)), args=(1.0,), tol=1)
    model = by_differences(jmlmc.from_inputs(lambda y, a: a * y[0], jmlmc.Normal()))
    with pytest.raises(TypeError, match="misc cannot count"):
        jmlmc.misc(model, args=(1.0,), tol=1)


@pytest.mark.slow
def test_differences_of_differences_with_a_fixed_level():
    sampler = by_differences(
        by_differences(
            lambda key, level, a: jnp.sin(9 * a) * (1 + 0.5**level) + a * a * jmlmc.normal(key) / 9
        )
    )
    assert_reaches(jmlmc.mc(sampler, level=1, args=(1.0,), tol=0.1), -1.5 * 81 * math.sin(9), 0.1)
