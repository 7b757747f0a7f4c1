"""Orders of convergence against manufactured solutions."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jmlmc_kernels.grid import Grid
from jmlmc_kernels.poisson import Dirichlet, Neumann, Status, face_lines, faces, solve

EXTENT = (1.3, 0.8, 1.1)
RATES = (0.9, 1.4, 0.7)
POINT = (0.413, 0.577, 0.291)

pytestmark = pytest.mark.usefixtures("float64")


def jit(f):
    """These programs run once, so optimising them only costs time."""
    return jax.jit(f, compiler_options={"xla_backend_optimization_level": 0})


def growth(x):
    return np.exp(sum(rate * xi for rate, xi in zip(RATES, x, strict=False)))


def exact(x):
    return growth(x) + np.sin(x.sum(axis=0))


def coefficient(x, axis):
    """A different coefficient on each axis, whose logarithm has slope 0.8 along every axis."""
    return (1 + axis / 2) * np.exp(0.8 * x.sum(axis=0))


def flow(x, axis):
    return -coefficient(x, axis) * (RATES[axis] * growth(x) + np.cos(x.sum(axis=0)))


def source(x):
    return sum(
        0.8 * flow(x, i) - coefficient(x, i) * (RATES[i] ** 2 * growth(x) - np.sin(x.sum(axis=0)))
        for i in range(len(x))
    )


def weight(x):
    return 1 + x[0] * x[-1]


def gauss(f, extent, face=None):
    """The integral of `f` over the box or over a face, to rounding."""
    points, weights = np.polynomial.legendre.leggauss(12)
    rules = [((points + 1) * length / 2, weights * length / 2) for length in extent]
    if face:
        rules[face[0]] = (np.array([face[1] * extent[face[0]]]), np.ones(1))
    x = np.stack(np.meshgrid(*(line for line, _ in rules), indexing="ij"))
    return np.sum(f(x) * functools.reduce(np.multiply.outer, [w for _, w in rules]))


def outward(face):
    return lambda x: (2 * face[1] - 1) * flow(x, face[0])


def mesh(lines):
    return np.stack(np.meshgrid(*lines, indexing="ij"))


def errors(cells, kinds):
    dim = len(cells)
    grid, point = Grid(cells, EXTENT[:dim]), np.array(POINT[:dim])
    kinds = dict(zip(faces(dim), kinds, strict=True))
    boundary = {
        face: Dirichlet(exact(mesh(face_lines(grid, face, Dirichlet()))))
        if kind == "D"
        else Neumann(-outward(face)(mesh(face_lines(grid, face, Neumann()))))
        for face, kind in kinds.items()
    }
    x = mesh(grid.centre_lines())

    @jit
    def solved(per_axis, source):
        u = solve(grid, per_axis, source, boundary)
        return u, u.at(point), u.integral(weight), u.integral()

    u, at, weighted, integral = solved(tuple(coefficient(x, i) for i in range(dim)), source(x))
    floating = "D" not in kinds.values()
    mean = gauss(exact, grid.extent) / np.prod(grid.extent) if floating else 0
    nodal = np.asarray(u.values) - exact(mesh(grid.node_lines())) + mean
    found = {
        "nodes": np.sqrt(np.mean(nodal**2)),
        "at": float(at) - exact(point) + mean,
        "weighted": float(weighted) - gauss(lambda x: weight(x) * (exact(x) - mean), grid.extent),
    }
    if not floating:
        found["integral"] = float(integral) - gauss(exact, grid.extent)
    for face, kind in kinds.items():
        if dim > 1 or kind == "D":  # on a line, a Neumann flux is the given number
            flux = u.flux(face[0], ("low", "high")[face[1]])
            found[f"flux {face}"] = float(flux) - gauss(outward(face), grid.extent, face)
    return found


@pytest.mark.slow_except("cells0-DD")
@pytest.mark.parametrize(
    ("cells", "kinds"),
    [
        ((32,), "DD"),
        ((32,), "ND"),
        ((32,), "NN"),
        ((32, 24), "DDDD"),
        ((32, 24), "DNND"),
        ((32, 24), "NNNN"),
        ((24, 20, 22), "DDDNND"),
    ],
)
def test_every_quantity_is_second_order(cells, kinds):
    coarse, fine = errors(cells, kinds), errors(tuple(2 * n for n in cells), kinds)
    orders = {name: float(np.log2(coarse[name] / fine[name])) for name in coarse}
    assert orders == pytest.approx(dict.fromkeys(orders, 2), abs=0.1)


@pytest.mark.slow
def test_a_well_is_second_order_away_from_it():
    # The Green's function of the unit square, as a sine series in x that converges geometrically.
    (x0, y0), (x, y) = (0.37, 0.21), (0.58, 0.77)
    k = np.pi * np.arange(1, 40)
    along_y = np.sinh(k * y0) * np.sinh(k * (1 - y)) / (k * np.sinh(k))
    true = 3.0 * np.sum(2 * np.sin(k * x0) * np.sin(k * x) * along_y)

    def error(n):
        grid = Grid((n, n), (1.0, 1.0))
        return jit(lambda: solve(grid, 1.0, wells=[((x0, y0), 3.0)]).at((x, y)))() - true

    assert np.log2(error(16) / error(32)) == pytest.approx(2, abs=0.1)


def test_layers_on_grid_lines_are_exact():
    grid = Grid((6, 3), (3.0, 2.0))
    boundary = {(0, 0): Dirichlet(5.0), (1, 0): Neumann(), (1, 1): Neumann()}
    u = jit(lambda: solve(grid, jnp.where(grid.centres()[0] < 1, 1.0, 100.0), 0.0, boundary))()
    assert u.flux(0, "high") == pytest.approx(2 * 5 / (1 / 1 + 2 / 100), rel=1e-9)


@pytest.mark.slow
def test_a_weight_narrower_than_a_cell_converges_from_one_side():
    def quantity(n):
        def bump(x):
            distance = (x[0] - 0.5) ** 2 + (x[1] - 0.2) ** 2
            return jnp.exp(-distance / (2 * 0.04**2)) / (2 * np.pi * 0.04**2)

        return jit(lambda: solve(Grid((n, n), (1.0, 1.0)), 1.0, 1.0).integral(bump))()

    differences = np.diff([quantity(n) for n in (4, 8, 16, 32)])
    assert (differences > 0).all()
    assert np.log2(differences[1] / differences[2]) == pytest.approx(2, abs=0.1)


@pytest.mark.slow
def test_a_weight_on_a_long_axis_is_integrated_exactly():
    grid = Grid((300, 2), (1.0, 1.0))
    boundary = {(0, 1): Dirichlet(1.0), (1, 0): Neumann(), (1, 1): Neumann()}

    def moment():
        u = solve(grid, 1.0, 0.0, boundary)
        return u.integral(lambda x: x[0] ** 2 * x[1]), u.status

    value, status = jit(moment)()
    assert status == Status.SOLVED
    assert value == pytest.approx(1 / 4 * 1 / 2, rel=1e-10)
