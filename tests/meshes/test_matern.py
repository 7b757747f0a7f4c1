import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.sparse.linalg import splu
from skfem.models import laplace, mass

import jmlmc
from jmlmc import Matern, MaternSPDE, Mesh
from jmlmc_kernels.fem import matern, noise, padding
from jmlmc_kernels.fem.space import Space
from jmlmc_kernels.fem.supermesh import parents
from models import assert_reaches
from shapes import PLATE, box, fast, peer_basis

KEY = jax.random.key(0)
DARCY = jmlmc.problems.mesh_darcy(box(2, 10).hierarchy(2), Matern(1, 0.3))


def exact_covariance(space, covariance, points):
    """Of the discrete field, with no sampling: the field is linear in the normals."""
    reading = space.interpolation(*space.mesh.locate(np.array(points))[:2]).toarray()
    # The map from load to field is symmetric.
    rows = np.array(fast(jax.vmap(matern.whittle(space, covariance)))(reading))
    rows = rows @ noise.factor(space)
    return rows @ rows.T


@pytest.mark.parametrize(
    ("dim", "k", "cells", "length", "error"),
    [(1, 1, 60, 0.5, 1e-3), (1, 2, 60, 0.5, 1e-3), (2, 2, 16, (0.5, 0.4), 0.02)],
)
def test_the_padded_field_has_the_covariance_even_in_a_corner(dim, k, cells, length, error):
    covariance = Matern(2 * k - dim / 2, length, std=2.0)
    field = MaternSPDE(covariance, box(dim, cells // 2).hierarchy(2))
    points = np.array([[0, 0], [0.25, 0], [0.5, 0.5]])[:, :dim]
    found = exact_covariance(field._levels.space(1), covariance, points)
    np.testing.assert_allclose(found / 4, covariance.between(points) / 4, atol=error)


@pytest.mark.slow
@pytest.mark.parametrize("nu", [0.5, 1.5])
def test_sampled_fields_of_any_smoothness_have_their_covariance_in_the_plane(nu):
    # The mesh's error is of the order (κh)^min(2ν, 2), with κ = √(2ν) / length.
    error = 1.5 * (math.sqrt(2 * nu) / 0.5 / 32) ** min(2 * nu, 2)
    covariance, points = Matern(nu, 0.5), np.array([[0.5, 0.5], [0.75, 0.5], [0, 0], [1, 0.5]])
    field = MaternSPDE(covariance, [box(2, 32)])
    assert field._levels.space(0).size > matern.DENSE_NODES

    def products(u):
        return jnp.outer(values := jnp.stack([u.at(point) for point in points]), values)

    result, wanted = (
        jmlmc.mc(field.sampler(products), samples=2000, level=0),
        covariance.between(points),
    )
    assert (abs(result.value - wanted) < 4 * result.stderr + error).all()
    exact = exact_covariance(field._levels.space(0), covariance, points)
    np.testing.assert_allclose(exact, wanted, atol=error)


@pytest.mark.slow
@pytest.mark.parametrize(("dim", "nu"), [(1, 0.3), (1, 4), (2, 0.5), (2, 1.5), (3, 1.2)])
def test_the_rational_approximation_is_within_its_share_of_the_variance(dim, nu, monkeypatch):
    space = Space(box(dim, {1: 400, 2: 16, 3: 7}[dim]), 1)
    covariance, points = Matern(nu, 0.2), np.array([[0.5] * dim, [0.6] * dim])
    exact = exact_covariance(space, covariance, points)
    monkeypatch.setattr(matern, "DENSE_NODES", 0)
    np.testing.assert_allclose(exact_covariance(space, covariance, points), exact, atol=1e-4)


@pytest.mark.slow_except("3-1")
@pytest.mark.parametrize(("dim", "k"), [(2, 2), (3, 1)])
def test_a_field_on_the_users_own_mesh_is_scikit_fems(dim, k, float64):
    mesh = Mesh.read(PLATE).hierarchy(5)[-1] if dim == 2 else box(3, 2).hierarchy(2)[-1]
    kappa = math.sqrt(2 * (nu := 2 * k - dim / 2)) / 0.3
    eta = math.sqrt({2: 12 * math.pi, 3: 8 * math.pi}[dim] / kappa**dim)
    field, white = MaternSPDE(Matern(nu, 0.3), [mesh], padding=0, mean=5.0), jmlmc.WhiteNoise(mesh)
    values, b = fast(lambda key: (field.sample(key).values, white.sample(key)))(KEY)

    basis, _ = peer_basis(mesh)
    free = np.setdiff1d(np.flatnonzero(mesh.used), basis.get_dofs().all())
    m, stiffness = (form.assemble(basis)[free][:, free] for form in (mass, laplace))
    solve, expected = splu((m + stiffness / kappa**2).tocsc()).solve, 5.0 * mesh.used
    once = solve(eta * np.array(b)[free])
    expected[free] += once if k == 1 else solve(m @ once)
    np.testing.assert_allclose(values, expected, atol=1e-8)


def test_boxes_are_nested_where_the_spacing_about_halves_and_follow_it_elsewhere():
    at = padding.boxes([box(2, n) for n in (4, 9, 12)], np.array([0.5, 0.5]))
    assert parents(at(1), at(0)) is not None
    assert len(at(2).cells) / len(at(0).cells) == pytest.approx(9, rel=0.1)
    np.testing.assert_allclose([at(2).low, at(2).high], [[-0.5, -0.5], [1.5, 1.5]])


@pytest.mark.slow
def test_mlmc_on_meshes_that_are_not_nested_reaches_the_variance():
    meshes = [Mesh.grid(np.linspace(-3, 3, cells + 1)) for cells in (97, 199, 401)]
    field = MaternSPDE(Matern(1.5, 0.3), meshes, padding=0)
    sampler = field.sampler(lambda u: u.integral(lambda x: jnp.exp(-2 * x[0] ** 2), of=jnp.square))
    result = jmlmc.mlmc(sampler, tol=0.02, min_level=0)
    assert_reaches(result, math.sqrt(math.pi / 2), 0.02)
    assert result.levels[-1].variance < result.levels[0].variance / 100


def test_levels_by_degree_share_their_noise():
    mesh = box(1, 20)
    field = MaternSPDE(Matern(1.5, 0.3), [mesh, mesh], degree=(1, 2))
    sampler = field.sampler(lambda u: u.at(0.37))
    draw = fast(jax.vmap(lambda key: sampler.evaluate(key, [1, 0], ())))
    fine, coarse = map(np.array, draw(jax.random.split(KEY, count := 4000)))
    assert abs(fine.var() - 1) < 4 * math.sqrt(2 / count)
    assert 0 < (fine - coarse).var() < 0.01


@pytest.mark.slow
def test_darcy_flow_sees_the_field_at_each_cell_and_has_derivatives(float64):
    """In one dimension the resistances add up, and the field itself can be the quantity."""
    padded = Mesh.grid(np.linspace(-1, 2, 7)).hierarchy(3, keep=lambda x: abs(x[0] - 0.5) < 0.5)[1:]
    meshes = [mesh.part(lambda x: abs(x[0] - 0.5) < 0.5) for mesh in padded]
    field = MaternSPDE(Matern(1.5, 0.3), padded, padding=0)
    darcy = jmlmc.finite_elements(
        lambda x, z, std: jnp.exp(std * z),
        field,
        lambda u, std: u.flux(lambda x: x[0] > 0.5),
        meshes,
        source=0.0,
        boundary={(lambda x: x[0] < 0.5): jmlmc.Dirichlet(1.0)},
    )
    values = field.sampler(lambda u: u.values)

    def solved(std):
        return jnp.stack(darcy.evaluate(KEY, [1, 0], (std,)))

    def summed(std):
        fields = zip(values.evaluate(KEY, [1, 0], ()), meshes[::-1], strict=True)
        return 1 / jnp.stack([m.volumes @ jnp.exp(-std * z[m.cells].mean(1)) for z, m in fields])

    def with_slope(f):
        values, pull = jax.vjp(f, 0.7)
        return jnp.append(values, pull(jnp.array([1.0, 2.0]))[0])

    np.testing.assert_allclose(*fast(lambda: [with_slope(solved), with_slope(summed)])(), rtol=1e-8)
    assert "coefficient is not positive" in darcy.explain(KEY, None, [0], (np.nan,))


@pytest.mark.slow
def test_a_coupled_darcy_sample_lowers_for_accelerators():
    darcy = DARCY.sampler
    batch = jax.jit(jax.vmap(lambda key: darcy.evaluate(key, [1, 0], ())))
    exported = jax.export.export(batch, platforms=["cuda", "tpu"])(jax.random.split(KEY, 4))
    assert "while" in (text := exported.mlir_module()) and "callback" not in text


def test_the_papers_problem_has_the_value_of_its_sine_series():
    values = [jmlmc.problems.matern_norm(k, levels=1).value for k in (1, 2)]
    assert values == pytest.approx([0.99999949, 1], abs=1e-8)


SQUARES = box(2, 2).hierarchy(2)
ROUGH = Matern(1, 0.3)


def darcy_on(field, meshes):
    sampler = jmlmc.finite_elements(lambda x, z: jnp.exp(z), field, lambda u: u.integral(), meshes)
    return jmlmc.mlmc(sampler, tol=0.1)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: MaternSPDE(Matern(math.inf, 0.3), SQUARES), "finite smoothness"),
        (lambda: MaternSPDE(0.3, SQUARES), "covariance must be"),
        (lambda: MaternSPDE(ROUGH, SQUARES, padding=-1), "padding"),
        (
            lambda: MaternSPDE(ROUGH, [SQUARES[0], Mesh.read(PLATE)], padding=0),
            r"meshes\[1\] and meshes\[0\] do not cover",
        ),
        (lambda: MaternSPDE(ROUGH, [Mesh([[0, 0], [1, 1], [0, 1e-3]], [[0, 1, 2]])]), "padding=0"),
        (lambda: MaternSPDE(ROUGH, SQUARES).sample(KEY, 2), "level must be at most 1"),
        (lambda: darcy_on(MaternSPDE(ROUGH, SQUARES), SQUARES[:1]), "Give both the same"),
        (
            lambda: darcy_on(MaternSPDE(ROUGH, SQUARES[:1], padding=0), [Mesh.read(PLATE)]),
            "outside the field's domain",
        ),
        (lambda: jmlmc.qmc(DARCY.sampler, tol=0.1), "draws from a key"),
    ],
)
def test_a_wrong_argument_is_named_before_sampling(make, message):
    with pytest.raises((TypeError, ValueError), match=message):
        make()
