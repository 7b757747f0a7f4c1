"""A user's function of the means, by the delta method, with a measure of what that leaves out."""

from collections.abc import Sequence
from functools import cache, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jmlmc._arguments import as_real
from jmlmc._indices import mixed
from jmlmc._jax.rows import on_rows
from jmlmc._layout import Layout
from jmlmc.statistics.blocks import Block, Rows
from jmlmc.statistics.estimator import Estimator, Goal, Linearisation, slack_of

_MOST_OUTPUTS = 1024  # each pair has a sum in every lane
_TRIALS = 256
_REACH = 1.3  # times the noise, at which the function must still look like a parabola
_MOST_CUBIC = 0.5  # of the first two orders


def flat_function(statistic: Any, output: Layout) -> tuple[Any, Layout]:
    """`g` from the flat means to its flat value, and the layout of that value."""

    def g(means: Array) -> Any:
        return jax.tree.map(partial(as_real, "g"), statistic.g(output.unflatten_traced(means)))

    try:
        leaves, structure = jax.tree.flatten(jax.eval_shape(g, jnp.zeros(output.size)))
    except (TypeError, ValueError, LookupError) as error:
        error.add_note(f"FunctionOfMeans calls g, which JAX must trace, with means like {output}.")
        raise
    if not sum(leaf.size for leaf in leaves):
        raise TypeError("g must return real numbers, as a scalar, an array or a pytree.")
    layout = Layout(
        structure, tuple(x.shape for x in leaves), (max(output.epsilons),) * len(leaves)
    )
    return lambda means: jnp.concatenate([x.ravel() for x in jax.tree.leaves(g(means))]), layout


@cache
def _trials(size: int) -> np.ndarray:
    half = np.random.default_rng(0).normal(size=(_TRIALS // 2, size))
    return np.vstack([half, -half])


def _covariance(block: Block) -> np.ndarray:
    """That of the block's means."""
    if block.replicates is None or block.n <= (count := len(block.replicates.n)):
        return block.covariance[..., 0] / block.n
    deviations = block.deviations(np.eye(len(block.mean))[..., None])[..., 0]
    return deviations @ deviations.T * count / (count - 1) / block.n**2


def _changes(rows: Rows, goal: Goal) -> np.ndarray:
    """Draws of the error of the means: their noise, and a bias like the last difference."""
    covariance = np.sum([_covariance(block) for block in rows.differences], axis=0)
    if len(rows.differences) > 1 and not goal.exact:
        last = rows.differences[-1].mean[:, 0] / goal.accuracy.normal_quantile
        covariance = covariance + np.outer(last, last)
    unit = np.sqrt(np.maximum(np.diag(covariance), 1e-300))
    variances, axes = np.linalg.eigh(covariance / unit / unit[:, None])
    return (_trials(len(unit)) * np.sqrt(np.maximum(variances, 0))) @ axes.T * unit


class OfMeans(Estimator):
    """Each output is a series of one block, so that their covariance is known."""

    pointwise = False
    unknown = (
        "The linearisation of g fails{where}: within the noise of the means it is not finite, or is"
        " far from a parabola, as a ratio is when its denominator is near zero. So its error is"
        " unknown. Draw more samples, or estimate the means themselves.",
        "nonlinear",
    )

    def __init__(self, statistic: Any, output: Layout) -> None:
        if output.size > _MOST_OUTPUTS:
            raise ValueError(
                f"statistic=FunctionOfMeans takes at most {_MOST_OUTPUTS:,} means, but the sampler"
                f" returns {output.size:,}. Let it return only those that g needs."
            )
        super().__init__(statistic, output)
        g, self.layout = flat_function(statistic, output)
        self._g, self._slopes = on_rows(g, output.size), on_rows(jax.jacfwd(g), output.size)

    def columns(self, corners: Sequence[Array], parameters: Any) -> Array:
        return mixed(corners).T[..., None]

    def read(self, rows: Rows, goal: Goal) -> Linearisation:
        means = np.sum([block.mean[:, 0] for block in rows.differences], axis=0)
        changes = _changes(rows, goal)
        (value,), (slopes,) = self._g(means[None]), self._slopes(means[None])
        is_finite = np.isfinite(value) & np.isfinite(slopes).all(axis=1)
        weights = np.where(is_finite, slopes.T, 1)

        def size(errors: np.ndarray) -> np.ndarray:
            sizes = np.nan_to_num(abs(errors), nan=1e100, posinf=1e100)
            return np.quantile(sizes, 1 - goal.accuracy.risk, axis=0, method="higher")

        def remainder(scale: float) -> np.ndarray:
            return self._g(means + scale * changes) - value - scale * changes @ weights

        with np.errstate(all="ignore"):
            far, half = remainder(_REACH), remainder(_REACH / 2)
            second_order, cubic = size(remainder(1)), size(far - 4 * half)
            quadratic = size(_REACH * changes @ weights) + size(4 * half)
        rounding = self.epsilon @ abs(weights * means[:, None])
        unknown = ~is_finite | (cubic >= 1e100) | (cubic > _MOST_CUBIC * quadratic + rounding)
        value = np.where(np.isfinite(value), value, 0)
        second_order *= goal.z / goal.accuracy.normal_quantile
        second_order = np.where(
            unknown, 4 * goal.allowed(value, rows.stderr(weights)), second_order
        )
        slack = slack_of(value, second_order=second_order, rounding=rounding, unknown=unknown)
        return Linearisation.linear(rows, weights, slack)
