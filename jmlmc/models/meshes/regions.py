"""A coefficient, a source or a reaction, which may be given region by region."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from jmlmc.models import conditions
from jmlmc_kernels.fem import selection
from jmlmc_kernels.fem.selection import REST
from jmlmc_kernels.fem.triangulation import Triangulation


class Rule(NamedTuple):
    """A number or a function, in the cells that `where` names or picks."""

    name: str
    where: Any
    value: Any


def check(name: str, given: Any, rest: float | None) -> list[Rule]:
    """`rest` is the value in the cells that a dict leaves out, or None if it may leave out none."""
    if not isinstance(given, Mapping):
        return [Rule(name, REST, conditions.datum(name, given))]
    rules = []
    for where, value in {**({} if rest is None else {REST: rest}), **given}.items():
        own = f"{name}[{where!r}]" if isinstance(where, str) else f"An entry of {name}"
        rules.append(Rule(own, where, conditions.datum(own, value)))
    return rules


def apply(name: str, rules: list[Rule], mesh: Triangulation) -> list[tuple[Rule, np.ndarray]]:
    """The rules that govern some cells, each with a flag for every cell."""
    owners = selection.owners(name, [rule.where for rule in rules], mesh)
    return [(rules[number], owners == number) for number in np.unique(owners)]
