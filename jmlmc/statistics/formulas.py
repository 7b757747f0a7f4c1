"""The statistics that `expectation` serves, as differentiable functions of sample means."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jmlmc._indices import mixed
from jmlmc._layout import Layout
from jmlmc.statistics import kinds
from jmlmc.statistics.functions import flat_function
from jmlmc.statistics.powers import central_moments, h_statistic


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


def mean(layout: Layout, of: Callable[[Array], Array] = lambda q: q) -> Formula:
    """E[of(Q)]."""
    return Formula(
        lambda corners: mixed([of(q) for q in corners]),
        lambda x: x,
        lambda means, shift, n: shift + means,
        layout.unflatten_traced,
    )


def cvar(layout: Layout, theta: Array, tau: Any) -> Formula:
    """The CVaR, given the quantiles `theta` with shape (*tau.shape, components)."""
    taus = np.asarray(tau)[..., None]
    return mean(
        layout, lambda q: kinds.CVaR.shortfall(q[:, None] if np.ndim(tau) else q, theta, taus)
    )


def _by_corner(corners: Sequence[Array]) -> Array:
    return jnp.stack(corners, axis=1)


def _covariance(layout: Layout) -> Formula:
    def features(x: Array) -> Array:
        return jnp.concatenate([x[:, :, None], x[..., None] * x[:, :, None]], axis=2)

    def term(means: Array, shift: Array, n: float) -> Array:
        central: Any = {2: means[:, 1:] - means[:, 0, :, None] * means[:, :1]}
        return mixed(list(h_statistic(2, n, central)))

    return Formula(_by_corner, features, term, lambda total: total.reshape(layout.shapes[0]))


def _of_moments(statistic: kinds.OfMoments, layout: Layout) -> Formula:
    order = max(statistic.orders)

    def term(means: Array, shift: Array, n: float) -> Array:
        central = central_moments(means, order)
        rows = [h_statistic(p, n, central) if p > 1 else shift + means[0] for p in statistic.orders]
        return jnp.stack([mixed(list(row)) for row in rows])

    def features(x: Array) -> Array:
        return jnp.stack([x**p for p in range(1, order + 1)], axis=1)

    return Formula(
        _by_corner, features, term, lambda total: layout.unflatten_traced(statistic.of(total))
    )


def of(statistic: Any, layout: Layout) -> Formula:
    """The formula for the mean, or a function of means or of moments."""
    if isinstance(statistic, kinds.FunctionOfMeans):
        g, own = flat_function(statistic, layout)
        return mean(layout)._replace(finish=lambda total: own.unflatten_traced(g(total)))
    if isinstance(statistic, kinds.Covariance):
        return _covariance(statistic.layout(layout))
    return mean(layout) if statistic == kinds.MEAN else _of_moments(statistic, layout)
