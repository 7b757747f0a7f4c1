"""Families of downward-closed index sets. Each is an order in which indices join."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from jmlmc import _checks


@dataclass(frozen=True)
class IndexSet:
    """The sets {offset from the base: `rank(weights * offset)` ≤ L}, for growing L."""

    weights: Sequence[float] | None = None

    def __post_init__(self) -> None:
        if self.weights is not None:
            weights = _checks.finite("weights", self.weights)
            if weights.ndim != 1 or not weights.size or (weights <= 0).any():
                raise ValueError(f"weights must be positive, one per axis, not {self.weights!r}.")
            object.__setattr__(self, "weights", tuple(weights.tolist()))

    @property
    def is_fitted(self) -> bool:
        """Whether the shape follows the samples."""
        return False

    def rank(self, offsets: np.ndarray, fitted: np.ndarray | float = 1.0) -> np.ndarray:
        """The L at which each row of `offsets` joins, with `fitted` weights if none are given."""
        weights = np.asarray(fitted if self.is_fitted else self.weights or 1.0)
        return np.round(self._rank(offsets, weights / weights.min()), 9)

    def _rank(self, offsets: np.ndarray, weights: np.ndarray) -> np.ndarray:
        raise NotImplementedError


class FullTensor(IndexSet):
    """Boxes: max(weights[i] * index[i]) ≤ L. An axis with a larger weight is refined less."""

    def _rank(self, offsets: np.ndarray, weights: np.ndarray) -> np.ndarray:
        return (weights * offsets).max(axis=1)


class TotalDegree(IndexSet):
    """Simplices: Σ weights[i] * index[i] ≤ L.

    Without `weights` they are alpha + (gamma - beta) / 2 from the fitted rates, which is optimal
    when the rates multiply across axes (Haji-Ali, Nobile and Tempone).
    """

    @property
    def is_fitted(self) -> bool:
        return self.weights is None

    def _rank(self, offsets: np.ndarray, weights: np.ndarray) -> np.ndarray:
        return (weights * offsets).sum(axis=1)


class HyperbolicCross(IndexSet):
    """Crosses: Π max(1, index[i]) ** weights[i] ≤ L."""

    def _rank(self, offsets: np.ndarray, weights: np.ndarray) -> np.ndarray:
        return (weights * np.log(np.maximum(offsets, 1))).sum(axis=1)


def parse(index_set: Any, axes: int) -> IndexSet | None:
    """The `index_set` keyword as a family, or None for the set grown by profit."""
    named = {
        "adaptive": None,
        "total_degree": TotalDegree(),
        "full_tensor": FullTensor(),
        "hyperbolic_cross": HyperbolicCross(),
    }
    if not isinstance(index_set, IndexSet):
        return named[_checks.choice("index_set", index_set, named)]
    if index_set.weights is not None and len(index_set.weights) != axes:
        raise ValueError(f"index_set has {len(index_set.weights)} weights, but axes={axes}.")
    return index_set
