"""Declared inputs that are neither normal nor uniform."""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jmlmc import _checks
from jmlmc._arguments import as_real
from jmlmc.models import correlations
from jmlmc.models.inputs import MOST_INPUTS, Inputs, Normal, normal_cdf, pair
from jmlmc.models.laws import Law
from jmlmc_kernels import pieces
from jmlmc_kernels.arithmetic import matmul
from jmlmc_kernels.normals import to_uniform


class LogNormal(Inputs):
    """exp of `Normal(mean, std, n=n)`: `mean` and `std` are those of the logarithm."""

    def __init__(self, mean: Any = None, std: Any = None, *, n: int | None = None) -> None:
        self.logarithm = Normal(*pair("LogNormal", "mean, std", mean, std), n=n)
        self.n = self.logarithm.n

    def from_bits(self, bits: Array) -> Array:
        return jnp.exp(self.logarithm.from_bits(bits))

    def from_normal(self, z: Array) -> Array:
        return jnp.exp(self.logarithm.from_normal(z))

    def log_density(self, y: Array) -> Array:
        log = jnp.log(jnp.where(y > 0, y, 1))
        return jnp.where((y > 0).all(), self.logarithm.log_density(log) - log.sum(), -jnp.inf)

    def support(self) -> np.ndarray:
        return np.exp(self.logarithm.support())


class CorrelatedNormal(Inputs):
    """A normal vector with a `mean` and a positive semidefinite `covariance` matrix.

    It is built from its principal components, the largest first, which is the order that QMC
    points want.
    """

    def __init__(self, mean: Any, covariance: Any) -> None:
        factor = correlations.principal_factor(covariance)
        (self.mean,) = self._broadcast(len(factor), mean=mean)
        self.scales = np.linalg.norm(factor, axis=0)
        self.axes = factor / np.where(self.scales > 0, self.scales, 1)

    @cached_property
    def _whitening(self) -> tuple[np.ndarray, float]:
        return correlations.whitening(self.axes * self.scales)

    def from_bits(self, bits: Array) -> Array:
        return self.from_standard(Normal(n=self.n).from_bits(bits))

    def from_standard(self, z: Array) -> Array:
        factor = self.axes * self.scales
        _checks.in_range("The mean of an input", self.mean)
        _checks.in_range("The std of an input", np.linalg.norm(factor, axis=1), may_vanish=False)
        return self.mean.copy() + matmul(factor, z)

    def log_density(self, y: Array) -> Array:
        inverse, volume = self._whitening
        standard = matmul(inverse.copy(), y - self.mean)
        return Normal(n=self.n).log_density(standard) - volume

    def support(self) -> np.ndarray:
        if self._whitening[1] == -np.inf:
            raise ValueError("Inputs with a singular covariance have no density. Declare fewer.")
        return Normal(n=self.n).support()


class InverseCDF(Inputs):
    """Independent inputs with any law, given by its quantile function.

    Args:
        quantile: A JAX function from `n` numbers in (0, 1) to the `n` inputs, elementwise.
        n: The number of inputs.
        log_density: The logarithm of the density, elementwise. Only `importance_sampling`
            needs it.

    Example:
        >>> import jax.numpy as jnp, jmlmc
        >>> exponential = jmlmc.InverseCDF(lambda u: -jnp.log1p(-u), n=3)
    """

    def __init__(
        self,
        quantile: Callable[[Array], Array],
        *,
        n: int = 1,
        log_density: Callable[[Array], Array] | None = None,
    ) -> None:
        self.n = _checks.integer("n", n, 1, MOST_INPUTS)
        self.quantile = self._elementwise("quantile", quantile)
        self.density = log_density and self._elementwise("log_density", log_density)

    def _elementwise(self, name: str, f: Any) -> Callable[[Array], Array]:
        _checks.accepts(name, _checks.function(name, f, "of an array"), ["array"], ())
        try:
            output = jax.eval_shape(
                lambda x: f(x), jax.ShapeDtypeStruct((self.n,), jnp.result_type(float))
            )
        except (jax.errors.JAXTypeError, jax.errors.TracerArrayConversionError) as error:
            raise TypeError(
                f"{name} cannot be traced by JAX. Write it with jax.numpy or jax.scipy, or"
                " interpolate a table of its values with jnp.interp."
            ) from error
        if getattr(output, "shape", None) != (self.n,):
            raise ValueError(f"{name} must return one number for each of the n={self.n} inputs.")
        return f

    def from_bits(self, bits: Array) -> Array:
        return as_real("quantile", self.quantile(to_uniform(bits)))

    def from_normal(self, z: Array) -> Array:
        return as_real("quantile", self.quantile(normal_cdf(z)))

    def log_density(self, y: Array) -> Array:
        low, high = self.support()
        assert self.density is not None
        density = as_real("log_density", self.density(y))
        return jnp.where((low <= y) & (y <= high), density, -jnp.inf).sum()

    def support(self) -> np.ndarray:
        if self.density is None:
            raise ValueError("Importance sampling needs a density. Pass log_density to InverseCDF.")
        with jax.ensure_compile_time_eval():
            ends = np.array([self.quantile(jnp.full(self.n, end)) for end in (0.0, 1.0)], float)
        return np.sort(np.where(np.isnan(ends), [[-np.inf], [np.inf]], ends), axis=0)


class Tabulated(Inputs):
    """Independent inputs from SciPy: number `i` is `loc[i] + scale[i] * x`, where `x` follows
    `laws[chosen[i]]`."""

    def __init__(
        self, laws: Sequence[Law], chosen: np.ndarray, loc: np.ndarray, scale: np.ndarray
    ) -> None:
        self.laws, self.chosen, self.loc, self.scale, self.n = laws, chosen, loc, scale, len(loc)
        self._quantiles = [law.quantiles for law in laws]

    @property
    def _ends(self) -> np.ndarray:
        return np.array([law.ends for law in self.laws])[self.chosen].T

    def from_bits(self, bits: Array) -> Array:
        return self.from_normal(Normal(n=self.n).from_bits(bits))

    def from_normal(self, z: Array) -> Array:
        _checks.in_range("The loc of an input", self.loc)
        _checks.in_range("The scale of an input", self.scale, may_vanish=False)
        x = jnp.clip(pieces.evaluate(self._quantiles, self.chosen, z), *self._ends)
        return self.loc.copy() + self.scale.copy() * x

    def exactly(self, z: np.ndarray) -> np.ndarray:
        """`from_normal` for each row of `z`, by SciPy itself."""
        x = np.empty_like(z)
        for number, law in enumerate(self.laws):
            x[:, self.chosen == number] = law.quantile(z[:, self.chosen == number])
        return self.loc + self.scale * x

    def log_density(self, y: Array) -> Array:
        x, (low, high) = (y - self.loc.copy()) / self.scale.copy(), self._ends
        logs = pieces.evaluate([law.log_densities for law in self.laws], self.chosen, x)
        # As wide as rounding can carry `from_bits`, whose own values must have a density.
        slack = 4 * jnp.finfo(y.dtype).eps * (abs(x) + abs(self.loc) / self.scale)
        inside = ((low - slack <= x) & (x <= high + slack)).all()
        return jnp.where(inside, logs.sum() - np.log(self.scale).sum(), -jnp.inf)

    def support(self) -> np.ndarray:
        for law in self.laws:
            _ = law.log_densities  # raises if there is none
        return self.loc + self.scale * self._ends
