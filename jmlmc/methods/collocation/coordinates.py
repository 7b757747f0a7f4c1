"""Declared inputs `y` as functions of independent standard ones `z`, and back."""

from collections.abc import Callable
from itertools import repeat
from statistics import NormalDist
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jmlmc.models.correlations import whitening
from jmlmc.models.distributions import CorrelatedNormal, InverseCDF, LogNormal, Tabulated
from jmlmc.models.inputs import Inputs, Normal, Uniform
from jmlmc.models.joint import Joint, independent_parts
from jmlmc.models.laws import REACH
from jmlmc_kernels.arithmetic import matmul

_TABLE = np.linspace(-1, 1, 2049)
_CHEBYSHEV = np.cos(np.arange(64) * np.pi / 32)  # a whole turn, so that an FFT gives coefficients
_cdf = np.vectorize(NormalDist().cdf, otypes=[float])


class Chart(NamedTuple):
    """A group of inputs in plain arrays. Each `z` is `normal`, or else uniform on [-1, 1].

    By `kind`: "affine" is `y = shift + scale * z`, "log" is its exponential, "mixed" has a matrix
    as its `scale`, and "table" has the values `scale[j]` of input `j` at the points `z = shift[j]`.
    A "copula" mixes `z` by the matrix `shift`, and then has tables at fixed points.
    """

    kind: str
    normal: np.ndarray
    shift: np.ndarray
    scale: np.ndarray

    def standard(self, y: Array) -> Array:
        """The `z` that stands for `y`."""
        if self.kind == "table":
            return jnp.stack(list(map(_invert, y, self.shift, self.scale)))
        if self.kind == "copula":
            mixed = jnp.stack(list(map(_invert, y, repeat(_TABLE * REACH), self.scale)))
            return matmul(whitening(self.shift)[0], mixed)
        centred = (jnp.log(y) if self.kind == "log" else y) - self.shift
        if self.kind == "mixed":
            return matmul(whitening(self.scale)[0], centred)
        return centred / np.where(self.scale > 0, self.scale, np.inf)


def _invert(y: Array, z: np.ndarray, table: np.ndarray) -> Array:
    """Cubic interpolation of `z` as a function of `table`."""
    _, kept = np.unique(table.astype(y.dtype), return_index=True)
    values, width = jnp.asarray(table[kept], y.dtype), min(4, len(kept))
    first = jnp.clip(jnp.searchsorted(values, y) - 2, 0, len(kept) - width)
    near = first + np.arange(width)
    gaps, own = values[near, None] - values[near], np.eye(width, dtype=bool)
    shares = (jnp.clip(y, values[0], values[-1]) - values[near]) / jnp.where(own, 1, gaps)
    return (jnp.where(own, 1, shares).prod(axis=1) * jnp.asarray(z[kept])[near]).sum()


def _in_float64(f: Callable[[Array], Array], rows: np.ndarray) -> np.ndarray:
    with jax.enable_x64(True):
        return np.asarray(jax.vmap(f)(jnp.asarray(rows)), np.float64)


def _at(inputs: InverseCDF | Tabulated, normal: np.ndarray, z: np.ndarray) -> np.ndarray:
    """The inputs for each row of `z`. One column stands for all."""
    if isinstance(inputs, Tabulated):
        from scipy.special import ndtri

        return inputs.exactly(np.where(normal, z, ndtri((1 + z) / 2)))
    inside = np.clip(_cdf(z), 2.0**-53, 1 - 2.0**-53)
    return _in_float64(inputs.quantile, np.where(normal, inside, (1 + z) / 2))


def _marginals(copula: Joint, mixed: np.ndarray) -> np.ndarray:
    """The inputs for each row of a copula's correlated normals."""
    pieces = np.split(mixed, np.cumsum([leaf.n for leaf in copula.leaves])[:-1], axis=1)
    return np.hstack(
        [
            leaf.exactly(z) if isinstance(leaf, Tabulated) else _in_float64(leaf.from_normal, z)
            for leaf, z in zip(copula.leaves, pieces, strict=True)
        ]
    )


def _tabulated(inputs: InverseCDF | Tabulated) -> Chart:
    """A quantile function that is not smooth up to both ends gets a normal `z`, in which it is."""
    with np.errstate(invalid="ignore"):
        values = _at(inputs, np.zeros(inputs.n, bool), _CHEBYSHEV[:, None])
        waves = abs(np.fft.rfft(values, axis=0))
        normal = ~(np.isfinite(waves[0]) & (waves[-4:].max(0) <= 1e-7 * waves[1:].max(0)))
    z = _TABLE[:, None] * np.where(normal, REACH, 1)
    return Chart("table", normal, z.T, _at(inputs, normal, z).T)


def _chart(inputs: Inputs) -> Chart:
    normal = np.ones(inputs.n, bool)
    match inputs:
        case Uniform(low=low, high=high):
            return Chart("affine", ~normal, (low + high) / 2, (high - low) / 2)
        case Normal():
            return Chart("affine", normal, inputs.mean, inputs.std)
        case LogNormal():
            return Chart("log", normal, inputs.logarithm.mean, inputs.logarithm.std)
        case CorrelatedNormal():
            return Chart("mixed", normal, inputs.mean, inputs.axes * inputs.scales)
        case InverseCDF() | Tabulated():
            return _tabulated(inputs)
        case Joint(factor=np.ndarray() as factor):
            z = np.repeat(_TABLE[:, None] * REACH, inputs.n, axis=1)
            return Chart("copula", normal, factor, _marginals(inputs, z).T)
    raise TypeError(f"misc has no nodes for inputs={inputs!r}. Declare them with InverseCDF.")


class Coordinates:
    """The standard inputs of a declaration."""

    def __init__(self, inputs: Inputs) -> None:
        self.inputs, self.n = inputs, inputs.n
        self._parts = independent_parts(inputs)
        self.charts = tuple(map(_chart, self._parts))
        self.normal = np.concatenate([chart.normal for chart in self.charts])

    def declared(self, z: np.ndarray) -> np.ndarray:
        """The inputs that each row of `z` stands for."""
        y, end = np.empty_like(z), 0
        for part, chart in zip(self._parts, self.charts, strict=True):
            own = np.s_[:, end : (end := end + part.n)]
            if isinstance(part, InverseCDF | Tabulated):
                y[own] = _at(part, chart.normal, z[own])
            elif isinstance(part, Joint):
                y[own] = _marginals(part, z[own] @ chart.shift.T)
            elif chart.kind == "mixed":
                y[own] = chart.shift + z[own] @ chart.scale.T
            else:
                y[own] = chart.shift + chart.scale * z[own]
            if chart.kind == "log":
                y[own] = np.exp(y[own])
            elif isinstance(part, Uniform):  # rounding must not carry a node past an end
                y[own] = np.clip(y[own], part.low, part.high)
        return y
