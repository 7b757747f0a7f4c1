"""Indices, and the stencil whose signed sum is the mixed difference at an index."""

from collections.abc import Sequence
from itertools import product
from typing import Any, NamedTuple

Index = tuple[int, ...]
"""Inside the engine a level is a multi-index of length one."""

Level = Any
"""What a user's function gets: an int, a tuple of ints, or None when it takes no level."""


def first_entry(index: Index) -> Level:
    """The level that a sampler with one axis gets."""
    return index[0]


def shown(index: Index) -> Level:
    """An index as a message names it."""
    return index[0] if len(index) == 1 else index


def shifted(index: Index, axis: int, by: int) -> Index:
    """`index` moved along one axis."""
    return (*index[:axis], index[axis] + by, *index[axis + 1 :])


def mixed(corners: Sequence[Any]) -> Any:
    """The mixed difference of the values on a stencil's corners."""
    while len(corners) > 1:  # neighbours first: they cancel without rounding
        corners = [a - b for a, b in zip(corners[::2], corners[1::2], strict=True)]
    return corners[0]


class Stencil(NamedTuple):
    """The corners of a difference, as offsets below `top`. The first is `top` itself."""

    top: Index
    offsets: tuple[Index, ...]

    @classmethod
    def at(cls, index: Index, base: Index) -> "Stencil":
        """The mixed difference at `index` in a hierarchy whose coarsest index is `base`."""
        steps = [(0, 1) if i > b else (0,) for i, b in zip(index, base, strict=True)]
        return cls(index, tuple(product(*steps)))

    @classmethod
    def between(cls, upper: Index, lower: Index) -> "Stencil":
        """The plain difference of two indices, however far apart."""
        gap = tuple(i - j for i, j in zip(upper, lower, strict=True))
        return cls(upper, ((0,) * len(upper), gap))

    @property
    def is_leap(self) -> bool:
        """Whether it passes over some levels."""
        return max(self.offsets[-1]) > 1

    @property
    def corners(self) -> list[Index]:
        return [
            tuple(i - o for i, o in zip(self.top, offset, strict=True)) for offset in self.offsets
        ]

    @property
    def signs(self) -> tuple[int, ...]:
        """Those with which `mixed` adds the corners."""
        return tuple((-1) ** k.bit_count() for k in range(len(self.offsets)))
