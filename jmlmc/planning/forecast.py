"""What lies beyond the sampled indices: the bias, and what each further index would take."""

from typing import NamedTuple

import numpy as np

from jmlmc._indices import shifted
from jmlmc.planning import decay
from jmlmc.planning.settings import Settings
from jmlmc.planning.table import Table
from jmlmc.planning.variances import Variances

REACH = 2
"""A round opens indices at most this far beyond the last sampled one on each axis."""


class Forecast(NamedTuple):
    """The bias per component, and rows for the indices within `REACH`, coarsest first.

    `bias` is a root mean square and `relative_std` times it a standard deviation. `noise_variance`
    has a row per sampled index, for the variance that noise in its mean adds to the bias. `size` is
    the part of the bias that a new row would remove. `ratio` and `alpha` have shape (axes,
    components), and `gamma` has shape (axes,).
    """

    bias: np.ndarray
    relative_std: np.ndarray
    noise_variance: np.ndarray
    offsets: np.ndarray
    size: np.ndarray
    variance: np.ndarray
    cost: np.ndarray
    ratio: np.ndarray
    alpha: np.ndarray
    gamma: np.ndarray

    def with_bias(self, bias: np.ndarray) -> "Forecast":
        """With a larger `bias`, of which no more is uncertain than before."""
        share = np.minimum(self.bias, 1e300) / np.clip(bias, 1e-300, 1e300)
        return self._replace(bias=bias, relative_std=self.relative_std * share)


def _fit_gamma(table: Table, axis: int) -> float:
    line = table.line(axis)
    if len(line) < 2:
        return 0.0
    return float(np.log2(table.cost[line[-1]] / table.cost[line[-2]]))


def _fit_line(table: Table, errors: np.ndarray, settings: Settings, axis: int) -> decay.Decay:
    line, known = table.line(axis), settings.rates.alpha
    if not len(line):
        zero = np.zeros(table.mean.shape[1])
        return decay.Decay(zero, zero + 0.5, zero, zero, zero)
    # With QMC points the base adds little noise, so nothing else covers a bias that was missed.
    conservative = settings.replicates > 1
    rate = None if known is None else known[axis]
    fitted = decay.fit(table.mean[line], errors[line], rate, conservative, table.is_skewed)
    if settings.bias is None or settings.exact:
        return fitted
    top = table.indices[line[-1]]
    bias, before = settings.bias(top), settings.bias(shifted(top, axis, -1))
    ratio = np.clip(bias / np.maximum(before, 1e-300), 0.01, 0.9)
    return decay.Decay(bias * (1 - ratio) / ratio, ratio, 0 * ratio, 0 * ratio, fitted.alpha)


def _sizes(table: Table, errors: np.ndarray, ratio: np.ndarray) -> np.ndarray:
    """The size of each mean, shrunk toward what the indices below it predict."""
    sizes = np.hypot(table.mean, errors)
    for row, offsets in enumerate(table.offsets.tolist()):
        if not (axes := [axis for axis, offset in enumerate(offsets) if offset > 1]):
            continue
        y, noise = table.mean[row], errors[row] ** 2
        predicted = (sizes[table.below[row, axes]] * ratio[axes]).sum(axis=0) / len(axes)
        prior = np.maximum(predicted**2, y * y - 2 * noise)
        gain = prior / np.maximum(prior + noise, 1e-300)
        # One small mean is never trusted: it may be passing through zero.
        sizes[row] = np.maximum(np.sqrt(gain * (gain * y * y + noise)), predicted / 2)
    return sizes


def _extend(known: np.ndarray, sampled: np.ndarray, factors: np.ndarray) -> np.ndarray:
    """Fill a box geometrically, axis by axis, from the last difference in each column."""
    total, count = np.zeros_like(known), sampled.ndim
    for first in range(count):  # the order of the axes matters a little, so take a mean
        values, filled = known.copy(), sampled[..., None].copy()
        for axis in (*range(first, count), *range(first)):
            column, done = np.moveaxis(values, axis, 0), np.moveaxis(filled, axis, 0)
            for k in range(2, len(column)):
                if (new := done[k - 1] & ~done[k]).any():
                    column[k] += new * column[k - 1] * factors[axis]
                    done[k] |= new
        total += values
    return total / count


def extrapolate(table: Table, variances: Variances, settings: Settings) -> Forecast:
    """Extrapolate sizes, variances and costs from the sampled indices."""
    errors = np.sqrt(variances.blended / table.n[:, None])
    lines = [_fit_line(table, errors, settings, axis) for axis in table.axes]
    ratio, alpha = np.array([d.ratio for d in lines]), np.array([d.alpha for d in lines])
    given = settings.rates.gamma
    gamma = np.array([_fit_gamma(table, axis) for axis in table.axes] if given is None else given)

    sizes = _sizes(table, errors, ratio) if len(lines) > 1 else abs(table.mean)
    # Noise in a line's last mean is cured by samples, not by further indices, so it is kept apart.
    noise_variance, tails, spreads = np.zeros_like(table.mean), 0.0, 0.0
    for axis, line in enumerate(lines):
        top, tail = table.line(axis)[-1:], line.tail
        sharp = np.sqrt(np.maximum(1 - line.relative_noise**2, 0))
        sizes[top] = line.size * sharp
        noise_variance[top] = (tail * line.relative_noise) ** 2 * (not settings.exact)
        tails += tail * sharp
        spreads += tail * np.sqrt(np.maximum(line.relative_std**2 - line.relative_noise**2, 0))
    falls = 2.0 ** -np.clip(variances.beta, 0, 6)
    factors = np.hstack([ratio, falls, 2.0 ** np.maximum(gamma, 0)[:, None]])

    extent = table.offsets.max(axis=0)
    sampled = np.zeros(extent + REACH + 2, bool)
    known = np.zeros((*sampled.shape, factors.shape[1]))
    sampled[*table.offsets.T] = True
    plain = np.maximum(variances.blended, table.variance)  # a new index has no gain from QMC yet
    known[*table.offsets.T] = np.hstack([sizes, plain, table.cost[:, None]])
    size, variance, cost = np.split(_extend(known, sampled, factors), [len(ratio[0]), -1], axis=-1)

    for axis in table.axes:  # the last layer stands for all that follow it
        np.moveaxis(size, axis, 0)[-1] /= 1 - ratio[axis]
    offsets = np.argwhere(~sampled)
    beyond, noise = size[*offsets.T].sum(axis=0), np.sqrt(noise_variance.sum(axis=0))
    bias = np.hypot(beyond, noise)
    uncertain = np.hypot(beyond * spreads / np.maximum(tails, 1e-300), noise)
    relative_std = np.minimum(uncertain / np.maximum(bias, 1e-300), 1)
    if settings.exact:
        bias = np.zeros_like(bias)
    elif not extent.all():
        bias = bias + np.inf if settings.bias is None else settings.bias(table.indices[0])

    limit = np.minimum(extent + REACH, np.subtract(settings.ceiling, table.indices[0]))
    offsets = offsets[(offsets <= limit).all(axis=1)]
    near = tuple(offsets.T)
    return Forecast(
        bias,
        relative_std,
        noise_variance,
        offsets,
        size[near],
        variance[near],
        cost[near][:, 0],
        ratio,
        alpha,
        gamma,
    )
