"""Which of a result's fitted rates its samples support, and so are worth showing."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from jmlmc.planning.settings import Rates

if TYPE_CHECKING:
    from jmlmc.results.diagnosis import Diagnosis
    from jmlmc.results.result import Result

_CLEAR = 3.0  # standard errors, by which a mean stands out from its noise
_CARRIERS = 4.0  # samples per unit of kurtosis, with which a variance is known to a half


def lines_of(rows: Sequence[Any]) -> list[tuple[np.ndarray, np.ndarray]]:
    """For each axis: the levels of the differences along it from the base, and their rows."""
    indices = np.array([np.atleast_1d(row.index) for row in rows])
    offsets = indices - indices[0]
    masks = [(along > 0) & (along == offsets.sum(axis=1)) for along in offsets.T]
    return [(indices[mask, axis], np.flatnonzero(mask)) for axis, mask in enumerate(masks)]


def standard_errors(shown: "Result | Diagnosis") -> np.ndarray:
    """Of the shown component's mean on each row."""
    record = shown._record
    variances = np.array([record.pick(row.variance) for row in shown.levels])
    if record.outlook is not None:  # QMC points have less
        variances = np.minimum(variances, record.outlook[0][:, record.component])
    is_sampled = getattr(shown, "confidence", 1) is not None
    return np.sqrt(variances / [row.n for row in shown.levels]) * is_sampled


def trusted(shown: "Result | Diagnosis") -> Rates:
    """A list for each rate, with an entry for each axis. It is None unless two differences are
    known well enough to have a slope."""
    pick, errors = shown._record.pick, standard_errors(shown)
    n, mean, variance, kurtosis = np.array(
        [(row.n, *map(pick, (row.mean, row.variance, row.kurtosis))) for row in shown.levels]
    ).T
    known = (
        (abs(mean) > _CLEAR * errors) & (n > 1 if errors.any() else True),
        (variance > 0) & ((n >= _CARRIERS * kurtosis) | (errors == 0)),
        n > 0,
    )
    lines = [rows for _, rows in lines_of(shown.levels)]
    return Rates(
        *(
            [
                float(rate) if own[rows].sum() >= 2 else None
                for rate, rows in zip(np.atleast_1d(rates), lines, strict=True)
            ]
            for rates, own in zip(shown.rates, known, strict=True)
        )
    )
