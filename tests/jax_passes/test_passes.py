"""The passes over jaxprs see into every kind of program. CI also runs these with the upgrade
flags, under which `checkpoint` and custom derivatives become other primitives."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.extend.core import Primitive

import jmlmc
from jmlmc._jax import cost, counting, extremes, inspection, jaxprs
from jmlmc._jax.traces import Trace

pytestmark = pytest.mark.usefixtures("light_compilation")

X = np.float32([0.5, -1.0, 2.0])


def with_jvp(f):
    g = jax.custom_jvp(f)
    g.defjvp(lambda primals, tangents: jax.jvp(f, primals, tangents))
    return g


def with_vjp(f):
    g = jax.custom_vjp(f)
    g.defvjp(lambda x: (f(x), x), lambda x, cotangent: jax.vjp(f, x)[1](cotangent))
    return g


CALLS = {"jit": jax.jit, "checkpoint": jax.checkpoint, "jvp": with_jvp, "vjp": with_vjp}
AROUND = {
    **CALLS,
    "scan": lambda f: lambda x: jax.lax.scan(lambda x, _: (f(x), None), x, length=1)[0],
    "cond": lambda f: lambda x: jax.lax.cond(x[0] > 0, f, jnp.negative, x),
}


@pytest.fixture(params=AROUND)
def around(request):
    return AROUND[request.param]


def sines(count):
    return lambda x: jax.lax.scan(lambda x, _: (jnp.sin(x), None), x, length=count)[0]


def halving(x):
    return jax.lax.while_loop(lambda x: x[0] > 1e-3, lambda x: x / 2, x)


def test_the_cost_of_a_loop_is_seen(around):
    short, long = (cost.operations(Trace(around(sines(n)), X).jaxpr) for n in (1000, 2000))
    assert long / short == pytest.approx(2, rel=0.01)
    assert not cost.hides_cost(Trace(around(sines(1000)), X).jaxpr)


def test_a_loop_of_unknown_length_is_found_and_can_be_counted(around):
    trace = Trace(around(halving), X)
    assert cost.hides_cost(trace.jaxpr)
    ((value,), few), (_, many) = (counting.run(trace.expanded, [x]) for x in (X, X * 2**27))
    np.testing.assert_array_equal(value, X / 2**9)
    assert many / few == pytest.approx(4, rel=0.25)


def test_the_fingerprint_sees_a_constant_but_no_identity(around):
    def key(factor):
        return Trace(around(lambda x: x * (factor * X)), X).fingerprint.key

    assert key(2) == key(2) != key(3)


def test_a_users_program_is_found(around):
    trace = Trace(around(lambda x: jnp.eye(3) @ x), X)
    assert inspection.holds_user_programs(trace.closed.jaxpr)


@pytest.mark.parametrize("name", CALLS)
def test_dependence_follows_a_call(name):
    assert inspection.dependence(CALLS[name](lambda x: jnp.sin(x) * 2), X) == (True, True)
    assert inspection.dependence(CALLS[name](lambda x: x[::-1]), X) == (True, False)


@pytest.mark.parametrize("name", ["jit", "checkpoint", "scan", "cond"])
def test_extremes_are_replaced(name):
    def steady(x):
        return extremes.by_selection(lambda: AROUND[name](lambda x: jnp.maximum(x, 0))(x)).sum()

    assert "max" not in {e.primitive.name for e in jaxprs.equations(Trace(steady, X).jaxpr)}
    np.testing.assert_array_equal(jax.grad(steady)(X), [1, 0, 1])


def test_a_custom_derivative_survives_the_replacement_of_extremes():
    clipped = jax.custom_vjp(lambda x: jnp.maximum(x, 0))
    clipped.defvjp(lambda x: (jnp.maximum(x, 0), None), lambda _, cotangent: (7 * cotangent,))
    slopes = jax.grad(lambda x: extremes.by_selection(lambda: clipped(x)).sum())(X)
    np.testing.assert_array_equal(slopes, 7)


def test_a_primitive_that_is_not_known_is_never_taken_for_harmless():
    unknown = Primitive("unknown")
    unknown.def_abstract_eval(lambda x, **_: x)
    body = jax.make_jaxpr(jnp.sum)(X)
    assert cost.hides_cost(Trace(lambda x: unknown.bind(x, body=body), X).jaxpr)
    assert inspection.dependence(unknown.bind, X) == (True, False)

    class Hidden:
        def expand(self): ...

    closed = jax.make_jaxpr(lambda x: unknown.bind(x, program=Hidden()))(X)
    with pytest.raises(NotImplementedError, match="inside the primitive 'unknown'"):
        cost.operations(closed.jaxpr)


def test_the_programs_of_a_linear_solve_are_opened_too():
    def model(key):
        z = jmlmc.normal(key, 2)
        return jax.scipy.sparse.linalg.cg(lambda x: jnp.frexp(4 + 0 * z)[0] * x, z)[0]

    doubled = jmlmc.mc(lambda key: 2 * jmlmc.normal(key, 2), samples=10).value
    np.testing.assert_allclose(jmlmc.mc(model, samples=10).value, doubled, atol=1e-5)


@pytest.mark.slow_except("checkpoint")
def test_a_gradient_is_estimated_through_each_kind(around):
    def model(key, a):
        return around(jnp.square)(jnp.stack([a, a + jmlmc.normal(key)]))[1]

    row = jmlmc.mc(jmlmc.grad(model), samples=4000, args=(1.5,)).levels[0]
    assert abs(row.mean - 3) < 4.5 * 2 / np.sqrt(4000)
