"""The bias of each level's failure probability, from the differences of the margin.

Two levels' indicators differ so rarely that counting those samples takes thousands of fine solves.
Their margins differ in every sample. Near 0, the probability of a margin below m grows as
exp(hazard · m). So a level that lowers the margins there by δ has E[exp(hazard · δ)] times the
failures, and a few dozen samples resolve that. The estimate itself still counts failures.
"""

from typing import NamedTuple

import numpy as np

from jmlmc._indices import Index
from jmlmc.methods.proposals import adaptation
from jmlmc.methods.proposals.model import Model
from jmlmc.planning import decay
from jmlmc.planning.accuracy import Accuracy

_COUNT = 64
_SHALLOW = 0.4  # the share of the failures that counts as near 0
_FEWEST_CARRYING = 8  # effective samples of a difference; with fewer, the margin itself jumps
_LONGEST_SHIFT = 20.0  # of hazard · δ, against overflow
_CAUTION = 1.5  # for the noise in the hazard, and for a tail that is not exponential
_MOST_SLOW = 2  # differences that hardly shrink
_MOST_BIAS = 0.4  # of the allowed error, on a run's finest level


class Pool(NamedTuple):
    """Weighted samples of a fit, many of which fail."""

    z: np.ndarray
    margins: np.ndarray
    log_weights: np.ndarray


def _near_zero(pool: Pool, generator: np.random.Generator) -> tuple[np.ndarray, float, float]:
    """Samples of the inputs given a margin near 0, the hazard there, and the probability."""
    z, margins, log_weights = pool
    chance = np.exp(adaptation.log_mean(np.where(margins < 0, log_weights, -np.inf)))
    failures = np.flatnonzero(margins < 0)
    failures = failures[np.argsort(-margins[failures], kind="stable")]
    shares = np.cumsum(adaptation.normalised(log_weights[failures]))
    depth = -margins[failures[np.searchsorted(shares, _SHALLOW)]]
    near = np.flatnonzero(abs(margins) <= depth)
    chosen = generator.choice(near, _COUNT, p=adaptation.tempered(log_weights[near], 2 * _COUNT))
    return z[chosen], -np.log1p(-_SHALLOW) / depth, float(chance)


def _bounds(terms: np.ndarray) -> np.ndarray:
    """On the bias of each level, from a row of `terms` for each difference."""

    def summed(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return rows.mean(axis=1, keepdims=True), rows.std(axis=1, keepdims=True) / _COUNT**0.5

    beyond = decay.fit(*summed(terms), conservative=True).tail
    means, errors = summed(np.triu(np.ones((len(terms) + 1, len(terms)))) @ terms)
    return _CAUTION * np.maximum.accumulate((abs(means) + 2 * errors + beyond)[::-1, 0])[::-1]


def suits(bounds: np.ndarray, chance: float, accuracy: Accuracy) -> np.ndarray:
    """Whether a run may end on the levels with these `bounds`."""
    return bounds <= _MOST_BIAS * accuracy.allowed(np.array([chance]))


def biases(
    model: Model, pool: Pool, indices: list[Index], accuracy: Accuracy
) -> tuple[float, tuple[float, ...]]:
    """The probability, and a bound on the bias of each of the first `indices`, as far as it takes
    to find one that `suits`. There are no bounds if the margin's differences do not show them.

    The `pool` is of the first index.
    """
    z, hazard, coarsest = _near_zero(pool, model.generator)
    seed = model.seed()
    margins, slow = [model(indices[0], z, seed)[:, 0]], 0
    for index in indices[1:]:
        margins.append(model(index, z, seed)[:, 0])
        sizes = abs(margins[-1] - margins[-2])
        if adaptation.effective_samples(np.log(sizes[sizes > 0])) < _FEWEST_CARRYING:
            break
        shifts = np.clip(hazard * (margins[0] - margins), -_LONGEST_SHIFT, _LONGEST_SHIFT)
        terms = np.diff(chances := coarsest * np.exp(shifts), axis=0)
        if len(terms) < 2:
            continue
        # Without its largest terms it errs low, so that the run's own tolerance is not tighter.
        chance, bounds = float(np.sort(chances[-1])[:-2].mean()), _bounds(terms)
        # Two differences say little about a third, so their last level is not relied on.
        if suits(bounds, chance, accuracy)[-1 if len(terms) > 2 else -2]:
            return chance, tuple(bounds.tolist())
        before, last = abs(terms[-2:]).mean(axis=1)
        if (slow := slow + (last > 0.8 * before)) == _MOST_SLOW:
            break
    return 0.0, ()
