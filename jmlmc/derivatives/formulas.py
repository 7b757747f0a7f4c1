"""Each statistic that `expectation` serves, as a differentiable function of sample means."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jmlmc import _checks
from jmlmc._indices import mixed
from jmlmc._layout import Layout
from jmlmc.derivatives.extremes import maximum
from jmlmc.samplers.protocol import Sampler
from jmlmc.statistics import kinds
from jmlmc.statistics.powers import h_statistic
from jmlmc_kernels.sde.trackers import root


@dataclass(frozen=True)
class MeanPlusStd(kinds.Statistic):
    """E[Q] + `multiple` × the standard deviation of Q: a risk for `expectation`, `minimise` and
    `minimise_cma`."""

    multiple: float = 1.0

    def __post_init__(self) -> None:
        self._set("multiple", _checks.number("multiple", _checks.finite("multiple", self.multiple)))


class Formula(NamedTuple):
    """A statistic in four steps. Arrays end in an axis for the output's components.

    Attributes:
        series: From the corners of some samples to the numbers that are kept of each.
        features: What is averaged of those, once the first sample's are subtracted. 0 gives 0.
        term: `term(means, shift, n)`: one index's share, from its `n` samples.
        finish: From the sum of the terms to the value, which is a pytree of arrays.
    """

    series: Callable[[Sequence[Array]], Array]
    features: Callable[[Array], Array]
    term: Callable[[Array, Array, float], Array]
    finish: Callable[[Array], Any]


def least_samples(statistic: Any) -> int:
    """The samples that each index needs. Raises for a statistic that is not served."""
    if isinstance(statistic, kinds.CentralMoment):
        return statistic.p
    served = {kinds.Mean: 1, kinds.CVaR: 1, kinds.Skewness: 3}
    served |= dict.fromkeys((kinds.StandardDeviation, kinds.Covariance, MeanPlusStd), 2)
    if type(statistic) in served:
        return served[type(statistic)]
    if not isinstance(statistic, kinds.Statistic):
        raise TypeError(f"statistic must be jmlmc.Mean() or the like, not {statistic!r}.")
    raise ValueError(
        f"statistic={type(statistic).__name__} needs a grid that an estimator adapts as it runs, so"
        " expectation cannot serve it. Pass it to mlmc, minimise it with minimise_cma, or use CVaR."
    )


def serving(sampler: Sampler, statistics: Sequence[Any]) -> Sampler:
    """The form of `sampler` whose samples have the distribution that `statistics` need."""
    if all(statistic == kinds.MEAN for statistic in statistics):
        return sampler
    if (sampler := sampler.plain()).only_mean:
        raise ValueError(f"statistic must be Mean() for this sampler. {sampler.only_mean}")
    return sampler


def mean(layout: Layout, of: Callable[[Array], Array] = lambda q: q) -> Formula:
    """E[of(Q)]."""
    return Formula(
        lambda corners: mixed([of(q) for q in corners]),
        lambda x: x,
        lambda means, shift, n: shift + means,
        layout.unflatten_traced,
    )


def shortfall(q: Array, theta: Array, tau: Any) -> Array:
    """θ + (q - θ)₊ / (1 - τ), whose least mean over θ is the CVaR."""
    return theta + maximum(q - theta, 0) / (1 - tau)


def cvar(layout: Layout, theta: Array, tau: Any) -> Formula:
    """The CVaR, given the quantiles `theta` with shape (*tau.shape, components)."""
    taus = np.asarray(tau)[..., None]
    return mean(layout, lambda q: shortfall(q[:, None] if np.ndim(tau) else q, theta, taus))


def _by_corner(corners: Sequence[Array]) -> Array:
    return jnp.stack(corners, axis=1)


def _moments(layout: Layout, order: int, combine: Callable[[Array], Array]) -> Formula:
    """`combine` of an array that holds the mean and then the central moments up to `order`."""

    def term(means: Array, shift: Array, n: float) -> Array:
        raw = [1, *means]
        central: Any = {
            p: sum(math.comb(p, k) * raw[k] * (-raw[1]) ** (p - k) for k in range(p + 1))
            for p in range(2, order + 1)
        }
        rows: list[Any] = [shift + means[0], *(h_statistic(p, n, central) for p in central)]
        return jnp.stack([mixed(list(row)) for row in rows])

    return Formula(
        _by_corner,
        lambda x: jnp.stack([x**p for p in range(1, order + 1)], axis=1),
        term,
        lambda total: layout.unflatten_traced(combine(total)),
    )


def _covariance(layout: Layout) -> Formula:
    if not jax.tree_util.treedef_is_leaf(layout.structure):
        raise ValueError(
            f"statistic=Covariance() needs one array, but the sampler returns {layout}. Stack the"
            " components that matter."
        )

    def features(x: Array) -> Array:
        return jnp.concatenate([x[:, :, None], x[..., None] * x[:, :, None]], axis=2)

    def term(means: Array, shift: Array, n: float) -> Array:
        central: Any = {2: means[:, 1:] - means[:, 0, :, None] * means[:, :1]}
        return mixed(list(h_statistic(2, n, central)))

    return Formula(_by_corner, features, term, lambda total: total.reshape(2 * layout.shapes[0]))


def _deviation(moments: Array) -> Array:
    return root(maximum(moments[1], 0))


def _skewness(moments: Array) -> Array:
    flat = moments[1] <= 0
    return jnp.where(flat, 0, moments[2] / jnp.where(flat, 1, moments[1]) ** 1.5)


def of(statistic: Any, layout: Layout) -> Formula:
    """The formula for the mean, a moment, or a function of moments."""
    if isinstance(statistic, kinds.Mean):
        return mean(layout)
    if isinstance(statistic, kinds.Covariance):
        return _covariance(layout)
    if isinstance(statistic, kinds.CentralMoment):
        return _moments(layout, statistic.p, lambda moments: moments[-1])
    if isinstance(statistic, kinds.Skewness):
        return _moments(layout, 3, _skewness)
    if isinstance(statistic, MeanPlusStd):
        return _moments(layout, 2, lambda m: m[0] + statistic.multiple * _deviation(m))
    return _moments(layout, 2, _deviation)
