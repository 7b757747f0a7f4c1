import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jmlmc
from internals import supervisor
from jmlmc.execution.pilot import PilotRuns
from jmlmc.models.functions import as_sampler
from jmlmc.models.gradients import jumps
from jmlmc.models.gradients.pathwise import Steady
from jmlmc.models.gradients.selection import Selection
from jmlmc.models.points.randomised import Randomised
from jmlmc_kernels.sde.paths import Simulation
from market import CALL, MARKET, black_scholes, option
from models import assert_reaches

KEY = jax.random.key(1)
TRUTH = black_scholes()


def test_price_delta_vega_and_rho_in_one_call_and_no_new_program_for_the_next(compilations):
    result = jmlmc.mlmc(jmlmc.value_and_grad(CALL), args=(MARKET,), rtol=0.005)
    assert result.converged
    assert result.value[0] == pytest.approx(TRUTH["price"], rel=0.01)
    assert result.value[1] == pytest.approx({name: TRUTH[name] for name in MARKET}, rel=0.01)
    compilations.clear()
    moved = jmlmc.mlmc(jmlmc.value_and_grad(CALL), args=({**MARKET, "spot": 110.0},), rtol=0.01)
    assert moved.value[1]["spot"] == pytest.approx(black_scholes(spot=110)["spot"], rel=0.02)
    assert not compilations


@pytest.mark.slow
def test_the_smoothed_digital_has_its_delta():
    digital = jmlmc.sde(
        lambda t, s, spot: 0.05 * s,
        lambda t, s, spot: 0.2 * s,
        lambda spot: spot,
        1.0,
        lambda s, spot: np.exp(-0.05) * s.above(100),
        "milstein",
        smooth=True,
    )
    tol = 0.005 * TRUTH["digital"]
    assert_reaches(jmlmc.mlmc(jmlmc.grad(digital), args=(100,), tol=tol), TRUTH["digital"], tol)


def payoffs(key, p, weights):
    s = p["spot"] * jnp.exp(p["vol"] * jmlmc.normal(key))
    kinds = [
        jnp.maximum(s - 100, 0),
        jnp.clip(s, 99, 100) + abs(p["spot"] - 101),
        jnp.sin(s) + 1e4,
        (s > 100) * jnp.sign(jmlmc.normal(key, 2)[1]),  # its jumps cancel in the mean
        s > 100,
        s > 160,
        jax.lax.stop_gradient(s),
    ]
    return jnp.stack(kinds) @ weights


@pytest.mark.parametrize(
    ("weights", "wrong"),
    [
        *((row, number > 3) for number, row in enumerate(np.eye(7))),
        (np.array([1.0, 0, 0, 0, 0.5, 0, 0]), True),
    ],
    ids=["kink", "kinks", "smooth", "cancelling", "jump", "rare jump", "stopped", "small jump"],
)
def test_a_jump_is_found_and_nothing_else_is(weights, wrong):
    args, sampler = ({"spot": 100.0, "vol": 0.2}, weights), as_sampler(payoffs)
    for key in range(5):
        found = list(
            jumps.warnings(sampler, Selection(0), None, args, PilotRuns(key, supervisor()))
        )
        assert len(found) == wrong


@pytest.mark.slow
def test_a_run_warns_of_a_jump_under_qmc_too():
    digital = jmlmc.from_inputs(lambda y, a: a * (y[0] > a), jmlmc.Uniform(n=1))
    with pytest.warns(jmlmc.ConvergenceWarning, match="pathwise derivative is wrong.*sigmoid"):
        result = jmlmc.qmc(jmlmc.grad(digital), args=(0.25,), tol=0.01)
    assert abs(result.value - 0.75) < 0.02  # the truth is 0.5


@pytest.mark.slow
def test_through_elliptic_it_agrees_with_finite_differences(float64):
    model = jmlmc.elliptic(
        lambda x, y, p: jnp.exp(p[0] * y[0] * x[0]),
        jmlmc.Normal(n=2),
        lambda u, p: u.flux(0, "high") + 10 * u.integral() ** 2,
        dim=2,
        source=lambda x, y, p: 1 + p[1] * x[-1] * y[1],
        boundary={(0, "low"): jmlmc.Dirichlet(lambda x, y, p: p[2] + 0 * x[0])},
    )
    both = jax.jit(lambda p: jmlmc.value_and_grad(model)(KEY, 0, p))
    p, h = np.array([0.7, 2.0, 0.3]), 1e-4
    differences = [(both(p + step)[0] - both(p - step)[0]) / (2 * h) for step in h * np.eye(3)]
    assert min(map(abs, differences)) > 1e-3
    np.testing.assert_allclose(both(p)[1], differences, rtol=1e-5)


@pytest.mark.slow
def test_many_parameters_take_reverse_mode_through_trackers_and_a_bridge(float64):
    model = jmlmc.sde(
        lambda t, s, table: 0.05 * s,
        lambda t, s, table: table[(t * 20).astype(int)] * s,
        1.0,
        1.0,
        lambda s, path, table: (path[0] - path[1]) * path[2],
        track=(jmlmc.TimeAverage(), jmlmc.Minimum(), jmlmc.Barrier(upper=1.6)),
    )
    table, direction = np.linspace(0.1, 0.3, 20), np.cos(np.arange(20))
    quasi = Randomised.of("qmc", jmlmc.value_and_grad(model), "lattice")
    assert quasi.specialised(0, (table[:5],)).traits.fused
    reverse = quasi.specialised(0, (table,))
    assert not reverse.traits.fused
    both = jax.jit(lambda table: reverse(KEY, 5, table))
    difference = (both(table + 1e-6 * direction)[0] - both(table - 1e-6 * direction)[0]) / 2e-6
    assert abs(difference) > 1e-3
    assert both(table)[1] @ direction == pytest.approx(float(difference), rel=1e-5)


def test_a_path_without_noise_has_a_finite_derivative():
    track = jmlmc.Maximum(), jmlmc.Barrier(upper=3.0)
    still = jmlmc.sde(
        lambda t, x, a: 0.0,
        lambda t, x, a: 0.0,
        lambda a: a,
        1.0,
        lambda x, path, a: path[0] * path[1],
        track=track,
    )
    assert jax.jit(lambda a: jmlmc.grad(still)(KEY, 0, a))(2.0) == 1


def test_the_derivative_is_shaped_as_jax_shapes_it():
    def model(key, net, unused, scale):
        return {"a": net["f"](net["w"]) * scale, "b": net["n"] * scale}

    net = {"f": jnp.square, "w": np.array([1.0, 2.0]), "n": 3, "on": True}
    got = jax.jit(lambda: jmlmc.grad(model, (0, 2))(KEY, None, net, "text", 2.0))()
    np.testing.assert_array_equal(got["a"][0]["w"], [[4, 0], [0, 8]])
    np.testing.assert_array_equal(got["a"][1], [1, 4])
    assert (got["b"][0]["n"], got["b"][0]["f"], got["b"][0]["on"], got["b"][1]) == (
        2,
        None,
        None,
        3,
    )


def test_a_model_that_allows_one_mode_gets_that_one():
    def looping(key, x):
        return jax.lax.while_loop(lambda v: v < 100, lambda v: 2 * v, x.sum())

    @jax.custom_vjp
    def triple(x):
        return 3 * x

    triple.defvjp(lambda x: (3 * x, None), lambda _, g: (3 * g,))

    def both(x):
        backward = jmlmc.grad(lambda key, x: triple(x))
        return jmlmc.grad(looping)(KEY, None, x), backward(KEY, None, x[0])

    np.testing.assert_array_equal(np.hstack(jax.jit(both)(np.ones(2))), [64, 64, 3])


def test_extremes_become_selections_with_the_same_values_and_derivatives():
    def model(key, x):
        clipped = jax.lax.scan(lambda c, v: (jnp.minimum(c, v), jnp.maximum(v, 0)), 9.0, x[0])
        return *clipped, x.max(axis=0), jax.lax.cond(x[0, 0] > 0, jnp.min, jnp.sum, x)

    steady, x = Steady(as_sampler(model)), np.array([[1.0, 0, -2], [0.5, 3, -1]])
    text = str(jax.make_jaxpr(lambda x: steady(KEY, None, x))(x))
    assert not any(name in text for name in (" max ", " min ", "reduce_max", "reduce_min"))
    pair = jax.jit(
        lambda x: [
            (f(x), jax.jacrev(f)(x))
            for f in (lambda x: steady(KEY, None, x), lambda x: model(KEY, x))
        ]
    )(x)
    jax.tree.map(np.testing.assert_array_equal, *pair)


@pytest.mark.slow
def test_a_derivative_that_is_not_finite_raises_with_a_hint():
    def root(key, a):
        return jnp.sqrt(jnp.maximum(a * jmlmc.normal(key), 0))

    with pytest.raises(jmlmc.SampleError, match="its derivative is not"):
        jmlmc.mc(jmlmc.grad(root), args=(1.0,), samples=10)


@pytest.mark.parametrize(
    ("call", "error", "words"),
    [
        (lambda: jmlmc.grad(CALL, -1), ValueError, "argnums"),
        (lambda: jmlmc.grad(CALL, (0, 0)), ValueError, "argnums"),
        (lambda: jmlmc.grad(3), TypeError, "sampler"),
        (lambda: jmlmc.mlmc(jmlmc.grad(CALL, 1), args=(MARKET,), tol=1), ValueError, "argnums"),
        (lambda: jmlmc.mlmc(jmlmc.grad(CALL), args=("text",), tol=1), TypeError, "argnums"),
        (lambda: jmlmc.grad(jmlmc.control_variates(CALL, 0.0)), TypeError, "derivative first"),
        (lambda: option(abs, smooth=True, track=jmlmc.Minimum()), ValueError, "smooth.*track"),
    ],
)
def test_a_wrong_call_is_refused_by_name(call, error, words):
    with pytest.raises(error, match=words):
        call()


def pair(y, level, market):
    return y[0] * market["vol"], y[0]


DECLARED = jmlmc.from_inputs(pair, jmlmc.Normal(n=1))


@pytest.mark.parametrize(
    "sampler",
    [
        jmlmc.grad(DECLARED),
        jmlmc.antithetic(DECLARED),
        jmlmc.control_variates(DECLARED, 0.0),
        jmlmc.importance_sampling(DECLARED, shift=1),
        option(lambda s: s.above(100), smooth=True),
        option(lambda s: s, antithetic=True),
        option(lambda s, alive: alive, track=jmlmc.Barrier(lower=90)),
    ],
)
def test_a_sampler_that_keeps_only_the_mean_refuses_other_statistics(sampler):
    with pytest.raises(ValueError, match=r"statistic must be Mean\(\)"):
        jmlmc.mlqmc(sampler, args=(MARKET,), tol=1, statistic=jmlmc.CVaR(0.9))


def test_a_statistic_turns_off_the_antithetic_coupling_that_milstein_chose(monkeypatch):
    class Traced(Exception):
        pass

    def coupled(self, keys, steps, refinement, antithetic):
        raise Traced(antithetic)

    monkeypatch.setattr(Simulation, "coupled", coupled)
    model = jmlmc.sde(
        lambda t, x: 0.0, lambda t, x: jnp.array([1, x[0]]), [0, 0], 1.0, lambda x: x[1], "milstein"
    )
    for statistic, paired in ((jmlmc.Mean(), "True"), (jmlmc.CentralMoment(2), "False")):
        with pytest.raises(Traced, match=paired):
            jmlmc.mlmc(model, samples=[9, 9], statistic=statistic)
        with pytest.raises(Traced, match=paired):
            jmlmc.expectation(model, [9, 9], statistic)(KEY)


@pytest.mark.slow
def test_jumps_that_are_lost_in_noise_get_a_second_look():
    def compound(key, rate):
        count = jax.random.poisson(key, rate)
        return 0.4 * count + jnp.sqrt(count) * jmlmc.normal(key) + rate

    found = jumps.warnings(
        as_sampler(compound), Selection(0), None, (1.0,), PilotRuns(0, supervisor())
    )
    assert "Poisson count" in next(found)


@pytest.mark.slow
def test_misc_integrates_a_derivative_and_warns_of_a_jump():
    inputs = jmlmc.Uniform(-1, 1)
    smooth = jmlmc.from_inputs(lambda y, level, a: jnp.exp(a * y[0]) * (1 + 4.0**-level), inputs)
    result = jmlmc.misc(jmlmc.value_and_grad(smooth), args=(1.0,), tol=2e-3)
    assert result.value == pytest.approx((np.sinh(1), np.exp(-1)), abs=2e-3)
    digital = jmlmc.from_inputs(lambda y, a: 1.0 * (y[0] > a), inputs)
    with pytest.warns(jmlmc.ConvergenceWarning, match="pathwise derivative is wrong"):
        jmlmc.misc(jmlmc.grad(digital), args=(0.5,), tol=1e-3)
