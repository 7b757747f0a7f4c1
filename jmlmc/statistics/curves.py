"""The CDF and the density, as derivatives of Φ(θ) = E[(Q - θ)₊] (Krumscheid and Nobile).

Each point has its own grid of θ, with five nodes for each spacing and their interpolating quartic.
So a kink or an atom refines the grid only where it lies. The columns are divided differences of (Q
- θ)₊ in closed form, which cancel nothing in float32.
"""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jmlmc._indices import Stencil
from jmlmc._layout import Layout
from jmlmc.statistics import spacings
from jmlmc.statistics.blocks import Rows
from jmlmc.statistics.estimator import Estimator, Goal, Linearisation, representable, slack_of

_PILOT = {False: 256, True: 16}
_SPACINGS = 0.5 ** np.arange(5)
_NARROWING, _MOST_NARROWINGS = 8, 3


def step(t: Array) -> Array:
    """1 plus the first difference of (Q - θ)₊ over θ ± w, at t = (Q - θ) / w."""
    return jnp.clip(0.5 - 0.5 * t, 0, 1)


def hat(t: Array) -> Array:
    """w times the second difference."""
    return jnp.maximum(1 - abs(t), 0)


def _smoothed(t: Array) -> Array:
    """The smoothed indicator of Giles, Nagapetyan and Ritter that has order 4."""
    t = jnp.clip(t, -1, 1)
    return 0.5 + t * (5 * t * t - 9) / 8


def positive(width: np.ndarray, *fallbacks: Any) -> np.ndarray:
    """`width`, or where it is zero the first of the `fallbacks` that is not."""
    for fallback in (*fallbacks, 1.0):
        width = np.where(width > 0, width, fallback)
    return width


def _quieten(linearised: Linearisation) -> Linearisation:
    """Far in a tail no sample of a fine level comes near a point. Its variance there is taken to
    fall from the base's as that of the busiest point does."""
    base, *rest = linearised.differences
    terms = [base]
    for term in rest:
        busiest, own = term.variance.argmax(), base.variance
        share = (own + 1e-6 * own.max()) / max(own[busiest], 1e-300)
        guess = np.minimum(share, 1) * term.variance[busiest]
        terms.append(term._replace(variance=np.where(term.variance > 0, term.variance, guess)))
    return linearised._replace(differences=terms)


class _Curve(Estimator):
    pointwise = False

    def __init__(self, statistic: Any, output: Layout) -> None:
        super().__init__(statistic, output, statistic.points)

    def prepare(self, pilot: Callable[[int], np.ndarray], expensive: bool) -> None:
        """A point's widest spacing follows its distance from the nearest third of the pilot."""
        values, points = self.spread(pilot(_PILOT[expensive])), self.tiled()
        # An atom at a point is a rounding away from it, which is no scale of the law.
        distance = abs(values - points)
        distance = np.where(distance > self.epsilon * abs(points), distance, 0)
        near = 1.5 * np.quantile(distance, 0.3, axis=0)
        width = positive(near, distance.mean(axis=0), abs(points))
        self.state = {"width": width, "narrowings": np.zeros(len(points), int)}

    def parameters(self, stencil: Stencil) -> tuple[np.ndarray, np.ndarray]:
        return self.tiled(), 1 / self.state["width"]


class Cumulative(_Curve):
    """Its last series is the plain indicator, which is right at an atom too."""

    def features(self, q: Array, parameters: Any) -> list[Array]:
        points, inverse = parameters
        t = (self.spread(q) - points) * inverse
        if self.statistic.method == "smoothed":
            series = [_smoothed(t * (0.5 / h)) for h in _SPACINGS.tolist()]
        else:
            series = [(4 * step(t / h) - step(t / (2 * h))) / 3 for h in _SPACINGS.tolist()]
        return [*series, (self.spread(q) <= points).astype(t.dtype)]

    def read(self, rows: Rows, goal: Goal) -> Linearisation:
        weights = np.eye(len(_SPACINGS) + 1)[..., None] * np.ones(self.layout.size)
        choice = spacings.choose(rows, goal, rows.total(weights), weights, exact=True)
        rounding = self.epsilon * (1 + abs(self.tiled()) / self.state["width"] / 4)
        slack = slack_of(
            choice.value,
            bias=choice.bias,
            second_order=choice.second_order,
            rounding=rounding,
            scale=1.0,
            bounded=True,
        )
        return _quieten(spacings.linearised(rows, weights, choice, slack)).inherited(rows)

    def final(self, value: np.ndarray, error: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        order = np.argsort(self.at, kind="stable")
        old, half = (x.reshape(-1, len(order))[:, order] for x in (value, error))

        def rising(x: np.ndarray) -> np.ndarray:
            return np.maximum.accumulate(x, axis=1)

        def falling(x: np.ndarray) -> np.ndarray:
            return np.minimum.accumulate(x[:, ::-1], axis=1)[:, ::-1]

        # A monotone function within the bands lies between these two.
        low, high = np.clip(rising(old - half), 0, 1), np.clip(falling(old + half), 0, 1)
        new = np.clip((rising(old) + falling(old)) / 2, 0, 1)
        half = np.where(new == old, half, np.maximum(half, np.maximum(new - low, high - new)))
        return new[:, np.argsort(order)].ravel(), half[:, np.argsort(order)].ravel()


class Derivative(_Curve):
    """The density. Its last column measures a jump at the point, which symmetric formulas miss."""

    def features(self, q: Array, parameters: Any) -> list[Array]:
        points, inverse = parameters
        t = (self.spread(q) - points) * inverse
        series = [(8 * hat(t / h) - hat(t / (2 * h))) / (6 * h) for h in _SPACINGS.tolist()]
        h = float(_SPACINGS[-1])
        return [*series, jnp.sign(t) * (4 * hat(t / h) - hat(t / (2 * h))) / h]

    def read(self, rows: Rows, goal: Goal) -> Linearisation:
        width, narrowings = self.state["width"], self.state["narrowings"]
        points = self.tiled()
        *series, jump = np.eye(len(_SPACINGS) + 1)[..., None] * representable(1 / width)
        weights = np.array(series)
        bias = np.maximum(abs(rows.total(jump)) - (goal.z + 1) * rows.stderr(jump), 0) / 2
        choice = spacings.choose(
            rows, goal, rows.total(weights), weights, bias=bias, conservative=True
        )
        spacing = width * _SPACINGS[choice.number]
        room = (narrowings < _MOST_NARROWINGS) & (width > 1e3 * self.epsilon * abs(points))
        narrow = choice.failed & room & goal.may_refit
        slack = slack_of(
            choice.value,
            bias=choice.bias,
            second_order=choice.second_order,
            rounding=self.epsilon * abs(choice.value) * (1 + abs(points) / width),
            scale=1 / spacing,
            abandoned=choice.failed & ~narrow,
            bounded=True,
        )
        better = {"width": width / _NARROWING**narrow, "narrowings": narrowings + narrow}
        linearised = _quieten(spacings.linearised(rows, weights, choice, slack)).inherited(rows)
        return linearised._replace(better=better if narrow.any() else None)

    def final(self, value: np.ndarray, error: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return np.maximum(value, 0), error
