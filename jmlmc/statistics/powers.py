"""Central moments by h-statistics (Pisaroni, Krumscheid and Nobile), and functions of them.

A row is the mixed difference of its corners' h-statistics, and varies as that of their influence
functions. The columns are powers of each corner, as differences along every subset of the axes, so
that the small variance of a fine level is not lost between large ones.
"""

import math
import operator
from collections.abc import Callable, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jmlmc._indices import Stencil
from jmlmc._layout import Layout
from jmlmc.statistics.blocks import Block, Rows
from jmlmc.statistics.estimator import (
    Estimator,
    Goal,
    Linearisation,
    State,
    Term,
    representable,
    slack_of,
)

_PILOT = {False: 64, True: 8}
_MOST_CANCELLED = 1e-4  # of a corner's variance, by powers about a centre that is far from its mean
_MOST_OUTPUTS = 256
# That of a normal quantity's influence on each moment, which a small sample never shows.
_KURTOSIS = {2: 15.0, 3: 93.0, 4: 639.0}
_REFUTING = 20  # samples per unit of kurtosis, after which their own kurtosis takes over


def _partial_differences(corners: Sequence[Any]) -> list[Any]:
    """The first corner, and its differences along each subset of axes. It is its own inverse."""
    if len(corners) == 1:
        return list(corners)
    half = len(corners) // 2
    upper, lower = _partial_differences(corners[:half]), _partial_differences(corners[half:])
    return upper + [a - b for a, b in zip(upper, lower, strict=True)]


def _basis(corners: int) -> np.ndarray:
    return np.array(_partial_differences(list(np.eye(corners))))


def h_statistic(p: int, n: float, central: dict[int, Any]) -> np.ndarray:
    """The unbiased estimate of moment `p` from the `central` moments of `n` independent samples."""
    if not p <= n < math.inf:
        return central[p]
    falling = math.prod(n - k for k in range(1, p))
    if p < 4:
        return central[p] * n ** (p - 1) / falling
    return n * ((n * n - 2 * n + 3) * central[4] - 3 * (2 * n - 3) * central[2] ** 2) / falling


def _expansion(mean: Any, order: int) -> list[Any]:
    """The coefficients of (x - mean)^order in the powers of x."""
    return [math.comb(order, k) * (-mean) ** (order - k) for k in range(order + 1)]


def central_moments(raw: Any, order: int) -> dict[int, Any]:
    """Those up to `order`, from the means of x, x², ... in the rows of `raw`."""
    return {
        p: sum(map(operator.mul, _expansion(raw[0], p), [1, *raw])) for p in range(1, order + 1)
    }


class Powers(Estimator):
    """For a statistic that is a function of moments."""

    @property
    def orders(self) -> tuple[int, ...]:
        return self.statistic.orders

    def prepare(self, pilot: Callable[[int], np.ndarray], expensive: bool) -> None:
        values = pilot(_PILOT[expensive])
        centre, unit = values.mean(axis=0), values.std(axis=0)
        self.state = {
            "indices": np.zeros((1, 0), int),
            "centres": representable(centre[None]),
            "unit": representable(np.where(unit > 0, unit, np.where(centre, abs(centre), 1))),
        }

    def parameters(self, stencil: Stencil) -> tuple[np.ndarray, np.ndarray]:
        """Each corner's centre, which is that of the nearest index that has one, and the unit."""
        known = self.state["indices"]
        nearest = [abs(known - c[: known.shape[1]]).sum(axis=1).argmin() for c in stencil.corners]
        return self.state["centres"][nearest], self.state["unit"]

    def features(self, q: Array, parameters: Any) -> list[Array]:
        return [q**k for k in range(1, max(self.orders) + 1)]

    def columns(self, corners: Sequence[Array], parameters: Any) -> Array:
        centres, unit = parameters
        each = [self.features((q - centres[i]) / unit, ()) for i, q in enumerate(corners)]
        return jnp.stack(
            [x for power in zip(*each, strict=True) for x in _partial_differences(power)]
        )

    def _units(self, p: int) -> np.ndarray:
        return self.state["unit"] ** p

    def _influence(self, p: int, raw: np.ndarray, n: float) -> tuple[np.ndarray, np.ndarray]:
        """Per corner: the h-statistic, and the coefficients of its influence in the features."""
        central, slopes = central_moments(raw, p), np.zeros_like(raw)
        slopes[:p] = _expansion(raw[0], p)[1:]
        if p == 1:
            return raw[0], slopes
        slopes[0] -= p * central[p - 1]
        return h_statistic(p, n, central), slopes

    def _second_order(self, p: int, block: Block, raw: np.ndarray) -> np.ndarray:
        """The variance that the influence misses, which is all of it for a fair coin's variance."""
        corners = raw.shape[1]
        own, change = (np.maximum(block.covariance[k, k], 0) for k in (0, corners - 1))
        return 2 * math.comb(p, 2) ** 2 * own ** (p - 1) * change * min(corners, 4)

    def _raw(self, block: Block, corners: int) -> np.ndarray:
        """The means of the features, shaped (features, corners, components)."""
        return _basis(corners) @ block.mean.reshape(-1, corners, block.mean.shape[1])

    def _term(self, p: int, block: Block, stencil: Stencil) -> Term:
        corners = len(stencil.offsets)
        basis, raw, n = _basis(corners), self._raw(block, corners), block.n
        # Quasi-random points pin the mean down so well that the correction would be the error.
        quasi = block.replicates is not None and n > len(block.replicates.n)
        values, slopes = self._influence(p, raw, math.inf if quasi else n)
        weights = (basis.T @ (basis[-1][:, None] * slopes)).reshape(block.mean.shape)
        missed = self._second_order(p, block, raw) / max(n - 1, 1)
        units = self._units(p)
        centres = basis[-1] @ self.parameters(stencil)[0] if p == 1 else 0
        return Term(weights * units, basis[-1] @ values * units + centres, missed * units**2)

    def read(self, rows: Rows, goal: Goal) -> Linearisation:
        parts = [
            [self._term(p, block, stencil) for p in self.orders]
            for block, stencil in zip(rows.differences, rows.stencils, strict=True)
        ]
        totals = np.sum([[term.mean for term in terms] for terms in parts], axis=0)
        value, at = self.statistic.of(totals), totals.copy()
        if self.statistic.curvature:  # without a variance yet, the pilot's sets the slopes
            at[:, totals[0] <= 0] = 0
            at[0] = np.where(totals[0] > 0, totals[0], self._units(2))
        gradient = np.array(self.statistic.slopes(at))
        offset = value - (gradient * totals).sum(axis=0)

        def combined(block: Block, terms: list[Term], offset: Any) -> Term:
            weights, means, missed, _ = map(np.array, zip(*terms, strict=True))
            weights = (gradient[:, None] * weights).sum(axis=0)
            variance = block.variance(weights) + (gradient**2 * missed).sum(axis=0)
            few = block.n / max(block.n - self.statistic.least_samples + 1, 1)
            return Term(weights, (gradient * means).sum(axis=0) + offset, few * variance)

        pairs = list(zip(rows.differences, parts, strict=True))
        terms = [combined(*pair, offset * (not row)) for row, pair in enumerate(pairs)]
        usual = _KURTOSIS[max(self.orders)]
        fading = min(_REFUTING * usual / rows.differences[0].n, 1) ** 2
        terms[0] = terms[0]._replace(kurtosis=max(usual * fading, 1))
        tops = (Stencil.at(stencil.top, stencil.top) for stencil in rows.stencils)
        fine = [
            combined(block, [self._term(p, block, top) for p in self.orders], offset)
            for block, top in zip(rows.fine, tops, strict=True)
        ]
        second_order = 0 * value
        unknown = np.full(value.shape, rows.differences[0].n < self.statistic.least_samples)
        if self.statistic.curvature:
            first = np.sqrt(sum(block.noise(terms[0].weights) for block, terms in pairs))
            noise = np.sqrt(sum(b.noise(t.weights) for (b, _), t in zip(pairs, terms, strict=True)))
            relative_error = np.minimum(goal.z * first / np.maximum(totals[0], 1e-300), 4)
            second_order = goal.z * noise * self.statistic.curvature * relative_error
            unknown |= (totals[0] <= 0) & (first > 0)
            second_order = np.where(unknown, 4 * goal.allowed(value, noise), second_order)
        rounding = self.epsilon * abs(value) + (abs(gradient) * self._rounding(rows)).sum(axis=0)
        slack = slack_of(value, second_order=second_order, rounding=rounding, unknown=unknown)
        return Linearisation(terms, fine, slack, self._recentred(rows) if goal.may_refit else None)

    def _location(self, block: Block) -> tuple[np.ndarray, np.ndarray]:
        """The mean and the standard deviation of a finest corner, from its centre and in units."""
        return block.mean[0], np.sqrt(np.maximum(block.covariance[0, 0], 0))

    def _rounding(self, rows: Rows) -> np.ndarray:
        """What rounding a large output adds to each moment, as noise of its last bit's size."""
        _, spread = self._location(rows.fine[0])
        bit = self.output.rounding * self.state["centres"][-1]
        bit /= self.state["unit"]
        return np.array(
            [(p > 1) * bit**2 * spread ** abs(p - 2) * self._units(p) for p in self.orders]
        )

    def _recentred(self, rows: Rows) -> State | None:
        """A centre for every index, if one of them is so far off that the powers cancel."""
        centres, far = [], False
        for stencil, block in zip(rows.stencils, rows.fine, strict=True):
            (old, *_), unit = self.parameters(stencil)
            mean, spread = self._location(block)
            centres.append(representable(old + mean * unit))
            reach = (_MOST_CANCELLED / block.epsilon) ** (0.5 / (max(self.orders) - 1))
            distance = abs(centres[-1] - old) / unit
            far |= block.n > 4 and bool((distance > 2 * reach * spread)[spread > 0].any())
        indices = np.array([stencil.top for stencil in rows.stencils])
        return {**self.state, "indices": indices, "centres": np.array(centres)} if far else None


class Products(Powers):
    """The covariance. Its features are the two factors of each entry and their product."""

    pointwise = False

    def __init__(self, statistic: Any, output: Layout) -> None:
        super().__init__(statistic, output)
        self.layout = statistic.layout(output, _MOST_OUTPUTS)
        self.epsilon = self.layout.rounding

    def features(self, q: Array, parameters: Any) -> list[Array]:
        left, right = jnp.repeat(q, q.shape[1], axis=1), jnp.tile(q, q.shape[1])
        return [left, right, left * right]

    def _units(self, p: int) -> np.ndarray:
        return np.outer(self.state["unit"], self.state["unit"]).ravel()

    def _influence(self, p: int, raw: np.ndarray, n: float) -> tuple[np.ndarray, np.ndarray]:
        left, right, product = raw
        slopes = np.array([-right, -left, np.ones_like(left)])
        return h_statistic(2, n, {2: product - left * right}), slopes

    def _second_order(self, p: int, block: Block, raw: np.ndarray) -> np.ndarray:
        corners, variances = raw.shape[1], np.maximum(np.einsum("kkc->kc", block.covariance), 0)
        left, right = variances[:corners], variances[corners : 2 * corners]
        return (left[0] * right[-1] + right[0] * left[-1]) * min(corners, 4)

    def _location(self, block: Block) -> tuple[np.ndarray, np.ndarray]:
        mean, spread = super()._location(block)
        return mean[:: self.output.size], spread[:: self.output.size]

    def _rounding(self, rows: Rows) -> np.ndarray:
        return np.diag((self.output.epsilons[0] * self.state["centres"][-1]) ** 2).reshape(1, -1)
