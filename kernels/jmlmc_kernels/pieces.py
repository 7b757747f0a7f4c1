"""Functions of one variable that only the host can compute, as piecewise polynomials."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

_DEGREE = 5
# Chebyshev points on a piece, both ends included. Every other one is a node, and the rest test it.
_POINTS = (1 - np.cos(np.linspace(0, np.pi, 2 * _DEGREE + 1))) / 2
_FROM_NODES = np.linalg.inv(np.vander(_POINTS[::2], increasing=True))
_AT_TESTS = np.vander(_POINTS[1::2], _DEGREE + 1, increasing=True)
_HALVINGS = 32  # after which a piece is taken to hold a jump
_MOST_PIECES = 2**17


class TooRough(ValueError):
    """A function needs more pieces than a program should hold."""


class Pieces(NamedTuple):
    """From `starts[i]` on, the polynomial `coefficients[i]` of the share of `widths[i]` that has
    passed, lowest power first. Outside its pieces, it keeps the value at the nearer end."""

    starts: np.ndarray
    widths: np.ndarray
    coefficients: np.ndarray


def steps(starts: np.ndarray, values: np.ndarray) -> Pieces:
    """The function that is constant from each start to the next."""
    return Pieces(starts, np.ones(len(starts)), np.pad(values[:, None], [(0, 0), (0, _DEGREE)]))


def joined(parts: Sequence[Pieces]) -> Pieces:
    """The function that has the pieces of all `parts`."""
    order = np.argsort(np.concatenate([part.starts for part in parts]))
    return Pieces(*(np.concatenate(arrays)[order] for arrays in zip(*parts, strict=True)))


def fit(
    f: Callable[[np.ndarray], np.ndarray],
    knots: np.ndarray,
    allowed: Callable[[np.ndarray, np.ndarray], tuple[np.ndarray, np.ndarray]],
) -> Pieces:
    """Halve the pieces between `knots` until `f` is met. `allowed(x, values)` gets a row of points
    in each piece, and `f` there. It gives the error that a piece should have, and a larger one that
    it may have where halving gains little, since `f` is noisy or has a kink."""
    starts, widths, done = knots[:-1], np.diff(knots), list[Pieces]()
    before = np.full(len(starts), np.inf)
    for left in reversed(range(_HALVINGS + 1)):
        values = f(x := starts[:, None] + widths[:, None] * _POINTS)
        rises = values - values[:, :1]  # so that a constant is met exactly
        coefficients = rises[:, ::2] @ _FROM_NODES.T
        errors = abs(coefficients @ _AT_TESTS.T - rises[:, 1::2]).max(axis=1)
        wanted, most = allowed(x, values)
        is_met = errors <= np.where(errors > before / 8, most, wanted)
        before = np.tile(errors[~is_met], 2)
        if not left:  # a polynomial would overshoot a jump
            coefficients[~is_met], is_met = 0, np.ones_like(is_met)
        coefficients[:, 0] = values[:, 0]
        done.append(Pieces(starts[is_met], widths[is_met], coefficients[is_met]))
        starts, widths = starts[~is_met], widths[~is_met] / 2
        starts, widths = np.append(starts, starts + widths), np.tile(widths, 2)
        if len(starts) + sum(len(part.starts) for part in done) > _MOST_PIECES:
            raise TooRough
        if not len(starts):
            break
    return joined(done)


def evaluate(functions: Sequence[Pieces], chosen: np.ndarray, x: Array) -> Array:
    """Function number `chosen[i]` at `x[i]`. The program does not grow with their number."""
    counts = np.array([len(function.starts) for function in functions], np.int32)
    with np.errstate(over="ignore"):  # only a sample that falls on such a piece is infinite
        arrays = [np.concatenate(part).astype(x.dtype) for part in zip(*functions, strict=True)]
    starts, widths, coefficients = map(jnp.asarray, arrays)
    ends = np.cumsum(counts, dtype=np.int32)
    piece, last = jnp.asarray((ends - counts)[chosen]), (ends - 1)[chosen]
    for bit in reversed(range(int(counts.max() - 1).bit_length())):  # a binary search
        further = jnp.minimum(piece + 2**bit, last)
        piece = jnp.where(x >= starts.take(further, mode="clip"), further, piece)
    start, width, own = (a.take(piece, 0, mode="clip") for a in (starts, widths, coefficients))
    share = jnp.clip((x - start) / jnp.maximum(width, jnp.finfo(x.dtype).tiny), 0, 1)
    value = own[:, _DEGREE]
    for power in reversed(range(_DEGREE)):
        value = value * share + own[:, power]
    return value
