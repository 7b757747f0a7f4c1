"""Ways around faults of JAX and XLA, each seen in the versions that it names.

`tests/jax_passes/test_workarounds.py` fails once a version no longer has one of the faults that
give a wrong result. `extremes.py` holds one more.
"""

from concurrent.futures import ThreadPoolExecutor
from functools import cache
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import ClosedJaxpr

from jmlmc_kernels.target import for_accelerator

LAPACK_SPREADS_AT = 200_000
"""Operations from which jaxlib 0.10.2 spreads a batch of LAPACK calls over XLA's threads, and waits
on one of those (kMinWorkPerTask in lapack_kernels.cc). If all of them wait so, nothing ends."""

fresh_caches = jax.make_user_context(None)
"""Under `with fresh_caches(object())`, JAX traces every function anew. Otherwise it knows one under
`jit` or `scan` by its identity, and keeps the values that its globals once had. All versions."""


def total(values: Array) -> Array:
    """The sum over the first axis.

    The selection changes no value. It keeps the sum out of a library fusion with what comes before
    it, some of which jaxlib 0.10.2 gets wrong on a CPU.
    """
    if for_accelerator.value:
        return values.sum(axis=0)
    return jnp.where(jnp.isnan(values), jnp.nan, values).sum(axis=0)


def with_own_constants(closed: Any) -> Any:
    """`closed` with copies of its NumPy arrays.

    While its conversion of an array is alive, JAX 0.10.2 reuses that: after the array has been
    edited, and in the other precision.
    """
    copies = [np.array(each) if isinstance(each, np.ndarray) else each for each in closed.consts]
    return ClosedJaxpr(closed.jaxpr, copies)


@cache
def load_dialects() -> None:
    """Let JAX import its MLIR dialects on a thread that Ctrl-C does not reach.

    JAX 0.10.2 does so in its first lowering, and if that is interrupted, every later one fails.
    """
    with ThreadPoolExecutor(1) as thread:
        thread.submit(jax.jit(lambda x: x).lower, np.float32(0)).result()
