"""SciPy's distributions of one number, as tables that a device can read.

A quantile is tabulated against the normal number with the same probability below it, which gives
both tails as many digits as the middle.
"""

from collections.abc import Callable
from functools import cached_property, lru_cache, partial
from typing import Any

import numpy as np

from jmlmc_kernels import pieces
from jmlmc_kernels.pieces import Pieces

REACH = 7.0
"""In standard deviations. The 32 bits of an input reach 6.34."""

# A quantile's error is measured against its distance from an end of its law, or from the median.
# Where SciPy's own values are rougher, it may also move by a share of a bit's probability.
_WANTED, _MOST, _PROBABILITY = 1e-10, 1e-8, 2.0**-36
_LEAST_LOG_DENSITY = -1e4
_MOST_VALUES = 2**20


class Law:
    """A distribution with scalar parameters: a frozen one, or one like `scipy.stats.Normal`."""

    def __init__(self, distribution: Any, name: str) -> None:
        self.name, self._distribution = name, distribution
        with np.errstate(all="ignore"):
            self.ends = np.array(distribution.support(), float)
        if np.isnan(self.ends).any():
            raise ValueError(f"The parameters of the input {name} are not valid for its law.")
        is_frozen = hasattr(distribution, "ppf")
        self._below = distribution.ppf if is_frozen else distribution.icdf
        self._above = distribution.isf if is_frozen else distribution.iccdf

    @cached_property
    def is_discrete(self) -> bool:
        return hasattr(self._distribution, "pmf") and self._distribution.pmf(self._below(0.5)) > 0

    def quantile(self, z: np.ndarray) -> np.ndarray:
        """SciPy's own value for each normal number."""
        from scipy.special import ndtr

        y, tail = np.empty(z.shape), ndtr(-np.minimum(abs(z), REACH))
        with np.errstate(all="ignore"):
            y[z < 0], y[z >= 0] = self._below(tail[z < 0]), self._above(tail[z >= 0])
        if not np.isfinite(y).all():
            raise self._refusal(f"a quantile of {y[~np.isfinite(y)][0]}")
        return np.clip(y, *self.ends)

    def _refusal(self, cause: str) -> ValueError:
        return ValueError(
            f"SciPy gives the input {self.name} {cause}. Truncate its law, or declare it with"
            " jmlmc.InverseCDF."
        )

    def _fit(self, f: Callable[..., Any], knots: np.ndarray, allowed: Callable[..., Any]) -> Pieces:
        try:
            return pieces.fit(f, knots, allowed)
        except pieces.TooRough:
            raise self._refusal("values that are too rough for a table") from None

    @cached_property
    def quantiles(self) -> Pieces:
        """`quantile` as a table."""
        if self.is_discrete:
            return self._atoms()
        lower, median, upper = self.quantile(np.array([-1.0, 0, 1]))

        def allowed(z: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            to_end, to_median = abs(y[..., None] - self.ends).min(axis=-1), abs(y - median)
            room = np.minimum(to_end, to_median + upper - lower).min(axis=1)
            rounding = 64 * np.spacing(abs(y).max(axis=1))
            mass = np.ptp(z, axis=1) * np.exp(-(z * z).max(axis=1) / 2)
            noise = np.ptp(y, axis=1) * np.minimum(_PROBABILITY / mass, 2)
            noise *= np.ptp(z, axis=1) < 0.05  # a wider piece may merely be steep
            return _WANTED * room + rounding, _MOST * room + rounding + noise

        return self._fit(self.quantile, np.linspace(-REACH, REACH, 17), allowed)

    def _atoms(self) -> Pieces:
        from scipy.special import ndtri

        low, high = self.quantile(np.array([-REACH, REACH]))
        law = self._distribution
        if hasattr(getattr(law, "dist", None), "xk"):  # of `rv_discrete(values=...)`
            values = law.dist.xk.astype(float)
        elif high - low < _MOST_VALUES:
            values = np.arange(low, high + 1)
        else:
            raise self._refusal(f"over {_MOST_VALUES:,} likely values")
        below = law.cdf(values[:-1])
        above = (law.sf if hasattr(law, "sf") else law.ccdf)(values[:-1])
        starts = np.where(below < 0.5, ndtri(below), -ndtri(above))
        return pieces.steps(np.append(-2 * REACH, starts).clip(-2 * REACH, 2 * REACH), values)

    @cached_property
    def log_densities(self) -> Pieces:
        """The logarithm of the density as a table. It goes far beyond the likely values, since a
        proposal may draw there."""
        if self.is_discrete:
            raise ValueError(f"Importance sampling needs a density, and {self.name} is discrete.")

        def log_density(y: np.ndarray) -> np.ndarray:
            with np.errstate(all="ignore"):
                logs = self._distribution.logpdf(y)
            return np.where(np.isnan(logs), -np.inf, logs).clip(_LEAST_LOG_DENSITY, 700)

        likely = self.quantile(np.linspace(-REACH, REACH, 57))
        doublings = (likely[32] - likely[24]) * 2.0 ** np.arange(-100, 100)
        (low, high), beyond = self.ends, np.append(likely[0] - doublings, likely[-1] + doublings)
        knots = np.unique(np.concatenate([likely, beyond, low + doublings, high - doublings]))
        knots = knots[(low < knots) & (knots < high)]
        knots = knots[log_density(knots) > _LEAST_LOG_DENSITY]

        def allowed(y: np.ndarray, logs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            # Beside an end, the points themselves are rounded.
            rounding = np.spacing(abs(y).max(axis=1)) / np.maximum(np.ptp(y, axis=1), 1e-300)
            # Before a density underflows it loses its digits, where it no longer matters.
            faint = np.where(logs.max(axis=1) < -700, np.inf, 0)
            size, noise = 1 + abs(logs).min(axis=1), 64 * rounding * np.ptp(logs, axis=1) + faint
            return _WANTED * size + noise, _MOST * size + noise

        table = self._fit(log_density, knots, allowed)
        within = (likely[8] < table.starts) & (table.starts < likely[-9])
        gaps = table.widths[within & (table.coefficients[:, 0] == _LEAST_LOG_DENSITY)]
        if gaps.sum() > 1e-6 * (likely[32] - likely[24]):
            raise ValueError(
                f"Importance sampling needs a density without gaps, and that of {self.name} is zero"
                " between its ends. Declare the input without them."
            )
        # Past the table it vanishes, unless the law ends there anyway.
        ends = np.array([table.starts[0] - table.widths[0], table.starts[-1] + table.widths[-1]])
        ends = ends[np.isinf(self.ends)]
        return pieces.joined([table, pieces.steps(ends, np.full(len(ends), _LEAST_LOG_DENSITY))])


@lru_cache(maxsize=1024)
def _of_scipy(name: str, *shapes: float) -> Law:
    from scipy import stats

    return _of_family(getattr(stats, name), *shapes)


def _of_family(family: Any, *shapes: float) -> Law:
    return Law(family(*shapes), f"{family.name}({', '.join(f'{x:g}' for x in shapes)})")


Standardised = tuple[list[Law], np.ndarray, np.ndarray, np.ndarray]
"""The distinct laws of some inputs, and for each input the number of its law, `loc` and `scale`."""


def alone(distribution: Any, name: str) -> Standardised:
    return [Law(distribution, name)], np.zeros(1, int), np.zeros(1), np.ones(1)


def standardised(frozen: Any) -> Standardised:
    """A frozen distribution, whose parameters may be vectors."""
    from scipy import stats

    family = frozen.dist
    if family.name == "poisson_binom":  # its one parameter is a vector
        return alone(frozen, family.name)
    names = [*(family.shapes or "").replace(",", " ").split(), "loc", "scale"]
    given = {"loc": 0, "scale": 1} | dict(zip(names, frozen.args, strict=False)) | frozen.kwds
    parameters = np.array(np.broadcast_arrays(*(np.atleast_1d(given[x]) for x in names)), float)
    if parameters.ndim > 2 or not parameters.size:
        raise ValueError(f"The parameters of the input {family.name} must be numbers or vectors.")
    loc, scale = parameters[-2:]
    if not (np.isfinite(parameters[-2:]).all() and (scale > 0).all()):
        raise ValueError(f"The input {family.name} needs a finite loc and a positive scale.")
    distinct, chosen = np.unique(parameters[:-2].T, axis=0, return_inverse=True)
    # SciPy's own families hold no data, so their names say which table serves.
    is_known = type(getattr(stats, family.name, None)) is type(family)
    make = partial(_of_scipy, family.name) if is_known else partial(_of_family, family)
    return [make(*shapes) for shapes in distinct.tolist()], chosen.ravel(), loc, scale
