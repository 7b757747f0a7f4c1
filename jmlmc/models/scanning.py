"""Scan an equation's coefficients in time, to learn which levels resolve them.

A coefficient's total variation on a level's grid is at most that on a far finer one. A step, a
pulse or an oscillation that falls between the grid's points is missing from it.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jmlmc._arguments import as_real
from jmlmc._jax.inspection import dependence

_MOST_STEPS = 2**15  # twice what a check can sample of a scalar path
_MOST_NUMBERS = 2**19
_GOLDEN = (5**0.5 - 1) / 2


def _flat(tree: Any) -> Array:
    return jnp.concatenate(
        [as_real("A coefficient", leaf).ravel() for leaf in jax.tree.leaves(tree)]
    )


def scan(
    functions: Sequence[Callable[[Array, Array], Any]],
    x0: Array,
    knots: Array,
    steps: int,
    refinement: int,
) -> Array | None:
    """Those of the `functions` of (t, x) that depend on t, shaped (times, series).

    The even times are the grid of a fine level. The odd ones lie irregularly in between, so that
    no period can hide from both. There are two states, since a factor may vanish at `x0`.
    """
    start = jnp.zeros((), x0.dtype)
    varying = [f for f in functions if dependence(lambda t, f=f: _flat(f(t, x0)), start)[0]]  # type: ignore[misc]
    if not varying:
        return None

    def values(t: Array) -> Array:
        states = jnp.stack([x0, x0 + (abs(x0) + 1) * _GOLDEN / 8])
        return jax.vmap(lambda x: _flat([f(t, x) for f in varying]))(states).ravel()

    series = jax.eval_shape(values, start).size
    most = min(_MOST_STEPS, _MOST_NUMBERS // (2 * series)) // (len(knots) - 1)
    while steps * refinement <= most:
        steps *= refinement
    whole = np.arange(steps)
    shares = np.stack([whole, whole + (whole + 1) * _GOLDEN % 1], axis=1).ravel() / steps
    times = knots[:-1, None] + jnp.diff(knots)[:, None] * jnp.asarray(shares, knots.dtype)
    return jax.vmap(values)(times.ravel())


def variation_seen(series: np.ndarray, steps: Callable[[int], float]) -> np.ndarray:
    """For each level up to that of the scan, the least share of a series' variation that it sees.

    `steps(level)` is the number of steps on a level.
    """
    series = np.ascontiguousarray(series.T)
    series[~np.isfinite(series)] = 0

    def variation(stride: int) -> np.ndarray:
        return abs(np.diff(series[:, ::stride])).sum(axis=1)

    # Rounding alone makes a constant vary by a few spacings from each time to the next.
    noise = 2 * np.finfo(np.float32).eps * abs(series).sum(axis=1)
    whole, seen = variation(1), list[float]()
    if not (real := whole > 2 * noise).any():
        return np.zeros(0)
    while (stride := int(series.shape[1] // steps(len(seen)))) >= 2:
        seen.append((variation(stride)[real] / (whole - noise)[real]).min())
        if seen[-1] > 0.99:
            break
    return np.array(seen)
