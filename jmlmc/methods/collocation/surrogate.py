"""The polynomial that a collocation run's solves define."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jmlmc import _checks
from jmlmc._arguments import as_real
from jmlmc._layout import Layout
from jmlmc.methods.collocation.coordinates import Chart
from jmlmc_kernels.arithmetic import matmul

_ROUNDING_UNITS = 4  # a spread of fewer last digits is no variation


class Shares(NamedTuple):
    """Shares of the variance, shaped like the output with a last axis for the inputs: that of
    each input alone, and that of all terms in which it takes part."""

    first: Any
    total: Any


def _polynomials(z: Array, normal: np.ndarray, degree: int) -> Array:
    """Orthonormal polynomials as rows, from their three-term recurrence."""
    k = np.arange(degree + 1)[:, None]
    links = jnp.asarray(np.where(normal, np.sqrt(k), k / np.sqrt(abs(4 * k * k - 1))), z.dtype)

    def step(last: tuple[Array, Array], link: tuple[Array, Array]) -> tuple[Any, Array]:
        new = (z * last[1] - link[0] * last[0]) / link[1]
        return (last[1], new), new

    one = jnp.ones_like(z)
    return jnp.concatenate([one[None], lax.scan(step, (0 * one, one), (links[:-1], links[1:]))[1]])


@dataclass(frozen=True, eq=False, repr=False)
class Surrogate:
    """`surrogate(y)` approximates the model's limit at the inputs `y`, in pure JAX.

    It is a sum of orthonormal polynomials in the standardised inputs. Row `i` of `_coefficients`
    belongs to the one with `_degrees[i]` in the `_inputs[i]`, and the first row is the mean.
    """

    _layout: Layout
    _charts: tuple[Chart, ...]
    _inputs: np.ndarray
    _degrees: np.ndarray
    _coefficients: np.ndarray
    _distance: np.ndarray

    @property
    def _normal(self) -> np.ndarray:
        return np.concatenate([chart.normal for chart in self._charts])

    def __call__(self, y: ArrayLike) -> Any:
        y, normal = as_real("y", y), self._normal
        if y.shape != normal.shape:
            raise ValueError(
                f"y must have shape {normal.shape}, not {y.shape}. For many points, use jax.vmap."
            )
        pieces = jnp.split(y, np.cumsum([len(chart.normal) for chart in self._charts])[:-1])
        z = jnp.concatenate(list(map(Chart.standard, self._charts, pieces)))
        # An input's unused high degrees could overflow, and spoil the gradient.
        used = np.zeros(len(normal), int)
        np.maximum.at(used, self._inputs, self._degrees)
        basis = jnp.ones(len(self._inputs), z.dtype)
        for degree in np.unique(used[used > 0]).tolist():
            own = np.flatnonzero(used == degree)
            table = _polynomials(z[own], normal[own], degree)
            degrees = self._degrees * (used[self._inputs] == degree)
            places = np.searchsorted(own, self._inputs).clip(max=len(own) - 1)
            basis *= table[degrees, places].prod(axis=1)
        flat = matmul(basis, self._coefficients.astype(z.dtype))
        return self._layout.unflatten_traced(flat)

    @property
    def mean(self) -> Any:
        return self._layout.unflatten(self._coefficients[0])

    @property
    def variance(self) -> Any:
        return self._layout.unflatten((self._coefficients[1:] ** 2).sum(axis=0))

    @property
    def error(self) -> Any:
        """A rough estimate of the root-mean-square distance from the model's limit."""
        return self._layout.unflatten(self._distance)

    def _shares(self) -> np.ndarray:
        if any(chart.kind in ("mixed", "copula") for chart in self._charts):
            raise ValueError(
                "Sobol' indices need independent inputs. In place of CorrelatedNormal or a"
                " correlation, declare Normal inputs and mix them in the model."
            )
        squares = self._coefficients**2
        squares[0] = 0
        rounding = _ROUNDING_UNITS * self._layout.rounding
        varies = squares.sum(axis=0) > (rounding * self._coefficients[0]) ** 2
        return varies * squares / np.maximum(squares.sum(axis=0), 1e-300)

    @property
    def sobol(self) -> Shares:
        """The first-order and total Sobol' indices. They are 0 for a constant, up to rounding."""
        shares, layout, moved = self._shares(), self._layout, self._degrees > 0

        def summed(counted: np.ndarray) -> Any:
            sums = np.zeros((len(self._normal), layout.size))
            np.add.at(sums, self._inputs[counted], shares[counted.nonzero()[0]])
            parts = np.split(sums.T, np.cumsum(layout.sizes)[:-1])
            return layout.structure.unflatten(
                part.reshape(*shape, -1) for part, shape in zip(parts, layout.shapes, strict=True)
            )

        return Shares(summed(moved & (moved.sum(axis=1) == 1)[:, None]), summed(moved))

    def interaction(self, inputs: Sequence[int]) -> Any:
        """The share of the variance that needs all of these inputs and no others."""
        chosen = {_checks.integer("inputs", j) for j in np.atleast_1d(inputs)}
        if not chosen or max(chosen) >= len(self._normal):
            raise ValueError(f"inputs must be numbers below {len(self._normal)}, not {inputs!r}.")
        moved = self._degrees > 0
        exact = (moved.sum(axis=1) == len(chosen)) & (
            ~moved | np.isin(self._inputs, [*chosen])
        ).all(1)
        return self._layout.unflatten(self._shares()[exact].sum(axis=0))

    def __repr__(self) -> str:
        return f"Surrogate({len(self._inputs)} polynomials in {len(self._normal)} inputs)"
