import jax
import numpy as np
import pytest

import jmlmc
from jmlmc import problems


def gauss(points, dim):
    """Nodes and weights for the mean over U[−1, 1]^dim."""
    nodes, weights = np.polynomial.legendre.leggauss(points)
    indices = np.indices([points] * dim).reshape(dim, -1).T
    return nodes[indices], weights[indices].prod(axis=1) / 2**dim


def test_the_one_dimensional_value_follows_from_the_integral_formula():
    y, weights = gauss(8, 4)
    t, w = np.polynomial.legendre.leggauss(30)
    x, w, n = np.r_[t + 1, t + 3] / 4, np.r_[w, w] / 4, np.arange(1, 5)[:, None]
    resistance = w * np.exp(-y @ (np.sin(n * np.pi * x) / n))
    peak = resistance @ x / resistance.sum(axis=1)
    middle = (resistance * (peak[:, None] - x))[:, :30].sum(axis=1)
    assert weights @ middle == pytest.approx(problems.diffusion_1d().value, abs=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize("estimator", [jmlmc.mlmc, jmlmc.mimc])
def test_the_one_dimensional_value_is_reached(estimator):
    problem = problems.diffusion_1d()
    result = estimator(problem.sampler, tol=2e-4)
    assert result.converged
    assert result.value == pytest.approx(problem.value, abs=4e-4)


@pytest.mark.slow
def test_mlmc_reaches_the_three_dimensional_value():
    problem = problems.diffusion_3d()
    result = jmlmc.mlmc(problem.sampler, tol=8e-3)
    assert result.converged
    assert result.value == pytest.approx(problem.value, abs=16e-3)
    assert all(row.mean > 0 for row in result.levels)


@pytest.mark.slow
@pytest.mark.parametrize("kind", [jmlmc.KarhunenLoeve, jmlmc.CirculantEmbedding])
def test_darcy_flow_on_a_line_has_the_known_mean_resistance(kind):
    # 1 / outflow = ∫ exp(−Z) dx, whose mean is the integral of exp(variance / 2).
    field = kind(jmlmc.Matern(1.5, 0.3, std=0.5), dim=1)
    flow = jmlmc.elliptic(
        field.lognormal,
        field.inputs,
        lambda u: 1 / u.flux(0, "high"),
        dim=1,
        source=0,
        boundary={(0, "low"): jmlmc.Dirichlet(1)},
    )
    result = jmlmc.mlmc(flow, tol=2e-3)
    assert result.value == pytest.approx(np.exp(0.25 / 2), abs=4e-3)
    assert result.rates.beta > 3


@pytest.mark.slow
def test_darcy_flow_in_the_plane_obeys_its_symmetries():
    # The pressure is ½ by reflection. By Keller's duality, a square with an isotropic lognormal
    # permeability of median 1 has a log outflow that is symmetric about 0.
    sampler = problems.darcy().sampler
    keys = jax.random.split(jax.random.key(0), 1000)
    samples = jax.jit(jax.vmap(lambda key: sampler(key, 3)))(keys)
    for values, mean in [(np.asarray(samples["pressure"]), 0.5), (np.log(samples["outflow"]), 0)]:
        assert abs(values.mean() - mean) < 4 * values.std() / np.sqrt(len(keys))


@pytest.mark.slow
def test_mlmc_and_mimc_take_the_same_darcy_problem_and_agree(light_compilation):
    sampler = problems.darcy().sampler
    levels, indices = (method(sampler, tol=0.05) for method in (jmlmc.mlmc, jmlmc.mimc))
    assert len(indices.levels[0].index) == 2
    for name in ("pressure", "outflow"):
        gap = abs(levels.value[name] - indices.value[name])
        assert gap < 2 * np.hypot(levels.error[name], indices.error[name])
