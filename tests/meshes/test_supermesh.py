import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jmlmc import Mesh
from jmlmc_kernels.fem.boxes import BoxTree
from jmlmc_kernels.fem.supermesh import Simplices, parents, supermesh
from shapes import box, scattered

SEEDS = st.integers(0, 2**32 - 1)


@st.composite
def meshes(draw, dim):
    """Meshes of the unit box. Grids on twelfths share many vertices, edges and faces, and their
    mirror images cross inside shared faces. Nudged ones miss each other by a hair."""
    kind = draw(st.sampled_from(["grid", "nudged", "scattered", "refined"]))
    if kind in ("scattered", "refined"):
        mesh = scattered(dim, draw(st.integers(0, 4)), draw(st.integers(0, 2)))
        return mesh.refined() if kind == "refined" else mesh
    cuts = st.sets(st.sampled_from([3, 4, 6, 8, 9]), max_size=5 - dim)
    mesh = Mesh.grid(*(np.array([0, *sorted(draw(cuts)), 12]) / 12 for _ in range(dim)))
    mirrored = [draw(st.booleans()) for _ in range(dim)]
    points = np.where(mirrored, 1 - mesh.points, mesh.points)
    if kind == "nudged":
        nudge = np.random.default_rng(draw(SEEDS)).normal(size=points.shape)
        points = points + 10.0 ** draw(st.integers(-16, -6)) * nudge * (points % 1 != 0)
    return Mesh(points, mesh.cells)


def whole(fine, coarse):
    return Simplices(*map(np.concatenate, zip(*supermesh(fine, coarse), strict=True)))


@pytest.mark.slow_except("2")
@pytest.mark.parametrize("dim", [1, 2, 3])
@given(data=st.data())
def test_the_simplices_fill_each_parent(dim, data):
    turn = np.linalg.qr(np.random.default_rng(data.draw(SEEDS)).normal(size=(dim, dim)))[0]
    turn = data.draw(st.sampled_from([np.eye(dim), turn]))
    scale = data.draw(st.sampled_from([1, 1e-9, 1e6]))
    offset = data.draw(st.sampled_from([0, 1e6]))
    fine, coarse = (
        Mesh(scale * (mesh.points @ turn + offset), mesh.cells)
        for mesh in (data.draw(meshes(dim)), data.draw(meshes(dim)))
    )
    simplices = whole(fine, coarse)
    rounding = 1e-13 + 1e-14 * offset
    in_coarse, in_fine = np.split(simplices.corners, 2, axis=2)
    corners = []
    for mesh, cells, places in (
        (fine, simplices.fine, in_fine),
        (coarse, simplices.coarse, in_coarse),
    ):
        filled = np.bincount(cells, simplices.volumes, len(mesh.cells))
        np.testing.assert_allclose(filled, mesh.volumes, rtol=0, atol=rounding * scale**dim)
        assert mesh.frames.of(cells).depths(places).min() > -10 * rounding * scale
        corners.append(places @ (mesh.points[mesh.cells[cells]] - fine.low) / scale)
    np.testing.assert_allclose(*corners, rtol=0, atol=1e-11)
    measured = abs(np.linalg.det(corners[0][:, 1:] - corners[0][:, :1])) / math.factorial(dim)
    np.testing.assert_allclose(simplices.volumes / scale**dim, measured, rtol=0, atol=1e-13)


@pytest.mark.parametrize("dim", [1, 2, 3])
@pytest.mark.parametrize("offset", [0.1, 1e6 + 0.1])
def test_contacts_without_volume_leave_no_simplex(dim, offset):
    coarse = scattered(dim, 3, 0)
    coarse = Mesh(coarse.points + offset, coarse.cells)
    fine = coarse.refined()
    assert len(whole(fine, coarse).volumes) == len(fine.cells)
    assert len(whole(coarse, coarse).volumes) == len(coarse.cells)
    np.testing.assert_array_equal(parents(fine, coarse), np.arange(len(fine.cells)) >> dim)
    assert parents(coarse, fine) is None


def test_one_crossing_cell_among_thousands_is_not_nested():
    coarse = box(2, 24)
    points = (fine := coarse.refined()).points.copy()
    points[len(points) // 2] += [1e-7, 2e-7]
    assert parents(fine, coarse) is not None
    assert parents(Mesh(points, fine.cells), coarse) is None


@given(st.integers(1, 3), st.integers(1, 70), SEEDS)
def test_the_index_finds_the_boxes_that_meet(dim, count, seed):
    ends = np.sort(np.random.default_rng(seed).integers(0, 9, (2, 2, count, dim)), axis=1)
    (low, high), (start, stop) = ends.astype(float)
    meet = ((low <= stop[:, None]) & (start[:, None] <= high)).all(axis=2)
    found = sorted(zip(*BoxTree(low, high).overlaps(start, stop), strict=True))
    assert found == list(zip(*np.nonzero(meet), strict=True))
