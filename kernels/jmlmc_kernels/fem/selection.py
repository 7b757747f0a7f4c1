"""Picking cells or facets by name, or with a user's function of their centres, on the host."""

from collections.abc import Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jmlmc_kernels.fem.triangulation import Triangulation, among

REST = "rest"


def label(name: str, where: Any, centres: np.ndarray) -> np.ndarray:
    """What the user's function `where` says of each of the rows of `centres`, on the host."""
    if not callable(where):
        raise TypeError(
            f"{name} must be a function of x, such as lambda x: x[0] < 1, not {where!r}."
        )
    with jax.ensure_compile_time_eval():
        answers = np.squeeze(np.asarray(where(centres.T.copy())))
    if answers.shape not in ((), (len(centres),)) or answers.dtype.kind not in "biuf":
        raise ValueError(
            f"{name} must return an array shaped like x[0], {(len(centres),)}, but returned"
            f" {answers.dtype} of shape {answers.shape}."
        )
    return np.broadcast_to(answers, len(centres))


def _choose(name: str, where: Any, centres: np.ndarray, things: str) -> np.ndarray:
    """As `label`, for a function that must be true somewhere."""
    chosen = label(name, where, centres)
    if chosen.dtype != bool:
        raise TypeError(f"{name} must return booleans, such as x[0] < 1, not {chosen.dtype}.")
    if not chosen.any():
        raise ValueError(
            f"{name} holds at the centre of none of the {len(centres)} {things}. Allow for"
            " rounding: write x[0] < 1e-9 for x[0] == 0."
        )
    return chosen


def _named(name: str, where: str, mesh: Triangulation, wanted: str) -> np.ndarray:
    kinds = {"region": mesh.regions, "boundary": mesh.borders}
    if where not in kinds[wanted]:
        known = "; ".join(
            f"{kind}: {', '.join(map(repr, sorted(parts)))}"
            for kind, parts in kinds.items()
            if parts
        )
        raise ValueError(
            f"{name} is {where!r}, but the mesh has no {wanted} of that name. "
            + (f"It has {known}." if known else "It has no names: give it physical groups in Gmsh.")
        )
    return kinds[wanted][where]


def cells(name: str, where: Any, mesh: Triangulation) -> np.ndarray:
    """Which cells are in the region `where`, or have a centre at which `where(x)` holds."""
    if isinstance(where, str):
        return _named(name, where, mesh, "region")
    return _choose(name, where, mesh.centres(mesh.cells), "cells")


def facets(name: str, where: Any, mesh: Triangulation) -> np.ndarray:
    """Likewise for the facets of the boundary."""
    own = mesh.boundary.vertices
    if not isinstance(where, str):
        return _choose(name, where, mesh.centres(own), "boundary facets")
    named = _named(name, where, mesh, "boundary")
    if not among(named, own).all():
        raise ValueError(
            f"{name} is {where!r}, which is not all on the boundary of the mesh. Give the part that"
            " is a physical group of its own."
        )
    return among(own, named)


def owners(name: str, keys: Sequence[Any], mesh: Triangulation) -> np.ndarray:
    """For each cell, the number of the last key that picks it, or else of `REST`."""
    found = np.full(len(mesh.cells), keys.index(REST) if REST in keys else -1)
    for number, where in enumerate(keys):
        if where != REST:
            found[cells(f"A key of {name}", where, mesh)] = number
    if (missed := found < 0).any():
        within = [key for key, flags in mesh.regions.items() if flags[missed.argmax()]]
        raise ValueError(
            f"{name} has no value in {missed.sum()} of the {len(found)} cells. Add the key"
            f" {' or '.join(map(repr, [*within, REST]))}."
        )
    return found


def by_region(name: str, numbers: Mapping[Any, Any], mesh: Triangulation) -> jax.Array:
    """A dict of numbers as one for each cell."""
    chosen = owners(name, list(numbers), mesh)
    return jnp.stack([jnp.asarray(number, float) for number in numbers.values()])[chosen]
