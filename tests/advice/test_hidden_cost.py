"""A cost that the trace does not show is not taken for flat without a word."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import jmlmc
from internals import source_of
from jmlmc._jax import cost, counting
from jmlmc._jax.traces import Trace
from models import area, assert_reaches, geometric, quietly

pytestmark = pytest.mark.usefixtures("light_compilation")


def decay(rate, steps):
    """Euler's scheme for x' = -rate x on [0, 1], in a loop whose length no trace shows."""

    def step(state):
        return state[0] + 1 / steps, state[1] * (1 - rate / steps)

    return lax.while_loop(lambda state: state[0] < 1, step, (0.0, 1.0))[1]


def looped(key, level):
    """Its limit has the mean 1 - 1/e."""
    return decay(jax.random.uniform(key), 1024 * 2**level)


def hidden(sampler, estimator=jmlmc.mlmc, **options):
    result = quietly(estimator, sampler, **({"samples": [8, 8]} | options))
    return [warning for warning in result.warnings if warning.code == "hidden_cost"]


def test_the_cost_that_the_warning_offers_is_the_true_one():
    (warning,) = hidden(looped, samples=[8] * 3)
    cost = eval(re.search(r"cost=(lambda .*)\.$", warning)[1])
    result = jmlmc.mlmc(looped, tol=0.01, cost=cost)
    assert_reaches(result, 1 - np.exp(-1), 0.01)
    assert result.rates.gamma == pytest.approx(1, abs=0.15)


def newton(key, level):
    """A loop that takes a few trips on every level, on data that depend on the level."""
    a = jnp.exp(geometric(key, level))
    return lax.while_loop(lambda x: abs(x * x / a - 1) > 1e-5, lambda x: (x + a / x) / 2, a)


def on_host(f, *given):
    shape = jax.ShapeDtypeStruct((), jnp.float32)
    return jax.pure_callback(f, shape, *given, vmap_method="expand_dims")


def compound(x, steps):
    return np.float32((1 + x / steps) ** steps)


GROWING = {
    "coupled": jmlmc.coupled(lambda key, level: (looped(key, level), looped(key, level - 1))),
    "closure": lambda key, level: on_host(lambda x: compound(x, 2**level), jmlmc.normal(key)),
    "argument": lambda key, level: on_host(compound, jmlmc.normal(key), 2.0**level),
    "computed": lambda key, level: on_host(compound, jmlmc.normal(key), jnp.exp2(level)),
}
FLAT = {
    "newton": newton,
    "same callback": lambda key, level: on_host(np.sin, geometric(key, level)),
}


@pytest.mark.parametrize("name", [*GROWING, *FLAT])
def test_it_warns_only_of_a_cost_that_may_grow(name):
    assert len(hidden((GROWING | FLAT)[name])) == (name in GROWING)


@pytest.mark.slow
def test_it_warns_under_qmc_grad_and_a_multi_index():
    def model(y, index, scale):
        return scale * decay(y[0], 64 * 2 ** index[1]) + 2.0 ** -index[0]

    sampler = jmlmc.grad(jmlmc.from_inputs(model, jmlmc.Uniform(n=1)))
    counts = dict.fromkeys([(0, 0), (1, 0), (0, 1)], 64)
    (warning,) = hidden(sampler, jmlmc.miqmc, axes=2, samples=counts, args=(1.0,))
    assert "(0, 0) to (0, 1)" in warning


ROD = jmlmc.elliptic(
    lambda x, y: jnp.exp(y[0] * x[0]), jmlmc.Normal(n=1), lambda u: u.integral(), dim=2
)


@pytest.mark.slow
def test_the_librarys_solver_inside_a_function_is_silent():
    assert not hidden(lambda key, level: ROD(key, level), min_level=2)


@pytest.mark.parametrize(
    ("sampler", "cost", "is_hidden"),
    [
        (looped, None, True),
        (looped, lambda level: 2**level, False),
        (lambda key, level: looped(key, level) if level else 0.0, None, True),
        (area, None, False),
        (lambda key, level: jax.random.poisson(key, 3.0) + jax.random.gamma(key, 2.0), None, False),
        (jmlmc.problems.european_call().sampler, None, False),
    ],
)
def test_a_source_tells_whether_its_cost_is_hidden(sampler, cost, is_hidden):
    source = source_of(sampler, cost=cost)
    assert (source.cost_is_traced and source.builder.trace([1]).hides_cost) is is_hidden


@pytest.mark.slow
def test_counting_keeps_the_values_and_follows_loops_within_other_programs():
    def model(steps, rates):
        def inner(total, rate):
            value = lax.cond(rate > 0, lambda: jax.jit(decay)(rate, steps), lambda: 0.0)
            return total + value, value

        lanes = jax.vmap(decay)(rates[:2], steps * jnp.array([0.5, 1]))
        solved = jax.scipy.sparse.linalg.cg(lambda x: (2 + rates) * x, rates)[0]
        return *lax.scan(inner, 0.0, rates), lanes, solved

    rates = jnp.array([0.5, -1.0, 2.0])
    traced = Trace(model, 1.0, rates).expanded
    assert cost.hides_cost(traced.jaxpr)
    count = jax.jit(lambda steps: counting.run(traced, [steps, rates]))
    (values, few), (_, more), (_, most) = map(count, (16.0, 32.0, 64.0))
    for value, plain in zip(values, model(16.0, rates), strict=True):
        np.testing.assert_allclose(value, plain, rtol=1e-5)
    assert most - more == 2 * (more - few) > 0


@pytest.mark.slow
def test_a_diffrax_solve_has_its_doubling_cost_named():
    diffrax = pytest.importorskip("diffrax")

    def model(key, level):
        steps, term = 16 * 2**level, diffrax.ODETerm(lambda t, x, rate: -rate * x)
        span = diffrax.Heun(), 0.0, 1.0, 1 / steps
        return diffrax.diffeqsolve(term, *span, 1.0, jax.random.uniform(key)).ys[-1]

    (warning,) = hidden(model)
    assert float(re.search(r"2 \*\* \((.*) \* level", warning)[1]) == pytest.approx(1, abs=0.15)
