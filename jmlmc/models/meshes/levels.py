"""A user's meshes as the levels of a sampler."""

import itertools
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp

from jmlmc import _checks
from jmlmc._arguments import Args
from jmlmc._indices import Level
from jmlmc.models.elliptic import ON_GRIDS
from jmlmc.models.measuring import measured, quantity_failed
from jmlmc.models.meshes.mesh import Mesh, check_mesh
from jmlmc.models.meshes.noise import check_degrees
from jmlmc.models.protocol import Levels, Sampler
from jmlmc_kernels.fem.space import Space

QUANTITY_FAILED = quantity_failed("mesh")


def check_spaces(meshes: Any, degree: Any) -> list[Space]:
    """The space on each level."""
    meshes = [meshes] if isinstance(meshes, Mesh) else meshes
    if not isinstance(meshes, Sequence) or isinstance(meshes, str) or not meshes:
        raise TypeError(
            "meshes must be a list of jmlmc.Mesh with the coarsest first, such as"
            f" mesh.hierarchy(5), not {meshes!r}."
        )
    meshes = [check_mesh(f"meshes[{level}]", mesh) for level, mesh in enumerate(meshes)]
    spaces = list(map(Space, meshes, check_degrees(degree, len(meshes))))
    for level, (coarse, fine) in enumerate(itertools.pairwise(spaces), start=1):
        if fine.mesh.dim != coarse.mesh.dim:
            raise ValueError(f"meshes must have one dimension, but meshes[{level}] has another.")
        if fine.used.sum() <= coarse.used.sum():
            raise ValueError(
                f"meshes must grow finer, but level {level} has {fine.used.sum()} nodes and the"
                f" one before has {coarse.used.sum()}. Put the coarsest first."
            )
    return spaces


def level_number(level: Level, count: int) -> int:
    """`level`, or a multi-index of one axis, as a number below `count`."""
    if level is None:
        raise ValueError(f"Pass a level, from 0 to {count - 1}.")
    number = _checks.integer("level", level[0] if isinstance(level, tuple) else level)
    if number >= count:
        raise ValueError(f"level must be at most {count - 1}, for {count} meshes, not {number}.")
    return number


class MeshSampler(Sampler):
    """A `quantity` of a function on each of `spaces`. It has `inputs`, or else a random field."""

    def __init__(self, spaces: list[Space], quantity: Any) -> None:
        self.spaces, declares = spaces, hasattr(self, "inputs")
        # Two levels of a field share their white noise, so they are drawn together. With 16 lanes,
        # a gather moves a whole vector.
        self.traits = ON_GRIDS._replace(
            axes=1,
            last_level=len(spaces) - 1,
            least_lanes=16,
            separable=declares,
            takes_points=declares,
        )
        self.quantity = _checks.function("quantity", quantity, "quantity(u, *args)")

    def numbers(self, levels: Levels) -> list[int]:
        return [level_number(level, len(self.spaces)) for level in levels]

    def check(self, level: Level, args: Args) -> None:
        self.numbers([level])
        _checks.accepts("quantity", self.quantity, ["u"], args)

    def measure(self, u: Any, args: Args, field: Any = 0.0) -> Any:
        """The quantity of `u`, or NaN if `u` or the `field` behind it is."""
        is_solved = jnp.isfinite(u.values).all() & jnp.isfinite(field).all()
        return measured(self.quantity, u, args, is_solved)
