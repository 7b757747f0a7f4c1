"""The steps of an `sde`, its calculus, its breaks and states that are trees."""

import math
from typing import NamedTuple

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.linalg import expm

import jmlmc
from models import assert_mean, assert_reaches, gbm, quietly

KEY = jax.random.key(3)


def rows(sampler, samples, first=0, **options):
    return quietly(jmlmc.mlmc, sampler, samples=samples, min_level=first, **options).levels


def strong_order(sampler, first=4):
    """Half the rate at which the variance of the differences falls, over three levels."""
    found = rows(sampler, [64, *[20_000] * 4], first)
    return math.log2(found[1].variance / found[4].variance) / 6


def cubic(scheme, diffusion=lambda t, x: 1.0):
    return jmlmc.sde(lambda t, x: -x - x**3, diffusion, 1.0, 1.0, lambda x: x, scheme)


def sine(t, x):
    return 1 + jnp.sin(x) / 2


@pytest.mark.slow_except("tamed-additive")
@pytest.mark.parametrize(
    ("scheme", "diffusion", "order", "first"),
    [
        pytest.param("tamed", None, 1, 4, id="tamed-additive"),
        pytest.param("tamed", sine, 0.5, 8, id="tamed"),
        pytest.param("implicit", None, 1, 4, id="implicit-additive"),
        pytest.param("implicit", sine, 0.5, 8, id="implicit"),
        pytest.param(diffrax.Euler(), sine, 0.5, 8, id="Euler"),
        pytest.param(diffrax.Heun(), sine, 1, 5, id="Heun"),
        pytest.param(diffrax.EulerHeun(), sine, 1, 5, id="EulerHeun"),
        pytest.param(diffrax.ItoMilstein(), sine, 1, 5, id="ItoMilstein"),
        pytest.param(diffrax.StratonovichMilstein(), sine, 1, 5, id="StratonovichMilstein"),
        pytest.param(diffrax.SRA1(), None, 1.5, 5, id="SRA1"),
        pytest.param(diffrax.ShARK(), None, 1.5, 5, id="ShARK"),
    ],
)
def test_each_scheme_has_its_strong_order(scheme, diffusion, order, first):
    sampler = cubic(scheme, diffusion) if diffusion else cubic(scheme)
    assert strong_order(sampler, first) == pytest.approx(order, abs=0.15)


@pytest.mark.slow
@pytest.mark.parametrize("scheme", ["tamed", "implicit"])
def test_the_stationary_mean_under_a_cubic_drift(scheme):
    sampler = jmlmc.sde(lambda t, x: -x - x**3, lambda t, x: 1.0, 5.0, 10.0, jnp.abs, scheme)
    assert_reaches(jmlmc.mlmc(sampler, tol=0.004), 0.4411456, 0.004)


@pytest.mark.slow_except("2")
@pytest.mark.parametrize("size", [1, 2, 4, 6])
def test_the_implicit_step_solves_its_equation(size):
    matrix = np.random.default_rng(size).normal(size=(size, size))
    matrix = 30 * (matrix - matrix.T) - np.eye(size)

    def drift(t, x):
        return matrix @ x - x**3 - 1000 * jnp.tanh(x) + t

    x0 = np.linspace(30, 50, size)
    y = jmlmc.sde(drift, lambda t, x: 0.0, x0, 0.5, lambda x: x, "implicit")(KEY, 0)
    np.testing.assert_allclose(y - 0.5 * drift(0.5, y), x0, rtol=1e-4)


@pytest.mark.slow
def test_a_stiff_system_needs_no_short_steps_and_has_derivatives():
    matrix = np.array([[-1.0, 1.0], [1000.0, -2000.0]])
    given = lambda t, x, a: a * matrix @ x, lambda t, x, a: 0.3, [1.0, 1.0], 1.0
    sampler = jmlmc.sde(*given, lambda x, a: x[0], "implicit")
    result = jmlmc.mlmc(jmlmc.value_and_grad(sampler), tol=0.005, args=(1.0,))
    truth = expm(matrix).sum(axis=1)[0], (matrix @ expm(matrix)).sum(axis=1)[0]
    assert result.levels[-1].index < 10 and result.converged
    np.testing.assert_allclose(result.value, truth, atol=0.01)


@pytest.mark.slow
def test_newtons_method_has_the_derivative_of_its_root_in_both_modes():
    given = lambda t, x, a: -a * x**3, lambda t, x, a: 0.0, 2.0, 1.0
    sampler = jmlmc.sde(*given, lambda x, a: x, "implicit")
    for mode in (jax.jacfwd, jax.jacrev):  # y + a y³ = 2 has the root 1
        assert mode(lambda a: sampler(KEY, 0, a))(1.0) == pytest.approx(-1 / 4, rel=1e-5)


def test_your_own_step_gets_the_correlated_motions():
    def step(t, dt, x, dw, scale):
        return x + scale * dw

    given = lambda t, x, _: 0.0, lambda t, x, scale: scale, [0.0, 0.0], 1.0
    correlation = [[1, 0.6], [0.6, 1]]
    sampler = jmlmc.sde(*given, lambda x, _: x[0] * x[1], step, correlation=correlation)
    base, finer = rows(sampler, [20_000, 100], args=(2.0,))
    assert_mean(base, 4 * 0.6)
    assert finer.variance < 1e-9


@pytest.mark.slow_except("milstein-stratonovich")
@pytest.mark.parametrize("calculus", ["ito", "stratonovich"])
@pytest.mark.parametrize(
    "scheme",
    ["milstein", "implicit", diffrax.Heun(), diffrax.Euler(), diffrax.GeneralShARK()],
    ids=lambda scheme: scheme if isinstance(scheme, str) else type(scheme).__name__,
)
def test_the_calculus_and_not_the_scheme_defines_the_equation(scheme, calculus):
    given = lambda t, x: 0.0, lambda t, x: 0.6 * x, 1.0, 1.0, lambda x: x
    result = jmlmc.mlmc(jmlmc.sde(*given, scheme, calculus=calculus), tol=0.01)
    assert_reaches(result, math.exp(0.18) if calculus == "stratonovich" else 1, 0.01)


@pytest.mark.slow
def test_stratonovich_noise_keeps_a_point_on_its_circle():
    def turn(t, x):
        return jnp.array([[-x[1]], [x[0]]])

    given = lambda t, x: 0.0, turn, [1.0, 0.0], 1.0, lambda x: jnp.array([x[0], x @ x])
    result = jmlmc.mlmc(jmlmc.sde(*given, "milstein", calculus="stratonovich"), tol=0.01)
    assert_reaches(result, [math.exp(-0.5), 1], 0.01)


@pytest.mark.slow
@pytest.mark.parametrize("estimator", [jmlmc.mlmc, jmlmc.mlqmc])
def test_a_solver_with_areas_telescopes_beside_a_bridge(estimator):
    given = lambda t, x: 0.0, lambda t, x: 1.0, 0.0, 1.0, lambda x, top: top
    sampler = jmlmc.sde(*given, diffrax.ShARK(), track=jmlmc.Maximum())
    assert_reaches(estimator(sampler, tol=0.005), math.sqrt(2 / math.pi), 0.005)


@pytest.mark.slow
def test_a_diffrax_solver_has_gradients_in_both_modes():
    given = lambda t, x, a: -a * x, lambda t, x, a: 0.1 * x, 1.0, 1.0, lambda x, a: x
    sampler = jmlmc.sde(*given, diffrax.Heun())
    result = jmlmc.mlmc(jmlmc.grad(sampler), tol=0.003, args=(1.0,))
    assert_reaches(result, -math.exp(-1), 0.003)
    mean = jmlmc.expectation(
        sampler, jmlmc.mlmc(sampler, samples=[2000], min_level=4, args=(1.0,)).plan
    )
    assert jax.grad(lambda a: mean(KEY, a))(1.0) == pytest.approx(-math.exp(-1), abs=0.005)


@pytest.mark.slow_except("euler-<=")
@pytest.mark.parametrize("side", ["<", "<="])
@pytest.mark.parametrize("scheme", ["euler", "implicit", diffrax.Heun()], ids=str)
def test_a_pulse_between_breaks_is_exact_on_every_level(scheme, side):
    def pulse(t, x):
        return 1e4 * ((t >= 0.3) & (t < 0.3001) if side == "<" else (t > 0.3) & (t <= 0.3001))

    sampler = jmlmc.sde(
        pulse, lambda t, x: 0.0, 0.0, 1.0, lambda x: x, scheme, breaks=[0.3001, 0.3]
    )
    assert [sampler(KEY, level) for level in (0, 3)] == pytest.approx([1, 1], abs=1e-3)


@pytest.mark.slow
def test_breaks_resolve_a_pulse_for_the_checks_and_leave_the_dates_alone():
    def pulse(t, x):
        return 1e3 * ((t > 0.3) & (t <= 0.301))

    track = jmlmc.AtDates([0.2, 0.3, 0.9])
    sampler = jmlmc.sde(
        pulse, lambda t, x: 1.0, 0.0, 1.0, lambda x, seen: seen, track=track, breaks=[0.3, 0.301]
    )
    result = jmlmc.mlmc(sampler, tol=0.02)
    assert_reaches(result, [0, 0, 1], 0.02)
    assert result.levels[-1].index <= 3


class Phase(NamedTuple):
    q: float
    p: float


def oscillator(x0, pack, unpack, quantity, **options):
    def drift(t, x):
        q, p = unpack(x)
        return pack(p, -q - p)

    return jmlmc.sde(drift, lambda t, x: pack(0.0, 0.5), x0, 1.0, quantity, steps=3, **options)


@pytest.mark.slow_except("dict")
@pytest.mark.parametrize(
    ("pack", "unpack"),
    [
        pytest.param(lambda q, p: {"a": q, "b": p}, lambda x: (x["a"], x["b"]), id="dict"),
        pytest.param(Phase, lambda x: (x.q, x.p), id="named tuple"),
        pytest.param(lambda q, p: (q, {"p": p}), lambda x: (x[0], x[1]["p"]), id="nested"),
    ],
)
def test_a_tree_takes_the_path_of_the_same_numbers_in_an_array(pack, unpack):
    def tracked(first):
        steps = jmlmc.Running(0.0, lambda total, t, dt, x, y: total + dt * first(y))
        return [jmlmc.AtDates([0.5, 1.0]), jmlmc.TimeAverage(first), steps]

    def of_tree(x, kept):
        return jnp.array([*unpack(x), unpack(kept[0])[1][0], *kept[1:]])

    def of_array(x, kept):
        return jnp.array([*x, kept[0][0, 1], *kept[1:]])

    tree = oscillator(pack(1.0, 0.0), pack, unpack, of_tree, track=tracked(lambda x: unpack(x)[0]))
    plain = oscillator(
        [1.0, 0.0], lambda *x: jnp.array(x), tuple, of_array, track=tracked(lambda x: x[0])
    )
    np.testing.assert_allclose(tree(KEY, 1), plain(KEY, 1), rtol=1e-5, atol=1e-6)


@pytest.mark.slow
def test_a_tree_of_arrays_with_a_matrix_of_noise_a_jump_and_a_step_of_your_own():
    def step(t, dt, x, dw):
        return {"field": x["field"] + dw[0], "count": x["count"] + dw.sum()}

    jumps = jmlmc.Jumps(2.0, jmlmc.Uniform(n=1), lambda t, x, y: x | {"count": x["count"] + 1})
    sampler = jmlmc.sde(
        lambda t, x: 0.0,
        lambda t, x: {"field": jnp.ones((2, 3, 1)) * jnp.array([1, 0]), "count": jnp.ones(2)},
        {"field": np.zeros((2, 3)), "count": 0},
        1.0,
        lambda x: jnp.array([x["count"], x["count"] * x["field"][1, 2]]),
        step,
        jumps=jumps,
    )
    assert_mean(rows(sampler, [20_000])[0], [2, 1])


@pytest.mark.slow
def test_a_named_tuple_that_the_drift_treats_as_an_array_is_one():
    sampler = jmlmc.sde(lambda t, x: -0.5 * x, lambda t, x: 0.0, Phase(2, 4), 1.0, lambda x: x)
    np.testing.assert_allclose(sampler(KEY, 0), [1, 2])


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"scheme": "heun"}, "scheme must be one of .* diffrax"),
        ({"scheme": diffrax.Heun}, r"Write Heun\(\)"),
        ({"scheme": diffrax.Tsit5()}, "SDE solver"),
        ({"scheme": diffrax.ALIGN()}, "needs more than"),
        ({"scheme": diffrax.ShARK()}, "additive noise"),
        ({"scheme": lambda x, dw: x}, "scheme is called as"),
        ({"scheme": lambda t, dt, x, dw: jnp.ones(2)}, "scheme must return a state"),
        ({"calculus": "Stratonovitch"}, "calculus"),
        ({"breaks": [0.5, 2]}, "breaks must not pass t1"),
        ({"breaks": [-1]}, "breaks must be a list"),
    ],
)
def test_a_wrong_option_is_named(options, words):
    with pytest.raises((TypeError, ValueError), match=words):
        jmlmc.mlmc(gbm(lambda s: s, **options), tol=1)


@pytest.mark.parametrize("drift", [{"a": 0.0}, {"a": 0.0, "b": np.zeros(3)}, np.zeros(3)])
def test_a_drift_that_is_not_like_the_tree_is_named(drift):
    sampler = jmlmc.sde(
        lambda t, x: drift, lambda t, x: 1.0, {"a": 1, "b": [1, 2]}, 1.0, lambda x: x
    )
    with pytest.raises(ValueError, match=r"drift must return .*x0"):
        jmlmc.mlmc(sampler, tol=1)
