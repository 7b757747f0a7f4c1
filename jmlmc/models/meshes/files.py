"""Reading a mesh file with meshio."""

import contextlib
import io
import os
import re
import tempfile
from pathlib import Path
from typing import Any

import numpy as np

from jmlmc_kernels.fem.triangulation import distinct

_SIMPLICES = {1: "line", 2: "triangle", 3: "tetra"}


def read(path: str | os.PathLike[str]) -> tuple[np.ndarray, np.ndarray]:
    """A file's points, and its cells of the highest dimension, each once."""
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"path must be the path of a mesh file, not {path!r}.")
    if not Path(path).is_file():
        raise FileNotFoundError(f"path names no file: {path}")
    mesh = _load(Path(path))
    blocks = [block for block in mesh.cells if len(block.data) and block.dim]
    if not blocks:
        raise ValueError(f"{path} holds no lines, triangles or tetrahedra. Save it after meshing.")
    dim = max(block.dim for block in blocks)
    blocks = [block for block in blocks if block.dim == dim]
    if others := sorted({block.type for block in blocks} - {_SIMPLICES[dim]}):
        raise ValueError(
            f"{path} has cells of the unsupported type {' and '.join(others)}. Mesh it with"
            f" first-order {_SIMPLICES[dim]} cells alone: in Gmsh, order 1 and no Recombine."
        )
    cells = np.concatenate([block.data for block in blocks]).astype(int)
    if cells.min() < 0:
        raise ValueError(f"{path} has a cell with a node that the file does not list.")
    # Gmsh's format 2.2 repeats a cell for each physical group that it is in.
    first = np.unique(distinct(np.sort(cells, axis=1))[1], return_index=True)[1]
    return mesh.points, cells[np.sort(first)]


def _load(path: Path) -> Any:
    try:
        import meshio
    except ImportError as error:
        raise ImportError('Mesh.read needs meshio: pip install "jmlmc[meshes]".') from error

    said = io.StringIO()
    try:
        # meshio prints about the formats that it tries, and exits if none fits.
        with contextlib.redirect_stdout(said), contextlib.redirect_stderr(said):
            if (plain := _plain_gmsh(path)) is None:
                return meshio.read(path)
            with tempfile.TemporaryDirectory() as folder:
                (copy := Path(folder, "mesh.msh")).write_bytes(plain)
                return meshio.read(copy, "gmsh")
    except (ImportError, OSError):
        raise
    except (Exception, SystemExit) as error:
        cause = " ".join(said.getvalue().split()) if isinstance(error, SystemExit) else error
        raise ValueError(
            f"{path} cannot be read as a mesh ({cause}). Check that it is whole, and that its"
            " extension names its format."
        ) from error


def _plain_gmsh(path: Path) -> bytes | None:
    """The format, nodes and elements of a Gmsh file, or None for any other.

    meshio fails on the rest if only some elements are in physical groups, as with Mesh.SaveAll.
    """
    with path.open("rb") as file:
        if b"$MeshFormat" not in (text := file.read(2**12)):
            return None
        text += file.read()
    sections = []
    for name in (b"MeshFormat", b"Nodes", b"Elements"):
        if not (found := re.search(rb"\$%b[ \t\r]*\n.*\$End%b" % (name, name), text, re.DOTALL)):
            raise ValueError(f"it has no complete ${name.decode()} section")
        sections.append(found[0] + b"\n")
    # Gmsh calls its format 4.0 "4", which meshio takes for 4.1.
    return re.sub(rb"\n4 ", b"\n4.0 ", sections[0], count=1) + b"".join(sections[1:])
