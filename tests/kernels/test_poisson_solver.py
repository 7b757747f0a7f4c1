"""The solver: accuracy against a direct solve, failures, precision and transformations."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
import scipy.sparse.linalg

from bench.stiffness import assemble
from jmlmc_kernels.grid import Grid
from jmlmc_kernels.poisson import Dirichlet, Neumann, Status, faces, solve

FLOW_CELL = {(0, 0): Dirichlet(1.0), (1, 0): Neumann(), (1, 1): Neumann()}


def jit(f):
    """These programs run once, so optimising them only costs time."""
    return jax.jit(f, compiler_options={"xla_backend_optimization_level": 0})


def unit_grid(*cells):
    return Grid(cells, (1.0,) * len(cells))


def rough(cells, std=1.0):
    """A lognormal field with an exponential covariance of length 0.1, exact in float32."""
    noise = np.random.default_rng(0).normal(size=cells)
    lines = [2 * np.pi * np.fft.fftfreq(n, 1 / n) for n in cells]
    squared = sum(k**2 for k in np.meshgrid(*lines, indexing="ij"))
    spectrum = (100 + squared) ** -((1 + len(cells)) / 2)
    log = np.fft.ifftn(np.sqrt(spectrum / spectrum.mean()) * np.fft.fftn(noise)).real
    return np.exp(std * log).astype(np.float32).astype(float)


def direct(a):
    """The inner nodes for a unit source, from a matrix built as GᵀKG."""
    matrix = assemble(a)
    values = scipy.sparse.linalg.spsolve(matrix.tocsc(), np.ones(matrix.shape[0]))
    return values.reshape([n - 1 for n in a.shape])


def solve_compiled(grid, a, *args, **options):
    return jit(lambda a: solve(grid, a, *args, **options))(a)


@pytest.mark.slow_except("cells0-0", "cells1-0")
@pytest.mark.parametrize(
    ("cells", "most_iterations"),
    [
        ((2,), 0),
        ((1000,), 0),
        ((2, 2, 2), 3),
        ((11, 7, 5), 80),
        ((4, 128, 4), 25),
        ((203, 9), 17),
        ((256, 256), 17),
        ((5, 77, 25), 17),
    ],
)
def test_it_matches_a_direct_solve_in_few_iterations(cells, most_iterations):
    a = rough(cells)
    with jax.enable_x64(True):
        u = solve_compiled(unit_grid(*cells), a, 1.0)
    expected = direct(a)
    inner = np.asarray(u.values)[(slice(1, -1),) * len(cells)]
    np.testing.assert_allclose(inner, expected, atol=1e-10 * expected.max(), rtol=0)
    assert u.iterations <= most_iterations


@pytest.mark.slow
def test_iterations_stay_few_on_a_stretched_box_with_an_anisotropic_coefficient():
    a = rough((64, 64))
    u = solve_compiled(Grid((64, 64), (1.0, 30.0)), (100 * a, a), 1.0, anisotropy=(100, 1))
    assert u.status == Status.SOLVED
    assert u.iterations <= 17


@pytest.mark.slow_except("cells0")
@pytest.mark.parametrize("cells", [(32768,), (128, 128)])
def test_float32_loses_no_digits_on_a_fine_grid(cells):
    a = rough(cells)
    expected = direct(a)
    inner = np.asarray(solve_compiled(unit_grid(*cells), a, 1.0).values)[(slice(1, -1),) * a.ndim]
    np.testing.assert_allclose(inner, expected, atol=2e-6 * expected.max(), rtol=0)


@pytest.mark.slow
def test_float32_resolves_the_flow_through_a_wall_or_says_that_it_cannot():
    grid = unit_grid(64, 8)
    wall = np.broadcast_to(abs(grid.centre_lines()[0] - 0.5)[:, None] < 0.25, grid.cells)
    contrasts = 10.0 ** np.arange(2, 20, 2)

    def flux(contrast):
        u = solve(grid, jnp.where(wall, 1 / contrast, 1), 0.0, FLOW_CELL)
        return -u.flux(0, "low"), u.status

    found, status = map(np.asarray, jit(jax.vmap(flux))(contrasts))
    solved = status == Status.SOLVED
    assert solved[:3].all()
    assert Status.ROUNDING in status
    np.testing.assert_allclose(found[solved], 2 / (1 + contrasts[solved]), rtol=2e-4)
    assert np.isnan(found[~solved]).all()


def test_float32_takes_si_units_and_a_large_offset():
    grid, a = unit_grid(12, 12), rough((12, 12))

    @jit
    def flux(unit, low, high):
        boundary = FLOW_CELL | {(0, 0): Dirichlet(low), (0, 1): Dirichlet(high)}
        return solve(grid, unit * a, 0.0, boundary).flux(0, "high")

    assert flux(1e-20, 1e6 + 1, 1e6) / 1e-20 == pytest.approx(float(flux(1.0, 1.0, 0.0)), rel=1e-5)


def test_the_outflows_add_up_to_the_sources():
    grid = Grid((5, 6, 7), (1.0, 2.0, 0.5))
    boundary = {(0, 0): Dirichlet(2.0), (1, 1): Neumann(3.0)}
    u = solve_compiled(grid, rough(grid.cells), 4.0, boundary, [((0.1, 1.9, 0.3), -1.5)])
    assert u.flux(1, "high") == pytest.approx(-3.0 * 0.5)
    total = sum(u.flux(axis, side) for axis in range(3) for side in ("low", "high"))
    assert total == pytest.approx(4.0 - 1.5, rel=1e-5)


def test_each_failure_in_a_batch_is_named_and_spares_the_others():
    grid, a = unit_grid(8, 8), rough((8, 8))

    def sample(a, source):
        u = solve(grid, a, source, max_iterations=5)
        return u.at((0.5, 0.5)), u.flux(0, "low"), u.status

    def with_cell(value):
        return np.where(np.arange(64).reshape(8, 8) == 27, value, a)

    cases = [
        (a, 0.0, Status.SOLVED),
        (a, 1.0, Status.NOT_CONVERGED),
        (a, np.nan, Status.BAD_DATA),
        *((with_cell(bad), 0.0, Status.BAD_COEFFICIENT) for bad in (0, -1e-3, np.nan, np.inf)),
    ]
    coefficients, sources, expected = map(np.array, zip(*cases, strict=True))
    *quantities, status = jit(jax.vmap(sample))(coefficients, sources)
    np.testing.assert_array_equal(status, expected)
    for values in quantities:
        np.testing.assert_array_equal(values, np.where(expected == Status.SOLVED, 0, np.nan))


def test_an_insulated_box_needs_balanced_wells():
    grid = unit_grid(8, 8)
    boundary = dict.fromkeys(faces(2), Neumann())

    @jit
    def five_spot(rate):
        return solve(grid, 1.0, 0.0, boundary, [((0.0, 0.0), 1.0), ((1.0, 1.0), rate)])

    u = five_spot(-1.0)
    assert u.at((0.25, 0.25)) > 0
    assert u.at((0.25, 0.25)) == pytest.approx(-float(u.at((0.75, 0.75))), rel=1e-5)
    assert five_spot(-0.99).status == Status.UNBALANCED


def test_a_point_outside_the_box_is_refused_or_nan():
    u = solve_compiled(unit_grid(4), 1.0, 1.0)
    with pytest.raises(ValueError, match="outside the box"):
        u.at(1.1)
    traced = jit(jax.vmap(u.at))(np.array([0.3, 1.1]))
    np.testing.assert_allclose(traced, [0.3 * 0.7 / 2, np.nan], rtol=1e-6)


def _parametrised(grid, theta):
    x = grid.centres()
    boundary = {(0, 0): Dirichlet(theta[1]), (0, 1): Neumann(theta[2])}
    well = (theta[3] * jnp.ones(grid.dim), theta[0])
    u = solve(grid, jnp.exp(theta[0] * x[0] * x[-1]), theta[2] * x[0], boundary, [well])
    return u.at(0.3 * np.ones(grid.dim)) + u.flux(0, "low") + u.integral(lambda x: x[0])


@pytest.mark.slow
@pytest.mark.parametrize("cells", [(16,), (6, 5)])
def test_derivatives_agree_with_finite_differences(cells):
    theta, step = np.array([0.7, 1.3, -0.4, 0.53]), 1e-4
    with jax.enable_x64(True):

        def f(theta):
            return _parametrised(unit_grid(*cells), theta)

        shifted = jit(jax.vmap(f))(theta + step * np.r_[np.eye(4), -np.eye(4)])
        expected = (shifted[:4] - shifted[4:]) / (2 * step)
        np.testing.assert_allclose(jit(jax.jacfwd(f))(theta), expected, rtol=1e-5)
    np.testing.assert_allclose(jit(jax.grad(f))(theta), expected, rtol=1e-4)


@pytest.mark.slow
def test_a_failed_sample_has_no_derivative():
    derivative = jit(jax.grad(lambda a: solve(unit_grid(4, 4), a, 1.0).integral()))
    assert derivative(2.0) < 0
    assert np.isnan(derivative(-2.0))


@pytest.mark.slow_except("cells0")
@pytest.mark.parametrize("cells", [(16,), (8, 8), (64, 4, 4), (64, 64)])
def test_it_lowers_for_accelerators(cells):
    batch = jax.jit(jax.vmap(jax.value_and_grad(lambda t: _parametrised(unit_grid(*cells), t))))
    exported = jax.export.export(batch, platforms=["cuda", "tpu"])(jnp.ones((3, 4)))
    assert exported.platforms == ("cuda", "tpu")
