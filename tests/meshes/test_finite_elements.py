import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import skfem
from skfem.helpers import dot, grad

import jmlmc
from jmlmc import Dirichlet, Mesh, Neumann
from jmlmc_kernels.fem import linear, multigrid
from jmlmc_kernels.fem.space import Space
from models import assert_reaches
from shapes import PLATE, box, fast, peer_basis

KEY = jax.random.key(0)
ONE = jmlmc.Uniform(1, 2, n=1)


def left(x):
    return x[0] < 1e-9


def right(x):
    return x[0] > 1 - 1e-9


def model(**options):
    defaults = {
        "coefficient": lambda x, y: y[0],
        "inputs": ONE,
        "quantity": lambda u: u.integral(),
        "meshes": box(2, 2).hierarchy(2),
    }
    return jmlmc.finite_elements(**defaults | options)


def once(sampler, level=0, *args):
    return jax.tree.map(np.asarray, fast(lambda key: sampler(key, level, *args))(KEY))


@pytest.mark.slow_except("1-1-2")
@pytest.mark.parametrize(("dim", "degree", "levels"), [(1, 1, 2), (2, 1, 5), (3, 2, 2)])
def test_the_solution_is_scikit_fems(dim, degree, levels, float64):
    """The data are polynomials that both codes integrate exactly, on each side of a jump."""

    def a(x, *_):
        return 1 + 9 * (x[0] > 0.5) + (degree == 1) * x[-1]

    def c(x, *_):
        return 3 * (x[0] < 0.5) + (degree == 2) * x[-1]

    def f(x, *_):
        return 2 - 5 * (x[0] > 0.5) + (degree == 2) * x[0]

    def held(x, *_):
        return 1 + x[-1] ** 2

    def inflow(x, *_):
        return 0.5 + (degree == 2) * x[-1]

    def weight(x):
        return x[0] * x[-1]

    mesh = box(dim, 4 if dim == 2 else 2).hierarchy(levels, keep=lambda x: x[0] < 0.5)[-1]
    point = np.array([0.3, 0.6, 0.45])[:dim]

    def quantity(u):
        moments = [u.integral(), u.integral(weight), u.integral(of=jnp.square)]
        return (
            u.values,
            moments,
            [u.at(point), u.at(jnp.asarray(point))],
            [u.flux(left), u.flux(right)],
        )

    boundary = {left: Dirichlet(held), "rest": Neumann(), right: Neumann(inflow)}
    sampler = jmlmc.finite_elements(
        a, ONE, quantity, [mesh], f, reaction=c, boundary=boundary, degree=degree
    )
    values, moments, at, fluxes = once(sampler)

    basis, order = peer_basis(mesh, degree)
    matrix = skfem.BilinearForm(
        lambda u, v, w: a(w.x) * dot(grad(u), grad(v)) + c(w.x) * u * v
    ).assemble(basis)
    entering = skfem.LinearForm(lambda v, w: inflow(w.x) * v).assemble(basis.boundary(right))
    load = skfem.LinearForm(lambda v, w: f(w.x) * v).assemble(basis) + entering
    fixed = basis.get_dofs(left).all()
    u = skfem.solve(*skfem.condense(matrix, load, held(basis.doflocs), D=fixed))
    integrands = [lambda w: w.u + 0, lambda w: weight(w.x) * w.u, lambda w: w.u * w.u]
    np.testing.assert_allclose(values, u[order], atol=1e-9)
    np.testing.assert_allclose(
        moments, [skfem.Functional(g).assemble(basis, u=u) for g in integrands], atol=1e-9
    )
    np.testing.assert_allclose(at, (basis.probes(point[:, None]) @ u)[0], atol=1e-9)
    np.testing.assert_allclose(
        fluxes, [(load - matrix @ u)[fixed].sum(), -entering.sum()], atol=1e-8
    )


def manufactured_error(mesh, degree):
    """The L² error for u = Π sin(π xᵢ), a = exp(x₀) and c = 1 + x₀."""

    def exact(x):
        return jnp.sin(np.pi * x).prod(axis=0)

    def source(x, y):
        drift = np.pi * jnp.cos(np.pi * x[0]) * exact(x[1:])
        return jnp.exp(x[0]) * (len(x) * np.pi**2 * exact(x) - drift) + (1 + x[0]) * exact(x)

    def error(u):
        return jnp.sqrt(u.integral(of=jnp.square) - 2 * u.integral(exact) + 0.5**mesh.dim)

    data = {"reaction": lambda x, y: 1 + x[0], "degree": degree}
    return once(
        jmlmc.finite_elements(lambda x, y: jnp.exp(x[0]), ONE, error, [mesh], source, **data)
    )


@pytest.mark.slow
@pytest.mark.parametrize(("degree", "cells"), [(1, 4), (2, 2)])
def test_the_error_falls_at_the_order_of_the_elements(degree, cells, float64):
    coarse, fine = (
        manufactured_error(m, degree) for m in box(2, cells).hierarchy(3, nested=True)[1:]
    )
    assert np.log2(coarse / fine) == pytest.approx(degree + 1, abs=0.1)


@pytest.mark.slow
def test_a_fine_mesh_takes_few_iterations_and_each_lane_stops_by_itself():
    """With 17,000 nodes: a constant coefficient, a rough one, and no load at all."""
    space = Space(mesh := Mesh.read(PLATE).hierarchy(5)[-1], 1)
    free, stiffness = mesh.used.copy(), space.stiffness()
    free[mesh.boundary.vertices] = False
    levels = multigrid.coarsen(space.links, stiffness.sum(axis=1), free)
    rough = np.exp(2 * np.sin(9 * space.data_points(mesh.cells)).prod(axis=1))
    weights = np.float32([stiffness @ a for a in (rough**0, rough, rough)])
    solve, loads = fast(jax.vmap(linear.iterate, (None, 0, 0))), np.float32([free, free, 0 * free])
    values, iterations = map(np.asarray, solve((levels, 100), weights, loads))
    assert iterations.max() <= 18 and iterations[2] == 1
    assert np.isfinite(values).all() and not values[2].any()


@pytest.mark.slow
def test_float32_keeps_its_digits_in_si_units_or_says_that_it_cannot():
    """A graded rod in three layers, under a large pressure."""
    mesh = Mesh.grid(np.linspace(0, 1, 33) ** 3)
    layers = np.searchsorted([0.1, 0.5], mesh.centres(mesh.cells)[:, 0])
    rod = model(
        coefficient=lambda x, y, a: a[layers],
        quantity=lambda u, a: jnp.stack([-u.flux(left), u.flux(right)]),
        meshes=[mesh],
        source=0.0,
        boundary={left: Dirichlet(1e5 + 1), right: Dirichlet(1e5)},
    )
    a = 1e-15 * np.array([[1, 1, 1], [1e4, 1, 1], [1, 1e4, 1], [1e8, 1, 1], [1, 1e12, 1]])
    found = np.array(fast(jax.vmap(lambda a: rod(KEY, 0, a)))(a))
    errors = abs(found * (mesh.volumes / a[:, layers]).sum(axis=1, keepdims=True) - 1)
    assert (errors[:3] < 1e-4).all()
    assert not (errors > 2e-3).any()
    assert "float64" in rod.explain(KEY, lambda _: rod.inputs_of(KEY, 0, (a[-1],)), [0], (a[-1],))


@pytest.mark.slow
def test_derivatives_in_both_modes_are_those_of_the_solution(float64):
    sampler = model(
        coefficient=lambda x, y, p: y[0] + p[0] * x[0],
        quantity=lambda u, p: u.integral(of=jnp.square) + u.flux(left),
        source=lambda x, y, p: p[1] * x[1],
        reaction=lambda x, y, p: p[2],
        boundary={left: Dirichlet(lambda x, y, p: p[3] * x[1])},
    )

    def f(p, key):
        return sampler.evaluate(key, [1], (p,))[0]

    def batched(g):
        return fast(jax.vmap(g, (None, 0)))

    p, keys, value = np.array([0.5, 2.0, 3.0, 0.7]), jax.random.split(KEY, 2), batched(f)
    slopes = np.transpose(
        [(np.array(value(p + h, keys)) - value(p - h, keys)) / 2e-4 for h in 1e-4 * np.eye(4)]
    )
    for derivative in (jax.jacfwd, jax.grad):
        np.testing.assert_allclose(batched(derivative(f))(p, keys), slopes, rtol=1e-5)


def test_a_finite_hierarchy_runs_to_a_tolerance_and_ends_where_its_meshes_do():
    rod = model(inputs=jmlmc.Uniform(1, 1.1), meshes=box(1, 16).hierarchy(2))
    assert_reaches(jmlmc.mlmc(rod, tol=1e-3), np.log(1.1) / 1.2, 1e-3)
    with pytest.warns(jmlmc.ConvergenceWarning, match="finest="):
        assert not jmlmc.mlmc(rod, tol=5e-5).converged
    with pytest.raises(ValueError, match="no level above 1"):
        jmlmc.mlmc(rod, tol=0.01, finest=2)


FAILING = model(
    coefficient=lambda x, y, p: p[0] * jnp.exp(p[3] * x[0]),
    source=lambda x, y, p: p[1],
    reaction=lambda x, y, p: p[2],
    quantity=lambda u, p: u.integral() > 0,
    meshes=[box(1, 16)],
    boundary=Neumann(),
    max_iterations=3,
)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("p", "reason"),
    [
        ([-1, 1, 1, 0], "coefficient is not positive"),
        ([1, np.nan, 1, 0], "source or a boundary value"),
        ([1, 1, 0, 0], "reaction is negative"),
        ([1, 1, 1, 3], "did not converge.*max_iterations"),
    ],
)
def test_a_failed_solve_raises_with_its_cause_even_under_an_indicator(p, reason):
    with pytest.raises(jmlmc.SampleError, match=rf"meshes\[0\].*{reason}"):
        jmlmc.mc(FAILING, level=0, samples=4, args=(np.float32(p),))


def test_cells_that_touch_without_sharing_points_are_warned_of():
    with pytest.warns(UserWarning, match=r"near \(0.5\)"):
        model(meshes=[Mesh([0, 0.2, 0.5, 0.5, 0.7, 1], [[0, 1], [1, 2], [3, 4], [4, 5]])])


def test_without_pyamg_the_error_names_the_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "pyamg.aggregation", None)
    with pytest.raises(ImportError, match=r"jmlmc\[meshes\]"):
        jax.eval_shape(lambda key: model(meshes=[box(1, 99)])(key, 0), KEY)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"coefficient": lambda x: 1.0}, "coefficient is called as"),
        ({"coefficient": lambda x, y: x}, "coefficient must return"),
        ({"inputs": 3}, "inputs must be"),
        ({"meshes": "a.msh"}, "meshes must be a list"),
        ({"meshes": [box(2, 2), None]}, r"meshes\[1\] must be"),
        ({"meshes": [box(2, 4), box(2, 2)]}, "coarsest first"),
        ({"meshes": [box(1, 2), box(2, 2)]}, "one dimension"),
        ({"degree": (1, 2, 2)}, "degree"),
        ({"reaction": -1}, "reaction must not be negative"),
        ({"boundary": Neumann()}, "no Dirichlet condition"),
        ({"boundary": {(0, "low"): Neumann()}}, "A key is a name"),
        ({"boundary": {left: 1.0}}, "jmlmc.Dirichlet"),
        ({"boundary": {(lambda x: x[0] < 0): Neumann()}}, "none of the 8 boundary facets"),
        ({"quantity": lambda u: u.at((0.5, 1.1))}, "outside the mesh"),
        ({"quantity": lambda u: u.integral(lambda x: x)}, "weight"),
        ({"quantity": lambda u: u.flux(0)}, "where must be a function"),
    ],
)
def test_a_wrong_argument_is_named_before_sampling(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        jmlmc.mlmc(model(**options), tol=0.1)
