"""SciPy's distributions as inputs, and the Gaussian copula."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

import jmlmc
from jmlmc._jax import jaxprs

pytestmark = pytest.mark.usefixtures("light_compilation")

# The first and last words of all, and more of both tails than a run would draw.
TAIL = np.unique(np.geomspace(1, 2**31, 150).astype(np.uint32) - 1)
BITS = np.concatenate([TAIL, ~TAIL])
HISTOGRAM = stats.rv_histogram(([1, 0, 3, 2], [0.0, 1, 2, 4, 5]), density=False)
CONTINUOUS = {
    "beta": stats.beta(2, 5),
    "gamma": stats.gamma(0.3, scale=1e-3),
    "t": stats.t(2, 10, 3),
    "pareto": stats.pareto(b=1.5),
    "truncnorm": stats.truncnorm(-2, 2, loc=5),
    "triangular": stats.triang(0.2, 1, 4),
    "cosine": stats.cosine(),
    "histogram": HISTOGRAM(),
}
R = np.array([[1, 0.7, -0.3], [0.7, 1, 0.1], [-0.3, 0.1, 1]])


def drawn(*parts, **options):
    inputs = jmlmc.Joint(*parts, **options)
    return jax.jit(jax.vmap(inputs.from_bits))(np.repeat(BITS[:, None], inputs.n, 1))


def within(result, truth):
    return np.all(abs(result.value - truth) <= 4 * result.stderr + result.bias)


def test_quantiles_are_scipys_into_both_tails(either_precision):
    tail = (TAIL + 0.5) / 2**32
    for (name, law), y in zip(CONTINUOUS.items(), drawn(*CONTINUOUS.values()).T, strict=True):
        # In float32 the normal number is rounded, and a steep quantile magnifies that.
        rtol = 1e-7 if either_precision else 2e-4
        wanted = np.append(law.ppf(tail), law.isf(tail))
        atol = 0 if law.support()[0] == 0 else rtol * 1e-2
        np.testing.assert_allclose(y, wanted, rtol=rtol, atol=atol, err_msg=name)


def test_discrete_laws_give_their_values_with_their_probabilities():
    table = stats.rv_discrete(values=([-1.5, 0.25, 7], [0.2, 0.5, 0.3]))
    laws = [stats.poisson(3), stats.bernoulli(0.1), table(loc=2), stats.binom(1000, 0.5, loc=-5)]
    keys = jax.random.split(jax.random.key(0), 40_000)
    for law, y in zip(laws, jax.jit(jax.vmap(jmlmc.Joint(*laws).draw))(keys).T, strict=True):
        values, counts = np.unique(y, return_counts=True)
        expected = law.pmf(np.float64(values)) * len(keys)
        assert expected.all()
        assert (abs(counts - expected) < 5 * np.sqrt(expected) + 2).all()


def test_vector_parameters_unfrozen_laws_and_scipys_newer_kind():
    shapes, scales = [2.0, 3.0, 2.0], [1.0, 2.0, 3.0]
    apart = [stats.gamma(a, scale=s) for a, s in zip(shapes, scales, strict=True)]
    np.testing.assert_array_equal(drawn(stats.gamma(shapes, scale=scales)), drawn(*apart))
    np.testing.assert_array_equal(drawn(stats.norm, HISTOGRAM), drawn(stats.norm(), HISTOGRAM()))
    pair = stats.multivariate_normal([1, 2], R[:2, :2])
    np.testing.assert_array_equal(drawn(pair), drawn(jmlmc.CorrelatedNormal([1, 2], R[:2, :2])))
    newer = drawn(stats.Normal(mu=9, sigma=0.5), stats.Binomial(n=5, p=0.3))
    np.testing.assert_allclose(newer, drawn(stats.norm(9, 0.5), stats.binom(5, 0.3)), rtol=1e-6)


def test_the_program_does_not_grow_with_the_number_of_laws():
    def equations(count):
        inputs = jmlmc.Joint(*(stats.gamma(2 + k / count) for k in range(count)))
        return len(list(jaxprs.equations(jax.make_jaxpr(inputs.draw)(jax.random.key(0)).jaxpr)))

    assert equations(40) == equations(4)


@pytest.mark.slow_except("mlmc")
@pytest.mark.parametrize("name", ["mlmc", "mlqmc", "mimc", "misc"])
def test_every_estimator_takes_them(name):
    def model(y, level):
        return y[0] * y[1] + y[2] * (1 + 4.0 ** -np.sum(level))

    inputs = jmlmc.Joint(stats.beta(2, 5), stats.gamma(3), stats.truncnorm(0, 2))
    axes = {"axes": 1} if name == "mimc" else {}
    result = getattr(jmlmc, name)(jmlmc.from_inputs(model, inputs), tol=0.01, **axes)
    assert result.converged
    assert within(result, 6 / 7 + stats.truncnorm(0, 2).mean())


def test_they_stand_wherever_a_declaration_does():
    law = stats.expon(scale=2)
    outside = jmlmc.external(lambda y: y[0], inputs=law)
    assert within(jmlmc.mc(outside, samples=2000), 2)
    by_level = jmlmc.from_inputs(
        lambda y, level: y[0], lambda level: stats.expon([0] * (level + 1))
    )
    assert within(jmlmc.mlmc(by_level, samples=[2000, 10], finest=1), 1)
    copy = pickle.loads(pickle.dumps(jmlmc.Joint(law)))
    np.testing.assert_array_equal(drawn(copy), drawn(law))


@pytest.mark.slow
def test_jumps_of_a_scipy_law():
    jumps = jmlmc.Jumps(3.0, stats.gamma(2), lambda t, x, y: x + y[0])
    total = jmlmc.sde(lambda t, x: 0.0, lambda t, x: 0.1, 0.0, 1.0, lambda x: x, jumps=jumps)
    assert within(jmlmc.mlmc(total, tol=0.1), 6)


def test_importance_sampling_reaches_a_tail_beyond_any_draw():
    law = stats.gamma(3)
    tail = jmlmc.from_inputs(lambda y: y[0] > 50, law)
    result = jmlmc.mc(jmlmc.importance_sampling(tail, proposal=stats.gamma(3, 0, 17)), rtol=0.03)
    assert law.sf(50) < 1e-18
    assert within(result, law.sf(50))


@pytest.mark.parametrize("name", ["beta", "gamma", "t", "pareto", "truncnorm", "triangular"])
def test_the_density_is_scipys(name, float64):
    law, y = CONTINUOUS[name], np.array([-1e6, -3, 1e-5, 0.3, 0.9, 1.7, 4.2, 6.5, 1e9])
    found, wanted = jax.vmap(jmlmc.Joint(law).log_density)(y[:, None]), law.logpdf(y)
    np.testing.assert_allclose(np.maximum(found, -700), np.maximum(wanted, -700), atol=1e-6)


def test_a_copula_keeps_each_law_and_correlates_their_normals():
    parts = stats.gamma(2), jmlmc.Uniform(1, 3), jmlmc.InverseCDF(lambda u: -jnp.log1p(-u))
    keys = jax.random.split(jax.random.key(1), 40_000)
    y = jax.jit(jax.vmap(jmlmc.Joint(*parts, correlation=R).draw))(keys)
    laws = stats.gamma(2), stats.uniform(1, 2), stats.expon()
    z = special.ndtri([law.cdf(np.float64(own)) for law, own in zip(laws, y.T, strict=True)])
    assert abs(z.mean(axis=1)).max() < 4 / 200
    assert abs(np.cov(z) - R).max() < 4 * 2**0.5 / 200


@pytest.mark.slow_except("qmc")
@pytest.mark.parametrize("name", ["mc", "qmc", "misc"])
def test_a_product_of_lognormals_under_a_copula_within_a_joint(name):
    parts = stats.lognorm(0.3), jmlmc.LogNormal(0, 0.4), stats.lognorm(0.2)
    inputs = jmlmc.Joint(jmlmc.Uniform(1, 3), jmlmc.Joint(*parts, correlation=R))
    result = getattr(jmlmc, name)(jmlmc.from_inputs(jnp.prod, inputs), tol=0.005)
    spreads = np.array([0.3, 0.4, 0.2])
    assert within(result, 2 * np.exp(spreads @ R @ spreads / 2))
    if name == "misc":
        assert result.surrogate(jnp.array([2.5, 1.2, 1.1, 0.9])) == pytest.approx(2.97, rel=0.02)
        with pytest.raises(ValueError, match="independent"):
            _ = result.surrogate.sobol


def test_a_correlation_of_one_moves_two_inputs_together():
    y = drawn(stats.expon(), stats.expon(scale=2), correlation=np.ones((2, 2)))
    np.testing.assert_allclose(y[:, 1], 2 * y[:, 0], rtol=1e-4)


def weighted(inputs):
    return jmlmc.mc(jmlmc.importance_sampling(jmlmc.from_inputs(jnp.sum, inputs), shift=0), tol=1)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: jmlmc.from_inputs(jnp.sum, stats.beta), r"stats.beta\(a, b\)"),
        (lambda: jmlmc.Joint(stats.beta(-1, 2)), r"beta\(-1, 2\) are not valid"),
        (lambda: jmlmc.Joint(stats.norm(0, -1)), "positive scale"),
        (lambda: jmlmc.Joint(stats.norm(np.zeros((2, 2)))), "numbers or vectors"),
        (lambda: jmlmc.Joint(stats.dirichlet([1, 2])), "a distribution for each number"),
        (lambda: jmlmc.Joint(stats.randint(0, 10**9)), "likely values"),
        (lambda: jmlmc.Joint(stats.norm(), stats.norm(), correlation=R), "each of the 2 inputs"),
        (lambda: jmlmc.Joint(jmlmc.Normal(n=3), correlation=2 * R), "ones on its diagonal"),
        (lambda: jmlmc.Joint(jmlmc.CorrelatedNormal(0, R), correlation=R), "correlated already"),
        (lambda: weighted(jmlmc.Joint(jmlmc.Normal(n=3), correlation=R)), "CorrelatedNormal"),
        (lambda: weighted(stats.poisson(2)), "is discrete"),
        (lambda: weighted(HISTOGRAM), "without gaps"),
    ],
)
def test_what_cannot_be_drawn_is_refused_with_its_remedy(call, words):
    with pytest.raises((TypeError, ValueError), match=words):
        call()
