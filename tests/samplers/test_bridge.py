"""An `sde` as a function of a point."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jmlmc
from jmlmc.models.wrapper import OnPoints

ONE_SIGMA = np.uint32(stats.norm.cdf(1) * 2**32)


def motion(quantity, x0=0.0, **keywords):
    return jmlmc.sde(lambda t, x: 0.0, lambda t, x: 1.0, x0, 2.0, quantity, **keywords)


def response(sampler, levels, dimensions=256):
    """Row j: the outputs when coordinate j is one standard deviation, and the others are zero."""

    def point(block, width):
        chosen = (block * width + jnp.arange(width))[:, None] == jnp.arange(dimensions)
        return jnp.where(chosen, ONE_SIGMA, np.uint32(2**31))

    return jax.jit(lambda: sampler.evaluate_at(point, levels, ()))()


def grid_values(count):
    def record(state, t, dt, x, x_next):
        number, times, values = state
        slot = jnp.arange(count) == number
        return number + 1, jnp.where(slot, t + dt, times), jnp.where(slot, x_next, values)

    return jmlmc.Running((0, jnp.zeros(count), jnp.zeros(count)), record)


@pytest.mark.slow_except("levels0-7-dates0-keywords0")
@pytest.mark.parametrize(
    ("levels", "count", "dates", "keywords"),
    [
        ([0], 7, [], {"steps": 7}),
        ([3, 2], 8, [], {}),
        ([1, 0], 18, [0.1, 1.5], {"steps": 3}),
        ([2, 1], 16, [], {"refinement": 4}),
    ],
)
def test_the_path_has_the_covariance_of_brownian_motion(levels, count, dates, keywords):
    track = [grid_values(count), *([jmlmc.AtDates(dates)] if dates else [])]
    outputs = response(motion(lambda x, kept: (x, kept[0]), track=track, **keywords), levels)
    end, (_, times, values) = outputs[0]
    assert times[0, -1] == pytest.approx(2)
    covariance = jnp.matmul(values.T, values, precision="highest")
    np.testing.assert_allclose(covariance, np.minimum.outer(times[0], times[0]), atol=1e-5)
    # The first coordinate alone sets the end, on the fine and the coarse level.
    np.testing.assert_allclose(end, np.eye(256)[0] * 2**0.5, atol=1e-5)
    np.testing.assert_allclose(outputs[-1][0], end, atol=1e-5)


@pytest.mark.slow
def test_the_first_coordinates_carry_the_variance_on_every_level():
    sampler = motion(lambda x, mean: mean, track=jmlmc.TimeAverage())
    for levels in ([0], [2, 1], [7, 6]):
        variances = np.asarray(response(sampler, levels)[0]) ** 2
        assert variances.sum() == pytest.approx(2 / 3, rel=1e-4)
        assert variances[:4].sum() > 0.98 * variances.sum()


@pytest.mark.slow
def test_several_motions_are_independent_and_their_ends_come_first(either_precision):
    ends = response(motion(lambda x: x, x0=np.zeros(3)), [2, 1])[0]
    np.testing.assert_allclose(ends, np.eye(256, 3) * 2**0.5, atol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("levels", [[0], [2, 1]])
def test_extremes_have_their_exact_means(levels):
    n = 2**15
    sampler = motion(lambda x, ends: jnp.stack(ends), track=[jmlmc.Minimum(), jmlmc.Maximum()])
    keys = jax.random.split(jax.random.key(0), n)
    for values in jax.jit(lambda k: sampler.evaluate_at(OnPoints(sampler).point(k), levels, ()))(
        keys
    ):
        errors = values.mean(axis=0) - np.array([-1, 1]) * np.sqrt(4 / np.pi)
        assert (abs(errors) < 4 * values.std(axis=0) / np.sqrt(n)).all()
