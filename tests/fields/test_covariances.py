import math

import numpy as np
import pytest
import scipy.integrate

import jmlmc


@pytest.mark.parametrize("covariance", [jmlmc.Matern(0.5, 1, 2), jmlmc.Exponential(1, 2)])
def test_smoothness_one_half_is_the_exponential(covariance):
    np.testing.assert_allclose(covariance([0, 1]), [4, 4 / math.e])


@pytest.mark.parametrize("nu", [0.3, 0.5, 1, 1.5, 2.5, 30])
def test_matern_is_a_gamma_mixture_of_gaussians(nu):
    def mixture(r):
        def density(s):
            return math.exp((nu - 1) * math.log(s) - s - math.lgamma(nu) - nu * r**2 / (2 * s))

        return scipy.integrate.quad(density, 0, 200, points=[1, nu])[0]

    lags = np.array([0.1, 0.7, 3])
    covariance = jmlmc.Matern(nu, length=2)
    np.testing.assert_allclose(covariance(2 * lags), [mixture(r) for r in lags], rtol=1e-6)
    np.testing.assert_allclose(covariance([0, 1e-200, 1e6]), [1, 1, 0], atol=1e-12)


def test_lengths_and_norms():
    assert jmlmc.Exponential((1, 0.5))(3, -2) == pytest.approx(math.exp(-5))
    assert jmlmc.Exponential((1, 0.5), norm=1)(3, -2) == pytest.approx(math.exp(-7))
    assert jmlmc.Matern(math.inf, 2)(2) == pytest.approx(math.exp(-0.5))


@pytest.mark.parametrize(
    ("options", "name"),
    [
        ({"smoothness": 0}, "smoothness"),
        ({"smoothness": 100}, "math.inf"),
        ({"length": (1, -1)}, "length"),
        ({"std": -1}, "std"),
        ({"norm": 3}, "norm"),
        ({"norm": 1}, "not positive definite"),
    ],
)
def test_a_wrong_argument_is_named(options, name):
    with pytest.raises(ValueError, match=name):
        jmlmc.Matern(**{"smoothness": 1.5, "length": 1} | options)
