"""The host's part in a solve by `shared_program.py`: lay the levels out, and feed it the lanes."""

import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import jax
import numpy as np

from jmlmc_kernels.grid import cut
from jmlmc_kernels.poisson import coarsening, shared_program
from jmlmc_kernels.poisson.shared_program import AXES, BLOCK, MOST_LEVELS, Tables

_ALIGNMENT = 64  # bytes. XLA reads such an array in place.


@dataclass(frozen=True)
class Room:
    """One program, for boxes whose levels fit into its `rows`. Clearing them takes time too, so
    there are a few sizes."""

    rows: int
    lanes: int
    tile: int

    def __call__(self, *arrays: Any) -> Any:
        return shared_program.solve(self.tile, *arrays)

    def examples(self, dtype: Any) -> tuple[Any, ...]:
        """The shapes and types of its arguments."""
        shapes = (MOST_LEVELS, 2 + AXES), (), (self.rows,), (BLOCK, self.rows)
        tables = Tables(*(jax.ShapeDtypeStruct(shape, np.int32) for shape in shapes))
        array = jax.ShapeDtypeStruct((self.rows, self.lanes), dtype)
        return tables, [array] * (AXES + 2), array, jax.ShapeDtypeStruct((2,), dtype)


ROOMS = Room(2**12, 16, 64), Room(2**15, 8, 128), Room(2**18, 8, 256)


def operations(unknowns: int) -> float:
    """The operations of NumPy that take as long as one solve. Each level takes a tile at least."""
    return 900 * (unknowns + 100)


class Layout:
    """The levels of a box of unknowns, in the smallest `room` that holds them, if any does."""

    def __init__(self, shape: Sequence[int], spacing: Sequence[float]) -> None:
        self._merges = coarsening.merges(shape, spacing, fewest=1)
        self._shapes = [list(shape), *(merge.shape for merge in self._merges)]
        rooms = ROOMS if len(shape) <= AXES else ()
        self.room = next((room for room in rooms if self._starts(room)[-1] <= room.rows), None)

    def _starts(self, room: Room) -> list[int]:
        """The first row of each level, and then the rows in all. Empty rows come before and after
        each level, as far as a row's neighbours reach."""
        gaps = [math.prod(shape[1:]) for shape in self._shapes]
        tiles = (-(-math.prod(shape) // room.tile) for shape in self._shapes)
        lengths = (n * room.tile + gap for n, gap in zip(tiles, gaps, strict=True))
        return list(itertools.accumulate(lengths, initial=gaps[0]))

    @cached_property
    def _tables(self) -> Tables:
        assert self.room is not None
        tables = Tables(*(np.zeros(x.shape, x.dtype) for x in self.room.examples(float)[0]))
        numbers = []
        for level, (shape, start) in enumerate(zip(self._shapes, self._starts(self.room))):  # noqa: B905
            strides = [math.prod(shape[axis + 1 :]) for axis in range(AXES)]
            tables.levels[level] = start, -(-math.prod(shape) // self.room.tile), *strides
            numbers.append(start + np.arange(math.prod(shape)).reshape(shape))
        for (factors, *_), fine, coarse in zip(self._merges, numbers, numbers[1:], strict=False):
            for k, offsets in enumerate(itertools.product(*map(range, factors))):
                own = fine[tuple(map(slice, offsets, fine.shape, factors))]
                blocks = coarse[tuple(map(slice, own.shape))]
                tables.children[k, blocks], tables.parents[own] = own, blocks
        return jax.device_put(tables._replace(depth=np.int32(len(self._shapes))))

    def _matrix(self, stencil: Sequence[np.ndarray]) -> np.ndarray:
        """The arrays of the program's `matrix`, for all lanes, and only as many rows as needed."""
        assert self.room is not None
        starts, lanes = self._starts(self.room), max(links.shape[-1] for links in stencil)
        matrix = np.zeros((AXES + 2, starts[-1], lanes), stencil[0].dtype)
        stencils = itertools.accumulate(self._merges, coarsening.coarsen, initial=stencil)
        for shape, start, own in zip(self._shapes, starts, stencils, strict=False):
            *ahead, to_halo, inverse = (
                array[start : start + math.prod(shape)].reshape(*shape, lanes) for array in matrix
            )
            for storing in own[len(shape) :]:
                to_halo += storing
                inverse += storing
            for axis, links in enumerate(own[: len(shape)]):
                cut(ahead[axis], axis, None, -1)[...] = cut(links, axis, 1, -1)
                for end in ((None, 1), (-1, None)):
                    cut(to_halo, axis, *end)[...] += cut(links, axis, *end)
                inverse += cut(links, axis, None, -1) + cut(links, axis, 1, None)
            np.reciprocal(inverse, out=inverse)
        return matrix

    def solve(
        self,
        program: Callable[..., Any],
        stencil: Sequence[np.ndarray],
        load: np.ndarray,
        limits: tuple[float, int],
    ) -> list[np.ndarray]:
        """The values, the iterations and whether they sufficed, by the compiled `program` of the
        `room`. All arrays have a last axis of lanes."""
        assert self.room is not None
        rows, width, shape = self.room.rows, self.room.lanes, load.shape[:-1]
        matrix, load = self._matrix(stencil), load.reshape(math.prod(shape), -1)
        # Energies are squares, which leave the range of float32 unless the load is of order one.
        scale = np.maximum(abs(load).max(axis=0), np.finfo(load.dtype).tiny)
        lanes, first = max(matrix.shape[-1], len(scale)), self._starts(self.room)[0]
        matrix, load = (np.broadcast_to(x, (*x.shape[:-1], lanes)) for x in (matrix, load / scale))
        given, top = _aligned((AXES + 3, rows, width), load.dtype), slice(first, first + len(load))
        values, progress = np.empty_like(load), np.empty((3, lanes), load.dtype)
        for start in range(0, lanes, width):
            own, used = slice(start, start + width), min(width, lanes - start)
            given[:-1, : matrix.shape[1], :used] = matrix[..., own]
            given[-1, top, :used] = load[:, own]
            found = program(self._tables, list(given[:-1]), given[-1], np.array(limits, load.dtype))
            values[:, own], progress[:, own] = (
                np.asarray(x)[part, :used] for x, part in zip(found, (top, slice(3)), strict=True)
            )
        energy, target, iterations = progress
        converged = abs(energy) <= target
        values = np.where(converged, values * scale, np.nan)
        return [values.reshape(*shape, -1), iterations, converged]


def _aligned(shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    size = math.prod(shape) * dtype.itemsize
    zeros = np.zeros(size + _ALIGNMENT, np.uint8)
    return zeros[-zeros.ctypes.data % _ALIGNMENT :][:size].view(dtype).reshape(shape)
