"""What the tolerance applies to: each component, or the norm of each array."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from jmlmc._layout import Layout
from jmlmc.planning.accuracy import Accuracy
from jmlmc.statistics import norms


class Gauge:
    """The run plans by component, and this bounds a norm by the errors of the components.

    Attributes:
        layout: That of the tolerance and the error.
        owner: For each component, the entry of that layout in which it counts.
    """

    def __init__(self, norm: Any, output: Layout, extent: Sequence[float] | None) -> None:
        self.norm = None if norm is None else norms.parse(norm, output, extent)
        self.layout, self.owner = output, np.arange(output.size)
        if self.norm is not None:
            self.layout = Layout(output.structure, ((),) * len(output.shapes), output.epsilons)
            self.owner = self.norm.owns[: output.size]

    def size(self, value: np.ndarray) -> np.ndarray:
        return value if self.norm is None else self.norm.of(value)

    def bound(self, errors: np.ndarray) -> np.ndarray:
        if (norm := self.norm) is None:
            return errors
        terms = np.append(errors, errors[norm.edges].sum(axis=0))
        return np.sqrt(np.bincount(norm.owns, abs(norm.weights) * terms**2))

    def moments(
        self, mean: np.ndarray, variance: np.ndarray, kurtosis: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """For a row: with a norm, that of the mean, and the square of that of the deviation."""
        if self.norm is None:
            return mean, variance, kurtosis
        weights = np.bincount(self.owner, variance)
        pooled = np.bincount(self.owner, variance * kurtosis) / np.maximum(weights, 1e-300)
        return self.size(mean), self.size(np.sqrt(variance)) ** 2, pooled

    def allowed(self, accuracy: Accuracy, value: np.ndarray) -> np.ndarray:
        """The error that each component may have."""
        return (accuracy.allowed(self.size(value)) / self.bound(np.ones(len(value))))[self.owner]
