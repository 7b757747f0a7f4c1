"""Checks of a mesh's arrays. Each error names the cell or point at fault."""

from typing import Any

import numpy as np

from jmlmc import _checks
from jmlmc_kernels.fem.triangulation import Triangulation, spans

_KINDS = {1: "segments", 2: "triangles", 3: "tetrahedra"}
_FLAT = 1e-10  # of the mesh's size, for a coordinate that does not vary
_THIN = 1e-12  # of a cell's longest edge, for its least height


def place(point: np.ndarray) -> str:
    return f"({', '.join(f'{x:.8g}' for x in point)})"


def arrays(points: Any, cells: Any) -> tuple[np.ndarray, np.ndarray]:
    """Copies that cannot change, with any coordinates that a flat mesh has to spare left out."""
    points, numbers = _checks.floats("points", points), _checks.floats("cells", cells)
    points = points[:, None] if points.ndim == 1 else points
    if points.ndim != 2 or points.shape[1] not in _KINDS:
        raise ValueError(
            f"points must have one row of 1 to 3 coordinates per point, not shape {points.shape}."
        )
    if numbers.ndim != 2 or not len(numbers) or not 2 <= numbers.shape[1] <= points.shape[1] + 1:
        raise ValueError(
            f"cells must have one row of {points.shape[1] + 1} point numbers for each of the"
            f" {_KINDS[points.shape[1]]}, not shape {numbers.shape}. Other cell types, such as"
            " quadrilaterals, are not supported: split them into simplices."
        )
    if (wrong := (numbers != np.floor(numbers)) | (numbers < 0) | (numbers >= len(points))).any():
        raise ValueError(
            f"cells must hold point numbers from 0 to {len(points) - 1}, but cell"
            f" {wrong.any(axis=1).argmax()} has {numbers[wrong][0]:g}. Count the points from 0."
        )
    if not (finite := np.isfinite(points).all(axis=1)).all():
        raise ValueError(f"points must be finite, but point {finite.argmin()} is not.")
    cells = numbers.astype(int)
    points = _flattened(points, cells)
    points.flags.writeable = cells.flags.writeable = False
    return points, cells


def _flattened(points: np.ndarray, cells: np.ndarray) -> np.ndarray:
    dim = cells.shape[1] - 1
    if dim == points.shape[1]:
        return points
    whole = Triangulation(points, cells)
    extent = whole.high - whole.low
    constant = np.flatnonzero(extent <= _FLAT * extent.max() + whole.rounding)
    if len(constant) < (spare := points.shape[1] - dim):
        raise ValueError(
            f"cells are {_KINDS[dim]}, but their points vary in {len(extent) - len(constant)}"
            " coordinates. A curve or surface in space is not supported: give the cells that fill"
            " the domain. Gmsh saves those only if they are in a physical group, or there is none."
        )
    return np.delete(points, constant[-spare:], axis=1)


def check_cells(mesh: Triangulation) -> None:
    """Raise if a cell is flat, or lies on top of a neighbour."""
    edges = spans(mesh.points, np.sort(mesh.cells, axis=1))
    sizes = np.linalg.det(edges)
    if not (flat := (sizes == 0) | (mesh.volumes == 0)).any():
        least = _THIN * abs(edges).max(axis=(1, 2)) + mesh.rounding
        flat = ~(mesh.frames.heights.min(axis=1) > least)
    if flat.any():
        hint = " Four points in a plane are a quadrilateral." * bool(mesh.dim == 3 and flat.all())
        raise ValueError(
            f"{_name(mesh, flat.argmax())} is degenerate: it has no"
            f" {('length', 'area', 'volume')[mesh.dim - 1]}.{hint} Remove it, or mesh again."
        )
    # A facet has room for one cell on each side.
    sides = (2 * mesh.facet_numbers + ((sizes > 0)[:, None] + np.arange(mesh.dim + 1)) % 2).ravel()
    if (crowded := np.bincount(sides) > 1).any():
        first, second = np.flatnonzero(sides == crowded.argmax())[:2] // (mesh.dim + 1)
        raise ValueError(
            f"{_name(mesh, second)} overlaps cell {first}: it is listed twice, or folded over its"
            " neighbour. Remove it, or mesh again."
        )


def _name(mesh: Triangulation, cell: Any) -> str:
    centre = mesh.centres(mesh.cells[cell, None])[0]
    return f"Cell {cell} of cells, with points {mesh.cells[cell].tolist()} near {place(centre)},"
