"""Declared inputs that are neither standard normal nor uniform, and several kinds side by side."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jmlmc import _checks
from jmlmc.models.inputs import Inputs, Normal, pair
from jmlmc_kernels.normals import to_uniform

_ROUNDING = 1e-6  # relative to the largest entry, so that a matrix made in float32 will do


class LogNormal(Inputs):
    """exp of `Normal(mean, std, n=n)`: `mean` and `std` are those of the logarithm."""

    def __init__(self, mean: Any = None, std: Any = None, *, n: int | None = None) -> None:
        self.logarithm = Normal(*pair("LogNormal", "mean, std", mean, std), n=n)
        self.n = self.logarithm.n

    def from_bits(self, bits: Array) -> Array:
        return jnp.exp(self.logarithm.from_bits(bits))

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
        matrix = _checks.finite("covariance", covariance)
        if matrix.ndim != 2 or matrix.shape != matrix.T.shape or not matrix.size:
            raise ValueError(f"covariance must be a square matrix, not of shape {matrix.shape}.")
        (self.mean,) = self._broadcast(len(matrix), mean=mean)
        variances, axes = np.linalg.eigh(matrix)
        slack = _ROUNDING * abs(matrix).max()
        if abs(matrix - matrix.T).max() > slack or variances[0] < -slack * self.n**0.5:
            raise ValueError(
                "covariance must be symmetric and have no negative eigenvalue, but its smallest"
                f" is {variances[0]:.3g}. Check its entries."
            )
        # The sign of an eigenvector differs between LAPACK builds, and a result must not.
        axes = axes * np.where(np.linspace(1, 2, self.n) ** 0.5 @ axes < 0, -1, 1)
        self.scales, self.axes = np.sqrt(np.maximum(variances[::-1], 0)), axes[:, ::-1]

    def from_bits(self, bits: Array) -> Array:
        standard = Normal(n=self.n).from_bits(bits)
        return self.mean.copy() + jnp.matmul(self.axes * self.scales, standard, precision="highest")

    def log_density(self, y: Array) -> Array:
        along = jnp.matmul(y - self.mean, self.axes, precision="highest")
        return Normal(0, self.scales).log_density(along)

    def support(self) -> np.ndarray:
        if self.scales[-1] <= _ROUNDING * self.scales[0]:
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
        self.n = _checks.integer("n", n, 1)
        self.quantile = self._elementwise("quantile", quantile)
        self.density = log_density and self._elementwise("log_density", log_density)

    def _elementwise(self, name: str, f: Any) -> Callable[[Array], Array]:
        _checks.accepts(name, _checks.function(name, f, "of an array"), ["array"], ())
        try:
            output = jax.eval_shape(lambda x: f(x), jnp.zeros(self.n))
        except (jax.errors.JAXTypeError, jax.errors.TracerArrayConversionError) as error:
            raise TypeError(
                f"{name} cannot be traced by JAX. Write it with jax.numpy or jax.scipy, or"
                " interpolate a table of its values with jnp.interp."
            ) from error
        if getattr(output, "shape", None) != (self.n,):
            raise ValueError(f"{name} must return one number for each of the n={self.n} inputs.")
        return f

    def from_bits(self, bits: Array) -> Array:
        return jnp.asarray(self.quantile(to_uniform(bits)), float)

    def log_density(self, y: Array) -> Array:
        low, high = self.support()
        assert self.density is not None
        return jnp.where((low <= y) & (y <= high), self.density(y), -jnp.inf).sum()

    def support(self) -> np.ndarray:
        if self.density is None:
            raise ValueError("Importance sampling needs a density. Pass log_density to InverseCDF.")
        with jax.ensure_compile_time_eval():
            ends = np.array([self.quantile(jnp.full(self.n, end)) for end in (0.0, 1.0)], float)
        return np.sort(np.where(np.isnan(ends), [[-np.inf], [np.inf]], ends), axis=0)


class Joint(Inputs):
    """Independent groups of inputs, one after another in `y`. For QMC, the important go first.

    Example:
        >>> import jmlmc
        >>> jmlmc.Joint(jmlmc.LogNormal(0, 0.2), jmlmc.Uniform(-1, 1, n=4)).n
        5
    """

    def __init__(self, *parts: Inputs) -> None:
        if not parts or not all(isinstance(part, Inputs) for part in parts):
            raise TypeError(
                f"parts must be inputs, as in Joint(Normal(n=2), Uniform(n=3)), not {parts!r}."
            )
        self.parts, self.n = parts, sum(part.n for part in parts)

    def _split(self, vector: Array) -> list[tuple[Inputs, Array]]:
        pieces = jnp.split(vector, np.cumsum([part.n for part in self.parts])[:-1])
        return list(zip(self.parts, pieces, strict=True))

    def from_bits(self, bits: Array) -> Array:
        return jnp.concatenate([part.from_bits(piece) for part, piece in self._split(bits)])

    def log_density(self, y: Array) -> Array:
        return jnp.stack([part.log_density(piece) for part, piece in self._split(y)]).sum()

    def support(self) -> np.ndarray:
        return np.hstack([part.support() for part in self.parts])
