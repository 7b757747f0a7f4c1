"""Each workaround for a wrong result gives the right one, and JAX without it still does not.

When a test that ends in `still_needed` fails, JAX has mended the fault. The workaround can go
once that version is the oldest that jmlmc supports.
"""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.extend.core import jaxpr_as_fun

from jmlmc._jax import compiler, extremes, jaxprs, workarounds

ROWS = np.random.default_rng(0).uniform(size=(40_000, 3)).astype(np.float32)
MATRIX = np.float32([[1, 2, 0], [0, 1, 3], [1, 1, 1]])


def is_right_sum(total, options):
    """Of the squares of a wide matrix product, as in JAX's issue 39103."""
    with jax.default_device("cpu"):
        lowered = jax.jit(lambda m, x: total((m @ x.T) ** 2)).lower(MATRIX, ROWS)
        found = compiler.compiled(lowered, options)(MATRIX, ROWS)
    return np.allclose(found, ((MATRIX @ ROWS.T) ** 2).sum(axis=0), rtol=1e-4)


def plain_sum(values):
    return values.sum(axis=0)


def test_large_sums_are_right_under_our_options_and_under_a_users_jit():
    assert is_right_sum(plain_sum, compiler.CPU_OPTIONS)
    assert is_right_sum(workarounds.total, {})


def test_keeping_sums_out_of_library_fusions_is_still_needed():
    if is_right_sum(plain_sum, {}):  # the fault depends on the processor too, so this is no failure
        pytest.skip(f"JAX {jax.__version__} needs no workaround for sums on this processor")
    assert jax.__version_info__ < (0, 12), "say in workarounds.py that this version has it too"


def after_a_change(retrace):
    """What a jitted function gives once the value that it reads has gone from 1 to 2."""
    value = [1.0]
    f = jax.jit(lambda: jnp.float32(value[0]))
    jax.make_jaxpr(lambda: f())()
    value[0] = 2.0
    with workarounds.fresh_caches(object() if retrace else None):
        return jaxpr_as_fun(jax.make_jaxpr(lambda: f())())()[0]


def test_fresh_caches_show_a_changed_value():
    assert after_a_change(retrace=True) == 2


def test_fresh_caches_are_still_needed():
    assert after_a_change(retrace=False) == 1


def after_an_edit(kept):
    """The constant of a second trace, when an array has gone from 1 to 2 in between."""
    with jax.enable_x64(False):
        array = np.ones(3)
        first = kept(jax.make_jaxpr(lambda x: x + array)(0.0))
        array[:] = 2
        second = kept(jax.make_jaxpr(lambda x: x + array)(0.0))
    return float(first.consts[0][0]), float(second.consts[0][0])


def test_a_trace_with_its_own_constants_shows_an_edit():
    assert after_an_edit(workarounds.with_own_constants) == (1, 2)


def test_own_constants_are_still_needed():
    assert after_an_edit(lambda closed: closed) != (1, 2)


def compares_with_its_result(extreme):
    """Whether the derivative tests for equality with the extreme. That goes wrong only where XLA
    rounds two copies of one sum differently, which depends on the whole program."""
    jaxpr = jaxprs.expanded(jax.make_jaxpr(jax.grad(lambda x: extreme(x).sum()))(ROWS[0])).jaxpr
    results = [e.outvars[0] for e in jaxpr.eqns if e.primitive.name in ("max", "reduce_max")]
    return any(e.primitive.name == "eq" for _, e in jaxprs.depending(jaxpr, results))


@pytest.mark.parametrize("extreme", [lambda x: jnp.maximum(x, 0.5), jnp.max], ids=["pair", "array"])
def test_selections_in_place_of_extremes_are_still_needed(extreme):
    is_mended = extreme is not jnp.max and jax.__version_info__ >= (0, 11)  # seen in 0.12.1
    assert is_mended or compares_with_its_result(extreme)
    assert not compares_with_its_result(lambda x: extremes.by_selection(lambda: extreme(x)))


def test_a_compiler_that_lacks_our_option_is_used_without_it():
    lowered = jax.jit(jnp.cos).lower(np.float32(0))
    assert compiler.compiled(lowered, {"xla_cpu_no_such_option": 1})(np.float32(0)) == 1
