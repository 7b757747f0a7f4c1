"""The indices of the combination technique, over mesh axes and inputs together."""

from collections.abc import Container, Iterator
from itertools import groupby, product
from typing import NamedTuple

from jmlmc._indices import Index, shifted

Steps = tuple[int, ...]
"""Levels of the inputs: input `j` appears `level` times, in order. So (0, 0, 7) is level 2 of the
first input and level 1 of the eighth. Its length does not grow with the number of inputs."""


def levels_of(steps: Steps) -> list[tuple[int, int]]:
    """(input, level) for each input that is off its centre."""
    return [(j, len(list(run))) for j, run in groupby(steps)]


def box(steps: Steps) -> Iterator[Steps]:
    """All steps up to `steps`, with the last input changing fastest."""
    lines = [[(j,) * k for k in range(level + 1)] for j, level in levels_of(steps)]
    return (sum(parts, ()) for parts in product(*lines))


class Term(NamedTuple):
    """A mixed difference. Its directions are the mesh axes, and then the inputs."""

    mesh: Index
    steps: Steps = ()

    def child(self, direction: int) -> "Term":
        """One level finer in a direction."""
        if direction < len(self.mesh):
            return Term(shifted(self.mesh, direction, 1), self.steps)
        return Term(self.mesh, tuple(sorted((*self.steps, direction - len(self.mesh)))))

    def parents(self, base: Index) -> Iterator[tuple["Term", int, int]]:
        """Each term one level coarser, its direction, and this term's offset in that direction."""
        mesh, steps = self
        for axis, (level, first) in enumerate(zip(mesh, base, strict=True)):
            if level > first:
                yield Term(shifted(mesh, axis, -1), steps), axis, level - first
        at = 0
        for j, level in levels_of(steps):
            yield Term(mesh, steps[:at] + steps[at + 1 :]), len(mesh) + j, level
            at += level


def close(term: Term, base: Index, known: Container[Term], added: dict[Term, None]) -> None:
    """Put into `added`, coarsest first, whatever `term` needs that is not `known`, and itself."""
    if term not in known and term not in added:
        for parent, _, _ in term.parents(base):
            close(parent, base, known, added)
        added[term] = None
