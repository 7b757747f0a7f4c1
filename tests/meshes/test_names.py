"""The physical groups of a Gmsh file, as named regions and boundaries."""

from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jmlmc
from jmlmc_kernels.fem.space import measures

pytestmark = pytest.mark.usefixtures("light_compilation")

FILES = Path(__file__).parent / "files"
STRIP = jmlmc.Mesh.read(FILES / "named-4.1.msh")
ENDS = {"inlet": jmlmc.Dirichlet(1.0), "far end": jmlmc.Dirichlet(0.0), "rest": jmlmc.Neumann(0.0)}
SIZES = {"sand": 1, "lœss": 1, "all": 2, "inlet": 1, "far end": 1, "ends": 2, "seam": 1, "9": 2}


def sizes(mesh):
    regions = {name: mesh.volumes[flags].sum() for name, flags in mesh.regions.items()}
    return regions | {name: measures(mesh.points, own).sum() for name, own in mesh.borders.items()}


def value(coefficient, quantity, mesh=STRIP, **options):
    options = {"source": 0.0, "boundary": ENDS} | options
    model = jmlmc.finite_elements(coefficient, jmlmc.Normal(n=1), quantity, [mesh], **options)
    return jax.jit(lambda y: quantity(model.solve(y, 0)))(jnp.full(1, 4.0))


@pytest.mark.parametrize("kind", ["4.1", "binary-4.1", "4.0", "2.2"])
def test_each_format_keeps_its_groups(kind):
    mesh = jmlmc.Mesh.read(FILES / f"named-{kind}.msh")
    assert sizes(mesh) == pytest.approx(SIZES)
    assert (mesh.centres(mesh.cells[mesh.regions["lœss"]])[:, 0] > 1).all()
    assert (mesh.points[mesh.borders["inlet"]][..., 0] == 0).all()


@pytest.mark.parametrize("end", [b"\r\n", b"\r"])
def test_other_line_ends_keep_them(end, tmp_path):
    text = (FILES / "named-4.1.msh").read_bytes().replace(b"\n", end)
    (path := tmp_path / "STRIP.MSH").write_bytes(b"\xef\xbb\xbf" + text + 2 * end)
    assert sizes(jmlmc.Mesh.read(path)) == pytest.approx(SIZES)


@pytest.mark.parametrize("nested", [False, True])
def test_refinement_keeps_them_in_place(nested):
    finest = STRIP.hierarchy(3, nested=nested)[-1]
    assert sizes(finest) == pytest.approx(SIZES)
    assert finest.points[finest.cells[finest.regions["sand"]]][..., 0].max() == pytest.approx(1)
    cube = jmlmc.Mesh.read(FILES / "named-cube.msh").hierarchy(2, nested=nested)[-1]
    assert sizes(cube) == pytest.approx({"sand": 1, "inlet": 1, "far end": 1})


def test_a_part_keeps_what_it_has_of_them():
    left = STRIP.part("sand")
    assert sizes(left) == pytest.approx(
        dict.fromkeys(("sand", "all", "inlet", "ends", "seam", "9"), 1)
    )
    assert "regions=['sand', 'all']" in repr(left)


@pytest.mark.slow_except("1")
@pytest.mark.parametrize("degree", [1, 2])
def test_layers_in_series(degree):
    def quantity(u):
        time = u.travel_time((0, 0.4), {"sand": 0.3, "rest": 0.1})
        return jnp.array([u.flux("far end"), u.flux("ends"), u.integral("lœss"), time])

    layers = {"all": 9.0, "sand": 1, "lœss": lambda x, y: y[0]}
    found = value(layers, quantity, STRIP.hierarchy(2)[1], degree=degree)
    np.testing.assert_allclose(found, [0.8, 0, 0.1, 0.5], atol=2e-5)


@pytest.mark.slow
def test_a_source_and_a_reaction_are_zero_where_a_dict_leaves_them_out():
    def balance(u):
        return u.flux("ends") + 2 * u.integral("lœss")

    found = value({"rest": 1.0}, balance, source={"sand": 3.0}, reaction={"lœss": 2.0})
    assert found == pytest.approx(3, rel=1e-4)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"boundary": {"Inlet": jmlmc.Dirichlet(1.0)}}, "'Inlet'.*boundary: .*'far end', 'inlet'"),
        (
            {"boundary": {"sand": jmlmc.Dirichlet(1.0)}},
            "no boundary of that name.*region: .*'sand'",
        ),
        ({"boundary": {"seam": jmlmc.Dirichlet(1.0)}}, "not all on the boundary"),
        ({"coefficient": {"sand": 1.0}}, "coefficient has no value.*'all' or 'lœss' or 'rest'"),
        ({"source": {"inlet": 1.0}}, "A key of source is 'inlet'.*no region"),
        ({"source": {"sand": "much"}}, r"source\['sand'\]"),
        ({"reaction": {"sand": -1}}, r"reaction\['sand'\] must not be negative"),
        ({"quantity": lambda u: u.flux("outlet")}, "'outlet'.*'far end'"),
        ({"mesh": jmlmc.Mesh(STRIP.points, STRIP.cells)}, "no names.*physical groups"),
    ],
)
def test_a_wrong_name_lists_the_known_ones(options, words):
    with pytest.raises((TypeError, ValueError), match=words):
        value(**{"coefficient": {"all": 1.0}, "quantity": lambda u: u.integral()} | options)
