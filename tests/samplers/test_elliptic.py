import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jmlmc
from jmlmc import Dirichlet, Neumann

KEY = jax.random.key(0)


def model(**options):
    defaults = {
        "coefficient": lambda x, y: jnp.exp(y[0]),
        "inputs": jmlmc.Normal(n=1),
        "quantity": lambda u: u.integral(),
        "dim": 2,
    }
    return jmlmc.elliptic(**defaults | options)


@pytest.mark.slow
def test_random_sources_wells_and_boundary_values_reach_the_mean():
    # On (0, 2), −(a u′)′ = f + r δ(x − p) with u(0) = g and a u′(2) = q gives, for p < 1,
    # u(1) = g + (3f/2 + r p + q) / a. The inputs are independent, with mean 3/2 and E[1/y] = ln 2.
    sampler = jmlmc.elliptic(
        lambda x, y, unit: unit * y[0],
        jmlmc.Uniform(1, 2, n=6),
        lambda u, unit: {"head": u.at(1), "drain": u.flux(0, "low")},
        dim=1,
        source=lambda x, y, unit: y[1],
        extent=2,
        boundary={
            (0, "low"): Dirichlet(lambda x, y, unit: y[2]),
            (0, "high"): Neumann(lambda x, y, unit: y[3]),
        },
        wells=[(lambda y, unit: y[4] / 4, lambda y, unit: -y[5])],
    )
    value = jmlmc.mlmc(sampler, tol=0.005, args=(2.0,)).value
    head = 1.5 + (1.5 * 1.5 - 1.5 * 1.5 / 4 + 1.5) * math.log(2) / 2
    assert value == pytest.approx({"head": head, "drain": 2 * 1.5 - 1.5 + 1.5}, abs=0.01)


@pytest.mark.slow
def test_each_axis_has_its_own_coefficient():
    def outflow(axis):
        sampler = model(
            coefficient=lambda x, y: (2.0, 5 + 0 * x[0]),
            quantity=lambda u: u.flux(axis, "high"),
            source=0,
            extent=(1, 3),
            boundary={(axis, "low"): Dirichlet(1), 1 - axis: Neumann()},
        )
        return jax.jit(lambda key: sampler(key, (0, 1)))(KEY)

    assert [outflow(0), outflow(1)] == pytest.approx([2 * 3, 5 / 3], rel=1e-5)


@pytest.mark.slow
def test_an_anisotropic_coefficient_costs_no_more_iterations():
    sampler = model(coefficient=lambda x, y: (1e4, jnp.exp(x[0])), quantity=lambda u: u.iterations)
    assert jax.jit(lambda key: sampler(key, 3))(KEY) <= 12


@pytest.mark.parametrize(
    ("options", "level", "cells"),
    [
        ({}, 2, (16, 16)),
        ({}, (0, 3), (4, 32)),
        ({"cells": (3, 10), "refinement": (3, 1.5)}, 2, (27, 23)),
        ({"cells": lambda level: [4, 7, 19][level]}, 2, (19, 19)),
    ],
)
def test_a_level_or_an_index_sets_the_grid_and_the_cost(options, level, cells):
    sampler = model(quantity=lambda u: u.values, **options)
    assert jax.eval_shape(lambda key: sampler(key, level), KEY).shape == tuple(n + 1 for n in cells)
    assert sampler.cost([level]) == math.prod(cells)
    assert sampler.traits.axes == 2


@pytest.mark.slow_except("options0-not positive")
@pytest.mark.parametrize(
    ("options", "reason"),
    [
        ({"coefficient": lambda x, y: 1 + y[0], "dim": 1}, "not positive"),
        ({"max_iterations": 2}, "did not converge. Raise max_iterations"),
        ({"boundary": Neumann(), "dim": 1}, "make one face Dirichlet"),
    ],
)
def test_a_failed_solve_says_why_even_behind_an_indicator(options, reason):
    sampler = model(quantity=lambda u: u.integral() > 0.1, **options)
    with pytest.raises(jmlmc.SampleError, match=reason):
        jmlmc.mc(sampler, level=0, samples=100)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"coefficient": 1.0}, "coefficient must be a function"),
        ({"coefficient": lambda x: 1.0}, "coefficient is called as"),
        ({"coefficient": lambda x, y: x[0].ravel()}, "coefficient must return"),
        ({"coefficient": lambda x, y: (1.0, 1.0, 1.0)}, "one for each axis"),
        ({"coefficient": lambda x, y: None}, "coefficient must return"),
        ({"inputs": 3}, "inputs must be"),
        ({"dim": 5}, "dim"),
        ({"source": np.ones(4)}, "source"),
        ({"source": lambda x, y: x}, "source must return"),
        ({"cells": 1}, "cells must be at least 2"),
        ({"cells": (4, 4, 4)}, "cells"),
        ({"extent": (1, 0)}, "extent"),
        ({"refinement": 1}, "refinement"),
        ({"boundary": {(2, "low"): Neumann()}}, "names no face"),
        ({"boundary": {0: 1.0}}, "jmlmc.Dirichlet"),
        ({"boundary": {1: Dirichlet(lambda x: 1.0)}}, r"boundary\[1, 'low'\] is called as"),
        ({"wells": [((0.5, 1.5), 1)]}, "must lie in the box"),
        ({"wells": ((0.5, 0.5), 1)}, "pairs"),
        ({"quantity": lambda u: u.at(0.5)}, "point must have 2"),
        ({"quantity": lambda u: u.flux(0, "right")}, "side"),
        ({"quantity": lambda u: u.flux(2, "low")}, "axis"),
        ({"quantity": lambda u: u.integral(lambda x: x)}, "weight"),
    ],
)
def test_a_wrong_argument_is_named_before_sampling(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        jmlmc.mlmc(model(**options), tol=0.1)


@pytest.mark.slow
def test_a_sum_over_a_large_grid_is_right_in_a_batch_of_one():
    # jaxlib 0.10.2 returns zero for this sum if it may fuse the padding of u into it.
    def mean(u, weights):
        return jnp.sum(u.values * weights.reshape(u.values.shape)) / 4**8

    sampler = model(
        coefficient=lambda x, y, weights: 1 + y[0],
        inputs=jmlmc.Uniform(0, 1e-6),
        quantity=mean,
        dim=3,
        cells=(4, 4, 4096),
    )
    batch = jax.jit(jax.vmap(lambda key, weights: sampler(key, 0, weights), (0, None)))
    # The mean of u on the unit cube is 0.0202, and four cells across lose a fifth of it.
    assert 0.015 < batch(KEY[None], np.ones((25, 4097)))[0] < 0.0202


@pytest.mark.slow
def test_second_order_in_four_dimensions():
    def source(x, y):
        return 4 * np.pi**2 * jnp.sin(np.pi * x).prod(axis=0)

    def errors(u):
        return jnp.array([u.at([0.5] * 4) - 1, u.integral(lambda x: 2 * x[3]) - (2 / np.pi) ** 4])

    sampler = jmlmc.elliptic(lambda x, y: 1.0, jmlmc.Normal(n=1), errors, 4, source)
    coarse, fine = (jax.jit(sampler, static_argnums=1)(jax.random.key(0), k) for k in (1, 2))
    np.testing.assert_allclose(np.log2(coarse / fine), 2, atol=0.1)
