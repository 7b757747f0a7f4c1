"""The test of coverage that both studies use. It needs nothing of jmlmc, so any version runs it."""

from collections.abc import Mapping
from typing import TypeVar

from scipy.stats import binom

FAMILY_RISK = 0.01

Name = TypeVar("Name")


def rejected(cells: Mapping[Name, tuple[int, int, float]]) -> list[Name]:
    """The cells (covered, runs, nominal level) that are below their level by a one-sided binomial
    test, with Holm's correction."""
    p_values, found = {name: binom.cdf(*cell) for name, cell in cells.items()}, []
    for rank, name in enumerate(sorted(cells, key=p_values.__getitem__)):
        if p_values[name] > FAMILY_RISK / (len(cells) - rank):
            break
        found.append(name)
    return found
