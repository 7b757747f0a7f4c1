"""A small JAX function for the host's own arithmetic: in float64, on many rows at once."""

from collections.abc import Callable
from contextlib import suppress

import jax
import numpy as np
from jax import Array

from jmlmc._jax.interpreter import Program, Unsupported
from jmlmc._jax.traces import Trace


def on_rows(f: Callable[[Array], Array], width: int) -> Callable[[np.ndarray], np.ndarray]:
    """`f` for each row of `width` entries. It is compiled only if NumPy cannot run it."""
    with jax.enable_x64(True):
        trace = Trace(f, np.zeros(width))
    with suppress(Unsupported):
        run = Program(trace.expanded).given()

        def interpreted(rows: np.ndarray) -> np.ndarray:
            (found,) = run(np.array(rows.T, np.float64))
            return np.moveaxis(np.broadcast_to(found, (*found.shape[:-1], len(rows))), -1, 0)

        return interpreted
    program = jax.jit(jax.vmap(lambda row: trace(row)[0]))

    def compiled(rows: np.ndarray) -> np.ndarray:
        missing = 2 ** (len(rows) - 1).bit_length() - len(rows)  # so that few shapes compile
        with jax.enable_x64(True):
            return np.asarray(program(np.pad(rows, ((0, missing), (0, 0)), "edge")))[: len(rows)]

    return compiled
