"""A model is known by its trace: a change is always seen, and an equal one compiles nothing."""

import dataclasses
import datetime
import gc
import threading
import weakref

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy.interpolate import CubicSpline

import jmlmc
from jmlmc.execution import cache
from models import gbm, quietly

pytestmark = pytest.mark.usefixtures("light_compilation", "optimised")

SHIFT = 0.0


def test_an_sde_compiles_two_programs_for_all_levels_and_none_for_new_args_or_keys(compilations):
    call = jmlmc.sde(
        lambda t, s, strike, vol: 0.05 * s,
        lambda t, s, strike, vol: vol * s,
        100.0,
        1.0,
        lambda s, strike, vol: jnp.maximum(s - strike, 0),
    )
    key = jax.random.key(3)
    jax.random.key_data(key)
    compilations.clear()
    first = jmlmc.mlmc(call, tol=0.5, args=(100.0, 0.2))
    assert len(compilations) == 2
    second = jmlmc.mlmc(call, tol=0.03, args=[90.0, np.float64(0.25)], key=key)
    assert len(second.levels) > len(first.levels)
    assert second.value > first.value + 5
    assert len(compilations) == 2


def test_a_function_compiles_once_per_level_and_not_again(compilations):
    def model(key, level, parameters):
        return parameters["f"](parameters["mean"] + jmlmc.normal(key)) + 2.0**-level

    def run(mean, **options):
        return jmlmc.mlmc(
            model, tol=0.05, finest=2, min_level=0, args=({"mean": mean, "f": abs},), **options
        )

    run(10.0)
    assert len(compilations) == 3
    assert run(20.0, key=1).value == pytest.approx(20.25, abs=0.1)
    assert len(compilations) == 3


@pytest.mark.slow
def test_a_changed_global_closure_or_attribute_is_not_answered_from_a_stale_program(monkeypatch):
    class Settings:
        def __init__(self):
            self.shift = 0.0

    settings, table, local = Settings(), {"weights": np.zeros(2)}, 0.0

    def helper():
        return SHIFT

    def model(key):
        return jmlmc.normal(key) + helper() + local + settings.shift + table["weights"].sum()

    values = [jmlmc.mc(model, samples=10).value]
    monkeypatch.setitem(globals(), "SHIFT", 1.0)
    values.append(jmlmc.mc(model, samples=10).value)
    local = 1.0
    values.append(jmlmc.mc(model, samples=10).value)
    settings.shift = 1.0
    values.append(jmlmc.mc(model, samples=10).value)
    table["weights"][0] = 1.0
    values.append(jmlmc.mc(model, samples=10).value)
    np.testing.assert_allclose(np.diff(values), 1, rtol=1e-5)


def test_an_sde_sees_a_changed_global_too(monkeypatch):
    model = gbm(lambda s: s + SHIFT)
    before = jmlmc.mc(model, samples=10, level=0).value
    monkeypatch.setitem(globals(), "SHIFT", 1.0)
    assert jmlmc.mc(model, samples=10, level=0).value == pytest.approx(before + 1)


def test_each_precision_has_its_own_program():
    def width(key):
        return jnp.finfo(jmlmc.normal(key).dtype).bits

    for x64, bits in ((False, 32), (True, 64), (False, 32)):
        with jax.enable_x64(x64):
            assert jmlmc.mc(width, samples=100, scale=0).value == bits


def test_a_call_traces_a_known_model_once_per_level():
    traced = []

    class Model:
        def sample(self, key, level):
            traced.append(level)
            return jmlmc.normal(key) + 2.0**-level

    jmlmc.mlmc(Model().sample, samples=[10, 10, 10], finest=2)
    traced.clear()
    jmlmc.mlmc(Model().sample, tol=0.05, min_level=0, finest=2)
    assert sorted(traced) == [0, 1, 2]


CELL = """
table = np.linspace(0, 1, 5)

@jax.jit
def payoff(x):
    return jax.nn.relu(x - 0.1)

def walk(key):
    step = lambda x, z: (x + jnp.interp(x, table, table) * z, None)
    return payoff(jax.lax.scan(step, 0.5, jmlmc.normal(key, 3))[0])

call = jmlmc.sde(lambda t, s: 0.05 * s, lambda t, s: 0.2 * s, 100.0, 1.0, lambda s: payoff(s))
values = [jmlmc.mc(walk, samples=10).value, jmlmc.mc(call, level=0, samples=10).value]
"""


@pytest.mark.slow
def test_a_notebook_cell_that_is_run_again_compiles_nothing(compilations):
    names = {"jax": jax, "jnp": jnp, "np": np, "jmlmc": jmlmc}
    exec(CELL, names)
    first, count = names["values"], len(compilations)
    exec(CELL, names)
    assert (names["values"], len(compilations)) == (first, count)
    exec(CELL.replace("x - 0.1", "x - 0.2"), names)
    assert (np.array(names["values"]) < first).all()


@dataclasses.dataclass(slots=True)
class Slotted:
    a: float


HOLDERS = {
    "series": (lambda v: pd.Series({"a": v}), lambda p: p["a"]),
    "frame": (lambda v: pd.DataFrame({"a": [v]}), lambda p: p["a"].sum()),
    "spline": (lambda v: CubicSpline([0, 1, 2], [v, v, v]), lambda p: float(p(0.5))),
    "slots": (Slotted, lambda p: p.a),
    "class": (lambda v: type("Parameters", (), {"a": v}), lambda p: p.a),
    "date": (lambda v: datetime.date(2026, 1, int(v)), lambda p: p.day),
    "long list": (lambda v: [0.0] * 999 + [v], lambda p: p[-1]),
}


def shift_of(model, change, **keywords):
    """How far the same samples of `model` move with `change()`."""
    before = jmlmc.mc(model, samples=10, **keywords).value
    change()
    return pytest.approx(jmlmc.mc(model, samples=10, **keywords).value - before, rel=1e-5)


@pytest.mark.slow_except("series", "class")
@pytest.mark.parametrize("name", HOLDERS)
def test_a_parameter_is_seen_to_change_whatever_holds_it(name):
    make, read = HOLDERS[name]
    held = [make(1.0)]
    assert (
        shift_of(lambda key: read(held[-1]) + jmlmc.normal(key), lambda: held.append(make(5.0)))
        == 4
    )


def test_a_series_in_args_may_be_edited_in_place():
    series = pd.Series({"a": 1.0})

    def model(key, series):
        return series["a"] + jmlmc.normal(key)

    assert shift_of(model, lambda: series.update({"a": 5.0}), args=(series,)) == 4


@pytest.mark.slow_except("jit")
@pytest.mark.parametrize("inside", ["jit", "scan", "array"])
def test_a_change_is_seen_where_jax_itself_would_keep_the_old_value(inside):
    values = np.zeros(3)

    def step(x, _):
        return x + float(values[0]), None

    parts = {
        "jit": jax.jit(lambda x: x + float(values[0])),
        "scan": lambda x: jax.lax.scan(step, x, length=1)[0],
        "array": lambda x: (x + values)[0],
    }
    assert shift_of(lambda key: parts[inside](jmlmc.normal(key)), lambda: values.fill(4)) == 4


def test_two_callbacks_with_the_same_trace_do_not_share_a_program():
    def through(f):
        shape = jax.ShapeDtypeStruct((), np.float32)
        return lambda key: jax.pure_callback(f, shape, jmlmc.normal(key), vmap_method="expand_dims")

    up, down = (jmlmc.mc(through(f), samples=10).value for f in (np.abs, lambda z: -np.abs(z)))
    assert up == -down > 0


@pytest.mark.parametrize("generator", [np.random.default_rng(3), np.random], ids=["own", "global"])
def test_a_model_that_draws_from_numpy_is_refused(generator):
    with pytest.raises(TypeError, match="Draw from its key"):
        jmlmc.mc(lambda key: generator.normal() + jmlmc.normal(key), tol=0.05)


def test_another_threads_use_of_numpy_random_is_not_held_against_the_model():
    def model(key):
        other = threading.Thread(target=np.random.normal)
        other.start()
        other.join()
        return jmlmc.normal(key)

    assert jmlmc.mc(model, samples=10).value == jmlmc.mc(jmlmc.normal, samples=10).value


@pytest.mark.slow
def test_the_least_recently_used_programs_make_room(compilations, monkeypatch):
    monkeypatch.setattr(cache, "MOST_BYTES", 2**26)
    table = np.ones(2**21, np.float32)  # two programs with their copies of it fit, and three do not

    def key_bit(key):
        return jax.random.key_data(key)[1] % 2

    def compiles(factor):
        compilations.clear()
        scaled = factor * table
        jmlmc.mc(lambda key: jmlmc.normal(key) * jnp.asarray(scaled)[key_bit(key)], samples=2)
        return bool(compilations)

    assert [compiles(factor) for factor in (1, 2, 1, 3, 1, 2)] == [1, 1, 0, 1, 0, 1]


@pytest.mark.parametrize(
    "make", [lambda: lambda key, level: jmlmc.normal(key), lambda: gbm(lambda s: s)]
)
def test_neither_a_result_nor_the_cache_keeps_a_sampler_alive(make):
    sampler = make()
    result, alive = quietly(jmlmc.mc, sampler, samples=10, level=1), weakref.ref(sampler)
    del sampler
    gc.collect()
    assert (alive(), result.levels[0].n) == (None, 10)
