"""The best linear unbiased estimate from nested groups, and its error.

In a chain of models, each runs wherever a later one does, and the truth comes last. The estimate of
Schaden and Ullmann is then a sequence of regressions: each model's mean is its sample mean,
corrected by how far the earlier models' means in its samples are from their own, better estimates.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jmlmc.planning.accuracy import Accuracy
from jmlmc.planning.ensembles.groups import GroupSamples, Pooled, pooled
from jmlmc.planning.table import HEAVY_KURTOSIS

Chain = tuple[int, ...]
"""Models by falling counts. The last is 0, the truth."""

_COLLINEAR = 1e-11  # of a model's variance: what cancellation in float64 leaves of an exact fit
_ROUNDING_UNITS = 4
_MOST_LEVERAGE = 0.999
_REFUTING = 10  # samples per unit of kurtosis, after which a residual's own kurtosis takes over
_MOST_BORROWED = 30.0


class Estimate(NamedTuple):
    """Per component: the `value`, its `stderr`, and the `margin` by which an interval is wider than
    if that were known. `tail` is the part of the variance's relative variance due to heavy tails.

    `n` has an entry for each model of the chain, and `parts` its part of the squared `stderr`.
    `deviation` is that of the truth.
    """

    value: np.ndarray
    stderr: np.ndarray
    margin: np.ndarray
    tail: np.ndarray
    n: np.ndarray
    parts: np.ndarray
    deviation: np.ndarray


class _Stage(NamedTuple):
    """One model's regression on the earlier ones. `variance` is what it adds to that of its `mean`,
    `kurtosis` that of its residual, and `freedom` the residual's degrees of freedom."""

    mean: np.ndarray
    slopes: np.ndarray
    variance: np.ndarray
    kurtosis: np.ndarray
    freedom: np.ndarray
    is_exact: np.ndarray


def noise_floor(pool: Pooled, epsilons: np.ndarray) -> np.ndarray:
    """For each model, the scatter up to which what it adds to others is rounding."""
    own = np.einsum("iik->ik", pool.scatter)
    return _COLLINEAR * own + (_ROUNDING_UNITS * epsilons) ** 2 * (own + pool.n * pool.mean**2)


def _orthogonal(pool: Pooled, epsilons: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Gram-Schmidt: the matrix from centred outputs to each model's residual on the earlier ones,
    the scatter of those residuals, and its inverse, which is 0 for a model that adds nothing."""
    scatter, floor, size = pool.scatter.copy(), noise_floor(pool, epsilons), len(pool.mean)
    matrix = np.repeat(np.eye(size)[..., None], floor.shape[1], axis=-1)
    own, inverse = np.zeros((2, *floor.shape))
    for i in range(size):
        own[i] = np.maximum(scatter[i, i], 0)
        inverse[i] = 1 / np.where(own[i] > floor[i], own[i], np.inf)
        slopes = (scatter[i + 1 :, i] * inverse[i])[:, None]
        scatter[i + 1 :] -= slopes * scatter[i]
        matrix[i + 1 :] -= slopes * matrix[i]
    return matrix, own, inverse


def _regress(pool: Pooled, known: np.ndarray, epsilons: np.ndarray) -> _Stage:
    """The last model of `pool` on the others, whose means are `known`."""
    matrix, own, inverse = _orthogonal(pool, epsilons)
    gap, n = known - pool.mean[:-1], pool.n
    shift = np.einsum("ijk,jk->ik", matrix[:-1, :-1], gap)
    residuals = np.einsum("ijk,njk->nik", matrix, pool.kept - pool.mean)
    earlier, residual = residuals[:, :-1], residuals[:, -1]
    freedom = np.maximum(n - 1 - (inverse[:-1] > 0).sum(axis=0), 0.25)
    if len(pool.kept) == n:
        # The jackknife: leaving a sample out moves the mean by its weight times the error with
        # which the other samples predict it. That allows for the slopes being estimates.
        leverage = 1 / n + (earlier**2 * inverse[:-1]).sum(axis=1)
        weights = 1 / n + (earlier * (shift * inverse[:-1])).sum(axis=1)
        residual = residual / (1 - np.minimum(leverage, _MOST_LEVERAGE))
        variance = ((weights * residual) ** 2).sum(axis=0) * (n - 1) / n
    else:
        variance = own[-1] / freedom * (1 / n + (shift**2 * inverse[:-1]).sum(axis=0))
    square = (residual**2).mean(axis=0)
    kurtosis = ((residual**2 / np.where(square > 0, square, np.inf)) ** 2).mean(axis=0)
    # Any variance beyond twice that of the kept samples is carried by events that they all missed.
    missed = 1 - 2 * square / np.where(inverse[-1] > 0, own[-1] / n, np.nan)
    kurtosis = np.fmax(kurtosis, len(residual) * np.maximum(missed, 0) ** 2)
    slopes = -matrix[-1, :-1]
    mean = pool.mean[-1] + (slopes * gap).sum(axis=0)
    kurtosis = kurtosis if len(gap) else pool.kurtosis[0]
    return _Stage(mean, slopes, variance, kurtosis, freedom, inverse[-1] == 0)


def estimate(
    groups: Sequence[GroupSamples],
    chain: Chain,
    epsilons: np.ndarray,
    accuracy: Accuracy,
    scale: np.ndarray | None,
) -> Estimate:
    """`epsilons` has each model's unit of rounding, and `scale` the size of an unseen event."""
    pools = [pooled(groups, chain[: j + 1]) for j in range(len(chain))]
    stages: list[_Stage] = []
    for pool in pools:
        known = np.array([stage.mean for stage in stages]).reshape(-1, pool.mean.shape[1])
        stages.append(_regress(pool, known, epsilons[list(chain[: len(pool.mean)])]))
    # How far the value moves with each model's mean, directly and through the later ones.
    gains = np.zeros((len(chain), len(stages[0].mean)))
    gains[-1] = 1
    for j in range(len(chain) - 1, 0, -1):
        gains[:j] += gains[j] * stages[j].slopes
    _, _, variance, kurtosis, freedom, is_exact = zip(*stages, strict=True)
    parts, n, truth = gains**2 * variance, np.array([pool.n for pool in pools]), pools[-1]

    # Where no sample has shown a difference, an event that all have missed may be one.
    deviation = np.sqrt(truth.variance[-1])
    size = np.where(deviation > 0, deviation * np.sqrt(truth.kurtosis[-1]), 1)
    events = accuracy.unseen_events / truth.n
    unseen = is_exact[-1] * (events * (size if scale is None else scale)) ** 2
    is_seen = np.ones_like(parts, bool)
    parts[-1], is_seen[-1] = np.maximum(parts[-1], unseen), parts[-1] > unseen

    # Few samples hide a heavy tail, so they are taken to have that of the better known outputs.
    outputs = np.maximum.accumulate([pool.kurtosis[-1] for pool in pools], axis=0)
    usual = np.clip(outputs, HEAVY_KURTOSIS * (len(chain) > 1), _MOST_BORROWED)
    likely = np.maximum(kurtosis, usual * np.minimum(_REFUTING * usual / n[:, None], 1))
    shares = (parts * is_seen / np.maximum(parts.sum(axis=0), 1e-300)) ** 2
    relative_variance = (shares * np.maximum(likely - 1, 2) / freedom).sum(axis=0)
    tail = (shares * np.maximum(np.subtract(kurtosis, HEAVY_KURTOSIS), 0) / n[:, None]).sum(axis=0)
    margin = accuracy.margin(relative_variance, tail)
    return Estimate(stages[-1].mean, np.sqrt(parts.sum(axis=0)), margin, tail, n, parts, deviation)
