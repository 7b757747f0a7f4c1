import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jmlmc
from models import area, assert_reaches, doubling, geometric


@pytest.mark.slow
def test_a_plain_function_with_brownian_reaches_its_limit():
    assert_reaches(jmlmc.mlmc(area, tol=0.0025), 0.5, 0.0025)


@pytest.mark.slow
def test_a_coupled_sampler_may_return_none_as_the_coarse_value_of_level_0():
    def pair(key, level):
        return geometric(key, level), geometric(key, level - 1) if level else None

    assert_reaches(jmlmc.mlmc(jmlmc.coupled(pair), tol=0.005, cost=doubling), 1, 0.005)


def test_outputs_may_be_pytrees_of_floats_integers_and_booleans():
    def model(key):
        z = jmlmc.normal(key, (2, 3))
        return {"z": z + 1, "counts": ((z > 0).sum(), z[0, 0] > 0)}

    result = jmlmc.mc(model, tol={"z": 0.02, "counts": (0.05, 0.005)})
    truth = {"z": np.ones((2, 3)), "counts": (3, 0.5)}
    for tree in (result.value, result.error, result.interval[0], result.levels[0].variance):
        assert jax.tree.map(np.shape, tree) == jax.tree.map(np.shape, truth)
        assert all(leaf.dtype == np.float64 for leaf in jax.tree.leaves(tree))
    near = jax.tree.map(
        lambda v, t, e: np.all(abs(v - t) < 2 * e), result.value, truth, result.error
    )
    assert jax.tree.all(near)
    assert result.error["counts"][1] <= 0.005


@pytest.mark.slow_except("float32-inputs0-0-1")
@pytest.mark.parametrize(
    ("inputs", "mean", "variance"),
    [
        (jmlmc.Normal(n=2), 0, 1),
        (jmlmc.Normal([1, -2], 3), [1, -2], 9),
        (jmlmc.Uniform(2, [4, 8], n=2), [3, 5], [1 / 3, 3]),
        (jmlmc.Uniform(n=2), 0.5, 1 / 12),
    ],
)
def test_declared_inputs_have_their_laws(inputs, mean, variance, either_precision):
    n, variance = 200_000, np.array(variance)
    row = jmlmc.mc(jmlmc.from_inputs(lambda y: y, inputs), samples=n).levels[0]
    assert (abs(row.mean - mean) < 4.5 * np.sqrt(variance / n)).all()
    np.testing.assert_allclose(row.variance, variance * np.ones(2), rtol=4.5 * np.sqrt(2 / n))


def test_a_coarser_level_gets_a_prefix_of_the_inputs():
    sampler = jmlmc.from_inputs(lambda y, level: y, lambda level: jmlmc.Normal(n=3 + 2 * level))
    key = jax.random.key(0)
    np.testing.assert_array_equal(sampler(key, 0), sampler(key, 2)[:3])


@pytest.mark.slow
def test_inputs_that_grow_with_the_level_reach_the_infinite_sum():
    def series(y, level):
        return jnp.sum(y**2 / np.arange(1, len(y) + 1) ** 3)

    sampler = jmlmc.from_inputs(series, lambda level: jmlmc.Normal(n=2**level))
    assert_reaches(jmlmc.mlmc(sampler, tol=0.005), 1.2020569032, 0.005)


@pytest.mark.parametrize(
    ("make", "error", "words"),
    [
        (lambda: jmlmc.Normal(3), TypeError, r"ambiguous.*n="),
        (lambda: jmlmc.Uniform(3), TypeError, r"ambiguous.*n="),
        (lambda: jmlmc.Normal(0, -1), ValueError, "std"),
        (lambda: jmlmc.Normal([0, 0], 1, n=3), ValueError, "mean has shape"),
        (lambda: jmlmc.Normal(n=0), ValueError, "n must"),
        (lambda: jmlmc.Uniform(1, 0), ValueError, "low"),
        (lambda: jmlmc.Uniform(0, np.inf), ValueError, "high"),
        (lambda: jmlmc.from_inputs(abs, 3), TypeError, "inputs"),
        (lambda: jmlmc.from_inputs(abs, jmlmc.Normal), TypeError, "inputs"),
        (
            lambda: jmlmc.mlmc(jmlmc.from_inputs(lambda y, k: y, lambda k: 3), tol=1),
            TypeError,
            "inputs",
        ),
        (lambda: jmlmc.mlmc(jmlmc.coupled(geometric), tol=1), TypeError, "pair"),
        (lambda: jmlmc.mimc(jmlmc.coupled(geometric), axes=2, tol=1), TypeError, "offsets"),
        (lambda: jmlmc.brownian(jax.random.key(0), -1), ValueError, "level"),
    ],
)
def test_a_wrong_declaration_is_refused_by_name(make, error, words):
    with pytest.raises(error, match=words):
        make()


@pytest.mark.parametrize("index", [2, -3])
def test_a_constant_index_that_jax_would_clamp_is_refused(index):
    sampler = jmlmc.from_inputs(jax.jit(lambda y: y[-2] + y[1] + y[index]), jmlmc.Normal(n=2))
    for estimator in (jmlmc.mc, jmlmc.misc):
        with pytest.raises(IndexError, match=f"entry {index} of an axis of length 2"):
            estimator(sampler, tol=0.1)


def test_a_table_that_ends_before_the_levels_do_is_not_clamped():
    def model(key, level):
        return jmlmc.normal(key) + jnp.array([1.0, 0.5, 0.25])[level]

    with pytest.raises(IndexError, match=r"(?s)entry 3 of an axis of length 3.*finest="):
        jmlmc.mlmc(model, tol=0.1)


def test_an_error_in_a_function_says_what_it_was_given():
    with pytest.raises(TypeError, match="Its level is 0, an int without axes="):
        jmlmc.mlmc(lambda key, level: jmlmc.normal(key) / 2 ** level[0], tol=0.1)


@pytest.mark.slow
@pytest.mark.parametrize("inputs", [jmlmc.Uniform([0, 1], [1, 2]), jmlmc.Normal([0.5, 1.5], 0.1)])
def test_inputs_serve_external_after_a_trace_that_failed(inputs):
    def plain(y):
        return np.asarray(y).sum()

    with pytest.raises(TypeError, match=r"jmlmc\.external") as kept:
        jmlmc.mc(jmlmc.from_inputs(plain, inputs), tol=0.1)
    assert_reaches(jmlmc.mc(jmlmc.external(plain, inputs=inputs), tol=0.05), 2, 0.05)
    assert kept.value.__cause__ is not None
