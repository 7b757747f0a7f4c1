import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.extend.random import threefry_2x32
from scipy import stats
from scipy.special import ndtri

import jmlmc
from jmlmc._addresses import keys_after
from jmlmc_kernels.bits import threefry, word_pair
from jmlmc_kernels.normals import to_normal, to_uniform

N = 2**21


@pytest.fixture(scope="module")
def by_consecutive_keys():
    """Four normals from each of N consecutive keys, which is how a run draws them."""
    keys = keys_after(jnp.zeros(2, jnp.uint32), jnp.arange(N))
    return np.asarray(jax.jit(jax.vmap(lambda key: jmlmc.normal(key, 4)))(keys), np.float64)


def test_the_hash_is_jaxs_threefry_with_and_without_packing():
    key, counters = jnp.array([0xDEADBEEF, 7], jnp.uint32), jnp.arange(50_000, dtype=jnp.uint32)
    high = jnp.full_like(counters, 3)
    expected = threefry_2x32(key, jnp.concatenate([high, counters]))
    plain = threefry(tuple(key), (high, counters))
    # So many words include hundreds whose bits are a NaN or a subnormal when packed as floats.
    packed = jax.jit(lambda key: word_pair(tuple(key), 3, counters))(key)
    np.testing.assert_array_equal(np.concatenate(plain), expected)
    np.testing.assert_array_equal(np.concatenate(packed), expected)


def test_the_quantile_matches_scipy_out_to_the_last_bit_pattern():
    low = np.unique(np.geomspace(1, 2**31, 200_000).astype(np.uint32) - 1)
    for bits in (low, ~low):
        expected = ndtri((bits + 0.5) / 2**32)
        np.testing.assert_allclose(jax.jit(to_normal)(bits), expected, rtol=1e-6)
    assert to_normal(np.array([2**31 - 1, 2**31], np.uint32)).all()


def test_all_zero_and_all_one_bits_give_finite_numbers(either_precision):
    ends = np.array([0, 2**32 - 1], np.uint32)
    np.testing.assert_allclose(to_normal(ends), [-6.338, 6.338], atol=1e-3)
    assert 0 < to_uniform(ends)[0] < to_uniform(ends)[1] < 1


@pytest.mark.slow
def test_normals_have_the_normal_distribution(by_consecutive_keys):
    z = by_consecutive_keys.ravel()
    assert stats.kstest(z[:N], "norm").pvalue > 1e-4
    for power, mean, variance in ((1, 0, 1), (2, 1, 2), (3, 0, 15), (4, 3, 96)):
        assert abs((z**power).mean() - mean) < 4.5 * np.sqrt(variance / z.size)


@pytest.mark.parametrize("threshold", [3.0, 4.0, 4.5])
def test_both_tails_hold_their_share(by_consecutive_keys, threshold):
    for z in (by_consecutive_keys, -by_consecutive_keys):
        test = stats.binomtest(int((z > threshold).sum()), z.size, stats.norm.sf(threshold))
        assert test.pvalue > 1e-4


def test_normals_are_independent_within_a_key_and_between_neighbouring_keys(by_consecutive_keys):
    z = by_consecutive_keys
    pairs = [
        (z[:, 0], z[:, 1]),
        (z[:, 0], z[:, 2]),
        (z[::2, 0], z[1::2, 0]),
        (z[::2, 1], z[1::2, 2]),
    ]
    for a, b in pairs:
        cells = (stats.norm.cdf(a) * 32).astype(int) * 32 + (stats.norm.cdf(b) * 32).astype(int)
        assert stats.chisquare(np.bincount(cells, minlength=1024)).pvalue > 1e-4
        assert abs(np.corrcoef(a * a, b * b)[0, 1]) < 4.5 / np.sqrt(len(a))


@pytest.mark.slow
def test_normal_brownian_and_jax_random_are_independent_for_one_key():
    def three(key):
        return jnp.stack([jmlmc.normal(key), jmlmc.brownian(key, 0)[0], jax.random.normal(key)])

    z = jax.vmap(three)(jax.random.split(jax.random.key(0), 100_000))
    assert abs(np.corrcoef(z.T) - np.eye(3)).max() < 4.5 / np.sqrt(len(z))


def test_a_longer_draw_extends_a_shorter_one_from_either_kind_of_key():
    longer = jmlmc.normal(jax.random.key(5), (7, 3))
    np.testing.assert_array_equal(jmlmc.normal(jax.random.PRNGKey(5), (4, 3)), longer[:4])


def test_brownian_levels_are_one_path():
    key, options = jax.random.key(1), {"t1": 2.0, "steps": 3, "shape": 2}
    fine, coarse = (jmlmc.brownian(key, level, **options) for level in (3, 2))
    assert fine.shape == (24, 2)
    np.testing.assert_allclose(fine.reshape(12, 2, 2).sum(axis=1), coarse, atol=1e-6)


def test_brownian_increments_are_independent_with_variance_dt():
    keys = jax.random.split(jax.random.key(2), 100_000)
    increments = jax.jit(jax.vmap(lambda key: jmlmc.brownian(key, 2, t1=3.0, steps=3)))(keys)
    assert abs(np.cov(increments.T) / 0.25 - np.eye(12)).max() < 4.5 * np.sqrt(2 / len(keys))
