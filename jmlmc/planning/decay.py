"""The decay of the level means along one axis, and the sum of those not yet sampled.

A filter runs from coarse to fine with one Gaussian state per candidate rate. Each mean either
continues the last at its rate, or breaks with it: a change of sign, a level far from asymptotic.
A break forgets the rate. So a fast rate has to be earned by recent, well-resolved means, and a
mean that is lost in noise is judged by its predecessors.
"""

from typing import NamedTuple

import numpy as np

_RATES = np.r_[np.arange(0.125, 1.3, 0.125), 1.5, 1.75, 2, 2.25, 2.5, 3, 3.5, 4, 5, 6]
_PRIOR = np.exp(-0.5 * (np.log(_RATES / 1.1) / 0.6) ** 2) * np.gradient(_RATES) / _RATES
_PRIOR /= _PRIOR.sum()
_DRIFT = (
    np.exp(-0.5 * (np.log(_RATES[:, None] / _RATES) / 0.12) ** 2) * np.gradient(_RATES)[:, None]
)
_DRIFT /= _DRIFT.sum(axis=0)

_MISFIT = 0.1  # the relative error of a mean that does continue the last
_BREAK = 0.1  # the prior chance that it does not
_GROWING = 64.0  # the tail, over the last mean, while means still grow
_TINY = 1e-100


class Decay(NamedTuple):
    """Per component: the size of the last mean, the ratio of the next ones, and the rate.

    The tail is `size * ratio / (1 - ratio)`. `ratio` is cautious and `alpha` is the best fit.
    """

    size: np.ndarray
    ratio: np.ndarray
    alpha: np.ndarray


def fit(means: np.ndarray, errors: np.ndarray, known: float | None = None) -> Decay:
    """Filter `means` with standard `errors`, both of shape (levels, components)."""
    rates, prior, drift = _RATES, _PRIOR, _DRIFT
    if known is not None:
        rates, prior, drift = np.array([known]), np.ones(1), np.ones((1, 1))
    ratios, prior = 2.0 ** -rates[:, None], prior[:, None]
    unit = np.maximum((abs(means) + errors).max(axis=0), _TINY)
    data, noise = means / unit, (errors / unit) ** 2 + _TINY

    weight = prior * np.ones_like(unit)
    state, spread = data[0] * np.ones_like(weight), noise[0] * np.ones_like(weight)
    floor = np.zeros_like(weight)
    for y, y_noise in zip(data[1:], noise[1:], strict=True):
        square = drift @ (weight * (state**2 + spread))
        first = drift @ (weight * state)
        weight = drift @ weight + _TINY
        last = square.sum(axis=0)
        state, square = ratios * first / weight, ratios**2 * square / weight
        spread = np.maximum(square - state**2, 0) + _MISFIT**2 * square
        total = spread + y_noise
        steady = np.exp(-0.5 * (y - state) ** 2 / total) / np.sqrt(2 * np.pi * total)
        steady *= (1 - _BREAK) * weight
        gain = spread / total
        state, spread = state + gain * (y - state), gain * y_noise

        # After a break the mean is Cauchy about zero, half as large as the last.
        width = last / 4 + y_noise
        broken = _BREAK * prior * np.sqrt(width) / (np.pi * (width + y * y))
        free = np.maximum(last / 4, y * y - y_noise)
        free_gain = free / (free + y_noise)

        weight = steady + broken
        share, jump = broken / weight, free_gain * y - state
        spread += share * (free_gain * y_noise - spread + (1 - share) * jump**2)
        state += share * jump
        weight /= weight.sum(axis=0)
        # One small mean is never trusted: it may be passing through zero.
        floor = ratios * np.sqrt(last) / 2

    sizes = np.maximum(np.sqrt(state**2 + spread), floor)
    size = (weight * sizes).sum(axis=0)
    tail = (weight * sizes * ratios / (1 - ratios)).sum(axis=0) / size
    if known is None and len(data) > 1:
        growing = abs(data[-1]) - abs(data[-2]) > 3 * np.sqrt(noise[-1] + noise[-2])
        tail = np.where(growing, _GROWING, tail)
    seen = unit > _TINY
    return Decay(size * unit * seen, tail / (1 + tail), (rates @ weight) * seen)
