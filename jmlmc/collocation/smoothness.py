"""Whether the differences along each input fall as those of a smooth function do.

Each level doubles the nodes. For an analytic function that squares the ratio of one difference to
the last, while a kink keeps it near 0.35 and a jump near 0.7.
"""

from typing import NamedTuple

import numpy as np

from jmlmc.collocation.expansion import Expansion
from jmlmc.collocation.terms import Term

_SLOW = 0.15


class Suspect(NamedTuple):
    """An `input` whose differences fall only by `ratio`, up to the term `last` on `level`."""

    input: int
    level: int
    ratio: float
    last: Term
    certain: bool


def suspect(expansion: Expansion, norms: np.ndarray) -> Suspect | None:
    """The input that looks least smooth, by the `norms` of the terms in units of the tolerance."""
    edges, axes = expansion.edges, len(expansion.base)
    own = (edges.direction >= axes) & (expansion.table.mesh[edges.child] == 0)
    inputs, levels, terms = edges.direction[own] - axes, edges.offset[own], edges.child[own]
    suspects = []
    for j in np.unique(inputs[levels > 1]).tolist():
        top = int(levels[inputs == j].max())
        last, before = (terms[(inputs == j) & (levels == level)] for level in (top, top - 1))
        sizes = norms[last].max(axis=0)
        ratios = (sizes > 1) * sizes / np.maximum(norms[before].max(axis=0), sizes / 2 + 1e-300)
        if ratios.max() > _SLOW:
            term = expansion.terms[last[norms[last, ratios.argmax()].argmax()]]
            certain = top >= (6 if expansion.solves.widest.normal[j] else 7)
            suspects.append(Suspect(j, top, float(ratios.max()), term, certain))
    return max(suspects, key=lambda s: (s.certain, s.level, s.ratio), default=None)
