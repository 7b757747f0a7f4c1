"""The bias as the levels beyond the estimate's show it.

With m_j the mean of the j-th difference beyond the last level and e_j its standard error, the sum
S = m_i + ... + m_k of a stretch has the variance e_i² + ... + e_k². The measured bias is the
largest |S| that stands clear of its noise. Every stretch counts, and not only the whole, because
the noise of the finest levels would hide a change on a coarser one.
"""

from typing import NamedTuple

import numpy as np

from jmlmc.planning import decay, variances
from jmlmc.planning.forecast import Forecast
from jmlmc.planning.settings import Settings
from jmlmc.planning.store import SampleStore
from jmlmc.planning.table import Table

FAR = 12
"""Levels above the coarsest that a leap goes to: thousands of steps, if each level doubles them."""

# In standard errors. Noise alone takes one of the stretches of eight levels past the first about
# once in 30 runs, which costs samples and no coverage. Past the second, more samples decide.
_CLEAR, _SUSPECT = 3.0, 2.0
# The noise ahead of a finite difference is skewed, and so large that any false alarm is dear.
_CAUTION = 2.0


class LookAhead(NamedTuple):
    """`table` has the estimate's rows, and on each axis the `rows` beyond them.

    They are either of consecutive levels, or one difference that `leaps` over several.
    `bias`, `suspected` and `tail` have shape (axes, components). `suspected` is a bias that may be
    noise, and `tail` the part of `bias` that lies beyond even these rows.
    """

    table: Table
    rows: list[np.ndarray]
    leaps: list[bool]
    bias: np.ndarray
    suspected: np.ndarray
    tail: np.ndarray

    def is_consecutive(self, axis: int) -> bool:
        return len(self.rows[axis]) > 0 and not self.leaps[axis]

    def correct(self, forecast: Forecast) -> Forecast:
        """`forecast` with at least the measured bias. The look-ahead never narrows an interval."""
        measured = self.bias.sum(axis=0)
        excess = np.maximum(measured - forecast.bias, 0)
        shares, size = self.bias / np.maximum(measured, 1e-300), forecast.size.copy()
        for axis, ratio in enumerate(forecast.ratio):
            line = np.flatnonzero(forecast.offsets[:, axis] == forecast.offsets.sum(axis=1))
            for steps, row in enumerate(line):
                size[row] += excess * shares[axis] * (1 - ratio) * ratio**steps
        return forecast.with_bias(forecast.bias + excess)._replace(size=size)


def _stretches(values: np.ndarray) -> np.ndarray:
    """The sums from row i to row k, at [i, k]. They are 0 for k < i."""
    return np.cumsum(values * np.tri(len(values)).T[..., None], axis=1)


def read(table: Table, store: SampleStore, settings: Settings) -> LookAhead:
    """From the `table` of `store.extended()`."""
    errors = np.sqrt(variances.estimate(table, settings).blended / table.n[:, None])
    bias, suspected, tail = np.zeros((3, len(table.axes), table.mean.shape[1]))
    rows, leaps = [], []
    for axis in table.axes:
        line, beyond = table.line(axis), store.beyond(axis)
        rows.append(own := line[len(line) - len(beyond) :])
        leaps.append(any(stencil.is_leap for stencil in beyond))
        if not beyond:
            continue
        if settings.has_step and len(line) > len(own):
            # Ever rarer jumps may carry a finite difference, and a few samples would miss them.
            last = table.variance[line[: -len(own)][-2:]].max(axis=0)
            rises = np.array([s.top[axis] - store.top(axis)[axis] for s in beyond]) / 2
            errors[own] = np.maximum(
                errors[own], np.sqrt(last * (2**rises / table.n[own])[:, None])
            )
        sums, noise = abs(_stretches(table.mean[own])), np.sqrt(_stretches(errors[own] ** 2))
        noise *= _CAUTION if settings.has_step else 1
        clear = sums > _CLEAR * noise
        bias[axis] = (sums * clear).max(axis=(0, 1))
        suspected[axis] = (sums * (sums > _SUSPECT * noise)).max(axis=(0, 1))
        if not leaps[axis]:
            fitted = decay.fit(table.mean[line], errors[line], slow=table.is_skewed)
            rest = fitted.tail * np.sqrt(1 - fitted.relative_std**2)
            tail[axis] = rest * clear[:, -1].any(axis=0)
            bias[axis] = np.maximum(bias[axis], sums[0, -1] * clear[0, -1] + tail[axis])
    return LookAhead(table, rows, leaps, bias, suspected, tail)
