import jax.numpy as jnp
import numpy as np
import pytest

import jmlmc
from jmlmc.planning import spacing
from models import assert_reaches


@pytest.mark.parametrize(("alpha", "beta", "gamma"), [(1, 1, 1), (2, 4, 3), (2, 4, 4.5)])
def test_the_split_is_the_closed_form_of_the_paper(alpha, beta, gamma):
    levels, tol, model = 4, 1e-5, spacing.Constants(2.0, 0.5, 1.0, jmlmc.Rates(alpha, beta, gamma))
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


def test_a_fitted_hierarchy_reaches_the_value_for_no_more_work_than_doubling():
    truth = sum(3.0**k / (k + 1) / np.prod(np.arange(1.0, k + 2)) for k in range(30))
    hierarchy = jmlmc.optimal_hierarchy(midpoint, tol=0.002, cost=lambda cells: cells**2)
    assert list(hierarchy.resolutions) == sorted(set(hierarchy.resolutions))
    assert hierarchy.resolution(len(hierarchy.resolutions)) > hierarchy.resolutions[-1]
    results = [
        jmlmc.mlmc(levels, tol=0.002, cost=lambda level, h=levels: h.resolution(level) ** 2)
        for levels in (hierarchy, jmlmc.Hierarchy(midpoint, (1, 2)))
    ]
    assert_reaches(results[0], truth, 0.002)
    assert results[0].work < 1.1 * results[1].work
