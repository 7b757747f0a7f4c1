"""Small meshes, and scikit-fem's view of them."""

from pathlib import Path

import jax
import numpy as np
import skfem
from scipy.spatial import Delaunay, KDTree

from jmlmc import Mesh

PLATE = Path(__file__).parent.parent / "docs" / "plate.msh"


def fast(f):
    """`jax.jit` for a small program that runs once, and so is not worth optimising."""
    return jax.jit(f, compiler_options={"xla_backend_optimization_level": 0})


def box(dim, cells):
    return Mesh.grid(*[np.linspace(0, 1, cells + 1)] * dim)


def scattered(dim, inner, seed):
    """The unit box around some random points, with cells of both orientations."""
    rng = np.random.default_rng(seed)
    points = np.vstack([box(dim, 1).points, rng.uniform(0.05, 0.95, (inner, dim))])
    if dim == 1:
        order = points[:, 0].argsort()
        cells = np.stack([order[:-1], order[1:]], axis=1)
    else:
        cells = Delaunay(points).simplices
        cells = cells[abs(np.linalg.det(points[cells[:, 1:]] - points[cells[:, :1]])) > 1e-12]
    return Mesh(points, rng.permuted(cells, axis=1))


def peer_basis(mesh, degree=1):
    """scikit-fem's basis, and the number that it gives to each of our nodes."""
    kind = ("Line", "Tri", "Tet")[mesh.dim - 1]
    peer = getattr(skfem, f"Mesh{kind}")(mesh.points.T.copy(), mesh.cells.T.copy())
    # Its rules of order 5 and 6 have points on the faces, where data may jump.
    basis = skfem.Basis(peer, getattr(skfem, f"Element{kind}P{degree}")(), intorder=7)
    nodes = mesh.points if degree == 1 else mesh.refined().points
    return basis, KDTree(basis.doflocs.T).query(nodes)[1]
