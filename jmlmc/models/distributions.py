"""Declared inputs that are neither standard normal nor uniform, and several kinds side by side."""

from collections import defaultdict
from collections.abc import Callable, Hashable
from functools import cached_property
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jmlmc import _checks
from jmlmc._arguments import as_real
from jmlmc.models import correlations
from jmlmc.models.inputs import MOST_INPUTS, Inputs, Normal, Uniform, pair
from jmlmc_kernels.normals import to_uniform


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
        factor = correlations.principal_factor(covariance)
        (self.mean,) = self._broadcast(len(factor), mean=mean)
        self.scales = np.linalg.norm(factor, axis=0)
        self.axes = factor / np.where(self.scales > 0, self.scales, 1)

    @cached_property
    def _whitening(self) -> tuple[np.ndarray, float]:
        return correlations.whitening(self.axes * self.scales)

    def from_bits(self, bits: Array) -> Array:
        factor, standard = self.axes * self.scales, Normal(n=self.n).from_bits(bits)
        _checks.in_range("The mean of an input", self.mean)
        _checks.in_range("The std of an input", np.linalg.norm(factor, axis=1), may_vanish=False)
        return self.mean.copy() + jnp.matmul(factor, standard, precision="highest")

    def log_density(self, y: Array) -> Array:
        inverse, volume = self._whitening
        standard = jnp.matmul(inverse.copy(), y - self.mean, precision="highest")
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


class _Repeated(Inputs):
    """Independent copies of `part`."""

    def __init__(self, part: Inputs, count: int) -> None:
        self.part, self.n = part, count * part.n

    def from_bits(self, bits: Array) -> Array:
        return jax.vmap(self.part.from_bits)(bits.reshape(-1, self.part.n)).ravel()

    def log_density(self, y: Array) -> Array:
        return jax.vmap(self.part.log_density)(y.reshape(-1, self.part.n)).sum()


def _kind(part: Any) -> Hashable:
    """Equal for parts that one declaration can stand for."""
    if type(part) is InverseCDF:
        return id(part.quantile), id(part.density), part.n
    return type(part).__name__ if type(part) in (Normal, LogNormal, Uniform) else id(part)


def _merged(parts: list[Any]) -> Inputs:
    def joined(of: list[Any], *names: str) -> list[np.ndarray]:
        return [np.concatenate([getattr(part, name) for part in of]) for name in names]

    if len(parts) == 1:
        return parts[0]
    if (kind := type(parts[0])) is Uniform:
        return Uniform(*joined(parts, "low", "high"))
    if kind in (Normal, LogNormal):
        return kind(*joined([getattr(part, "logarithm", part) for part in parts], "mean", "std"))
    return _Repeated(parts[0], len(parts))


def _permuted(vector: Array, places: np.ndarray) -> Array:
    return vector if (np.diff(places) == 1).all() else vector[places.copy()]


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
        self.parts = parts
        self.n = _checks.integer("The number of inputs", sum(x.n for x in parts), 1, MOST_INPUTS)

    @cached_property
    def leaves(self) -> list[Inputs]:
        """Its parts, with those of any `Joint` among them in its place."""
        return [x for part in self.parts for x in (part.leaves if type(part) is Joint else [part])]

    @cached_property
    def _groups(self) -> tuple[list[Inputs], np.ndarray]:
        """One declaration for all leaves of a kind, so that the program does not grow with their
        number, and the places of all their inputs in `y`."""
        kinds, start = defaultdict[Hashable, list[tuple[Any, range]]](list), 0
        for part in self.leaves:
            kinds[_kind(part)].append((part, range(start, start := start + part.n)))
        places = np.concatenate([own for group in kinds.values() for _, own in group])
        return [_merged([part for part, _ in group]) for group in kinds.values()], places

    def _split(self, vector: Array) -> list[tuple[Inputs, Array]]:
        groups, places = self._groups
        ends = np.cumsum([group.n for group in groups])[:-1]
        return list(zip(groups, jnp.split(_permuted(vector, places), ends), strict=True))

    def from_bits(self, bits: Array) -> Array:
        grouped = jnp.concatenate([part.from_bits(piece) for part, piece in self._split(bits)])
        return _permuted(grouped, np.argsort(self._groups[1]))

    def log_density(self, y: Array) -> Array:
        return jnp.stack([part.log_density(piece) for part, piece in self._split(y)]).sum()

    def support(self) -> np.ndarray:
        return np.hstack([part.support() for part in self.parts])
