"""Gradients, velocities and travel times, on boxes and on meshes."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jmlmc
from jmlmc import Dirichlet, Neumann
from models import quietly

pytestmark = pytest.mark.usefixtures("light_compilation")

ONE = jmlmc.Normal(n=1)
KINDS = ["box", "mesh", "quadratic"]


def model(kind, coefficient, quantity, dim=2, head=None, levels=1, cells=4, source=0.0, inputs=ONE):
    """Flow along the first axis of the unit box, or with the `head` on all its boundary."""
    if kind == "box":
        walls = dict.fromkeys(range(1, dim), Neumann())
        boundary = Dirichlet(head) if head else {(0, "low"): Dirichlet(1.0), **walls}
        return jmlmc.elliptic(coefficient, inputs, quantity, dim, source, cells, boundary=boundary)
    ends = {lambda x: x[0] < 1e-9: Dirichlet(1.0), lambda x: x[0] > 1 - 1e-9: Dirichlet(0.0)}
    mesh = jmlmc.Mesh.grid(*[np.linspace(0, 1, cells + 1)] * dim)
    meshes = mesh.hierarchy(levels, keep=lambda x: (x[0] < 0.5) + 2 * (x[-1] < 0.5))
    options = {"boundary": Dirichlet(head) if head else {**ends, "rest": Neumann()}}
    options["degree"] = 1 + (kind == "quadratic")
    return jmlmc.finite_elements(coefficient, inputs, quantity, meshes, source, **options)


def value(sampler, level=0, y=0.0, args=()):
    def quantity(y):
        return sampler.quantity(sampler.solve(y, level, args), *args)

    return jax.jit(quantity)(jnp.full(1, y))


def plain(x, y, *args):
    return 1.0


def in_series(x, y):
    return jnp.where(x[0] < 0.5, 1.0, 4.0) * jnp.exp(y[0])


@pytest.mark.slow_except("2-box", "2-mesh")
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("dim", [1, 2, 3])
def test_layers_in_series_are_exact_in_any_unit(kind, dim):
    def quantity(u):
        start, unit = [0.1, 0.3, 0.5][:dim], jnp.exp(u.inputs[0])
        time = u.travel_time(start, lambda x: jnp.where(x[0] < 0.5, 0.2, 0.4))
        return time * unit, u.velocity(start) / unit, u.gradient(start)

    time, velocity, gradient = value(model(kind, in_series, quantity, dim, levels=2), 1, -30.0)
    assert time == pytest.approx((0.4 * 0.2 + 0.5 * 0.4) / 1.6, rel=2e-4)
    np.testing.assert_allclose([velocity, -gradient], [1.6 * np.eye(dim)[0]] * 2, atol=5e-4)


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
def test_layers_side_by_side_from_a_wall_a_corner_and_the_outlet(kind):
    def times(u):
        starts = jnp.array([[0, 0], [0, 0.25], [0.5, 1], [0.3, 0.8], [1, 0.25]])
        return jax.vmap(u.travel_time)(starts)

    sampler = model(kind, lambda x, y: jnp.where(x[1] < 0.5, 1.0, 100.0), times, levels=2)
    np.testing.assert_allclose(value(sampler, 1), [1, 1, 0.005, 0.007, 0], rtol=1e-3, atol=1e-6)


def radial(centre, rate):
    return lambda x, y: -rate * jnp.log(jnp.hypot(x[0] - centre[0], x[1] - centre[1])) / 2 / np.pi


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
def test_radial_flow_converges(kind, float64):
    """The error depends on where a path meets the cells, so it is measured over many."""
    centre, starts = np.array([-0.3, -0.2]), np.random.default_rng(0).uniform(0, 0.5, (40, 2))
    rays = starts - centre
    squares, stretch = (rays**2).sum(axis=1), ((1 - centre) / rays).min(axis=1)
    flow = rays / squares[:, None] / 2 / np.pi
    exact = np.pi * squares * (stretch**2 - 1), flow, -flow

    def quantity(u):
        return [jax.vmap(f)(starts) for f in (u.travel_time, u.velocity, u.gradient)]

    sampler = model(kind, plain, quantity, head=radial(centre, 1), levels=4)
    coarse, fine = (
        np.array(
            [np.linalg.norm(x - y) / np.linalg.norm(y) for x, y in zip(found, exact, strict=True)]
        )
        for found in (value(sampler, 1), value(sampler, 3))
    )
    assert (fine < coarse / 4).all()
    assert fine.max() < 0.5 / 32  # half a cell


@pytest.mark.slow
def test_a_particle_reaches_a_well(float64):
    well, angles = np.array([0.45, 0.55]), np.arange(20)
    starts = well + 0.4 * np.stack([np.cos(angles), np.sin(angles)], axis=1)
    sampler = jmlmc.elliptic(
        plain,
        ONE,
        lambda u: jax.vmap(u.travel_time)(starts),
        2,
        0.0,
        boundary=Dirichlet(radial(well, -2)),
        wells=[(well, -2.0)],
    )
    coarse, fine = (abs(value(sampler, k) / (np.pi * 0.08) - 1).mean() for k in (2, 4))
    assert fine < min(coarse / 4, 0.01)


@pytest.mark.slow_except("box")
@pytest.mark.parametrize("kind", KINDS)
def test_recharge_speeds_a_particle_up_exponentially(kind):
    def mound(x, y):
        return x[0] * (1 - x[0]) / 2

    sampler = model(kind, plain, lambda u: u.travel_time(0.6), 1, mound, source=1.0)
    assert value(sampler) == pytest.approx(math.log(5), rel=1e-4)


@pytest.mark.slow
def test_a_reaction_and_a_mesh_without_a_held_boundary(float64):
    """u = cosh x, so particles move to the left at the speed sinh x."""
    mesh = jmlmc.Mesh.grid(np.linspace(1, 2, 65), [0, 0.02])
    inflows = {lambda x: x[0] < 1 + 1e-9: -math.sinh(1), lambda x: x[0] > 2 - 1e-9: math.sinh(2)}
    boundary = {where: Neumann(inflow) for where, inflow in {**inflows, "rest": 0.0}.items()}
    sampler = jmlmc.finite_elements(
        plain, ONE, lambda u: u.travel_time((2, 0.01)), [mesh], 0.0, reaction=1, boundary=boundary
    )
    assert value(sampler) == pytest.approx(math.log(math.tanh(1) / math.tanh(0.5)), rel=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["box", "mesh"])
def test_no_particle_stalls_in_a_rough_medium(kind):
    def rough(x, y):
        cell = jnp.floor(8 * x).astype(int)
        return jnp.exp(2 * y[8 * cell[0] + cell[1]])

    def longest(u):
        return jax.vmap(u.travel_time)(np.linspace([0, 0], [0, 1], 33)).max()

    sampler = model(kind, rough, longest, levels=2, cells=8, inputs=jmlmc.Normal(n=64))
    assert 1 < quietly(jmlmc.mc, sampler, samples=200, level=1).value < np.inf


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["box", "mesh"])
def test_the_mean_time_of_all_that_enters_is_the_pore_volume_over_the_flow(kind):
    heights = (np.arange(400) + 0.5) / 400
    starts = np.stack([0 * heights, heights], axis=1)

    def volume(u):
        return (jax.vmap(u.velocity)(starts)[:, 0] * jax.vmap(u.travel_time)(starts)).mean()

    def medium(x, y):
        return jnp.exp(2 * jnp.sin(7 * x[0] + 1) * jnp.cos(5 * x[1] + 2 * x[0]))

    assert value(model(kind, medium, volume, levels=2, cells=32), 1) == pytest.approx(1, abs=0.01)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["box", "mesh"])
def test_derivatives_in_both_modes_are_those_of_differences(kind, float64):
    def coefficient(x, y, k):
        return jnp.exp(k * jnp.sin(3 * x[0]) * x[1])

    sampler = model(kind, coefficient, lambda u, k: u.travel_time((0.1, 0.3 * k), k), cells=8)

    def time(k):
        return value(sampler, args=(k,))

    wanted = float(time(1.1 + 1e-6) - time(1.1 - 1e-6)) / 2e-6
    assert jax.jacfwd(time)(1.1) == pytest.approx(wanted, rel=1e-4)
    assert jax.grad(time)(1.1) == pytest.approx(wanted, rel=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["box", "mesh"])
def test_the_mean_through_random_layers(kind):
    sampler = model(kind, in_series, lambda u: u.travel_time((0, 0.3)), levels=3)
    result = jmlmc.mlmc(sampler, samples=[2000, 8, 8], finest=2)
    assert abs(result.value - math.exp(0.5) / 1.6) < 4 * result.stderr


def winding(x, y):
    """Walls that leave a gap at the top and at the bottom in turn."""
    wall = jnp.floor(16 * x[0])
    gap = jnp.where(wall % 4 == 1, x[1] > 15 / 16, x[1] < 1 / 16)
    return jnp.where((wall % 2 == 1) & ~gap, 1e-5, 1.0)


@pytest.mark.slow_except("box-never leaves")
@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"source": -20.0}, "never leaves"),
        (
            {"quantity": lambda u: jax.vmap(u.travel_time)(9 * np.eye(2)) < 1},
            "starts outside",
        ),
        ({"quantity": lambda u: u.travel_time((0, 0.5), u.inputs[0]) < 1}, "porosity"),
        (
            {
                "coefficient": winding,
                "cells": 32,
                "quantity": lambda u: u.travel_time((0, 0.5), detour=1) > 1,
            },
            "detour",
        ),
    ],
    ids=["never leaves", "starts outside", "porosity", "detour"],
)
@pytest.mark.parametrize("kind", ["box", "mesh"])
def test_a_particle_that_does_not_arrive_fails_by_name(kind, options, words):
    options = {"coefficient": plain, "quantity": lambda u: u.travel_time((0, 0.5))} | options
    with pytest.raises(jmlmc.SampleError, match=f"the particle of travel_time .*{words}"):
        jmlmc.mc(model(kind, **options), samples=20, level=0)


def test_the_time_of_one_that_stays_can_be_capped():
    sampler = model("box", plain, lambda u: jnp.minimum(u.travel_time(0.1), 7), 1, source=-20.0)
    assert quietly(jmlmc.mc, sampler, samples=4, level=0).value == 7


@pytest.mark.parametrize("kind", ["box", "mesh"])
@pytest.mark.parametrize(
    ("quantity", "words"),
    [
        (lambda u: u.travel_time((2, 0)), r"start \[2.0, 0.0\] is outside"),
        (lambda u: u.travel_time(0.5), "start must have 2"),
        (lambda u: u.travel_time((0, 0), 0), "porosity must be positive"),
        (lambda u: u.travel_time((0, 0), [1, 2]), "porosity must be a number"),
        (lambda u: u.travel_time((0, 0), lambda x: x), r"porosity\(x\) must have"),
        (lambda u: u.travel_time((0, 0), detour=0), "detour"),
        (lambda u: u.velocity((0, 2)), "outside"),
    ],
)
def test_a_wrong_argument_is_named(kind, quantity, words):
    with pytest.raises((TypeError, ValueError), match=words):
        value(model(kind, plain, quantity))
