"""Hierarchies whose differences stay as noisy as the quantity."""

import numpy as np
import pytest

import jmlmc
from models import assert_reaches, doubling, quietly


@jmlmc.coupled
def noisy(key, level):
    """Its bias is 4^-level, and each difference has 0.6 of the quantity's variance."""
    z = 4 * jmlmc.normal(key, 2)
    return 0.25**level + z[0], 0.25 ** (level - 1) + 0.7 * z[0] + np.sqrt(0.51) * z[1]


@pytest.mark.slow_except("0")
@pytest.mark.parametrize("key", range(8))
def test_a_run_opens_no_level_on_noise_alone(key):
    result = quietly(jmlmc.mlmc, noisy, tol=0.1, cost=doubling, key=key)
    assert_reaches(result, 0, 0.1)
    assert result.levels[-1].index <= 6  # level 2 has a bias of 0.06, and level 4 of 0.004


@pytest.mark.slow
def test_levels_that_are_only_too_coarse_are_still_left_behind():
    given = lambda t, x: 3 * x - x**3, lambda t, x: 0.5 * x, 3.0, 20.0, lambda x: x * x
    result = jmlmc.mlmc(jmlmc.sde(*given, "tamed"), tol=0.05)
    assert_reaches(result, 3 - 0.5**2 / 2, 0.05)  # since log X is stationary
    assert result.levels[0].index > 3
