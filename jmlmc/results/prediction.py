"""The samples that another accuracy would need, from what a result keeps of its levels."""

from typing import TYPE_CHECKING, Any

import numpy as np

from jmlmc import _checks
from jmlmc._indices import Index, shifted
from jmlmc.models.points.rules import as_rule
from jmlmc.planning import allocation
from jmlmc.planning.accuracy import Accuracy
from jmlmc.planning.growth import FEWEST

if TYPE_CHECKING:
    from jmlmc.results.result import Result

_MOST_SHELLS, _MOST_INDICES = 60, 10**4
_SLOWEST = 0.25  # rate of the bias that is believed
_LEAST_ROOM = 0.1  # the smallest share of the tolerance that the statistical error is left
_WORTHWHILE = 0.97

Rows = dict[Index, tuple[np.ndarray, float, float]]
"""For each index: its variance per component, its cost, and its least count."""


def asked(result: "Result", tol: Any, rtol: Any, rmse: Any) -> tuple[Accuracy, np.ndarray]:
    """The accuracy that these keywords name, and the error that it allows each component."""
    if (rmse is None) == (tol is None and rtol is None):
        raise ValueError("Give either tol or rtol or both, or else rmse.")
    layout, given = result._record.layout, {"tol": tol, "rtol": rtol, "rmse": rmse}
    sizes = {
        name: _checks.finite(name, layout.flatten(name, 0 if value is None else value))
        for name, value in given.items()
    }
    absolute = sizes["tol"] + sizes["rmse"]
    accuracy = Accuracy(absolute, sizes["rtol"], result.confidence, rmse is not None)
    allowed = accuracy.allowed(result._record.values)
    if (allowed <= 0).any() or min(size.min() for size in sizes.values()) < 0:
        names = " and ".join(name for name, value in given.items() if value is not None)
        raise ValueError(f"{names} must allow a positive error in every component.")
    return accuracy, allowed


def allowed_stderr(result: "Result", accuracy: Accuracy, room: np.ndarray) -> np.ndarray:
    """The standard error whose part of the error is `room`."""
    layout, z = result._record.layout, accuracy.normal_quantile
    bias, stderr, error = (
        layout.flatten("result", part) for part in (result.bias, result.stderr, result.error)
    )
    # The interval's allowance for a variance from few samples shrinks as they grow, but that for
    # few randomisations of QMC points stays, and so does Chebyshev's quantile.
    wider = np.maximum((error - bias) / np.where(stderr > 0, z * stderr, np.inf) - 1, 0)
    if not result.plan.points and result._record.interval != "chebyshev":
        wider *= np.minimum(room / np.maximum(error - bias, 1e-300), 1)
    return room / (1 + wider) / (1 if accuracy.rmse else z)


def _with_shell(rows: Rows, beta: np.ndarray, gamma: np.ndarray) -> Rows:
    """`rows`, and each index that may join them next, continued from one below it by the rates."""
    base, wider = np.min(list(rows), axis=0), dict(rows)
    for index, (variance, cost, _) in rows.items():
        for axis in range(len(index)):
            new = shifted(index, axis, 1)
            below = (shifted(new, a, -1) for a in range(len(new)) if new[a] > base[a])
            if new not in wider and all(each in rows for each in below):
                wider[new] = variance * 2.0 ** -beta[axis], cost * 2.0 ** gamma[axis], FEWEST
    return wider


def _counts(result: "Result", rows: Rows, stderr: np.ndarray) -> tuple[np.ndarray, float]:
    variance, cost, least = map(np.array, zip(*rows.values(), strict=True))
    if (points := result.plan.points) is None:
        counts = np.ceil(allocation.optimal(variance / stderr**2, cost, least))
    else:
        replicates = as_rule(points).randomisations
        counts = allocation.doubled(variance / stderr**2, cost, least, replicates)
    return counts, counts @ cost


def samples_for(result: "Result", tol: Any, rtol: Any, rmse: Any) -> dict[Any, int]:
    """See `Result.samples_for`."""
    record, (accuracy, allowed) = result._record, asked(result, tol, rtol, rmse)
    bias = record.layout.flatten("bias", result.bias)
    # A result of an earlier version has only its rows.
    plain = np.array([record.layout.flatten("row", row.variance) for row in result.levels])
    variances, resolved, relative_std = record.outlook or (plain, bias, 0 * bias)
    rows: Rows = {
        tuple(np.atleast_1d(row.index).tolist()): (variance, row.cost, row.n)
        for row, variance in zip(result.levels, variances, strict=True)
    }
    may_deepen = len(rows) > 1 and bias.any()
    if not np.isfinite(bias).all() or (
        not may_deepen and (bias >= (1 - _LEAST_ROOM) * allowed).any()
    ):
        raise ValueError(
            f"The bias is {bias.max():.2g}, and these levels do not show how it falls. Sample at"
            " least three levels, or name the true one with finest=."
        )
    alpha, beta, gamma = (np.clip(np.atleast_1d(rate), 0, 6) for rate in result.rates)
    falls = 2.0 ** -max(alpha[alpha > 0].min(initial=np.inf) if alpha.any() else 1, _SLOWEST)

    best, least_work = None, np.inf
    for shells in range(_MOST_SHELLS if may_deepen else 1):
        room = accuracy.room(allowed, resolved * falls**shells, relative_std)
        if (room >= _LEAST_ROOM * allowed).all():
            counts, work = _counts(result, rows, allowed_stderr(result, accuracy, room))
            if work >= _WORTHWHILE * least_work:
                break
            best, least_work = dict(zip(rows, counts, strict=True)), work
        if len(rows) > _MOST_INDICES:
            break
        rows = _with_shell(rows, beta, gamma)
    if best is None:
        raise ValueError("That accuracy is out of reach at the rate of these levels. Ask for less.")
    is_multi = isinstance(result.plan.coarsest, tuple)
    return {index if is_multi else index[0]: int(n) for index, n in best.items()}
