"""The ratios of means that a question stands for: a posterior mean, and Sobol' indices."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jmlmc._indices import Stencil
from jmlmc._layout import Layout
from jmlmc.statistics.blocks import Rows
from jmlmc.statistics.estimator import Estimator, Goal, Linearisation, representable, slack_of
from jmlmc.statistics.kinds import Statistic

_PILOT = 16
_MOST_NOISE = 0.5  # of a denominator, beyond which a ratio has no useful interval


@dataclass(frozen=True)
class PosteriorMean(Statistic):
    """Of a sampler of (weight, quantity), whose weights lack the factor exp(`shift`)."""

    shift: float


@dataclass(frozen=True)
class Indices(Statistic):
    """Of a sampler of (effects, variance, size), for groups with any `names`."""

    names: tuple[str, ...]


def _part(output: Layout, place: int) -> Layout:
    """That of one entry of an output that is a tuple."""
    numbers, structure = jax.tree.flatten(
        output.structure.unflatten(range(len(output.shapes)))[place]
    )
    shapes = tuple(output.shapes[k] for k in numbers)
    return Layout(structure, shapes, tuple(output.epsilons[k] for k in numbers))


class _Ratio(Estimator):
    """The first two series are each component's numerator and denominator."""

    unknown = (
        "The samples do not pin the denominator down{where}, so the error is unknown. A few of them"
        " carry it. Draw more samples.",
        "unresolved",
    )

    def _totals(self, rows: Rows) -> np.ndarray:
        return np.sum([block.mean for block in rows.differences], axis=0)

    def _read(self, rows: Rows, goal: Goal, centre: Any, rounding: Any) -> Linearisation:
        totals = self._totals(rows)
        below = np.where(totals[1] != 0, abs(totals[1]), 1)
        ratio, weights = totals[0] / below, np.zeros_like(totals)
        weights[1] = 1 / below
        relative = goal.accuracy.normal_quantile * rows.stderr(weights)
        unknown = (relative > _MOST_NOISE) | (totals[1] < 0)
        weights[:2] = 1 / below, -ratio / below
        value, noise = centre + ratio, rows.stderr(weights)
        # Fieller's interval is wider than the linearised one by up to this much.
        wider = goal.z * noise * relative / (1 - np.minimum(relative, _MOST_NOISE))
        slack = slack_of(
            value,
            second_order=np.where(unknown, 4 * goal.allowed(value, noise), wider),
            rounding=self.epsilon * abs(value) + rounding / below,
            unknown=unknown,
        )
        return Linearisation.linear(rows, weights, slack)


class WeightedMean(_Ratio):
    def __init__(self, statistic: Any, output: Layout) -> None:
        super().__init__(statistic, _part(output, 1))

    def prepare(self, pilot: Callable[[int], np.ndarray], expensive: bool) -> None:
        values = pilot(_PILOT)
        self.state = {"centre": representable(values[values[:, 0].argmax(), 1:])}

    def parameters(self, stencil: Stencil) -> np.ndarray:
        return self.state["centre"]

    def features(self, q: Array, parameters: Any) -> list[Array]:
        weight = jnp.broadcast_to(q[:, :1], q[:, 1:].shape)
        return [weight * (q[:, 1:] - parameters), weight]

    def read(self, rows: Rows, goal: Goal) -> Linearisation:
        return self._read(rows, goal, self.state["centre"], 0.0)

    def extras(self, rows: Rows, goal: Goal) -> dict[str, Any]:
        first, total = rows.differences[0], self._totals(rows)[1, 0]
        square, weights = first.mean[1, 0] ** 2, np.array([[0.0], [1.0]])
        effective = first.n * square / max(square + first.covariance[1, 1, 0], 1e-300)
        bias = 0 if goal.exact or len(rows.differences) == 1 else rows.differences[-1].mean[1, 0]
        error = goal.accuracy.normal_quantile * rows.stderr(weights)[0] + abs(bias)
        return {
            "effective_samples": float(effective),
            "log_evidence": self.statistic.shift + float(np.log(total)) if total > 0 else -np.inf,
            "log_evidence_error": -float(np.log1p(-error / total)) if error < total else np.inf,
        }


class Shares(_Ratio):
    pointwise = False

    def __init__(self, statistic: Any, output: Layout) -> None:
        super().__init__(statistic, _part(output, 0))
        self._outputs = _part(output, 1)
        own = np.repeat(np.arange(self._outputs.size), self.layout.shapes[0][-1])
        self._variances = self.layout.size + np.tile(own, 2)

    def features(self, q: Array, parameters: Any) -> list[Array]:
        sizes = self._variances + self._outputs.size
        return [q[:, : self.layout.size], q[:, self._variances], q[:, sizes]]

    def read(self, rows: Rows, goal: Goal) -> Linearisation:
        # Rounding is like an input that interacts with all others.
        _, variance, size = self._totals(rows)
        return self._read(rows, goal, 0.0, (self.epsilon * size) ** 2 * (variance != 0))

    def final(self, value: np.ndarray, error: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return np.clip(value, 0, 1), error

    def panels(self, value: np.ndarray, error: np.ndarray) -> Iterator[tuple[Any, ...]]:
        shape = 2, self._outputs.size, -1
        for order, *both in zip(
            ("first", "total"), value.reshape(shape), error.reshape(shape), strict=True
        ):
            for name, own, half in zip(self._outputs.names(), *both, strict=True):
                yield order, name, np.arange(len(own)), own, half, self.statistic.names
