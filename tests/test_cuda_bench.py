"""The reading of programs, on which the verdicts of `python -m bench cuda` rest."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from bench.cuda import reading


@pytest.mark.parametrize(("precision", "rounded"), [(None, 2), ("high", 2), ("highest", 0)])
def test_products_below_float32_are_counted(precision, rounded):
    def f(x):
        return jnp.convolve(jnp.matmul(x, x[0], precision=precision), x[0], precision=precision)

    assert reading.rounded_products(jax.jit(f).lower(np.eye(3, dtype="f")).as_text()) == rounded


def test_traced_loops_and_branches_wait_and_counted_loops_do_not():
    def f(x, n):
        def block(k, x):
            def trip(j, x):
                return lax.cond(x[j] > 0, lambda: jnp.sort(x), lambda: jnp.cumsum(x))

            return lax.fori_loop(0, 5, trip, x)

        return lax.fori_loop(0, n, block, x)

    program = jax.jit(f).lower(np.ones(10**5, "f"), 3).compile()
    (loop,) = reading.structure(program.as_text()).innermost()
    assert (loop.repeats, loop.waits) == (5, 6)
