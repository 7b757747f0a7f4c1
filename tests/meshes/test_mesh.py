import sys
from pathlib import Path

import meshio
import numpy as np
import pytest

from jmlmc import Mesh
from jmlmc_kernels.fem.supermesh import parents
from shapes import PLATE, box, scattered

FILES = Path(__file__).parent / "files"
SQUARE = [[0, 0], [1, 0], [1, 1], [0, 1]]
# The L, less the octagon that stands for the hole.
PLATE_AREA = 3 - 2**1.5 / 16


@pytest.mark.parametrize(
    "path",
    [
        PLATE,
        *(FILES / f"{n}.msh" for n in ("binary-2.2", "binary-4.1", "text-4.0", "two-groups-2.2")),
    ],
    ids=lambda path: path.stem,
)
def test_gmsh_files_give_the_same_flat_mesh_without_a_word(path, capfd):
    mesh = Mesh.read(path)
    assert (mesh.dim, mesh.cells.shape) == (2, (128, 3))
    assert mesh.volumes.sum() == pytest.approx(PLATE_AREA)
    assert capfd.readouterr() == ("", "")


def test_a_solid_is_read_without_its_surface():
    mesh = Mesh.read(str(FILES / "cube.msh"))
    assert mesh.dim == 3 and mesh.volumes.sum() == pytest.approx(1)


@pytest.mark.parametrize(
    "change",
    [
        lambda text: text.replace(b"\n", b"\r\n"),
        lambda text: b"\xef\xbb\xbf" + text,
        lambda text: b"\n" + text.rstrip(),
    ],
)
def test_a_file_that_an_editor_has_saved_is_read(change, tmp_path):
    (path := tmp_path / "PLATE.MSH").write_bytes(change(PLATE.read_bytes()))
    np.testing.assert_array_equal(Mesh.read(path).points, Mesh.read(PLATE).points)


@pytest.mark.parametrize("suffix", ["vtu", "vtk", "inp", "obj"])
def test_other_formats_keep_their_numbering(suffix, tmp_path):
    points = np.array([[9.0, 9, 9], [0, 0, 0], [1, 0, 0], [1, 1, 0], [0, 1, 0]])
    meshio.write_points_cells(
        path := tmp_path / f"a.{suffix}", points, {"triangle": [[1, 2, 3], [1, 4, 3]]}
    )
    mesh = Mesh.read(path)
    np.testing.assert_array_equal(mesh.points, points[:, :2])
    np.testing.assert_array_equal(mesh.volumes, [0.5, 0.5])


def test_a_file_that_cannot_be_used_is_refused_with_the_cause(tmp_path, monkeypatch):
    cells = {"triangle": [[0, 1, 2]], "quad": [[0, 1, 2, 3]]}
    meshio.write_points_cells(tmp_path / "quads.vtu", np.pad(SQUARE, ((0, 0), (0, 1))) * 1.0, cells)
    (tmp_path / "cut.msh").write_bytes(PLATE.read_bytes()[:-40])
    (tmp_path / "words.msh").write_text("no mesh\n")
    (tmp_path / "a.unknown").write_text("")
    causes = {
        tmp_path / "quads.vtu": "unsupported type quad",
        tmp_path / "cut.msh": r"no complete \$Elements",
        tmp_path / "words.msh": "cannot be read",
        tmp_path / "a.unknown": "extension",
        FILES / "lines-only.msh": "physical group",
    }
    for path, cause in causes.items():
        with pytest.raises(ValueError, match=f"{path.name}.*{cause}"):
            Mesh.read(path)
    with pytest.raises(FileNotFoundError, match="path"):
        Mesh.read(tmp_path / "absent.msh")
    monkeypatch.setitem(sys.modules, "meshio", None)
    with pytest.raises(ImportError, match=r"jmlmc\[meshes\]"):
        Mesh.read(PLATE)


@pytest.mark.parametrize(
    ("points", "cells", "message"),
    [
        ([[0, 0], [1, 1], [2, 2]], [[0, 1, 2]], "Cell 0 .* degenerate"),
        ([[0.1, 0.7], [0.2, 1.0], [0.4, 1.6]], [[0, 1, 2]], "degenerate"),
        (SQUARE, [[0, 1, 2], [0, 2, 2]], "Cell 1 .* degenerate"),
        (SQUARE, [[0, 1, 2], [2, 1, 0]], "listed twice"),
        (SQUARE, [[0, 1, 2], [0, 1, 3]], "Cell 1 .* overlaps cell 0"),
        (SQUARE, [[0, 1, 2, 3]], "quadrilaterals"),
        (np.pad(SQUARE, ((0, 0), (0, 1))), [[0, 1, 2, 3]], "quadrilateral"),
        (SQUARE, [[1, 2, 3], [1, 3, 4]], "from 0"),
        (SQUARE, [[0, 1, 2.5]], "point numbers"),
        (SQUARE, np.zeros((0, 3), int), "cells must have"),
        (np.transpose(SQUARE), [[0, 1, 2]], "points must have"),
        ([[0, 0], [1, 0], [0, np.nan]], [[0, 1, 2]], "point 2"),
        (np.eye(3), [[0, 1, 2]], "surface"),
        ("mesh.msh", [[0, 1]], "points"),
    ],
)
def test_wrong_arrays_are_refused_with_the_cause(points, cells, message):
    with pytest.raises((TypeError, ValueError), match=message):
        Mesh(points, cells)


def test_a_mesh_keeps_its_own_copy_and_takes_a_plain_line():
    points = np.array([0.0, 1.0, 3.0])
    mesh = Mesh(points, [[1, 0], [1, 2]])
    points[2] = 1
    assert mesh.dim == 1 and mesh.points[:, 0].tolist() == [0, 1, 3]


@pytest.mark.parametrize("dim", [1, 2, 3])
def test_a_hierarchy_keeps_the_domain_and_is_nested_only_if_asked(dim):
    def left(x):
        return x[0] < 0.5

    for nested in (True, False):
        meshes = box(dim, 2).hierarchy(3, nested=nested, keep=left)
        assert [len(m.cells) // len(meshes[0].cells) for m in meshes] == [1, 2**dim, 4**dim]
        assert (parents(meshes[2], meshes[1]) is not None) == nested
        assert meshes[2].volumes.sum() == pytest.approx(1)
        assert meshes[2].part(left).volumes.sum() == pytest.approx(0.5)


def test_tetrahedra_do_not_flatten_under_refinement():
    meshes = scattered(3, 1, 0).hierarchy(4, nested=True)
    heights = [mesh.frames.heights.min() * 2**level for level, mesh in enumerate(meshes)]
    assert heights[3] > 0.95 * heights[1]


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Mesh.grid([0, 1], [1, 0]), "rising"),
        (lambda: Mesh.grid(4, 4), "lines"),
        (lambda: box(2, 2).hierarchy(30), "levels=30"),
        (lambda: box(2, 2).hierarchy(2, keep=lambda x: x), "keep must return"),
        (lambda: box(2, 2).part(lambda x: x[0] > 2), "none of the 8 cells"),
    ],
)
def test_wrong_arguments_are_named(make, message):
    with pytest.raises(ValueError, match=message):
        make()
