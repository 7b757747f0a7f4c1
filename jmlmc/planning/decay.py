"""The decay of the level means along one axis, and the sum of those not yet sampled.

A filter runs from coarse to fine with one Gaussian state per candidate rate. Each mean either
continues the last at its rate, or breaks with it: a change of sign, a level far from asymptotic.
A break forgets the rate. So a fast rate has to be earned by recent, well-resolved means, and a
mean that is lost in noise is judged by its predecessors.

The constants weigh coverage against work over geometric, two-term and sign-changing hierarchies.
`docs/planner.md` has the equations, and the studies in `bench/` are their check.
"""

from typing import NamedTuple

import numpy as np

_RATES = np.r_[np.arange(0.125, 1.3, 0.125), 1.5, 1.75, 2, 2.25, 2.5, 3, 3.5, 4, 5, 6]
_WIDTHS = np.gradient(_RATES) / _RATES
# Log-normal priors: about first order, or about the order ½ of a missed exit or barrier.
_PRIORS = np.exp(-0.5 * (np.log(_RATES / [[1.1], [0.5]]) / [[0.6], [0.4]]) ** 2) * _WIDTHS
_PRIOR, _SLOW_PRIOR = (_PRIORS / _PRIORS.sum(axis=1, keepdims=True))[..., None]
_DRIFT = np.exp(-0.5 * (np.log(_RATES[:, None] / _RATES) / 0.12) ** 2) * _WIDTHS[:, None]
_DRIFT /= _DRIFT.sum(axis=0)

_MISFIT = 0.1  # the relative error of a mean that does continue the last
_BREAK = 0.1  # the prior chance that it does not
_GROWING = 64.0  # the tail, over the last mean, while means still grow
# What the model leaves out, as standard deviations of the tail:
_TAIL_MISFIT = 0.3  # per unit of the tail
_LATER_BREAK = 0.7  # per unit of the last mean, over the number of ratios seen
_HIDDEN = 1.4  # a slower term that hides in the noise, per standard error of the last mean
_CROSSING = 1.5  # per unit by which a mean falls short: it may be passing through zero
_TINY = 1e-100


class Decay(NamedTuple):
    """The tail, per component, whose root mean square is `tail`.

    `relative_std` times that is its standard deviation, and `relative_noise` times that is the part
    due to noise in the last mean. `ratio` is cautious, and `alpha` is the best fit of the rate.
    """

    size: np.ndarray
    ratio: np.ndarray
    relative_std: np.ndarray
    relative_noise: np.ndarray
    alpha: np.ndarray

    @property
    def tail(self) -> np.ndarray:
        return self.size * self.ratio / (1 - self.ratio)


class _Belief(NamedTuple):
    """Per rate and component: the rate's probability, and the last mean's mean and variance."""

    weight: np.ndarray
    mean: np.ndarray
    variance: np.ndarray

    @property
    def square(self) -> np.ndarray:
        return self.weight * (self.mean**2 + self.variance)


class _Model(NamedTuple):
    rates: np.ndarray
    prior: np.ndarray
    drift: np.ndarray

    def step(self, belief: _Belief, y: np.ndarray, noise: np.ndarray) -> _Belief:
        """The belief after the next mean has been measured as `y`, with variance `noise`."""
        ratios = 2.0 ** -self.rates[:, None]
        weight = self.drift @ belief.weight + _TINY
        mean = ratios * (self.drift @ (belief.weight * belief.mean)) / weight
        square = ratios**2 * (self.drift @ belief.square) / weight
        variance = np.maximum(square - mean**2, 0) + _MISFIT**2 * square
        total = variance + noise
        steady = np.exp(-0.5 * (y - mean) ** 2 / total) / np.sqrt(2 * np.pi * total)
        steady *= (1 - _BREAK) * weight
        gain = variance / total
        mean, variance = mean + gain * (y - mean), gain * noise

        # After a break the mean is Cauchy about zero, and half as large as the last.
        free = belief.square.sum(axis=0) / 4
        broken = _BREAK * self.prior * np.sqrt(free + noise) / (np.pi * (free + noise + y * y))
        free = np.maximum(free, y * y - noise)
        gain = free / (free + noise)

        weight = steady + broken
        share, jump = broken / weight, gain * y - mean
        variance += share * (gain * noise - variance + (1 - share) * jump**2)
        return _Belief(weight / weight.sum(axis=0), mean + share * jump, variance)

    def shortfall(self, belief: _Belief, y: np.ndarray, noise: np.ndarray) -> np.ndarray:
        """The square of how far `y` is, beyond its noise, below 3/4 of what was expected."""
        expected = (belief.weight * belief.mean).sum(axis=0) * 2.0 ** -(self.rates @ belief.weight)
        short = np.maximum(abs(expected) - np.sign(expected) * y / 0.75, 0)
        return np.maximum(short**2 - 2 * noise, 0)


def fit(
    means: np.ndarray,
    errors: np.ndarray,
    known: float | None = None,
    conservative: bool = False,
    slow: np.ndarray | bool = False,
) -> Decay:
    """Filter `means` with standard `errors`, both of shape (levels, components).

    If `conservative`, a term may hide in the last mean's noise however small its predecessors look.
    A `slow` component is expected to have a rate near ½.
    """
    model = _Model(_RATES, np.where(slow, _SLOW_PRIOR, _PRIOR), _DRIFT)
    if known is not None:
        model = _Model(np.array([known]), np.ones((1, 1)), np.ones((1, 1)))
    unit = np.maximum((abs(means) + errors).max(axis=0), _TINY)
    data, noise, count = means / unit, (errors / unit) ** 2 + _TINY, len(means)

    belief = _Belief(*np.broadcast_arrays(model.prior, data[0], noise[0]))
    envelope = crossing = np.zeros_like(unit)
    for level in range(1, count):
        envelope = np.maximum(belief.square.sum(axis=0), envelope / 4)
        # The first ratio is expected from the prior alone, so it counts only if it is the last.
        if level == count - 1 or (level == count - 2 and level > 1):
            crossing = np.maximum(model.shortfall(belief, data[level], noise[level]), crossing / 4)
        belief = model.step(belief, data[level], noise[level])

    factors = 1 / (2.0 ** model.rates[:, None] - 1)
    size = np.sqrt(belief.square.sum(axis=0))
    square = (belief.square * factors**2).sum(axis=0) * (1 + _TAIL_MISFIT**2)
    if known is None and count > 1:
        growing = abs(data[-1]) - abs(data[-2]) > 3 * np.sqrt(noise[-1] + noise[-2])
        square = np.where(growing, (_GROWING * size) ** 2, square)
    factor = np.sqrt(square) / size
    hidden = _HIDDEN**2 * np.minimum(noise[-1], np.inf if conservative else envelope / 4)
    square += hidden + _CROSSING**2 * crossing + (_LATER_BREAK * size / max(count - 1, 1)) ** 2

    expected = (belief.weight * belief.mean * factors).sum(axis=0)
    relative_noise = (belief.weight * belief.variance * factors**2).sum(axis=0) + hidden
    seen = unit > _TINY
    return Decay(
        size=np.sqrt(square) / factor * unit * seen,
        ratio=factor / (1 + factor),
        relative_std=np.sqrt(1 - expected**2 / square),
        relative_noise=np.sqrt(relative_noise / square),
        alpha=(model.rates @ belief.weight) * seen,
    )
