"""Mesh files as users' tools and editors write them."""

import codecs
import sys

import meshio
import numpy as np
import pytest

from jmlmc import Mesh
from shapes import PLATE

NODES = "*Node\n1, 0., 0.\n2, 2., 0.\n3, 2., 1.\n4, 0., 1.\n"
ELEMENTS = "*Element, type=CPS3\n1, 1, 2, 3\n2, 1, 3, 4\n"
PART = f"*Part, name=A\n{NODES}{ELEMENTS}*End Part\n"
VTK = (
    "# vtk DataFile Version 3.0\nplate\nASCII\nDATASET UNSTRUCTURED_GRID\nPOINTS 4 float\n0 0 0\n"
    "2 0 0\n2 1 0\n0 1 0\nCELLS 2 8\n3 0 1 2\n3 0 2 3\nCELL_TYPES 2\n5\n5\n"
)
TEXTS = {"msh": PLATE.read_bytes(), "inp": (NODES + ELEMENTS).encode(), "vtk": VTK.encode()}
SAVED = {
    "windows": lambda text: text.replace(b"\n", b"\r\n"),
    "old mac": lambda text: text.replace(b"\n", b"\r"),
    "byte-order mark": lambda text: codecs.BOM_UTF8 + text,
    "notepad": lambda text: codecs.BOM_UTF8 + text.replace(b"\n", b"\r\n") + b"\r\n\r\n",
    "blank lines": lambda text: b"\n" + text + b"\n \n\n",
    "no last line end": bytes.rstrip,
}


@pytest.fixture
def read(tmp_path):
    def read(name, content):
        (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
        return Mesh.read(tmp_path / name)

    return read


@pytest.mark.parametrize("way", SAVED)
@pytest.mark.parametrize("suffix", TEXTS)
def test_a_file_as_an_editor_saves_it_is_the_same_mesh(suffix, way, read):
    clean, saved = (
        read(f"a.{suffix}", TEXTS[suffix]),
        read(f"B.{suffix.upper()}", SAVED[way](TEXTS[suffix])),
    )
    np.testing.assert_array_equal(saved.points, clean.points)
    np.testing.assert_array_equal(saved.cells, clean.cells)


@pytest.mark.parametrize("suffix", TEXTS)
def test_utf_16_is_named(suffix, read):
    with pytest.raises(ValueError, match="UTF-16"):
        read(f"a.{suffix}", TEXTS[suffix].decode().encode("utf-16"))


def assembly(*instances, rest=""):
    body = "".join(f"*Instance, name=I, part=A\n{shift}*End Instance\n" for shift in instances)
    return f"*Assembly, name=Assembly\n{body}{rest}*End Assembly\n"


@pytest.mark.parametrize(
    "text",
    [
        *(NODES + ELEMENTS.replace("CPS3", kind) for kind in ("CPE3", "DC2D3", "cps3", "CPE3H")),
        (NODES + ELEMENTS).lower(),
        NODES.replace("3, 2.", "** a comment\n3, 2.") + ELEMENTS.replace("2, 1, 3", "**\n2, 1, 3"),
        NODES.replace("3, 2.", "*Node, nset=more\n3, 2.").replace(".\n", ".,\n") + ELEMENTS,
        PART + assembly("0., 0., 0.\n", rest="*Node\n1, 9., 9., 9.\n*Nset, nset=a\n1\n"),
        "*Part, name=A\n*End Part\n" + assembly(NODES + ELEMENTS),
        f"*Heading\n** Größe\n{NODES}*Include, input=Cells.txt\n*Node Output\nU\n".encode(
            "latin-1"
        ),
    ],
)
def test_an_abaqus_file_is_read_whole(text, read, tmp_path):
    (tmp_path / "Cells.txt").write_text(ELEMENTS)
    mesh = read("job.inp", text)
    assert (mesh.volumes.sum(), len(mesh.points)) == (2, 4)


@pytest.mark.parametrize("kind", ["C3D4", "DC3D4", "C3D4H"])
def test_abaqus_tetrahedra(kind, read):
    nodes = "*Node\n1, 0, 0, 0\n2, 1, 0, 0\n3, 0, 1, 0\n4, 0, 0, 1\n"
    mesh = read("job.inp", f"{nodes}*Element, type={kind}\n1, 1, 2, 3, 4\n")
    assert mesh.volumes.sum() == pytest.approx(1 / 6)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (PART + PART + assembly("", ""), "several parts"),
        (PART + assembly("", "3., 0., 0.\n"), "several parts or instances"),
        (PART + assembly("3., 0., 0.\n"), "INSTANCE moves"),
        ("*System\n1., 0., 0.\n" + NODES + ELEMENTS, "SYSTEM moves"),
        (NODES.replace("*Node", "*Node, system=C") + ELEMENTS, "computes nodes"),
        (NODES + ELEMENTS + "*Elgen\n1, 5\n", "ELGEN computes"),
        (NODES + NODES + ELEMENTS, "one number to several"),
        (NODES + "*Include, input=job.inp\n", "includes"),
        (NODES + "*Element, type=CPE4\n1, 1, 2, 3, 4\n", "CPE4"),
    ],
)
def test_an_abaqus_file_that_would_be_misread_is_refused_with_a_way_out(text, cause, read):
    with pytest.raises(ValueError, match=f"{cause}.*In Abaqus, merge"):
        read("job.inp", text)


def test_parametric_nodes_are_named(read):
    text = (
        "$MeshFormat\n2.2 0 8\n$EndMeshFormat\n$ParametricNodes\n1\n1 0 0 0 0 1\n"
        "$EndParametricNodes\n$Elements\n0\n$EndElements\n"
    )
    with pytest.raises(ValueError, match=r"parametric nodes.*without parametric"):
        read("a.msh", text)


def test_one_flat_face_of_a_solid_is_not_taken_for_the_domain(read):
    head, _, rest = PLATE.read_bytes().partition(b"$Entities\n")
    counts, _, rest = rest.partition(b"\n")
    assert counts.endswith(b" 0")
    rest = rest.replace(b"$EndEntities", b"1 0 0 0 2 2 1 0 1 1\n$EndEntities")  # a volume
    with pytest.raises(ValueError, match=r"model in 3 dimensions.*physical group"):
        read("a.msh", b"%b$Entities\n%b1\n%b" % (head, counts[:-1], rest))


def test_a_dolfin_mesh_of_intervals_is_named(read):
    with pytest.raises(ValueError, match=r"DOLFIN.*Mesh.grid"):
        read("a.xml", '<dolfin><mesh celltype="interval" dim="1"></mesh></dolfin>')


def test_xdmf_is_read_or_says_what_to_install(tmp_path, monkeypatch):
    points = [[0.0, 0], [1, 0], [0, 1]]
    meshio.write_points_cells(path := tmp_path / "a.xdmf", points, {"triangle": [[0, 1, 2]]})
    assert Mesh.read(path).volumes.sum() == 0.5
    monkeypatch.setitem(sys.modules, "h5py", None)
    with pytest.raises(ImportError, match=r"install .jmlmc\[meshes\]"):
        Mesh.read(path)
