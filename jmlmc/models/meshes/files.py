"""Reading a mesh file with meshio."""

import codecs
import contextlib
import io
import os
import tempfile
from pathlib import Path
from typing import Any

import numpy as np

from jmlmc.models.meshes import abaqus, gmsh
from jmlmc_kernels.fem.triangulation import distinct

Named = dict[str, np.ndarray]

_NO_MODEL = gmsh.Model(0, {}, None)
_SIMPLICES = {1: "line", 2: "triangle", 3: "tetra"}
_XML, _TEXT = (".xml", ".xdmf", ".xmf", ".vtu"), (".vtk", ".mesh", ".obj", ".off", ".ply", ".su2")
_EXPORT = "Or export it as Gmsh's .msh or as .vtu, with first-order triangles or tetrahedra."
_EXPORTS = {
    ".msh": "In Gmsh, export it as Version 4 ASCII, without parametric coordinates.",
    ".inp": (
        "In Abaqus, merge the instances into one part of first-order triangles or tetrahedra, and"
        ' write the input with "Do not use parts and assemblies in input files".'
    ),
}


def read(path: str | os.PathLike[str]) -> tuple[np.ndarray, np.ndarray, Named, Named]:
    """A file's points, its cells of the highest dimension, each once, and the cells and the facets
    of its physical groups."""
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"path must be the path of a mesh file, not {path!r}.")
    if not Path(path).is_file():
        raise FileNotFoundError(f"path names no file: {path}")
    mesh, model = _load(Path(path))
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
    _require_whole_model(Path(path), cells, model.dim)
    if cells.min() < 0:
        raise ValueError(f"{path} has a cell with a node that the file does not list.")
    # Gmsh's format 2.2 repeats a cell for each physical group that it is in.
    first = np.unique(distinct(np.sort(cells, axis=1))[1], return_index=True)[1]
    regions, borders = (
        {
            name: np.concatenate(parts)
            for name, parts in gmsh.physical_groups(mesh, model, own).items()
            if all(part.shape[1] == own + 1 and part.min() >= 0 for part in parts)
        }
        for own in (dim, dim - 1)
    )
    return mesh.points, cells[np.sort(first)], regions, borders


def _require_whole_model(path: Path, cells: np.ndarray, dim: int) -> None:
    """Gmsh saves only the cells of physical groups, if there are any. `dim` is the model's."""
    if dim >= cells.shape[1]:
        raise ValueError(
            f"{path} is a model in {dim} dimensions, but holds only cells in {cells.shape[1] - 1}."
            f" Mesh it in {dim}, and put the whole domain into a physical group, since Gmsh saves"
            " no other cells. For a face by itself, export a model of that face."
        )


def _prepared(path: Path) -> tuple[bytes | None, str, gmsh.Model]:
    """What meshio is to read in place of the file, if anything, with the extension of its format.
    Then what meshio is not told."""
    with path.open("rb") as file:
        head, suffix = file.read(2**12), path.suffix.lower()
    if head.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)) and suffix not in _XML:
        raise ValueError("it has the byte-order mark of UTF-16, and must be UTF-8")
    if suffix == ".xml" and b'celltype="interval"' in head:
        raise ValueError("meshio reads no DOLFIN mesh of intervals: use Mesh.grid(coordinates)")
    if suffix == ".inp" and b"*" in head:
        return abaqus.plain(path), suffix, _NO_MODEL
    is_gmsh, has_old_ends = b"$MeshFormat" in head, b"\r" in head and b"\n" not in head
    is_edited = has_old_ends or head.startswith((codecs.BOM_UTF8, b"\n", b"\r\n"))
    if not is_gmsh and not (is_edited and suffix in _TEXT):
        return None, suffix, _NO_MODEL
    text = path.read_bytes().removeprefix(codecs.BOM_UTF8).lstrip()
    text = text.replace(b"\r", b"\n") if has_old_ends else text
    return (gmsh.plain(text), ".msh", gmsh.model(text)) if is_gmsh else (text, suffix, _NO_MODEL)


def _load(path: Path) -> tuple[Any, gmsh.Model]:
    try:
        import meshio
    except ImportError as error:
        raise ImportError('Mesh.read needs meshio: pip install "jmlmc[meshes]".') from error

    said = io.StringIO()
    try:
        # meshio prints about the formats that it tries, and exits if none fits.
        with contextlib.redirect_stdout(said), contextlib.redirect_stderr(said):
            content, suffix, model = _prepared(path)
            if content is None:
                return meshio.read(path), model
            with tempfile.TemporaryDirectory() as folder:
                (copy := Path(folder, f"mesh{suffix}")).write_bytes(content)
                return meshio.read(copy, "gmsh" if suffix == ".msh" else None), model
    except ImportError as error:
        package = "jmlmc[meshes]" if error.name == "h5py" else error.name
        raise ImportError(f'To read {path}, meshio needs: pip install "{package}".') from error
    except OSError:
        raise
    except (Exception, SystemExit) as error:
        cause = " ".join(said.getvalue().split()) if isinstance(error, SystemExit) else error
        cause = f"it has nothing called {error}" if isinstance(error, KeyError) else cause
        raise ValueError(
            f"{path} cannot be read as a mesh ({cause}). Check that it is whole, and that its"
            f" extension names its format. {_EXPORTS.get(path.suffix.lower(), _EXPORT)}"
        ) from error
