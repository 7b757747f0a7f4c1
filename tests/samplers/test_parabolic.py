"""Diffusion in time."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special

import jmlmc
from internals import keep_to
from jmlmc import Dirichlet, Neumann
from jmlmc.execution.tiers import Tier

pytestmark = pytest.mark.usefixtures("light_compilation")

ONE = jmlmc.Uniform(1, 2)


def value(sampler, level=0):
    return jax.jit(lambda y: sampler.quantity(sampler.solve(y, level)))(jnp.ones(1))


def plain(x, y):
    return y[0]


def wave(x, y=None, *args):
    return jnp.sin(np.pi * x).prod(axis=0)


def manufactured(dim, quantity):
    """u = x₀² + e⁻ᵗ wave(x), with a coefficient and a storage that vary."""

    def coefficient(x, y):
        return 2 + jnp.cos(np.pi * x[0])

    def storage(x, y):
        return np.pi**2 * (dim * coefficient(x, y) + jnp.cos(np.pi * x[0]))

    def source(x, y):
        return 2 * np.pi * x[0] * jnp.sin(np.pi * x[0]) - 2 * coefficient(x, y)

    def initial(x, y):
        return x[0] ** 2 + wave(x)

    boundary = Dirichlet(lambda x, y: x[0] ** 2)
    return jmlmc.parabolic(
        coefficient, ONE, quantity, dim, 1.0, initial, storage, source, boundary=boundary
    )


def order(errors):
    return np.log2(abs(errors[0] / errors[1]))


@pytest.mark.slow
@pytest.mark.parametrize("dim", [1, 2, 3])
def test_second_order_in_space(dim, float64):
    def errors(u):
        x, mean = u.grid.nodes(), (2 / np.pi) ** dim / np.e
        worst = abs(u.values - x[0] ** 2 - wave(x) / np.e).max()
        return jnp.array(
            [worst, u.integral() - 1 / 3 - mean, u.flux(0, "low") - 1.5 * np.pi**2 * mean]
        )

    sampler, first = manufactured(dim, errors), {1: 3, 2: 2, 3: 2}[dim]
    found = [value(sampler, (*[k] * dim, 5)) for k in (first, first + 1)]
    np.testing.assert_allclose(order(found), 2, atol=0.1)


@pytest.mark.slow
def test_second_order_in_time(float64):
    sampler = manufactured(1, lambda u: u.at(0.5) - 0.25 - 1 / np.e)
    assert order([value(sampler, (10, k)) for k in (1, 2)]) == pytest.approx(2, abs=0.1)


@pytest.mark.slow
def test_a_pumping_test_follows_theis_in_float32_under_a_large_head():
    times, storage, conductivity = np.array([20.0, 60, 200]), 2e-4, 1e-2
    sampler = jmlmc.parabolic(
        lambda x, y: conductivity,
        ONE,
        lambda series: jnp.stack([u.at((530, 540)) for u in series]),
        2,
        200,
        initial=100.0,
        storage=storage,
        times=times,
        extent=1000,
        boundary=Dirichlet(100.0),
        wells=[((500, 500), -0.01)],
    )
    theis = special.exp1(50**2 * storage / (4 * conductivity * times)) / (4 * np.pi)
    np.testing.assert_allclose(100 - value(sampler, (6, 6, 4)), theis, rtol=0.005)


@pytest.mark.slow
def test_long_steps_do_not_ring_at_a_well():
    def at_well(series):
        return jnp.stack([u.at((0.5, 0.5)) for u in series])

    well = {"wells": [((0.5, 0.5), 1.0)], "cells": 16}
    heads = value(jmlmc.parabolic(plain, ONE, at_well, 2, 400, times=[100, 200, 300, 400], **well))
    steady = value(jmlmc.elliptic(plain, ONE, lambda u: u.at((0.5, 0.5)), 2, 0.0, **well))
    np.testing.assert_allclose(heads, steady, rtol=0.002)


@pytest.mark.slow
@pytest.mark.parametrize("dim", [1, 2])
def test_a_closed_box_keeps_all_that_enters(dim):
    boundary = {**dict.fromkeys(range(dim), Neumann()), (0, "low"): Neumann(0.5)}
    sampler = jmlmc.parabolic(
        lambda x, y: (1 + x[0], 5.0)[:dim],
        ONE,
        lambda u: (u.integral(), u.flux(0, "low"), u.inputs),
        dim,
        3.0,
        initial=lambda x, y: x[0],
        storage=2.0,
        source=1.0,
        boundary=boundary,
        wells=[([0.3] * dim, -0.25)],
    )
    np.testing.assert_allclose(np.hstack(value(sampler, 1)), [0.5 + 3 * 1.25 / 2, -0.5, 1], 1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("dim", [1, 2, 3])
def test_every_way_to_solve_gives_the_same(dim, monkeypatch):
    def run(tier):
        keep_to(tier, monkeypatch.setattr)
        sampler = manufactured(dim, lambda u: u.integral() * u.inputs[0])
        return jmlmc.mc(sampler, samples=4, level={1: 5, 2: 4, 3: 1}[dim]).value

    first, *others = map(run, (Tier.INTERPRETED, Tier.SHARED, Tier.OPTIMISED))
    np.testing.assert_allclose(others, first, rtol=2e-5)


def rod(rate=1.0):
    """Its mean is `decay(rate)`."""
    return jmlmc.parabolic(
        lambda x, y, rate=rate: rate * y[0], ONE, lambda u, *_: u.at(0.5), 1, 0.1, initial=wave
    )


def decay(rate):
    k = rate * np.pi**2 / 10
    return (math.exp(-k) - math.exp(-2 * k)) / k


@pytest.mark.slow_except("mlmc")
@pytest.mark.parametrize("name", ["mlmc", "mimc", "mlqmc", "miqmc", "misc", "unbiased"])
def test_every_estimator_takes_it(name):
    result = getattr(jmlmc, name)(rod(), tol=0.005)
    assert result.converged
    assert abs(result.value - decay(1)) < 4 * result.stderr + result.bias


@pytest.mark.slow
def test_its_gradient_in_both_modes():
    wanted = (decay(1.001) - decay(0.999)) / 0.002
    result = jmlmc.mlmc(jmlmc.grad(rod()), tol=0.005, args=(1.0,))
    assert abs(result.value - wanted) < 4 * result.stderr + result.bias
    sampler = rod()
    slope = jax.jit(jax.grad(lambda rate: sampler.solve(jnp.ones(1), 4, (rate,)).at(0.5)))(1.0)
    assert slope == pytest.approx(-(np.pi**2) / 10 * math.exp(-(np.pi**2) / 10), rel=2e-3)


@pytest.mark.parametrize("name", ["storage", "initial"])
def test_a_bad_sample_is_named(name):
    bad = {name: lambda x, y: jnp.log(y[0] - 1.5)}
    sampler = jmlmc.parabolic(plain, ONE, lambda u: u.integral() > 0, 1, 1.0, **bad)
    with pytest.raises(jmlmc.SampleError, match=f"On 4 cells, the {name}"):
        jmlmc.mc(sampler, samples=20, level=0)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"t1": 0}, "t1"),
        ({"storage": 0}, "storage"),
        ({"initial": np.nan}, "initial"),
        ({"initial": lambda x: x}, "initial"),
        ({"times": [0.5, 0.2]}, "times must rise"),
        ({"times": [0, 1]}, "above 0"),
        ({"times": [2]}, "at most t1"),
        ({"times": 0.5}, "times must be a list"),
        ({"steps": 0}, "steps"),
        ({"quantity": lambda u: u.travel_time((0, 0))}, "steady flow"),
    ],
)
def test_a_wrong_argument_is_named(options, words):
    options = {"quantity": lambda u: u.integral(), "dim": 2, "t1": 1.0} | options
    with pytest.raises((TypeError, ValueError), match=words):
        jmlmc.mc(jmlmc.parabolic(plain, ONE, **options), samples=2, level=0)


def test_a_multi_index_needs_an_axis_for_time():
    with pytest.raises(ValueError, match=r"axes|time last"):
        jmlmc.mimc(jmlmc.parabolic(plain, ONE, lambda u: u.integral(), 2, 1.0), axes=2, tol=0.1)
