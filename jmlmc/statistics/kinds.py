"""The statistics that an estimator's `statistic=` takes."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from jmlmc import _checks


class Statistic:
    """What to estimate of a sampler's output. Statistics are immutable and hashable."""

    def _set(self, name: str, value: Any) -> None:
        object.__setattr__(self, name, value)


def _numbers(name: str, value: Any) -> float | tuple[float, ...]:
    array = _checks.finite(name, value)
    if array.ndim > 1 or not array.size:
        raise ValueError(
            f"{name} must be a number or a list of numbers, not of shape {array.shape}."
        )
    return tuple(array.tolist()) if array.ndim else float(array)


@dataclass(frozen=True)
class Mean(Statistic):
    """E[Q], the default."""


MEAN = Mean()


@dataclass(frozen=True)
class CentralMoment(Statistic):
    """E[(Q - E[Q])ᵖ] for `p` = 2, 3 or 4, by unbiased h-statistics on each level.

    Example:
        >>> import jmlmc
        >>> result = jmlmc.mc(jmlmc.normal, statistic=jmlmc.CentralMoment(4), tol=0.05)
        >>> bool(abs(result.value - 3) < 0.1)
        True
    """

    p: int

    def __post_init__(self) -> None:
        self._set("p", _checks.choice("p", _checks.integer("p", self.p), (2, 3, 4)))


@dataclass(frozen=True)
class StandardDeviation(Statistic):
    """The square root of the variance."""


@dataclass(frozen=True)
class Skewness(Statistic):
    """The third central moment over the cube of the standard deviation, or 0 for a constant."""


@dataclass(frozen=True)
class Covariance(Statistic):
    """The covariance matrix of an output that is one array. The value has its shape twice."""


@dataclass(frozen=True)
class CDF(Statistic):
    """P(Q ≤ θ) at each θ in `points`, which add a last axis to the value.

    `method="spline"` differentiates an interpolant of E[(Q - θ)₊], and `"smoothed"` averages a
    smoothed indicator. The value is monotone in θ, and within [0, 1].
    """

    points: Any
    method: str = field(default="spline", kw_only=True)

    def __post_init__(self) -> None:
        self._set("points", _numbers("points", self.points))
        _checks.choice("method", self.method, ("spline", "smoothed"))


@dataclass(frozen=True)
class Density(Statistic):
    """The density of Q at each of `points`, which add a last axis to the value."""

    points: Any

    def __post_init__(self) -> None:
        self._set("points", _numbers("points", self.points))


@dataclass(frozen=True)
class _Tail(Statistic):
    tau: Any

    def __post_init__(self) -> None:
        self._set("tau", _numbers("tau", self.tau))
        if not 0 < np.min(self.tau) <= np.max(self.tau) < 1:
            raise ValueError(f"tau must lie between 0 and 1, such as 0.95, not {self.tau}.")


class Quantile(_Tail):
    """The least θ with P(Q ≤ θ) ≥ `tau`. A list of `tau` adds a last axis to the value."""


class CVaR(_Tail):
    """The mean of the upper tail: the minimum over θ of θ + E[(Q - θ)₊] / (1 - `tau`).

    A list of `tau` adds a last axis to the value. For the lower tail, negate the sampler's output
    and the value.
    """


@dataclass(frozen=True)
class Parametric(Statistic):
    """A derivative in θ of E[phi(θ, Q)] at each of `points`, which add a last axis to the value.

    The expectation is estimated on a grid of θ that is refined as the tolerance needs, and
    interpolated by a spline.

    Args:
        phi: `phi(theta, q)`: a JAX function of one θ and the sampler's output, giving one number.
        points: The θ at which the value is wanted.
        derivative: 0, 1 or 2.
        interval: The ends of the grid. By default, the least and the greatest of `points`.
    """

    phi: Callable[..., Any]
    points: Any
    derivative: int = field(default=0, kw_only=True)
    interval: Any = field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        _checks.accepts(
            "phi", _checks.function("phi", self.phi, "phi(theta, q)"), ["theta", "q"], ()
        )
        self._set("points", _numbers("points", self.points))
        self._set("derivative", int(_checks.choice("derivative", self.derivative, (0, 1, 2))))
        low, high = float(np.min(self.points)), float(np.max(self.points))
        ends = _numbers("interval", (low, high) if self.interval is None else self.interval)
        if np.shape(ends) != (2,) or not np.min(ends) <= low <= high <= np.max(ends) > np.min(ends):
            raise ValueError(
                f"interval must be a pair (low, high) of some width around the points, not {ends}."
            )
        self._set("interval", (float(np.min(ends)), float(np.max(ends))))
