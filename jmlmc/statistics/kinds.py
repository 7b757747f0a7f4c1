"""The statistics that `statistic=` takes, and the one definition of each.

The definitions take NumPy and JAX arrays alike, so they serve the estimators and `expectation`.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import jax
import numpy as np

from jmlmc import _checks
from jmlmc._jax.extremes import maximum
from jmlmc._layout import Layout

MOST_POINTS = 10**5


class Statistic:
    """What to estimate of a sampler's output. Statistics are immutable and hashable."""

    @property
    def least_samples(self) -> int:
        """The samples that each level needs."""
        return 1

    @property
    def _size(self) -> int:
        """Its numbers for one output."""
        return np.size(getattr(self, "points", getattr(self, "tau", 0)))

    def _set(self, name: str, value: Any) -> None:
        object.__setattr__(self, name, value)


def _numbers(name: str, value: Any) -> float | tuple[float, ...]:
    array = _checks.finite(name, value)
    if array.ndim > 1 or not array.size:
        raise ValueError(
            f"{name} must be a number or a list of numbers, not of shape {array.shape}."
        )
    if array.size > MOST_POINTS:
        raise ValueError(
            f"{name} has {array.size:,} entries, and the limit is {MOST_POINTS:,}. Ask for fewer,"
            " and interpolate between them."
        )
    return tuple(array.tolist()) if array.ndim else float(array)


@dataclass(frozen=True)
class Mean(Statistic):
    """E[Q], the default."""


MEAN = Mean()


def _power(variance: Any, exponent: float) -> Any:
    """It is 0, with the derivative 0, where an estimate of the variance is not positive."""
    flat = variance <= 0
    return (variance * (1 - flat) + flat) ** exponent * (1 - flat)


class OfMoments(Statistic):
    """A function `of` the central moments of these `orders`, where order 1 stands for the mean.

    If it is not linear, the first is the variance, and `curvature` is the relative error of its
    `slopes` over that of the variance.
    """

    curvature = 0.0

    @property
    def orders(self) -> tuple[int, ...]:
        return (2,)

    @property
    def least_samples(self) -> int:
        return max(self.orders)

    def of(self, moments: Any) -> Any:
        return moments[0]

    def slopes(self, moments: Any) -> list[Any]:
        """The derivatives of `of`, at a positive variance."""
        return [np.ones_like(moments[0])]


@dataclass(frozen=True)
class CentralMoment(OfMoments):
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

    @property
    def orders(self) -> tuple[int, ...]:
        return (self.p,)


@dataclass(frozen=True)
class StandardDeviation(OfMoments):
    """The square root of the variance."""

    curvature = 0.4

    def of(self, moments: Any) -> Any:
        return _power(moments[0], 0.5)

    def slopes(self, moments: Any) -> list[Any]:
        return [0.5 / np.sqrt(moments[0])]


@dataclass(frozen=True)
class MeanPlusStd(OfMoments):
    """E[Q] + `multiple` × the standard deviation of Q."""

    multiple: float = 1.0
    curvature, orders = StandardDeviation.curvature, (2, 1)

    def __post_init__(self) -> None:
        self._set("multiple", _checks.finite_number("multiple", self.multiple))

    def of(self, moments: Any) -> Any:
        return moments[1] + self.multiple * _power(moments[0], 0.5)

    def slopes(self, moments: Any) -> list[Any]:
        return [0.5 * self.multiple / np.sqrt(moments[0]), np.ones_like(moments[1])]


@dataclass(frozen=True)
class Skewness(OfMoments):
    """The third central moment over the cube of the standard deviation, or 0 for a constant."""

    curvature, orders = 1.5, (2, 3)

    def of(self, moments: Any) -> Any:
        return moments[1] * _power(moments[0], -1.5)

    def slopes(self, moments: Any) -> list[Any]:
        return [-1.5 * self.of(moments) / moments[0], moments[0] ** -1.5]


@dataclass(frozen=True)
class Covariance(OfMoments):
    """The covariance matrix of an output that is one array. The value has its shape twice."""

    def layout(self, output: Layout, most: float = np.inf) -> Layout:
        """That of the value, for an `output` of at `most` this many numbers."""
        if not jax.tree_util.treedef_is_leaf(output.structure) or output.size > most:
            limit = f" of at most {most} numbers" * (most < np.inf)
            raise ValueError(
                f"statistic=Covariance() needs one array{limit}, but the sampler returns {output}."
                " Stack the components that matter."
            )
        return Layout(output.structure, (2 * output.shapes[0],), output.epsilons)


@dataclass(frozen=True)
class FunctionOfMeans(Statistic):
    """`g(E[Q])`, such as a ratio or a correlation. The bias and the noise are carried through `g`.

    A run warns if `g` is far from linear within the error of the means, as near a pole.

    Args:
        g: A smooth JAX function. It gets means shaped like the sampler's output, and returns a
            scalar, an array or a pytree.

    Example:
        >>> import jax.numpy as jnp, jmlmc
        >>> pair = lambda key: jnp.exp(jmlmc.normal(key) * jnp.array([0.2, 0.4]))
        >>> ratio = jmlmc.FunctionOfMeans(lambda means: means[1] / means[0])
        >>> bool(abs(jmlmc.mc(pair, statistic=ratio, tol=0.002).value - jnp.exp(0.06)) < 0.004)
        True
    """

    g: Callable[..., Any]

    def __post_init__(self) -> None:
        _checks.accepts("g", _checks.function("g", self.g, "g(means)"), ["means"], ())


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

    @staticmethod
    def shortfall(q: Any, theta: Any, tau: Any) -> Any:
        """θ + (q - θ)₊ / (1 - τ), whose least mean over θ is the CVaR."""
        return theta + maximum(q - theta, 0) / (1 - tau)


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
