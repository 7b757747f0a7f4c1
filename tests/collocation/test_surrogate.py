import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jmlmc
from numpy_model import NumpyModel, box


def test_variance_and_sobol_indices_of_the_ishigami_function():
    def ishigami(y):
        return np.sin(y[0]) * (1 + 0.1 * y[2] ** 4) + 7 * np.sin(y[1]) ** 2

    result = NumpyModel(ishigami, jmlmc.Uniform(-np.pi, np.pi, n=3)).run(tol=1e-9)
    first, second, pair = (1 + 0.1 * np.pi**4 / 5) ** 2 / 2, 49 / 8, 0.08 * np.pi**8 / 225
    surrogate, variance = result.surrogate, first + second + pair
    assert surrogate.mean == pytest.approx(3.5, abs=1e-9)
    assert surrogate.variance == pytest.approx(variance, rel=1e-6)
    np.testing.assert_allclose(surrogate.sobol.first * variance, [first, second, 0], atol=1e-5)
    total = [first + pair, second, pair]
    np.testing.assert_allclose(surrogate.sobol.total * variance, total, atol=1e-5)
    assert surrogate.interaction([2, 0]) == pytest.approx(pair / variance, rel=1e-6)
    with pytest.raises(ValueError, match="inputs must be numbers below 3"):
        surrogate.interaction([3])


def test_an_odd_interaction_has_no_mean_but_counts_in_the_variance():
    surrogate = NumpyModel(lambda y: y.prod(axis=0), box(3)).run(tol=1e-6).surrogate
    assert surrogate.variance == pytest.approx(1 / 27)
    np.testing.assert_allclose(surrogate.sobol, [[0, 0, 0], [1, 1, 1]], atol=1e-12)


@pytest.mark.slow_except("float32")
def test_it_approximates_the_limit_and_can_be_transformed(either_precision):
    def limit(y, xp=jnp):
        return xp.stack([xp.exp(y[0] + 0.3 * y[1]), y[0] * y[1] ** 2])

    model = NumpyModel(
        lambda y, i: limit(y, np) * (1 + 4.0**-i),
        jmlmc.Joint(jmlmc.Uniform(0, 2), jmlmc.Normal(1, 0.5)),
        axes=1,
        size=2,
    )
    surrogate, y = model.run(tol=1e-7).surrogate, jnp.array([[0.3, 1.4], [2, 0.2], [1, 1]])
    both = jax.jit(jax.vmap(lambda y: (surrogate(y), jax.jacrev(surrogate)(y))))
    values, slopes = both(y)
    np.testing.assert_allclose(values, limit(y.T).T, atol=1e-5)
    np.testing.assert_allclose(slopes, jax.jit(jax.vmap(jax.jacrev(limit)))(y), atol=2e-4)
    assert np.all(surrogate.error < 1e-4)
    assert surrogate.sobol.total.shape == (2, 2)
    jax.export.export(both, platforms=["cuda", "tpu"])(y)
    with pytest.raises(ValueError, match=r"y must have shape \(2,\).*vmap"):
        surrogate(y)


KINDS = {
    "lognormal": (jmlmc.LogNormal(0.5, 0.3, n=2), math.exp(1.09), [1.3, 2.2]),
    "correlated": (jmlmc.CorrelatedNormal([1, 2], [[2, 0.6], [0.6, 1]]), 2.6, [0.2, 3.0]),
    "singular": (jmlmc.CorrelatedNormal([0, 0], [[1, 2], [2, 4]]), 2.0, [0.5, 1.0]),
    "exponential": (jmlmc.InverseCDF(lambda u: -jnp.log1p(-u), n=2), 1.0, [0.1, 2.5]),
    "bounded": (jmlmc.InverseCDF(lambda u: 1 + u + u**2, n=2), (11 / 6) ** 2, [1.1, 2.5]),
    "constant": (
        jmlmc.Joint(jmlmc.Uniform(3, 3), jmlmc.Joint(jmlmc.Normal(2, 1))),
        6.0,
        [3.0, 0.5],
    ),
}


@pytest.mark.slow_except("lognormal", "correlated", "singular", "constant")
@pytest.mark.parametrize("kind", KINDS)
def test_every_kind_of_input(kind, float64):
    inputs, mean, y = KINDS[kind]
    result = NumpyModel(lambda y: y[0] * y[1], inputs).run(tol=1e-8)
    assert abs(result.value - mean) < 1e-8
    value, slope = jax.jit(jax.value_and_grad(result.surrogate))(jnp.array(y))
    assert value == pytest.approx(y[0] * y[1], abs=1e-4)
    if kind not in ("singular", "constant"):
        np.testing.assert_allclose(slope, y[::-1], atol=1e-3)


def test_sobol_indices_of_correlated_inputs_are_refused():
    surrogate = NumpyModel(lambda y: y[0], KINDS["correlated"][0]).run(tol=1e-6).surrogate
    assert surrogate.variance == pytest.approx(2)
    with pytest.raises(ValueError, match="independent inputs"):
        _ = surrogate.sobol
