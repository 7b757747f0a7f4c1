"""Simplicial meshes, as users name them."""

import os
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from jmlmc import _checks
from jmlmc.models.meshes import files, validation
from jmlmc_kernels.fem import generation, selection
from jmlmc_kernels.fem.triangulation import Triangulation, among

_MOST_CELLS = 10**8


class Mesh(Triangulation):
    """A mesh of segments, triangles or tetrahedra.

    Args:
        points: Shaped (n, dim). A flat mesh may have spare coordinates that are constant, which
            are dropped. A point that is in no cell keeps its number, and takes no part.
        cells: Point numbers, counted from 0 and shaped (m, dim + 1), in either orientation.

    Attributes:
        points, cells: As above, in arrays that cannot be changed.
        dim: 1, 2 or 3.
        volumes: The length, area or volume of each cell.

    >>> import jmlmc
    >>> jmlmc.Mesh([[0, 0], [1, 0], [0, 1]], [[0, 1, 2]]).refined()
    Mesh(6 points, 4 cells, dim=2)
    """

    def __init__(self, points: ArrayLike, cells: ArrayLike) -> None:
        super().__init__(*validation.arrays(points, cells))
        validation.check_cells(self)

    def _named(
        self, regions: Mapping[str, np.ndarray], borders: Mapping[str, np.ndarray]
    ) -> "Mesh":
        """Give a new mesh its names, less those that are empty."""
        self.regions = {name: flags for name, flags in regions.items() if flags.any()}
        self.borders = {name: own for name, own in borders.items() if len(own)}
        return self

    def _within(self, borders: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
        """`borders`, less the facets that this mesh does not have."""
        if not borders:
            return {}
        facets = self.facets.reshape(-1, self.dim)
        return {name: own[among(own, facets)] for name, own in borders.items()}

    @classmethod
    def read(cls, path: str | os.PathLike[str]) -> "Mesh":
        """The cells of the highest dimension in any file that meshio reads, with all its points.

        The physical groups of a Gmsh file become named regions and boundaries.
        """
        points, cells, regions, borders = files.read(path)
        flags = {name: among(cells, own) for name, own in regions.items()}
        try:
            mesh = cls(points, cells)
        except ValueError as error:
            raise ValueError(f"{path}: {error}") from None
        return mesh._named(flags, mesh._within(borders))

    @classmethod
    def grid(cls, *lines: ArrayLike) -> "Mesh":
        """A box, from one rising sequence of coordinates per axis, cut into simplices."""
        checked = [_checks.finite("lines", line) for line in lines]
        rising = (
            line.ndim == 1 and len(line) > 1 and (np.diff(line) > 0).all() for line in checked
        )
        if not (1 <= len(checked) <= 3 and all(rising)):
            raise ValueError(
                "lines must be one to three rising sequences of coordinates, as in"
                " Mesh.grid(np.linspace(0, 2, 9), [0, 0.5, 1])."
            )
        return cls(*generation.grid(checked))

    def refined(self) -> "Mesh":
        """The mesh with every edge halved. The old points come first."""
        points, cells, borders = generation.refine(self)
        regions = {name: flags.repeat(2**self.dim) for name, flags in self.regions.items()}
        return Mesh(points, cells)._named(regions, borders)

    def part(self, where: str | Callable[[np.ndarray], Any]) -> "Mesh":
        """A named region, or the cells at whose centre `where(x)` holds, with the points numbered
        as before."""
        chosen = selection.cells("where", where, self)
        regions = {name: flags[chosen] for name, flags in self.regions.items()}
        part = Mesh(self.points, self.cells[chosen])
        return part._named(regions, part._within(self.borders))

    def hierarchy(
        self, levels: int, *, nested: bool = False, keep: Callable[[np.ndarray], Any] | None = None
    ) -> list["Mesh"]:
        """This mesh and ever finer ones of the same domain, each with half the spacing.

        Args:
            levels: How many meshes in all.
            nested: Whether to refine and no more. Otherwise the inner points of each finer mesh
                are then moved at random, always in the same way.
            keep: `keep(x)` labels the cells by their centres, with booleans or numbers. Borders
                between labels stay in place, as a jump in a coefficient or a weight needs. So
                do named boundaries and the borders of named regions.
        """
        levels = _checks.integer("levels", levels, 1)
        if np.log2(len(self.cells) / _MOST_CELLS) + self.dim * (levels - 1) > 0:
            raise ValueError(
                f"levels={levels} would make more than {_MOST_CELLS:.0e} cells, since each level"
                f" has {2**self.dim} times those of the last. Ask for fewer."
            )
        _checks.choice("nested", nested, (False, True))
        labels = [np.zeros(len(self.cells)), *self.regions.values()]
        if keep is not None:
            labels.append(selection.label("keep", keep, self.centres(self.cells)))
        regions = np.unique(labels, axis=1, return_inverse=True)[1].ravel()
        meshes, regular = [self], self
        for level in range(1, levels):
            regular, regions = regular.refined(), regions.repeat(2**self.dim)
            if nested:
                meshes.append(regular)
            else:
                shaken = Mesh(*generation.shake(regular, regions, level))
                meshes.append(shaken._named(regular.regions, regular.borders))
        return meshes

    def __repr__(self) -> str:
        named = {"regions": self.regions, "boundaries": self.borders}
        names = "".join(f", {kind}={list(parts)}" for kind, parts in named.items() if parts)
        return f"Mesh({len(self.points)} points, {len(self.cells)} cells, dim={self.dim}{names})"


def check_mesh(name: str, mesh: Any) -> Mesh:
    """`mesh`, which must be a `Mesh`."""
    if not isinstance(mesh, Mesh):
        raise TypeError(
            f"{name} must be a jmlmc.Mesh(points, cells) or jmlmc.Mesh.read(path), not a"
            f" {type(mesh).__name__}."
        )
    return mesh
