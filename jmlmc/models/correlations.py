"""Factors of covariance and correlation matrices, in any units, and singular ones too.

A check or a factorisation that is relative to the largest entry loses a variable in small units, so
all are made on the correlation.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jmlmc import _checks

_ROUNDING = 1e-6  # of a correlation, so that a matrix made in float32 will do
_SINGULAR = 1e-12  # an eigenvalue or a pivot that is float64's rounding


def _square(name: str, matrix: Any) -> np.ndarray:
    array = _checks.finite(name, matrix)
    if array.ndim != 2 or array.shape != array.T.shape or not array.size:
        raise ValueError(f"{name} must be a square matrix, not of shape {array.shape}.")
    return array


def _root(name: str, correlation: np.ndarray) -> np.ndarray:
    """A matrix whose product with its transpose is `correlation`, up to its rounding."""
    if (skew := abs(correlation - correlation.T)).max() > _ROUNDING:
        i, j = np.unravel_index(skew.argmax(), skew.shape)
        raise ValueError(f"{name} must be symmetric, but [{i}, {j}] and [{j}, {i}] differ.")
    variances, axes = np.linalg.eigh(correlation)
    if variances[0] < -_ROUNDING * len(correlation) ** 0.5:
        raise ValueError(
            f"{name} must have no negative eigenvalue, but as a correlation its smallest is"
            f" {variances[0]:.3g}. Check its entries."
        )
    return axes * np.sqrt(np.maximum(variances, 0))


def principal_factor(covariance: Any) -> np.ndarray:
    """F with F Fᵀ = `covariance`, whose columns are its principal components, the largest first."""
    matrix = _square("covariance", covariance)
    spread = np.sqrt(np.maximum(np.diag(matrix), 0))
    if matrix[spread == 0].any() or matrix[:, spread == 0].any():
        # Beside the other variances, these may be the rounding of a constant.
        if (
            max(abs(own[spread == 0]).max() for own in (matrix, matrix.T))
            > _ROUNDING * spread.max() ** 2
        ):
            raise ValueError(
                "covariance must have no negative eigenvalue, but an input without a positive"
                " variance has an entry that is not zero. Check its entries."
            )
        matrix = matrix * np.outer(spread > 0, spread > 0)
    units = np.where(spread > 0, spread, 1)
    correlation = matrix / units / units[:, None]
    root = _root("covariance", correlation)

    # Among equal variances the axes are arbitrary, and a key must keep naming those of `eigh`.
    variances, axes = np.linalg.eigh(matrix)
    factor = (axes * np.sqrt(np.maximum(variances, 0)))[:, ::-1]
    standard = factor / units[:, None]
    if abs(standard @ standard.T - correlation).max() > 10 * _ROUNDING:
        # Turning the rows of a right factor keeps each as accurate as it was.
        factor = spread[:, None] * root
        factor = factor @ np.linalg.svd(factor)[2].T
    # The sign of an eigenvector differs between LAPACK builds, and a result must not.
    return factor * np.where(np.linspace(1, 2, len(factor)) ** 0.5 @ factor < 0, -1, 1)


def whitening(factor: np.ndarray) -> tuple[np.ndarray, float]:
    """The pseudo-inverse of a `factor`, and the logarithm of its determinant, or -∞ if singular."""
    units = np.linalg.norm(factor, axis=1)
    standard = factor / (units := np.where(units > 0, units, 1))[:, None]
    sizes = np.linalg.svdvals(standard)
    is_singular = sizes[-1] <= _SINGULAR**0.5 * sizes[0]
    volume = -np.inf if is_singular else np.log(sizes).sum() + np.log(units).sum()
    return np.linalg.pinv(standard, 1e-7) / units, volume


def _eliminated(xp: Any, rest: Any, k: Any, least: float) -> tuple[Any, Any]:
    """What is left after column `k` of Cholesky's factor, and that column. It is zero where the
    earlier motions determine motion `k`."""
    is_free, rows = rest[k, k] > least, xp.arange(len(rest))
    root = xp.sqrt(xp.where(is_free, rest[k, k], 0))
    below = xp.where(is_free & (rows > k), rest[k] / xp.where(is_free, root, 1), 0)
    column = xp.where(rows == k, root, below)
    return rest - xp.outer(column, column), column


def lower_factor(correlation: Any) -> Array | np.ndarray:
    """Cholesky's factor. A traced matrix cannot be refused, so one that is no correlation gives
    NaN."""
    if not any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(correlation)):
        matrix = _square("correlation", correlation)
        if not np.allclose(np.diag(matrix), 1):
            raise ValueError(
                "correlation must have ones on its diagonal. Put the standard deviations of a"
                " covariance into diffusion."
            )
        root, columns = _root("correlation", matrix), []
        rest = root @ root.T
        for k in range(len(rest)):
            rest, column = _eliminated(np, rest, k, _SINGULAR)
            columns.append(column)
        return np.transpose(columns)
    given = jnp.asarray(correlation, float)
    least = len(given) * float(jnp.finfo(given.dtype).eps)
    left, rows = jax.lax.scan(
        lambda rest, k: _eliminated(jnp, rest, k, least), given, np.arange(len(given))
    )
    is_sound = (jnp.diag(left).min() > -max(8 * least, _ROUNDING)) & (abs(left).max() < 4e-3)
    return rows.T * jnp.where(is_sound, 1, jnp.nan)
