"""Low-discrepancy sequences, as the `points` of a QMC estimator or on their own."""

import math
from collections.abc import Sequence
from functools import cache
from itertools import combinations
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jmlmc import _addresses, _checks
from jmlmc.models.protocol import Point
from jmlmc_kernels.bits import Stream, word_pair
from jmlmc_kernels.normals import to_uniform
from jmlmc_kernels.points import halton, lattice, sobol
from jmlmc_kernels.points.construction import construct

Words = tuple[Array, Array]

_FEWEST_RANDOMISATIONS, _MOST_RANDOMISATIONS = 16, 256
_MOST_BUILT_BITS = 24


def _exponent(name: str, value: Any, least: int, most: int) -> int:
    count = _checks.integer(name, value, least)
    if count & (count - 1) or count > most:
        raise ValueError(f"{name} must be a power of two from {least} to {most:,}, not {count}.")
    return count.bit_length() - 1


def _vector(name: str, value: Any, least: float, *, whole: bool) -> np.ndarray:
    array = _checks.finite(name, value)
    if array.ndim != 1 or not array.size or (array < least).any() or (whole and (array % 1).any()):
        kind = "whole numbers" if whole else "numbers"
        raise ValueError(f"{name} must be a list of {kind}, none below {least}, not {value!r}.")
    return array


class Rule:
    """A sequence of `size` points in `dimensions` dimensions, with its randomisation.

    An estimator takes its error bar from `randomisations` independent copies on each level.
    """

    def __init__(self, table: np.ndarray, bits: int, randomisations: int) -> None:
        self._table = table
        self.dimensions, self.size = len(table), 2**bits
        self.randomisations = 2 ** _exponent(
            "randomisations", randomisations, _FEWEST_RANDOMISATIONS, _MOST_RANDOMISATIONS
        )

    def _plain(self, number: Array, rows: Array) -> Array:
        raise NotImplementedError

    def _randomised(self, number: Array, rows: Array, random: Words) -> Array:
        raise NotImplementedError

    def _rows(self, dimensions: Any, leading: int, bits: int) -> Array:
        """The table's rows, with `leading` axes for samples whose numbers are below 2**bits."""
        table = self._table[:, :bits] if self._table.ndim > 1 else self._table
        rows = (table if isinstance(dimensions, np.ndarray) else jnp.asarray(table))[dimensions]
        return jnp.expand_dims(rows, tuple(range(1, 1 + leading)))

    def _point(self, number: Array, bits: int, shared: Words, own: Words) -> Point:
        """Point `number` under the randomisation `shared`, padded with numbers from `own`."""

        def point(block: Any, width: int) -> Array:
            xp = np if isinstance(block, int) else jnp
            slots = np.arange(width, dtype=np.uint32)
            dimensions = xp.minimum(block, self.dimensions // width + 1) * width + slots
            column = (width, *(1,) * number.ndim)
            inside = (dimensions < self.dimensions).reshape(column)
            high, low = jnp.broadcast_arrays(
                jnp.where(inside, shared[0], own[0]), jnp.where(inside, shared[1], own[1])
            )
            streams = (slots + np.uint32(Stream.POINT)).reshape(column)
            first, second = word_pair((high, low), streams, jnp.asarray(block, jnp.uint32))
            n = min(width, self.dimensions)
            rows = self._rows(xp.minimum(dimensions[:n], self.dimensions - 1), number.ndim, bits)
            words = self._randomised(number, rows, (first[:n], second[:n]))
            return jnp.concatenate([jnp.where(inside[:n], words, first[:n]), first[n:]])

        return point

    def points(self, count: int, dimensions: int, *, start: int = 0, key: Any = None) -> Array:
        """`count` points from number `start` on, with shape `(count, dimensions)`.

        Without `key` they are the plain ones in [0, 1), and the first is the origin. A key, an
        int or a JAX key, picks one randomisation. No coordinate is then 0 or 1, and those past
        the rule's dimensions are pseudo-random.
        """
        count, start = _checks.integer("count", count, 1), _checks.integer("start", start)
        dimensions = _checks.integer("dimensions", dimensions, 1)
        if start + count > self.size:
            raise ValueError(
                f"start + count is {start + count:,}, but this rule has {self.size:,} points. Ask"
                " for fewer, and take further ones from the start with another key."
            )
        if key is None and dimensions > self.dimensions:
            raise ValueError(
                f"dimensions={dimensions} is more than this rule's {self.dimensions}. Pass key= to"
                " pad with pseudo-random numbers."
            )
        numbers = np.arange(start, start + count, dtype=np.uint32)
        bits = max(start + count - 1, 1).bit_length()

        def plain(number: Array) -> Array:
            words = self._plain(number, self._rows(np.arange(dimensions), 1, bits)).T
            below_one = 1 - jnp.finfo(jnp.result_type(float)).epsneg
            return jnp.minimum(words.astype(float) * 2.0**-32, below_one)

        def randomised(number: Array, seed: Array) -> Array:
            point = self._point(number, bits, (seed[0], seed[1]), (seed[0], seed[1] + number))
            return to_uniform(point(0, dimensions).T)

        if key is None:
            return jax.jit(plain)(numbers)
        return jax.jit(randomised)(numbers, _addresses.address(_addresses.root(key), (), 0))

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.size:,} points, {self.dimensions:,} dimensions)"


class Lattice(Rule):
    """A rank-1 lattice with a random shift. Its first 2ᵐ points are a lattice for every m.

    Args:
        vector: The odd entries of a generating vector. The default has 4,096, for 2²⁰ points.
        size: The number of points that `vector` was built for, a power of two.
        tent: Whether 1 - |2x - 1| follows the shift, which spares the integrand from having to
            be periodic.
        randomisations: A power of two from 16 to 256.
    """

    def __init__(
        self,
        vector: Sequence[int] | np.ndarray | None = None,
        size: int | None = None,
        *,
        tent: bool = True,
        randomisations: int = 32,
    ) -> None:
        if vector is None:
            vector, most = lattice.default_vector(), 2**lattice.DEFAULT_BITS
        elif size is None:
            raise ValueError("vector needs size=, the number of points that it was built for.")
        else:
            most = 2**32
        bits = _exponent("size", most if size is None else size, 2, most)
        entries = _vector("vector", vector, 1, whole=True)
        if not (entries % 2).all() or entries.max() >= 2**32:
            raise ValueError(
                "vector must have odd entries below 2**32, as one that is built for a power of two"
                " points has. Lattice.for_weights builds one."
            )
        self.vector = entries.astype(np.uint32)
        self.tent = _checks.choice("tent", tent, (True, False))
        super().__init__(self.vector, bits, randomisations)

    @classmethod
    def for_weights(
        cls,
        weights: Sequence[float] | np.ndarray,
        orders: Sequence[float] | np.ndarray | None = None,
        *,
        size: int = 2**16,
        tent: bool = True,
        randomisations: int = 32,
    ) -> "Lattice":
        """A lattice built component by component, for every power of two points up to `size`.

        A set u of inputs has the weight Γ(|u|) Π γ(j) in the unanchored Sobolev space. The work
        is of the order of `len(weights) * size * (log(size) + len(orders))`.

        Args:
            weights: γ(j) for each dimension, the most important first.
            orders: Γ(1), Γ(2), ... for POD weights; larger sets get no weight. By default all
                are 1, which gives product weights.
        """
        bits = _exponent("size", size, 8, 2**_MOST_BUILT_BITS)
        _exponent("randomisations", randomisations, _FEWEST_RANDOMISATIONS, _MOST_RANDOMISATIONS)
        weights = _vector("weights", weights, 0, whole=False)
        if orders is not None and not (orders := _vector("orders", orders, 0, whole=False))[0]:
            raise ValueError("orders must start with a positive number, the weight of one input.")
        try:
            with np.errstate(over="raise", invalid="raise"):
                vector, _ = construct(weights, orders, min(4, bits), bits)
        except FloatingPointError:
            raise ValueError("weights are so large that the error overflows. Lower them.") from None
        return cls(vector, size, tent=tent, randomisations=randomisations)

    def _plain(self, number: Array, rows: Array) -> Array:
        return lattice.plain(number, rows)

    def _randomised(self, number: Array, rows: Array, random: Words) -> Array:
        shifted = lattice.plain(number, rows) + random[0]
        return lattice.tent(shifted) if self.tent else shifted


class Sobol(Rule):
    """Sobol' points with Owen's scrambling: 2³² of them, in up to 21,201 dimensions.

    The direction numbers are those of Joe and Kuo. `randomisations` is as for `Lattice`.
    """

    def __init__(self, *, randomisations: int = 32) -> None:
        super().__init__(sobol.directions(), 32, randomisations)

    def _plain(self, number: Array, rows: Array) -> Array:
        return sobol.plain(number, rows)

    def _randomised(self, number: Array, rows: Array, random: Words) -> Array:
        return sobol.scrambled(sobol.plain(number, rows), *random)


class Halton(Rule):
    """2²⁰ Halton points, with randomly multiplied digits and a random shift.

    Args:
        bases: Coprime bases below 2,048, by default the 309 primes. `Halton([b])` is van der
            Corput's sequence in base b.
        randomisations: As for `Lattice`.
    """

    def __init__(self, bases: Sequence[int] | None = None, *, randomisations: int = 32) -> None:
        table = halton.primes()
        if bases is not None:
            given = _vector("bases", bases, 2, whole=True).astype(np.int64)
            shared = any(math.gcd(*pair) > 1 for pair in combinations(given.tolist(), 2))
            if shared or given.max() >= halton.LARGEST_BASE:
                raise ValueError(
                    f"bases must be below {halton.LARGEST_BASE} and share no factor, as the primes"
                    f" do, not {bases!r}."
                )
            table = given.astype(np.uint32)
        self._all_prime = bool(np.isin(table, halton.primes()).all())
        super().__init__(table, halton.BITS, randomisations)

    @property
    def bases(self) -> np.ndarray:
        return self._table

    def _plain(self, number: Array, rows: Array) -> Array:
        return halton.radical_inverse(number, rows, jnp.uint32(1))

    def _randomised(self, number: Array, rows: Array, random: Words) -> Array:
        # Only in a prime base does every multiplier permute the digits.
        return halton.randomised(number, rows, random[0], random[1] * self._all_prime)


_NAMED = {"lattice": Lattice, "sobol": Sobol, "halton": Halton}


@cache
def _named(name: str) -> Rule:
    return _NAMED[name]()


def as_rule(points: Any) -> Rule:
    """The rule that an estimator's `points` stands for."""
    if isinstance(points, Rule):
        return points
    if isinstance(points, str) and points in _NAMED:
        return _named(points)
    raise (ValueError if isinstance(points, str) else TypeError)(
        'points must be "lattice", "sobol", "halton" or a rule such as'
        f" jmlmc.Lattice(vector, size), not {points!r}."
    )
