"""The common refinement of two meshes, by clipping many simplices at once.

A simplex is kept as the barycentric coordinates of its corners in both of its parent cells, so
clipping asks only for the sign of one coordinate, and knows nothing of the domain's place or size.
No decision affects another pair of cells. A sign that rounding gets wrong therefore costs a sliver
of the size of rounding, and shared vertices, edges and faces need no cases of their own.
"""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jmlmc_kernels.fem.triangulation import CHUNK, Triangulation

_TRIAL_CELLS = 16


class Simplices(NamedTuple):
    """Cells of the supermesh. Those with the same two parents are consecutive."""

    fine: np.ndarray
    coarse: np.ndarray
    volumes: np.ndarray
    # Shaped (simplices, corners, coordinates): first those in the coarse cell, then in the fine.
    corners: np.ndarray


class _Clipped(NamedTuple):
    pair: np.ndarray
    share: np.ndarray
    corners: np.ndarray

    def of(self, chosen: np.ndarray) -> "_Clipped":
        return _Clipped(*(array[chosen] for array in self))


def supermesh(fine: Triangulation, coarse: Triangulation) -> Iterator[Simplices]:
    """The simplices that fill the overlaps of the two meshes' cells, some thousands at a time."""
    count = fine.dim + 1
    # Equal work in each round, whichever mesh is the finer.
    step = max(CHUNK // 4 ** (fine.dim // 3) // max(len(coarse.cells) // len(fine.cells), 1), 1)
    for start in range(0, len(fine.cells), step):
        corners = fine.points[fine.cells[start : start + step]]
        cell, other = coarse.index.overlaps(corners.min(axis=1), corners.max(axis=1))
        places, noise = _places(fine, cell + start, coarse, other)
        (pair,) = np.nonzero((places.max(axis=1) > noise).all(axis=1))
        own = np.broadcast_to(np.eye(count), (len(pair), count, count))
        kept = _Clipped(pair, np.ones(len(pair)), np.concatenate([places[pair], own], axis=2))
        for facet in range(count):
            kept = _clip(kept, facet, noise[kept.pair, facet])
        kept = kept.of(np.argsort(kept.pair, kind="stable"))
        cell = cell[kept.pair] + start
        yield Simplices(cell, other[kept.pair], kept.share * fine.volumes[cell], kept.corners)


def parents(fine: Triangulation, coarse: Triangulation) -> np.ndarray | None:
    """The coarse cell around each fine cell, or None if the meshes are not nested."""
    everything = np.arange(len(fine.cells))
    for cells in (everything[:: len(everything) // _TRIAL_CELLS + 1], everything):
        around = coarse.locate(fine.centres(fine.cells[cells]))[0]
        places, noise = _places(fine, cells, coarse, around)
        if (places < -noise[:, None]).any():
            return None
    return around


def _places(
    fine: Triangulation, cells: np.ndarray, coarse: Triangulation, others: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The corners of `cells` in the coordinates of `others`, and each coordinate's rounding."""
    frames = coarse.frames.of(others)
    return frames.places(fine.points[fine.cells[cells]]), coarse.rounding / frames.heights


def _clip(simplices: _Clipped, facet: int, noise: np.ndarray) -> _Clipped:
    """The parts of `simplices` in which coordinate `facet` is positive."""
    side = simplices.corners[:, :, facet]
    side = np.where(abs(side) <= noise[:, None], 0, side)
    inside, crossing = (side > 0).sum(axis=1), (side < 0).any(axis=1)
    parts = [simplices.of((inside > 0) & ~crossing)]
    for count in range(1, side.shape[1]):
        (chosen,) = np.nonzero((inside == count) & crossing)
        order = chosen[:, None], np.argsort(-side[chosen], axis=1)
        ordered = _Clipped(
            simplices.pair[chosen], simplices.share[chosen], simplices.corners[order]
        )
        parts += _staircases(ordered, side[order], count)
    return _Clipped(*map(np.concatenate, zip(*parts, strict=True)))


def _staircases(simplices: _Clipped, side: np.ndarray, inside: int) -> Iterator[_Clipped]:
    """What is left of simplices whose first `inside` corners are on the positive side.

    Its vertices form a table: row i has corner i, then the cuts on the edges from it to each outer
    corner. The paths through that table that go only down and right are a triangulation.
    """
    dim = side.shape[1] - 1
    inner, outer = simplices.corners[:, :inside, None], simplices.corners[:, None, inside:]
    cut = side[:, :inside, None] / (side[:, :inside, None] - side[:, None, inside:])
    table = np.concatenate([inner, inner + cut[..., None] * (outer - inner)], axis=2)
    for downs in itertools.combinations(range(dim), inside - 1):
        rows, columns, share = [0], [0], simplices.share
        for move in range(dim):
            down = move in downs
            rows.append(row := rows[-1] + down)
            columns.append(column := columns[-1] + (not down))
            # Each move brings in one more corner, whose weight is a factor of the volume. It is
            # exactly zero where a corner on the facet makes the path's simplex flat.
            if column:
                share = share * (1 - cut[:, row, column - 1] if down else cut[:, row, column - 1])
        yield _Clipped(simplices.pair, share, table[:, rows, columns]).of(share > 0)
