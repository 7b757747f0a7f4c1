"""Values on the nodes of one grid, brought to those of another grid on the same box."""

from collections.abc import Sequence
from numbers import Integral

import jax
import jax.numpy as jnp
import numpy as np

from jmlmc_kernels.grid import Grid
from jmlmc_kernels.poisson.quadrature import interpolation


def resample(values: jax.Array, grid: Grid, cells: int | Sequence[int]) -> jax.Array:
    """`values` on a grid of `cells`, by cubics, whose gradients are second-order accurate too."""
    counts = list(cells) if isinstance(cells, Sequence | np.ndarray) else [cells] * grid.dim
    if len(counts) != grid.dim or not all(isinstance(n, Integral) and int(n) > 0 for n in counts):
        raise ValueError(f"cells must be a positive int, or {grid.dim} of them, not {cells!r}.")
    for own, count in zip(grid.cells, counts, strict=True):
        rows = [interpolation(Grid((own,), (1.0,)), x)[0] for x in np.linspace(0, 1, count + 1)]
        # Each product moves the first axis to the end.
        values = jnp.tensordot(values, np.array(rows, values.dtype), (0, 1), precision="highest")
    return values
