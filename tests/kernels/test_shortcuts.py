"""The solvers that need no program of a grid's own, against a dense solve."""

import math
from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jmlmc._jax import compiler
from jmlmc._jax.interpreter import Program
from jmlmc._jax.traces import Trace
from jmlmc_kernels import poisson
from jmlmc_kernels.grid import Grid
from jmlmc_kernels.poisson import direct, shared

SHAPES = st.lists(st.integers(1, 9), min_size=2, max_size=3).map(tuple)


def random_problem(shape, lanes, rng, dtype=np.float32, std=1.0):
    """A stencil with some insulated faces, and a load."""
    stencil = []
    for axis in range(len(shape)):
        sizes = [n + (other == axis) for other, n in enumerate(shape)]
        links = rng.lognormal(0, std, (*sizes, lanes)).astype(dtype)
        np.moveaxis(links, axis, 0)[-1] *= rng.integers(2)
        stencil.append(links)
    return stencil, rng.normal(size=(*shape, lanes)).astype(dtype)


def dense_solution(stencil, load):
    shape, size = load.shape[:-1], math.prod(load.shape[:-1])
    numbers = np.pad(np.arange(size).reshape(shape), 1, constant_values=size)
    matrix = np.zeros((size + 1, size + 1, stencil[0].shape[-1]))
    for axis, links in enumerate(stencil):
        line = numbers[tuple(slice(None) if i == axis else slice(1, -1) for i in range(len(shape)))]
        i, j = np.delete(line, -1, axis), np.delete(line, 0, axis)
        for rows, columns, sign in ((i, i, 1), (j, j, 1), (i, j, -1), (j, i, -1)):
            np.add.at(matrix, (rows, columns), sign * links)
    values = np.linalg.solve(matrix[:-1, :-1].T, load.reshape(size, -1).T[..., None])
    return values[..., 0].T.reshape(*shape, -1)


@cache
def program(room, dtype):
    lowered = jax.jit(lambda *given: room(*given)).lower(*room.examples(dtype))
    return compiler.compiled(lowered, compiler.FAST_OPTIONS)


def by_multigrid(stencil, load, spacing=None, limits=(1e-7, 200)):
    layout = shared.Layout(load.shape[:-1], spacing or [1.0] * len(stencil))
    with jax.default_device("cpu"), np.errstate(all="ignore"):
        return layout.solve(program(layout.room, load.dtype), stencil, load, limits)


@given(SHAPES, st.integers(1, 20), st.booleans(), st.integers(0, 99))
def test_both_solve_on_a_box_of_any_shape(shape, lanes, shares_matrix, seed):
    stencil, load = random_problem(shape, lanes, np.random.default_rng(seed))
    stencil = [links[..., :1] for links in stencil] if shares_matrix else stencil
    exact = dense_solution(stencil, load)
    for values, *_, is_sound in (direct.solve(stencil, load, 1e-7), by_multigrid(stencil, load)):
        assert is_sound.all()
        assert (abs(values - exact) <= 1e-5 * abs(exact).max(axis=tuple(range(len(shape))))).all()


@pytest.mark.slow_except("shape0")
@pytest.mark.parametrize("shape", [(30, 33), (5, 3000), (200, 255), (3, 7, 500), (40, 41, 42)])
def test_the_iterations_do_not_grow_with_the_box_or_its_stretching(shape):
    spacing = [1 / n for n in shape]
    stencil, load = random_problem(shape, 2, np.random.default_rng(0), std=0.3)
    stencil = [x * np.float32(min(spacing) / h) ** 2 for x, h in zip(stencil, spacing, strict=True)]
    _, iterations, converged = by_multigrid(stencil, load, spacing)
    assert converged.all()
    assert iterations.max() <= 20


@pytest.mark.slow
def test_float64_reaches_its_tolerance(float64):
    stencil, load = random_problem((9, 10, 11), 2, np.random.default_rng(0), np.float64)
    values = by_multigrid(stencil, load, limits=(1e-12, 200))[0]
    np.testing.assert_allclose(values, dense_solution(stencil, load), atol=1e-9)


def test_a_lane_that_fails_spoils_no_other():
    stencil, load = random_problem((9, 9), 3, np.random.default_rng(0))
    alone = by_multigrid([links[..., :1] for links in stencil], load[..., :1])[0]
    stencil[0][3, 3, 1], load[..., 2] = np.nan, 0
    values, _, converged = by_multigrid(stencil, load)
    assert converged.tolist() == [True, False, True]
    np.testing.assert_array_equal(values[..., :1], alone)
    assert np.isnan(values[..., 1]).all()
    assert not values[..., 2].any()
    assert not by_multigrid(stencil, load, limits=(1e-7, 2))[2][0]


@pytest.mark.slow
def test_a_direct_solve_that_cancellation_would_spoil_is_left_to_the_iteration(float64):
    grid, contrasts = Grid((8, 8), (1.0, 1.0)), np.array([10, 1e14])
    island = np.pad(np.ones((4, 4), bool), 2)

    def solved(contrast):
        u = poisson.solve(grid, jnp.where(island, contrast, 1.0), 1.0)
        return u.integral(), u.iterations

    found, iterations = Program(Trace(solved, contrasts[0]).expanded).given()(contrasts)
    np.testing.assert_allclose(found, jax.jit(jax.vmap(solved))(contrasts)[0], rtol=1e-9)
    assert (iterations > 0).tolist() == [False, True]
