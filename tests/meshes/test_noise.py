import itertools
import math

import jax
import numpy as np
import pytest
from scipy.spatial import ConvexHull
from skfem.models import mass
from skfem.quadrature import get_quadrature

import jmlmc
from jmlmc import Mesh, WhiteNoise
from jmlmc_kernels.fem import noise
from jmlmc_kernels.fem.space import Space
from jmlmc_kernels.fem.sparse import Sparse, csr
from shapes import PLATE, box, fast, peer_basis, scattered

KEY = jax.random.key(0)


def factors(fine, coarse, degrees=(1, 1)):
    coupling = noise.couple(Space(fine, degrees[0]), Space(coarse, degrees[1]))
    return coupling.fine, coupling.coarse @ coupling.fine if coupling.nested else coupling.coarse


def peer_mass(mesh, degree=1):
    basis, order = peer_basis(mesh, degree)
    return mass.assemble(basis).toarray()[np.ix_(order, order)]


def overlap(one, other):
    """The simplices of two cells' intersection, by listing its vertices and taking their hull."""
    dim = one.shape[1]
    planes = np.vstack([np.linalg.inv(np.c_[cell, np.ones(dim + 1)]).T for cell in (one, other)])
    systems = planes[list(itertools.combinations(range(len(planes)), dim))]
    systems = systems[abs(np.linalg.det(systems[..., :-1])) > 1e-9]
    points = np.linalg.solve(systems[..., :-1], -systems[..., -1:])[..., 0]
    points = points[(points @ planes[:, :-1].T + planes[:, -1] > -1e-12).all(axis=1)]
    if len(points) <= dim or np.linalg.matrix_rank(points - points[0], 1e-10) < dim:
        return []
    if dim == 1:
        return [np.array([points.min(axis=0), points.max(axis=0)])]
    return [
        np.vstack([points.mean(axis=0), points[facet]]) for facet in ConvexHull(points).simplices
    ]


def peer_mixed_mass(fine, coarse, degrees):
    """∫ φᵢ ψⱼ by scikit-fem's bases and quadrature, over every pair of cells."""
    bases = [peer_basis(mesh, degree) for mesh, degree in zip((fine, coarse), degrees, strict=True)]
    places, weights = get_quadrature(bases[0][0].elem, 5)
    mixed = np.zeros((bases[0][0].N, bases[1][0].N))
    for cells in itertools.product(range(len(fine.cells)), range(len(coarse.cells))):
        corners = fine.points[fine.cells[cells[0]]], coarse.points[coarse.cells[cells[1]]]
        for simplex in overlap(*corners):
            edges = (simplex[1:] - simplex[0]).T
            x, values, rows = simplex[0][:, None] + edges @ places, [], []
            for (basis, _), cell in zip(bases, cells, strict=True):
                local = basis.mapping.invF(x[:, None], tind=[cell])[:, 0]
                values.append(
                    np.array([basis.elem.lbasis(local, i)[0] for i in range(basis.Nbfun)])
                )
                rows.append(basis.element_dofs[:, cell])
            mixed[np.ix_(*rows)] += abs(np.linalg.det(edges)) * values[0] * weights @ values[1].T
    return mixed[np.ix_(bases[0][1], bases[1][1])]


@pytest.mark.parametrize("degree", [1, 2])
@pytest.mark.parametrize("dim", [1, 2, 3])
def test_the_factor_gives_the_mass_matrix(dim, degree):
    mesh = scattered(dim, 6, 0)
    h = noise.factor(Space(mesh, degree)).toarray()
    np.testing.assert_allclose(h @ h.T, peer_mass(mesh, degree), rtol=0, atol=1e-15)


def mirrored(dim):
    """A grid whose diagonals cross those of `box`."""
    mesh = Mesh.grid([0, 0.5, 1], *[[0, 1]] * (dim - 1))
    return Mesh(np.c_[1 - mesh.points[:, 0], mesh.points[:, 1:]], mesh.cells)


PAIRS = {
    "scattered": lambda dim: (scattered(dim, 6 - dim, 1), scattered(dim, 2, 2), (1, 1)),
    "grids": lambda dim: (box(dim, 2 if dim == 3 else 3), mirrored(dim), (1, 1)),
    "nested": lambda dim: (box(dim, 1).refined(), box(dim, 1), (1, 1)),
    "swapped": lambda dim: (box(dim, 1), box(dim, 1).refined(), (1, 1)),
    "degrees": lambda dim: (scattered(dim, 1, 1), scattered(dim, 1, 1), (2, 1)),
    "mixed": lambda dim: (scattered(dim, 1, 1), box(dim, 1), (1, 2)),
}


@pytest.mark.parametrize("pair", PAIRS)
@pytest.mark.parametrize("dim", [1, 2, 3])
def test_the_joint_factor_gives_the_joint_mass_matrix(dim, pair):
    fine, coarse, degrees = PAIRS[pair](dim)
    mixed = peer_mixed_mass(fine, coarse, degrees)
    joint = np.block(
        [[peer_mass(fine, degrees[0]), mixed], [mixed.T, peer_mass(coarse, degrees[1])]]
    )
    h = np.vstack([part.toarray() for part in factors(fine, coarse, degrees)])
    np.testing.assert_allclose(h @ h.T, joint, rtol=0, atol=1e-14)


def test_cells_of_very_different_sizes_keep_their_digits():
    graded, even = Mesh.grid(*[np.r_[0, np.geomspace(1e-6, 1, 7)]] * 2), box(2, 3)
    for fine, coarse in ((graded, even), (even, graded)):
        for mesh, h in zip((fine, coarse), factors(fine, coarse), strict=True):
            exact = peer_mass(mesh)
            scale = np.sqrt(np.outer(exact.diagonal(), exact.diagonal()))
            assert abs(((h @ h.T).toarray() - exact) / scale).max() < 1e-7


def test_an_overlap_takes_one_normal_per_vertex_and_nested_meshes_take_no_more():
    fine, coarse = Space(scattered(3, 5, 0), 1), Space(box(3, 1), 1)
    coupling = noise.couple(fine, coarse)
    assert coupling.fine.shape[1] == 4 * len(set(zip(*coupling.overlaps[:2], strict=True)))
    assert noise.couple(Space(coarse.mesh.refined(), 1), coarse).nested


@pytest.mark.slow_except("1-True")
@pytest.mark.parametrize(("dim", "nested"), [(1, True), (3, False)])
def test_a_sample_is_the_factor_times_normals(dim, nested):
    coarse = scattered(dim, 3, 0)
    fine = coarse.refined() if nested else scattered(dim, 9, 1)
    sampler, keys = WhiteNoise(fine, coarse), jax.random.split(KEY, 3)
    h = factors(fine, coarse)
    z = np.array(fast(jax.vmap(lambda key: jmlmc.normal(key, h[0].shape[1])))(keys))
    for wide in (False, True):
        with jax.enable_x64(wide):
            pair = fast(jax.vmap(sampler.sample))(keys)
        for b, part in zip(pair, h, strict=True):
            assert b.dtype == (np.float64 if wide else np.float32)
            np.testing.assert_allclose(b, z @ part.T, atol=1e-6)
        np.testing.assert_allclose(
            *(np.sum(np.array(b), 1) for b in pair), atol=1e-13 if wide else 1e-5
        )


@pytest.mark.slow
def test_the_samples_have_the_mass_matrix_as_covariance_and_unused_points_get_zero():
    square, count = scattered(2, 3, 0), 20_000
    sampler = WhiteNoise(Mesh(np.vstack([[7, 7], square.points]), square.cells + 1))
    b = np.array(fast(jax.vmap(sampler.sample))(keys := jax.random.split(KEY, count)))
    exact = peer_mass(square)
    errors = np.sqrt((np.outer(exact.diagonal(), exact.diagonal()) + exact**2) / count)
    assert not b[:, 0].any()
    assert (abs(b[:, 1:].T @ b[:, 1:] / count - exact) < 4 * errors).all()
    np.testing.assert_allclose(sampler.sample(jax.random.key_data(keys[0])), b[0], atol=1e-6)


def test_unused_points_take_no_part_in_a_pair():
    coarse = Mesh.read(PLATE)  # the centre of its hole is in no cell
    for fine in (coarse.refined(), coarse.hierarchy(2)[1]):
        h = factors(fine, coarse)
        np.testing.assert_allclose(h[0].sum(axis=0), h[1].sum(axis=0), atol=1e-13)
        assert np.array_equal(abs(h[1]).sum(axis=1) > 0, coarse.used)


def test_a_few_long_rows_do_not_widen_the_rest():
    rng, count = np.random.default_rng(0), 3000
    rows = np.r_[np.arange(count), np.full(count, 7)]
    matrix = csr(
        rng.normal(size=2 * count), rows, rng.integers(0, count, 2 * count), (count, count)
    )
    packed, x = Sparse.of(matrix), rng.normal(size=count)
    assert packed.values.shape == (count, 1, 1)
    np.testing.assert_allclose(fast(Sparse.__matmul__)(packed, x), matrix @ x, atol=1e-3)


def test_a_slanted_boundary_with_the_digits_of_a_text_file_is_the_same_domain():
    turn = np.array([[math.cos(1), math.sin(1)], [-math.sin(1), math.cos(1)]])
    fine, coarse = (Mesh((m.points @ turn).round(7), m.cells) for m in (box(2, 7), box(2, 3)))
    assert jax.eval_shape(WhiteNoise(fine, coarse).sample, KEY)[0].shape == (64,)


def holed(x_centre):
    return box(2, 5).part(lambda x: (abs(x[0] - x_centre) > 0.1) | (abs(x[1] - 0.5) > 0.1))


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: WhiteNoise(box(2, 2), box(3, 1)), "same domain.*dim=3"),
        (lambda: WhiteNoise(box(1, 4), Mesh.grid([0, 1.001])), r"same domain.*to \(1.001\)"),
        (lambda: WhiteNoise(holed(0.5), box(2, 2)), "same domain.*volumes are 0.96 and 1"),
        (lambda: WhiteNoise(holed(0.5), holed(0.3)), "same domain: coarse covers 0.0000% of cell"),
        (lambda: WhiteNoise("a.msh"), "fine must be"),
        (lambda: WhiteNoise(box(1, 2), degree=3), "degree"),
        (lambda: WhiteNoise(box(1, 2)).sample(0), "key must be"),
        (lambda: WhiteNoise(box(1, 2)).sample(jax.random.split(KEY, 3)), "vmap"),
    ],
)
def test_wrong_arguments_are_refused_with_the_cause(make, message):
    with pytest.raises((TypeError, ValueError), match=message):
        make()
