"""Sampling a truncated Karhunen–Loève expansion."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jmlmc_kernels.arithmetic import matmul
from jmlmc_kernels.fields import cosines
from jmlmc_kernels.fields.covariance import Measurements
from jmlmc_kernels.fields.modes import Modes
from jmlmc_kernels.grid import Grid

_TABLE_ENTRIES = 2**21


class Basis(NamedTuple):
    """Products of one function per axis. `rotations` has their cosine coefficients as columns."""

    rotations: Sequence[np.ndarray]
    extent: Sequence[float]

    def along(self, axis: int, line: Any, xp: Any = np) -> Any:
        """The functions of one axis at the coordinates `line`, as columns."""
        rotation = self.rotations[axis]
        waves = cosines.basis(len(rotation), line / self.extent[axis], xp)
        return waves @ rotation if xp is np else matmul(waves, rotation)

    def on_grid(self, grid: Grid, coefficients: jax.Array) -> jax.Array:
        """The sum with these flattened `coefficients`, at the cell centres."""
        values = coefficients.reshape([rotation.shape[1] for rotation in self.rotations])
        for axis, line in enumerate(grid.centre_lines()):
            basis = self.along(axis, line).astype(values.dtype)
            values = jnp.tensordot(values, basis, (0, 1), precision="highest")
        return values

    def at(self, x: Any, coefficients: jax.Array) -> jax.Array:
        """The same sum at any points, with `x[i]` their coordinate `i`. NaN outside the box."""
        values = coefficients.reshape(1, -1)
        for axis, line in enumerate(x.reshape(len(x), -1)):
            basis = self.along(axis, line, np if isinstance(x, np.ndarray) else jnp)
            inside = abs(line / self.extent[axis] - 0.5) <= 0.5 + 1e-6
            values = values.reshape(len(values), basis.shape[1], -1)
            values = jnp.einsum("np,npr->nr", basis, values, precision="highest")
            values = jnp.where(inside[:, None], values, jnp.nan)
        return values.reshape(x.shape[1:])


class Expansion:
    """A field with mean zero, as a function of one standard normal input per term.

    Given measurements, it adds the kriging interpolant of its own misfit, so that every sample
    meets exact measurements however few terms it has.
    """

    def __init__(
        self, modes: Modes, extent: Sequence[float], measurements: Measurements | None = None
    ) -> None:
        self.modes, self.extent = modes, tuple(extent)
        self.terms = len(modes.variances)
        size = modes.totals.size
        self._seen, self._values = np.zeros((0, self.terms)), np.zeros(0)
        self._responses = np.zeros((0, size))
        if measurements is not None:
            self._condition(measurements)

    @property
    def _basis(self) -> Basis:
        return Basis(self.modes.rotations, self.extent)

    def on_grid(self, grid: Grid, y: jax.Array, resolved_only: bool = False) -> jax.Array:
        """The field at the cell centres, optionally without terms that oscillate within a cell."""
        limits = np.divide(self.extent, grid.spacing) if resolved_only else np.inf
        used = (self.modes.waves < limits).all(axis=1)
        if math.prod(grid.cells) * (used.sum() + len(self._values)) > _TABLE_ENTRIES:
            return self._basis.on_grid(grid, self._coefficients(y * used))
        # On a small grid, a table of the terms is one product to run and nothing to compile.
        terms = np.flatnonzero(used)
        table, mean = self._table(grid, terms)
        values = matmul(y[terms] if resolved_only else y, table.astype(y.dtype))
        return (values + mean.astype(y.dtype)).reshape(grid.cells)

    def at(self, x: Any, y: jax.Array) -> jax.Array:
        """The field at any points, with `x[i]` their coordinate `i`. NaN outside the box."""
        return self._basis.at(x, self._coefficients(y))

    def mean_variance(self, grid: Grid) -> float:
        """The variance of the field, averaged over the cell centres."""
        return float((self._table(grid, np.arange(self.terms))[0] ** 2).sum(axis=0).mean())

    def _table(self, grid: Grid, terms: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """At the flattened cell centres: a row for each of the `terms`, and the mean."""
        bases = [self._basis.along(axis, line) for axis, line in enumerate(grid.centre_lines())]

        def tabulate(rows: np.ndarray) -> np.ndarray:
            values = rows.reshape(len(rows), *self.modes.totals.shape)
            for basis in bases:
                values = np.tensordot(values, basis, (1, 1))
            return values.reshape(len(rows), math.prod(grid.cells))

        chunks = np.array_split(terms, 1 + len(terms) * self.modes.totals.size // _TABLE_ENTRIES)
        responses = tabulate(self._responses)
        table = np.concatenate([tabulate(self._rows(chunk)) for chunk in chunks])
        return table - self._seen[:, terms].T @ responses, self._values @ responses

    def _coefficients(self, y: jax.Array) -> jax.Array:
        blocks = [block for block in self.modes.blocks if len(block.terms)]
        parts = [
            matmul(matrix.astype(y.dtype), y[terms]) if matrix.ndim == 2 else matrix * y[terms]
            for terms, _, matrix in blocks
        ]
        places = np.concatenate([block.places for block in blocks])
        source = np.full(self.modes.totals.size, len(places))
        source[places] = np.arange(len(places))
        coefficients = jnp.concatenate([*parts, jnp.zeros(1, y.dtype)])[source]
        if len(self._values):
            coefficients += matmul(self._values - matmul(self._seen, y), self._responses)
        return coefficients

    def _rows(self, terms: np.ndarray) -> np.ndarray:
        """The coefficients of some terms, given in increasing order, before conditioning."""
        rows = np.zeros((len(terms), self.modes.totals.size))
        for block in self.modes.blocks:
            _, row, column = np.intersect1d(terms, block.terms, return_indices=True)
            if block.matrix.ndim == 2:
                rows[np.ix_(row, block.places)] = block.matrix[:, column].T
            else:
                rows[row, block.places[column]] = block.matrix[column]
        return rows

    def _condition(self, measurements: Measurements) -> None:
        count = len(measurements.values)
        probes = np.ones((count, 1))
        for axis, line in enumerate(measurements.points.T):
            along = self._basis.along(axis, line)
            probes = (probes[:, :, None] * along[:, None]).reshape(count, -1)

        # The covariance with each point: exact for the kept terms, and diagonal for the rest.
        seen, cross = np.zeros((count, self.terms)), np.zeros_like(probes)
        dropped = self.modes.totals.ravel().copy()
        for terms, places, matrix in self.modes.blocks:
            product = np.matmul if matrix.ndim == 2 else np.multiply
            seen[:, terms] = product(probes[:, places], matrix)
            cross[:, places] = product(seen[:, terms], matrix.T)
            dropped[places] -= product(matrix**2, np.ones(len(terms)))
        cross += probes * np.maximum(dropped, 0)

        whitener, divisors = measurements.decorrelated(cross @ probes.T)
        self._seen = whitener @ seen / divisors[:, None]
        self._values, self._responses = whitener @ measurements.values, whitener @ cross
