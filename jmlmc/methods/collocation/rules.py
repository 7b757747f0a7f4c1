"""Nested nodes in one standard input, and the tensor grids that they make.

A uniform input lives on [-1, 1] and gets Clenshaw–Curtis nodes. A `normal` one gets symmetric
weighted Leja nodes. Both have 1, 3, 5, 9, 17, ... nodes on levels 0, 1, 2, 3, 4, ...
"""

import math
from functools import cache, cached_property, lru_cache, reduce

import numpy as np
from numpy.polynomial.hermite_e import hermevander
from numpy.polynomial.legendre import legvander

_LEJA_CANDIDATES = np.arange(1, 30_000) / 1000


def last_level(normal: bool) -> int:
    """The finest level of a rule. The Leja nodes then reach 21 standard deviations."""
    return 7 if normal else 10


def count(level: int) -> int:
    """The number of nodes on a level, and 0 below the first."""
    return 2**level + 1 if level > 0 else level + 1


@cache
def nodes(normal: bool, level: int) -> np.ndarray:
    """The nodes of a level, those of the coarser levels first."""
    if level == 0:
        return np.zeros(1)
    known = nodes(normal, level - 1)
    if not normal:
        new = np.cos(np.arange(level > 1, 2 ** (level - 1), 2) * np.pi / 2**level)
        return np.concatenate([known, np.outer(new, [1, -1]).ravel()])
    x = _LEJA_CANDIDATES
    while len(known) < count(level):
        with np.errstate(divide="ignore"):
            best = x[np.argmax(np.log(abs(x[:, None] - known)).sum(axis=1) - x * x / 4)]
        known = np.append(known, [best, -best])
    return known


def polynomials(normal: bool, z: np.ndarray, degree: int) -> np.ndarray:
    """The orthonormal polynomials up to `degree` at `z`, along a new last axis."""
    degrees = np.arange(degree + 1)
    if normal:
        return hermevander(z, degree) / np.cumprod(np.sqrt(np.maximum(degrees, 1)))
    return legvander(z, degree) * np.sqrt(2 * degrees + 1)


@cache
def _interpolation(normal: bool, level: int) -> np.ndarray:
    z = nodes(normal, level)
    scale = np.exp(-z * z / 4 * normal)  # unweighted, Hermite polynomials are badly conditioned
    return np.linalg.inv(scale[:, None] * polynomials(normal, z, len(z) - 1)) * scale


@cache
def difference(normal: bool, level: int) -> np.ndarray:
    """The matrix from values at the nodes to the coefficients that this level adds to the
    interpolant of the level below. Its first row is the difference of two quadrature rules."""
    coarse = _interpolation(normal, level - 1)
    return _interpolation(normal, level) - np.pad(coarse, (0, count(level) - len(coarse)))


class Tensor:
    """The grid with a rule `(normal, level)` on each axis.

    Its nodes fall into blocks, one for each choice of a level per axis, on which they are new.

    Attributes:
        numbers: The numbers on each axis of the nodes in the last block, which no coarser grid has.
        points: Those nodes.
    """

    def __init__(self, rules: tuple[tuple[bool, int], ...]) -> None:
        self.rules = rules
        sides = [count(level) - count(level - 1) for _, level in rules]
        self.size = math.prod(sides)
        self.numbers = np.indices(sides).reshape(len(rules), self.size).T
        self.points = np.empty(self.numbers.shape)
        for axis, (normal, level) in enumerate(rules):
            self.numbers[:, axis] += count(level - 1)
            self.points[:, axis] = nodes(normal, level)[self.numbers[:, axis]]

    @cached_property
    def places(self) -> tuple[np.ndarray, np.ndarray]:
        """For each node of the whole grid, its block and its position in that block."""
        blocks = positions = np.zeros((), int)
        for _, last in self.rules:
            starts = np.array([count(level) for level in range(-1, last + 1)])
            sides = np.diff(starts)
            levels = np.repeat(np.arange(last + 1), sides)
            blocks = blocks[..., None] * (last + 1) + levels
            within = np.arange(starts[-1]) - starts[levels]
            positions = positions[..., None] * sides[levels] + within
        return blocks.ravel(), positions.ravel()

    @cached_property
    def weights(self) -> np.ndarray:
        """The mixed difference of the quadrature rules."""
        return reduce(np.kron, (difference(*rule)[0] for rule in self.rules), np.ones(1))

    def differences(self, values: np.ndarray) -> np.ndarray:
        """From values (nodes, ...) to the mixed difference's coefficients (..., degrees)."""
        # A difference ignores a constant, and without one it rounds less.
        x = values - values[0] if self.rules else values
        for rule in self.rules:
            matrix = difference(*rule)
            x = x.reshape(len(matrix), -1).T @ matrix.T
        return x.reshape(*values.shape[1:], len(values))


tensor = lru_cache(maxsize=4096)(Tensor)
