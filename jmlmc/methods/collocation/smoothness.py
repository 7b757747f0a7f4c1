"""Whether the differences along each input fall as those of a smooth function do.

Each level doubles the nodes. For an analytic function that squares the ratio of one difference to
the last, while a kink keeps it near 0.35 and a jump near 0.7.
"""

from typing import NamedTuple

import numpy as np

from jmlmc.methods.collocation.expansion import Expansion
from jmlmc.methods.collocation.terms import Term

_SLOW = 0.15


class Suspect(NamedTuple):
    """An `input` whose differences fall only by `ratio`, up to the term `last` on `level`.

    It is `certain` once that level is fine enough for a smooth function to have shown itself.
    """

    certain: bool
    level: int
    ratio: float
    input: int
    last: Term


def _ratio(line: np.ndarray) -> float:
    """The mean ratio over the last two levels, and all since the tolerance was passed. So noise
    that is below the tolerance, after a steep fall, does not count."""
    ratios = [0.0]
    for sizes in line.T[(line > 1).any(axis=0)]:
        first = max(min(np.flatnonzero(sizes > 1)[-1], len(sizes) - 3), 0)
        fall = sizes[-1] / max(sizes[first:].max(), 1e-300)
        ratios.append(fall ** (1 / (len(sizes) - 1 - first)))
    return max(ratios)


def suspect(expansion: Expansion, norms: np.ndarray) -> Suspect | None:
    """The input that looks least smooth, by the `norms` of the terms in units of the tolerance."""
    edges, axes = expansion.edges, len(expansion.base)
    own = (edges.direction >= axes) & (edges.offset > 1) & (expansion.table.mesh[edges.child] == 0)
    inputs, levels, terms = edges.direction[own] - axes, edges.offset[own], edges.child[own]
    suspects = []
    for j in np.unique(inputs).tolist():
        top = int(levels[inputs == j].max())
        finest = terms[(inputs == j) & (levels == top)]
        last = expansion.terms[finest[norms[finest].max(axis=1).argmax()]]
        term, line = Term(last.mesh, tuple(k for k in last.steps if k != j)), []
        while term != last:
            line.append(expansion.numbers[term := term.child(axes + j)])
        if (ratio := _ratio(norms[line])) > _SLOW:
            certain = top >= (6 if expansion.solves.widest.normal[j] else 7)
            suspects.append(Suspect(certain, top, ratio, j, last))
    return max(suspects, default=None)
