import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jmlmc

COVARIANCE = np.array([[4.0, 1.2, 0.0], [1.2, 1.0, -0.3], [0.0, -0.3, 0.5]])
EXPONENTIAL = jmlmc.InverseCDF(lambda u: -jnp.log1p(-u), n=2, log_density=lambda y: -y)
MIXED = jmlmc.Joint(jmlmc.LogNormal(1, 0.5), EXPONENTIAL, jmlmc.Uniform(2, 4), jmlmc.Normal(1, 3))
LAWS = [
    stats.lognorm(0.5, scale=np.e),
    stats.expon,
    stats.expon,
    stats.uniform(2, 2),
    stats.norm(1, 3),
]


def draws(inputs, count):
    return np.asarray(jax.jit(jax.vmap(inputs.draw))(jax.random.split(jax.random.key(0), count)))


def test_each_input_of_a_mix_is_its_laws_quantile_of_its_own_word():
    words = np.array([1, 2, 3, 4, 5], np.uint32) * np.uint32(800_000_000)
    expected = [law.ppf(word / 2**32) for law, word in zip(LAWS, words, strict=True)]
    np.testing.assert_allclose(MIXED.from_bits(jnp.asarray(words)), expected, rtol=1e-5)


@pytest.mark.slow
def test_densities_and_supports_are_scipys():
    y = jnp.array([2.0, 0.3, 1.5, 3.0, -1.0])
    expected = sum(law.logpdf(x) for law, x in zip(LAWS, y, strict=True))
    assert MIXED.log_density(y) == pytest.approx(expected, rel=1e-5)
    np.testing.assert_array_equal(MIXED.support().T, [law.support() for law in LAWS])
    for outside in range(4):
        assert MIXED.log_density(y.at[outside].set(-1)) == -np.inf
    expected = stats.multivariate_normal([1, 2, 3], COVARIANCE).logpdf(y[:3])
    assert jmlmc.CorrelatedNormal([1, 2, 3], COVARIANCE).log_density(y[:3]) == pytest.approx(
        expected, 1e-5
    )


def test_a_correlated_normal_has_its_mean_and_covariance():
    n, variances = 100_000, np.diag(COVARIANCE)
    y = draws(jmlmc.CorrelatedNormal([1, 2, 3], COVARIANCE), n).astype(float)
    assert (abs(y.mean(axis=0) - [1, 2, 3]) < 4 * np.sqrt(variances / n)).all()
    errors = np.sqrt((np.outer(variances, variances) + COVARIANCE**2) / n)
    assert (abs(np.cov(y.T) - COVARIANCE) < 4 * errors).all()


def test_the_first_word_of_a_correlated_normal_drives_its_largest_component():
    one_sigma = np.array([stats.norm.cdf(1) * 2**32, 2**31, 2**31]).astype(np.uint32)
    y = jmlmc.CorrelatedNormal(0, COVARIANCE).from_bits(jnp.asarray(one_sigma))
    assert (y**2).sum() == pytest.approx(np.linalg.eigvalsh(COVARIANCE)[-1], rel=1e-4)


@pytest.mark.slow
def test_a_singular_covariance_gives_equal_inputs():
    y = draws(jmlmc.CorrelatedNormal(0, np.ones((2, 2))), 8)
    np.testing.assert_allclose(y[:, 0], y[:, 1], atol=1e-6)


@pytest.mark.parametrize(
    ("make", "word"),
    [
        (lambda: jmlmc.LogNormal(3), "ambiguous"),
        (lambda: jmlmc.LogNormal(0, -1), "std"),
        (lambda: jmlmc.CorrelatedNormal(0, [1, 2]), "covariance"),
        (lambda: jmlmc.CorrelatedNormal(0, [[1, 2], [2, 1]]), "covariance"),
        (lambda: jmlmc.CorrelatedNormal(0, [[1, 0.5], [0, 1]]), "covariance"),
        (lambda: jmlmc.CorrelatedNormal([0, 0], COVARIANCE), "mean"),
        (lambda: jmlmc.InverseCDF(stats.gamma(2).ppf), "quantile cannot be traced"),
        (lambda: jmlmc.InverseCDF(jnp.sum, n=2), "quantile must return"),
        (lambda: jmlmc.InverseCDF(3), "quantile must be a function"),
        (lambda: jmlmc.Joint(), "parts"),
        (lambda: jmlmc.Joint([jmlmc.Normal(n=1)]), "parts"),
    ],
)
def test_bad_input_names_the_argument(make, word):
    with pytest.raises((TypeError, ValueError), match=word):
        make()
