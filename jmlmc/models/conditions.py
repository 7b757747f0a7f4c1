"""The data of a PDE: checked, and then evaluated."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jmlmc import _boxes, _checks
from jmlmc._arguments import Args
from jmlmc_kernels.poisson import Dirichlet, Neumann, faces
from jmlmc_kernels.poisson.boundary import Face
from jmlmc_kernels.poisson.solution import SIDES

Condition = Dirichlet | Neumann


def datum(name: str, value: Any) -> float | Callable[..., Any]:
    """`value`, which must be a function or one finite number."""
    return value if callable(value) else _checks.finite_number(name, value)


def describe(face: Face) -> str:
    return f"boundary[{face[0]}, {SIDES[face[1]]!r}]"


def check_boundary(boundary: Any, dim: int) -> dict[Face, Condition]:
    """The condition on every face."""
    if not isinstance(boundary, Mapping):
        boundary = {} if boundary is None else dict.fromkeys(range(dim), boundary)
    named: dict[Any, list[Face]] = {axis: [(axis, 0), (axis, 1)] for axis in range(dim)}
    named |= {(axis, SIDES[side]): [(axis, side)] for axis, side in faces(dim)}
    if unknown := [key for key in boundary if key not in named]:
        raise ValueError(
            f"boundary has the key {unknown[0]!r}, which names no face. A key is an axis from 0 to"
            f' {dim - 1}, for both of its faces, or a pair such as (0, "low") or (0, "high").'
        )
    conditions: dict[Face, Condition] = dict.fromkeys(faces(dim), Dirichlet())
    for key, chosen in named.items():  # axes come first, so that a single face overrides its axis
        if key in boundary:
            conditions |= {face: check_condition(describe(face), boundary[key]) for face in chosen}
    return conditions


def check_condition(name: str, condition: Any) -> Condition:
    if not isinstance(condition, Dirichlet | Neumann):
        raise TypeError(
            f"{name} must be jmlmc.Dirichlet(value) or jmlmc.Neumann(value), not {condition!r}."
        )
    return type(condition)(datum(name, condition.value))


def check_wells(wells: Any, extent: tuple[float, ...]) -> list[tuple[Any, Any]]:
    """Each well's point and rate."""
    if not isinstance(wells, Sequence) or not all(
        isinstance(well, Sequence) and len(well) == 2 for well in wells
    ):
        raise TypeError(f"wells must be a list of pairs (point, rate), not {wells!r}.")
    return [
        (_point(f"The point of wells[{i}]", point, extent), datum(f"The rate of wells[{i}]", rate))
        for i, (point, rate) in enumerate(wells)
    ]


def _point(name: str, point: Any, extent: tuple[float, ...]) -> Any:
    if callable(point):
        return point
    coordinates = np.atleast_1d(_checks.finite(name, point))
    if coordinates.shape != (len(extent),):
        raise ValueError(f"{name} must have {len(extent)} coordinates, but is {point!r}.")
    return _boxes.inside(name, coordinates, extent)


def on(name: str, f: Any, x: Array, y: Array, args: Args) -> Any:
    """A number, or what a user's function gives at the points `x`."""
    return shaped(name, f(x, y, *args), x.shape[1:]) if callable(f) else f


def shaped(name: str, value: Any, shape: tuple[int, ...]) -> Array:
    """What a user's function returned, as one number or an array that broadcasts to `shape`."""
    if value is None or jnp.iscomplexobj(value):
        raise TypeError(f"{name} must return real numbers, not {value!r}.")
    array = jnp.asarray(value, float)
    if array.size == 1:
        return array.reshape(())
    if len(shape) == 1 and array.shape == (1, *shape):  # written with x for x[0]
        return array[0]
    if array.ndim != len(shape) or any(
        n not in (1, m) for n, m in zip(array.shape, shape, strict=True)
    ):
        wanted = f"a number or an array shaped like x[0], {shape}" if shape else "one number"
        raise ValueError(f"{name} must return {wanted}, but returned shape {array.shape}.")
    return array


def coefficient_on(value: Any, cells: tuple[int, ...]) -> Array | tuple[Array, ...]:
    """What `coefficient` returned, as one array or as one per axis."""
    dim = len(cells)
    if not isinstance(value, tuple | list):
        shape = np.shape(value)
        if dim == 1 or not (shape == (dim,) or len(shape) == dim + 1):
            return shaped("coefficient", value, cells)
    if len(value) != dim:
        raise ValueError(
            f"coefficient must return one array shaped like x[0], or a tuple of {dim}, one for each"
            f" axis, but returned {len(value)}."
        )
    return tuple(shaped("coefficient", part, cells) for part in value)
