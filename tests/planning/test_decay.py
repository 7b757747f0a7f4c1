import numpy as np
import pytest

from jmlmc.planning import decay

LEVELS = np.arange(1, 9)


def tail(means, errors=1e-9, known=None):
    means = np.asarray(means, float)[:, None]
    fitted = decay.fit(means, np.broadcast_to(errors, means.T.shape).T, known)
    return (fitted.size * fitted.ratio / (1 - fitted.ratio))[0], fitted.alpha[0]


@pytest.mark.parametrize("alpha", [0.5, 1, 2, 3])
@pytest.mark.parametrize("unit", [1e-20, -1, 1e20])
def test_a_geometric_sequence_gives_its_rate_and_a_little_more_than_its_tail(alpha, unit):
    means = unit * 2.0 ** (-alpha * LEVELS)
    estimate, fitted = tail(means, abs(means) / 1000)
    assert fitted == pytest.approx(alpha, abs=0.1)
    assert 1 <= estimate / (abs(means[-1]) / (2**alpha - 1)) < 1.6


@pytest.mark.parametrize("last", [3, 4, 5, 6])
def test_a_mean_that_passes_through_zero_does_not_hide_the_tail(last):
    means = 2.0 ** -np.arange(1, 60) - 16 * 4.0 ** -np.arange(1, 60)
    assert tail(means[:last])[0] > 0.8 * abs(means[last:].sum())


def test_wild_coarse_levels_are_forgotten():
    means = np.append([1e6, -1e9, 40], 2.0**-LEVELS)
    assert 1 <= tail(means)[0] / means[-1] < 1.5


def test_means_lost_in_noise_are_judged_by_those_before():
    means, errors = np.array([16, 8, 4, 2, 0, 0]), np.array([0.1, 0.1, 0.1, 0.1, 2, 2])
    assert tail(means, errors)[0] > 0.5


def test_growing_means_give_a_large_tail():
    assert tail([1, 2, 4])[0] > 100


def test_zeros_give_zero():
    assert tail([0, 0, 0], 0.0) == (0, 0)


def test_a_known_rate_is_used():
    assert tail([1, 0.5, 0.25], known=0.25)[0] > 0.25 / (2**0.25 - 1)
