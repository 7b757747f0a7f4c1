"""The boundary conditions of a problem on a mesh."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from jmlmc._warnings import Message, warn
from jmlmc.models.conditions import Condition, check_condition
from jmlmc.models.meshes.validation import place
from jmlmc_kernels.fem import selection
from jmlmc_kernels.fem.selection import REST
from jmlmc_kernels.fem.triangulation import Triangulation
from jmlmc_kernels.poisson import Dirichlet

_PROBE = 1e-3  # how far beyond a facet to look for another cell, in heights of its own


class Rule(NamedTuple):
    """A condition on the facets that `where` names or picks, or on all if it is None."""

    name: str
    where: Any
    condition: Condition


def check_boundary(boundary: Any) -> list[Rule]:
    """The rules, of which a later one overrides an earlier one."""
    if not isinstance(boundary, Mapping):
        boundary = {} if boundary is None else {REST: boundary}
    rules = [Rule("boundary", None, check_condition("boundary", boundary.get(REST, Dirichlet())))]
    for number, (where, condition) in enumerate(boundary.items()):
        name = f"entry {number} of boundary"
        if callable(where) or (isinstance(where, str) and where != REST):
            rules.append(Rule(name, where, check_condition(name, condition)))
        elif where != REST:
            raise ValueError(
                f"boundary has the key {where!r}. A key is a name from the mesh's file, a function"
                " that picks facets by their centres, such as lambda x: x[0] < 1e-9, or"
                f' "{REST}" for all others.'
            )
    return rules


def apply(rules: list[Rule], mesh: Triangulation) -> list[tuple[Rule, np.ndarray]]:
    """The rules that govern some of the mesh's boundary facets, each with their numbers."""
    owners = np.zeros(len(mesh.boundary.vertices), int)
    for number, rule in enumerate(rules[1:], start=1):
        name = f"The key of {rule.name}"
        owners[selection.facets(name, rule.where, mesh)] = number
    return [(rules[number], np.flatnonzero(owners == number)) for number in np.unique(owners)]


def warn_of_cracks(name: str, mesh: Triangulation) -> None:
    """Warn if cells touch across what counts as boundary, which is seldom meant."""
    centres = mesh.centres(mesh.boundary.vertices)
    beyond = centres + _PROBE * (centres - mesh.points[mesh.boundary.opposite])
    if (inside := mesh.locate(beyond)[2] >= 0).any():
        text = (
            f"{name} has cells that touch without sharing their points, near"
            f" {place(centres[inside.argmax()])}. That counts as a slit, on which the boundary"
            " condition holds. If it is not meant, merge the points: in Gmsh, with Coherence."
        )
        warn([Message(text, "mesh_slit")])
