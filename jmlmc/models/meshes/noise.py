"""White noise on one mesh, or the same noise on two."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax import Array

from jmlmc import _checks
from jmlmc.models.meshes.mesh import Mesh, check_mesh
from jmlmc.models.meshes.validation import place
from jmlmc_kernels.fem import noise
from jmlmc_kernels.fem.space import Space, measures
from jmlmc_kernels.fem.triangulation import Triangulation

_MOST_UNCOVERED = 1e-3  # of a cell, however small it is beside the digits of a file
_SAME_BOUNDARY = (
    "Mesh the same polygon each time, or use Mesh.hierarchy: meshes of a curved boundary differ."
)


class WhiteNoise:
    """The load vector of spatial white noise: bᵢ = ∫ φᵢ dW, so b ~ N(0, M) for the mass matrix M.

    It is exact, with no lumping. The set-up runs once, here, on the host.

    Args:
        fine: The mesh.
        coarse: A second mesh of the same domain, nested or not, on which to give the same noise.
        degree: 1 or 2, or one for each mesh. For degree 2 the entries belong to the points of
            `mesh.refined()`. `WhiteNoise(mesh, mesh, degree=(2, 1))` couples the two degrees.

    Example:
        >>> import jax, jmlmc
        >>> fine, coarse = jmlmc.Mesh.grid([0, 0.3, 0.6, 1]), jmlmc.Mesh.grid([0, 0.5, 1])
        >>> [b.shape for b in jmlmc.WhiteNoise(fine, coarse).sample(jax.random.key(0))]
        [(4,), (3,)]
    """

    def __init__(
        self, fine: Mesh, coarse: Mesh | None = None, *, degree: int | Sequence[int] = 1
    ) -> None:
        meshes = [check_mesh("fine", fine)]
        meshes += [] if coarse is None else [check_mesh("coarse", coarse)]
        self._loads = loads(list(map(Space, meshes, check_degrees(degree, len(meshes)))))

    def sample(self, key: Array) -> Any:
        """b, with one entry per point, or the pair `(b_fine, b_coarse)`. A pure JAX function.

        The entry of a point that is in no cell is 0.
        """
        try:
            single = jax.random.key_data(key).ndim == 1
        except TypeError:
            single = False
        if not single:
            raise TypeError(
                f"key must be one JAX key, such as jax.random.key(0), not {key!r}. For several,"
                " use jax.vmap(noise.sample)."
            )
        drawn = self._loads(key)
        return drawn[0] if len(drawn) == 1 else tuple(drawn)


def loads(
    spaces: Sequence[Space], names: Sequence[str] = ("fine", "coarse")
) -> Callable[[Array], list[Array]]:
    """A function from a key to the noise on one space, or on two of one domain."""
    if len(spaces) == 1:
        return noise.sampler([noise.factor(spaces[0])])
    require_same_extent(spaces[0].mesh, spaces[1].mesh, names)
    fine, coarse, nested, overlaps = noise.couple(*spaces)
    for space, cells, order in zip(spaces, overlaps[:2], (names, names[::-1]), strict=True):
        _require_covered(space.mesh, np.bincount(cells, overlaps.volumes, len(space.cells)), order)
    return noise.sampler([fine, coarse], nested)


def check_degrees(degree: Any, count: int) -> list[int]:
    """`degree` as 1 or 2 for each of `count` meshes."""
    degrees = _checks.floats("degree", degree)
    if degrees.shape not in ((), (count,)) or not np.isin(degrees, (1, 2)).all():
        raise ValueError(
            f"degree must be 1 or 2, or one of those for each of {count} meshes, not {degree!r}."
        )
    return np.broadcast_to(degrees, count).astype(int).tolist()


def require_same_extent(one: Triangulation, other: Triangulation, names: Sequence[str]) -> None:
    """Raise if it is plain without a supermesh that two meshes have different domains."""
    if one.dim != other.dim:
        gap = f"one has dim={one.dim} and the other dim={other.dim}"
    elif abs(np.r_[one.low - other.low, one.high - other.high]).max() > one.slack:
        gap = " and the other ".join(
            f"from {place(m.low)} to {place(m.high)}" for m in (one, other)
        )
        gap = f"one reaches {gap}"
    elif abs(one.volumes.sum() - other.volumes.sum()) > (
        one.slack * measures(one.points, one.boundary.vertices).sum()
    ):
        gap = f"their volumes are {one.volumes.sum():.8g} and {other.volumes.sum():.8g}"
    else:
        return
    raise ValueError(f"{' and '.join(names)} do not cover the same domain: {gap}. {_SAME_BOUNDARY}")


def _require_covered(mesh: Triangulation, covered: np.ndarray, names: Sequence[str]) -> None:
    allowed = np.minimum(mesh.slack * (1 / mesh.frames.heights).sum(axis=1), _MOST_UNCOVERED)
    shares = covered / mesh.volumes
    if (excess := abs(shares - 1) / allowed).max() > 1:
        cell = excess.argmax()
        raise ValueError(
            f"{' and '.join(names)} do not cover the same domain: {names[1]} covers"
            f" {shares[cell]:.4%} of cell {cell} of {names[0]}, near"
            f" {place(mesh.centres(mesh.cells)[cell])}. {_SAME_BOUNDARY}"
        )
