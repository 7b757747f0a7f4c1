from itertools import combinations, pairwise

import jax.numpy as jnp
import numpy as np
import pytest

import jmlmc
from jmlmc.planning import spacing
from jmlmc.planning.settings import Rates
from models import assert_reaches

pytestmark = pytest.mark.usefixtures("light_compilation")


@pytest.mark.parametrize(("alpha", "beta", "gamma"), [(1, 1, 1), (2, 4, 3), (2, 4, 4.5)])
def test_the_split_is_the_closed_form_of_the_paper(alpha, beta, gamma):
    levels, tol, model = 4, 1e-5, spacing.Constants(2.0, 0.5, 1.0, Rates(alpha, beta, gamma))
    resolutions, _ = spacing.optimal_for(levels, model, tol, coarsest=1e-3)
    eta, chi = alpha / gamma, beta / gamma
    theta = 1 / (1 + 1 / (2 * eta * sum(chi**k for k in range(levels + 1))))
    assert 1 - 2.0 * resolutions[-1] ** -alpha / tol == pytest.approx(theta, rel=1e-3)
    ratios = resolutions[1:] / resolutions[:-1]
    assert (ratios.std() / ratios.mean() < 1e-2) == (chi == 1)


def midpoint(key, cells):
    """The midpoint rule for the integral of exp(3 z x) over (0, 1), with z uniform on (0, 1)."""
    z = jmlmc.Uniform().draw(key)[0]
    return jnp.exp(3 * z * (np.arange(cells) + 0.5) / cells).mean()


def test_a_fitted_hierarchy_reaches_the_value():
    truth = sum(3.0**k / (k + 1) / np.prod(np.arange(1.0, k + 2)) for k in range(30))
    hierarchy = jmlmc.optimal_hierarchy(midpoint, tol=0.002, cost=lambda cells: cells**2)
    assert list(hierarchy.resolutions) == sorted(set(hierarchy.resolutions))
    assert hierarchy.resolution(len(hierarchy.resolutions)) > hierarchy.resolutions[-1]
    result = jmlmc.mlmc(hierarchy, tol=0.002, cost=lambda level: hierarchy.resolution(level) ** 2)
    assert_reaches(result, truth, 0.002)


def test_the_search_finds_the_best_whole_resolutions():
    def effort(r):
        return sum((a**-2 - b**-2) * np.hypot(a, b) for a, b in pairwise(r))

    model = spacing.Constants(1.0, 1.0, 1.0, Rates(2, 4, 2))
    best = min(((1, *inner, 20) for inner in combinations(range(2, 20), 2)), key=effort)
    assert spacing.whole(np.array([1, 2.6, 5.3, 20]), model) == best
