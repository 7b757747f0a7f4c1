"""The Gaussian that fits a posterior in its informed directions, given the other inputs.

A few Newton steps find its mode. They work in coordinates in which the curvature is near 1, and
take derivatives by differences over about a standard deviation. So they need no derivative of the
model, and its rounding does not matter. Nor does their own error: they only make a proposal.
"""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jmlmc_kernels.arithmetic import matmul

_SPACING = 0.5  # of the differences
_LEAST_CURVATURE = 0.1
_WIDEST = 3.0  # times the Gaussian at the posterior's mode
_LONGEST_STEP = 2.5  # in standard deviations of the prior


def stencil(rank: int, has_residuals: bool) -> np.ndarray:
    """The points of one step: the centre, the axes, and for a Hessian their opposites and pairs."""
    axes, (i, j) = np.eye(rank), np.triu_indices(rank, 1)
    points = [np.zeros((1, rank)), axes, *([] if has_residuals else [-axes, axes[i] + axes[j]])]
    return _SPACING * np.vstack(points)


def _from_residuals(values: Array) -> tuple[Array, Array]:
    """The gradient of half their sum of squares, and Gauss and Newton's Hessian."""
    slopes = (values[1:] - values[0]) / _SPACING
    return matmul(slopes, values[0]), matmul(slopes, slopes.T)


def _from_misfits(values: Array, rank: int) -> tuple[Array, Array]:
    up, down, pairs = jnp.split(values[1:] - values[0], [rank, 2 * rank])
    i, j = np.triu_indices(rank, 1)
    places = np.diag(np.arange(rank))
    places[i, j] = places[j, i] = rank + np.arange(len(i))
    entries = jnp.concatenate([up + down, pairs - up[i] - up[j]])
    return (up - down) / (2 * _SPACING), entries[places] / _SPACING**2


def _whitening(hessian: Array) -> tuple[Array, Array, Array]:
    """G with GᵀG the `hessian`, its inverse, and log det of that. Small pivots are raised."""

    def eliminate(carry: tuple[Array, Array], axis: Array) -> tuple[tuple[Array, Array], tuple]:
        rest, inverse = carry
        row = matmul(axis, rest)
        pivot = jnp.maximum(abs(matmul(row, axis)), _LEAST_CURVATURE)
        slopes, own = row * (jnp.cumsum(axis) - axis) / pivot, matmul(axis, inverse)
        carry = rest - slopes[:, None] * row, inverse - slopes[:, None] * own
        root = jnp.sqrt(pivot)
        return carry, (root * (axis + slopes), own / root, jnp.log(root))

    eye = jnp.eye(len(hessian), dtype=hessian.dtype)
    _, (whitening, transposed, logs) = lax.scan(eliminate, (hessian, eye), eye)
    return whitening, transposed.T, -logs.sum()


def local_gaussian(
    misfit: Callable[[Array], Array],
    start: np.ndarray,
    factor: np.ndarray,
    steps: int,
    has_residuals: bool,
) -> tuple[Array, Array, Array, Array]:
    """Its mean, its factor, that factor's inverse, and the log of its determinant.

    Args:
        misfit: From the informed coordinates to the residuals, or else to minus the log-likelihood.
            Their prior is standard normal.
        start, factor: Those of the Gaussian that fits at the posterior's mode.
    """
    rank = len(start)
    offsets = jnp.asarray(stencil(rank, has_residuals) @ factor.T, float)
    scale, eye = jnp.asarray(factor, float), jnp.eye(rank)

    def step(carry: tuple, _: None) -> tuple[tuple, None]:
        at = carry[0]
        values = lax.map(misfit, at + offsets)
        gradient, hessian = (
            _from_residuals(values) if has_residuals else _from_misfits(values, rank)
        )
        found = _whitening(hessian + matmul(scale.T, scale))
        # Far from the mode a Hessian may be indefinite, and the last one then serves.
        is_sound = ((found[1] ** 2).sum() < _WIDEST**2 * rank) & jnp.isfinite(found[2])
        kept = [jnp.where(is_sound, *pair) for pair in zip(found, carry[1:], strict=True)]
        change = matmul(scale, matmul(kept[1], matmul(gradient + matmul(at, scale), kept[1])))
        length = jnp.sqrt((change**2).sum())
        change = jnp.where(jnp.isfinite(length), change / jnp.maximum(length / _LONGEST_STEP, 1), 0)
        return (at - change, *kept), None

    first = jnp.asarray(start, float), eye, eye, jnp.zeros(())
    (mean, whitening, root, volume), _ = lax.scan(step, first, length=steps)
    inverse = jnp.asarray(np.linalg.inv(factor), float)
    return (
        mean,
        matmul(scale, root),
        matmul(whitening, inverse),
        volume + np.linalg.slogdet(factor)[1],
    )
