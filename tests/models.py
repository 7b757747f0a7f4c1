"""Small samplers with known answers, shared so that their programs compile once."""

import math
import warnings

import jax.numpy as jnp
import numpy as np

import jmlmc

CALL = jmlmc.problems.european_call()


def geometric(key, level, mean=1.0):
    """Its limit has the given mean, with α = 1 and β = 2."""
    return geometric_of(jmlmc.normal(key, 2), level, mean)


def geometric_of(z, level, mean=1.0):
    return mean + z[0] + (0.5 + 0.5 * z[1]) * 2.0 ** -np.ravel(level)[0]


def doubling(level):
    return 2.0 ** np.sum(level)


def area(key, level):
    """The mean of W² over [0, 1], from grid points: ½ + 2^-(level + 1)."""
    return jnp.mean(jnp.cumsum(jmlmc.brownian(key, level)) ** 2)


def gbm(quantity, scheme="euler", **options):
    return jmlmc.sde(
        lambda t, s: 0.05 * s, lambda t, s: 0.2 * s, 100.0, 1.0, quantity, scheme, **options
    )


def assert_reaches(result, truth, tol):
    """Within twice the tolerance of a run at 95%: about four standard errors."""
    assert result.converged
    assert np.all(result.error <= tol)
    assert np.all(abs(result.value - np.asarray(truth)) <= 2 * np.asarray(tol))


def assert_mean(row, truth):
    assert np.all(abs(row.mean - truth) <= 4.5 * np.sqrt(row.variance / row.n))


def quietly(estimator, *args, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", jmlmc.ConvergenceWarning)
        return estimator(*args, **options)


def cdf(x):
    return math.erfc(-x / math.sqrt(2)) / 2


def codes(result):
    return [warning.code for warning in result.warnings]
