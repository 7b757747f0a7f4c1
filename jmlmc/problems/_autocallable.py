"""A note on the worst of five shares, which ends early if they all do well."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jmlmc.models.sde import sde
from jmlmc.models.tracking import AtDates
from jmlmc.problems._problem import Problem

RATE, CORRELATION, COUPON, TRIGGER, PROTECTION = 0.03, 0.5, 0.12, 100.0, 60.0
VOLATILITIES = np.array([0.18, 0.21, 0.24, 0.27, 0.30])
DATES = np.array([0.5, 1.0, 1.5, 2.0])
_VALUE = (
    88.621  # no closed form: from 2²⁵ of SciPy's Sobol' points, with a standard error of 0.0014
)


def _payoff(x: Array, lows: Array, *spots: Array) -> Array:
    worst = jnp.exp(lows)
    value = jnp.where(worst[-1] < PROTECTION, worst[-1], 100) * np.exp(-RATE * DATES[-1])
    for k, date in reversed(list(enumerate(DATES))):
        value = jnp.where(
            worst[k] >= TRIGGER, 100 * (1 + COUPON * date) * np.exp(-RATE * date), value
        )
    return value


def autocallable() -> Problem:
    """A note of 100 for two years, on five shares that were each fixed at 100.

    On the first half-year at which all shares are at 100 or more, it ends and pays 100 and 12 for
    each year that has passed. Otherwise it pays 100 at the end, or the worst share if that is
    below 60. The shares are lognormal, with r = 0.03, volatilities from 0.18 to 0.30 in equal steps
    and correlations of 0.5.

    Its one optional entry of `args` is the vector of today's prices, by default all 100.
    """
    sampler = sde(
        lambda t, x, *spots: RATE - VOLATILITIES**2 / 2,
        lambda t, x, *spots: VOLATILITIES,
        lambda spots=100.0: jnp.log(spots) * jnp.ones(5),
        DATES[-1],
        _payoff,
        track=AtDates(DATES.tolist(), lambda x, *spots: x.min()),
        correlation=CORRELATION + (1 - CORRELATION) * np.eye(5),
    )
    return Problem("autocallable", sampler, _VALUE)
