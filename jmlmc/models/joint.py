"""Several kinds of inputs side by side, independent or joined by a Gaussian copula."""

from collections import defaultdict
from collections.abc import Hashable
from functools import cached_property
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jmlmc import _checks
from jmlmc.models import correlations
from jmlmc.models.declarations import as_declared
from jmlmc.models.distributions import CorrelatedNormal, InverseCDF, LogNormal, Tabulated
from jmlmc.models.inputs import MOST_INPUTS, Inputs, Normal, Uniform
from jmlmc_kernels.arithmetic import matmul


class _Repeated(Inputs):
    """Independent copies of `part`."""

    def __init__(self, part: Inputs, count: int) -> None:
        self.part, self.n = part, count * part.n

    def from_bits(self, bits: Array) -> Array:
        return jax.vmap(self.part.from_bits)(bits.reshape(-1, self.part.n)).ravel()

    def from_standard(self, z: Array) -> Array:
        return jax.vmap(self.part.from_standard)(z.reshape(-1, self.part.n)).ravel()

    def log_density(self, y: Array) -> Array:
        return jax.vmap(self.part.log_density)(y.reshape(-1, self.part.n)).sum()


def _kind(part: Any) -> Hashable:
    """Equal for parts that one declaration can stand for."""
    if type(part) is InverseCDF:
        return id(part.quantile), id(part.density), part.n
    merges = type(part) in (Normal, LogNormal, Uniform, Tabulated)
    return type(part).__name__ if merges else id(part)


def _merged(parts: list[Any]) -> Inputs:
    def joined(of: list[Any], *names: str) -> list[np.ndarray]:
        return [np.concatenate([getattr(part, name) for part in of]) for name in names]

    if len(parts) == 1:
        return parts[0]
    if (kind := type(parts[0])) is Uniform:
        return Uniform(*joined(parts, "low", "high"))
    if kind in (Normal, LogNormal):
        return kind(*joined([getattr(part, "logarithm", part) for part in parts], "mean", "std"))
    if kind is Tabulated:
        laws = [part.laws[number] for part in parts for number in part.chosen]
        numbers = {law: number for number, law in enumerate(dict.fromkeys(laws))}
        chosen = np.array([numbers[law] for law in laws])
        return Tabulated(list(numbers), chosen, *joined(parts, "loc", "scale"))
    return _Repeated(parts[0], len(parts))


def _permuted(vector: Array, places: np.ndarray) -> Array:
    return vector if (np.diff(places) == 1).all() else vector[places.copy()]


class Joint(Inputs):
    """Groups of inputs, one after another in `y`. For QMC, the important go first.

    Args:
        parts: Declarations, or frozen distributions of `scipy.stats`.
        correlation: Without it the parts are independent. With it, the inputs keep their laws and
            are joined by a Gaussian copula: it is the correlation of the underlying normals, with
            one row for each input.

    Example:
        >>> import jmlmc
        >>> jmlmc.Joint(jmlmc.LogNormal(0, 0.2), jmlmc.Uniform(-1, 1, n=4)).n
        5
    """

    factor: np.ndarray | None = None  # Cholesky's, of the correlation

    def __init__(self, *parts: Any, correlation: Any = None) -> None:
        self.parts = tuple(map(as_declared, parts))
        if not parts or not all(isinstance(part, Inputs) for part in self.parts):
            raise TypeError(
                f"parts must be inputs, as in Joint(Normal(n=2), Uniform(n=3)), not {parts!r}."
            )
        count = sum(part.n for part in self.parts)
        self.n = _checks.integer("The number of inputs", count, 1, MOST_INPUTS)
        if correlation is not None:
            self.factor = self._checked_factor(correlation)

    def _checked_factor(self, correlation: Any) -> np.ndarray:
        if any(isinstance(leaf, CorrelatedNormal | Joint) for leaf in self.leaves):
            raise ValueError(
                "correlation joins inputs that have none yet, but one of the parts is correlated"
                " already. Declare its inputs one by one, and put all entries into correlation."
            )
        if (matrix := _checks.finite("correlation", correlation)).shape != (self.n, self.n):
            raise ValueError(
                f"correlation must have a row and a column for each of the {self.n} inputs, but has"
                f" shape {matrix.shape}."
            )
        if not np.allclose(np.diag(matrix), 1):
            raise ValueError(
                "correlation must have ones on its diagonal. The parts give each input its spread."
            )
        return np.asarray(correlations.lower_factor(matrix))

    @cached_property
    def leaves(self) -> list[Inputs]:
        """Its parts, with the independent ones of any `Joint` among them in its place."""
        return [leaf for part in self.parts for leaf in independent_parts(part)]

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
        if self.factor is None:
            return self._joined([part.from_bits(piece) for part, piece in self._split(bits)])
        return self.from_standard(Normal(n=self.n).from_bits(bits))

    def from_standard(self, z: Array) -> Array:
        if self.factor is not None:
            z = matmul(self.factor.copy(), z)
        return self._joined([part.from_standard(piece) for part, piece in self._split(z)])

    def _joined(self, groups: list[Array]) -> Array:
        return _permuted(jnp.concatenate(groups), np.argsort(self._groups[1]))

    def _require_independence(self) -> None:
        if self.factor is not None:
            raise ValueError(
                "Importance sampling does not take a Joint with a correlation. Declare the"
                " underlying normals as a CorrelatedNormal, and transform them in the model."
            )

    def log_density(self, y: Array) -> Array:
        self._require_independence()
        return jnp.stack([part.log_density(piece) for part, piece in self._split(y)]).sum()

    def support(self) -> np.ndarray:
        self._require_independence()
        return np.hstack([part.support() for part in self.parts])


def independent_parts(inputs: Inputs) -> list[Inputs]:
    """The smallest groups of `inputs` that are declared apart."""
    return inputs.leaves if type(inputs) is Joint and inputs.factor is None else [inputs]
