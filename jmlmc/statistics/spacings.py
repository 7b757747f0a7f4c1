"""The choice among estimates on ever finer grids of θ, and the error of interpolation.

All spacings share the samples, so a run moves to a finer one without drawing again. Arrays have
shape (spacings, components), widest first, and the widest only serves to check the next.
"""

from typing import NamedTuple

import numpy as np

from jmlmc.planning.assessment import Slack
from jmlmc.statistics.blocks import Rows
from jmlmc.statistics.estimator import Goal, Linearisation

_RESOLVED = 2.0  # standard errors, beyond which a change between spacings is not put down to noise
_EXACT_HANDICAP = 8.0  # an indicator's variance hides on fine levels, so it is the last resort


class Choice(NamedTuple):
    """Per component. `failed` says that no spacing leaves enough of the tolerance."""

    number: np.ndarray
    value: np.ndarray
    bias: np.ndarray
    second_order: np.ndarray
    stderr: np.ndarray
    allowed: np.ndarray
    failed: np.ndarray


def _errors(
    rows: Rows,
    values: np.ndarray,
    weights: np.ndarray,
    valid: np.ndarray,
    z: float,
    exact: bool,
    conservative: bool,
) -> tuple[np.ndarray, np.ndarray]:
    """Each spacing's error of interpolation, and the part of it that cannot be noise."""
    gaps = abs(values[:, None] - values) * (valid[:, None] & valid)
    noise = rows.stderr(weights[:, None] - weights)
    each = np.arange(len(values))
    last, before = np.maximum(each - 1, 0), np.maximum(each - 2, 0)
    step, step_noise = gaps[each, last], noise[each, last]
    earlier, earlier_noise = gaps[last, before], noise[last, before]
    # The formulas have order 4, but are credited with 2, and with 1 unless the steps show more.
    factor = np.where(earlier > 4 * step, 1 / 3, 1)
    fall: np.ndarray | float = 16.0
    if conservative:  # a step that is lost in noise has fallen no faster than the wider steps did
        factor = np.ones_like(factor)
        fall = np.clip(earlier[last] / np.maximum(earlier + earlier_noise, 1e-300), 2, 16)
    bound = factor * np.maximum(step + step_noise / 2, earlier / fall)
    sure = np.maximum(step - _RESOLVED * step_noise, (earlier - _RESOLVED * earlier_noise) / fall)
    # A finer spacing that disagrees overrules them (Lepski's rule).
    refuted = (gaps - (z + 1) * noise) * (each[:, None] < each)[..., None]
    bound = np.maximum(bound, (gaps * (refuted > 0)).max(axis=1))
    sure = np.maximum(factor * sure, refuted.max(axis=1))
    if exact:
        bound[-1] = sure[-1] = 0
    return bound, sure


def choose(
    rows: Rows,
    goal: Goal,
    values: np.ndarray,
    weights: np.ndarray,
    *,
    valid: np.ndarray | bool = True,
    bias: np.ndarray | float = 0.0,
    second_order: np.ndarray | float = 0.0,
    exact: bool = False,
    conservative: bool = False,
) -> Choice:
    """The spacing that reaches the tolerance for the least work.

    `bias` and `second_order` add to each spacing's error. If `exact`, the last interpolates
    nothing. `conservative` is for a derivative whose steps between spacings are about as noisy as
    its values.
    """
    valid = np.broadcast_to(valid, values.shape)
    bound, sure = _errors(rows, values, weights, valid, goal.z, exact, conservative)
    bias, second_order, stderr = sure + bias, bound - sure + second_order, rows.stderr(weights)
    allowed = goal.allowed(values, stderr)
    usable = valid & np.roll(valid, 1, axis=0)
    usable[0] = False
    if goal.progress is None:
        effort = np.tensordot(np.sqrt(rows.cost), np.sqrt(_guarded(rows, weights)), 1)
        effort *= 1 + second_order / np.maximum(goal.z * stderr, 1e-150)
        price = effort / np.maximum(1 - bias / np.maximum(allowed, bias), 1e-3)
    else:
        price = bias + second_order * np.sqrt(goal.progress) + allowed
    if exact:
        alone = len(rows.cost) == 1 and rows.differences[0].replicates is None
        price[-1] = -1 if alone else price[-1] * _EXACT_HANDICAP
    fits = usable & (bias <= goal.most_interpolation * allowed)
    failed = ~fits.any(axis=0)
    fallback = np.where(usable, bias + second_order + goal.z * stderr, np.inf)
    number = np.where(failed, fallback, np.where(fits, price, np.inf)).argmin(axis=0)
    chosen = (
        x[number, np.arange(len(number))] for x in (values, bias, second_order, stderr, allowed)
    )
    return Choice(number, *chosen, failed)  # type: ignore[call-arg]


def _guarded(rows: Rows, weights: np.ndarray) -> np.ndarray:
    """Variances (rows, spacings, components). A narrow spacing sees few of a fine level's samples,
    so its variance there is taken to be no less than a wider spacing's."""
    variances = rows.variances(weights)
    variances[1:] = np.maximum.accumulate(variances[1:], axis=1)
    return variances


def linearised(rows: Rows, weights: np.ndarray, choice: Choice, slack: Slack) -> Linearisation:
    """The `Linearisation` on the chosen spacings."""
    components = np.arange(len(choice.number))
    read = Linearisation.linear(rows, weights[choice.number, :, components].T, slack)
    variances = _guarded(rows, weights)[:, choice.number, components]
    pairs = zip(read.differences, variances, strict=True)
    return read._replace(differences=[term._replace(variance=own) for term, own in pairs])
