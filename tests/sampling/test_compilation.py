import gc
import weakref

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jmlmc
from jmlmc.sampling import cache, workers
from models import gbm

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


def test_a_function_is_traced_once_per_level_and_not_again(compilations):
    chex.clear_trace_counter()

    @chex.assert_max_traces(3)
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


def test_a_bound_method_keeps_its_programs_and_a_trace_counter_does_not_spoil_that(compilations):
    class Model:
        def __init__(self):
            self.traces = 0

        def sample(self, key):
            self.traces += 1
            return jmlmc.normal(key)

    model = Model()
    jmlmc.mc(model.sample, samples=10)
    model.traces = 0
    jmlmc.mc(model.sample, samples=10, key=1)
    assert (model.traces, len(compilations)) == (0, 1)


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


@pytest.mark.parametrize(
    "make", [lambda: lambda key, level: jmlmc.normal(key), lambda: gbm(lambda s: s)]
)
def test_programs_are_freed_with_their_sampler(make):
    sampler = make()
    result = jmlmc.mc(sampler, samples=10, level=1)
    name, alive = id(sampler), weakref.ref(sampler)
    assert name in cache._SHELVES
    del sampler
    gc.collect()
    assert alive() is None
    assert name not in cache._SHELVES
    assert result.levels[0].n == 10


def test_a_compiler_that_lacks_our_option_is_used_without_it(monkeypatch):
    monkeypatch.setattr(workers, "_CPU_OPTIONS", {"xla_cpu_no_such_option": 1})
    assert workers.compile_soon(jnp.sin, np.float32(0)).result()(np.float32(0)) == 0


def test_each_precision_has_its_own_program():
    def width(key):
        return jnp.finfo(jmlmc.normal(key).dtype).bits

    for x64, bits in ((False, 32), (True, 64), (False, 32)):
        with jax.enable_x64(x64):
            assert jmlmc.mc(width, samples=100, scale=0).value == bits
