"""Which terms join the set next: by profit, by rank, by a count of nodes, or after a finding."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from itertools import groupby, product
from operator import itemgetter

import numpy as np

from jmlmc._indices import Index
from jmlmc.methods.collocation import ranking, rules
from jmlmc.methods.collocation.expansion import Expansion
from jmlmc.methods.collocation.margin import Margin
from jmlmc.methods.collocation.ranking import Rank
from jmlmc.methods.collocation.sizes import Space
from jmlmc.methods.collocation.terms import Term, close

_AT_ONCE = 16  # so few inputs are cheaper to open than to probe
_LEAST_RUN = 4
_MOST_TIED = 2**12


@dataclass(frozen=True)
class Chooser:
    """Proposals for an expansion, most wanted first. `affordable` makes a round of them."""

    expansion: Expansion
    space: Space

    def affordable(self, wanted: Iterable[Term]) -> list[Term]:
        """The wanted terms with all that they need, less those that `max_work` does not allow."""
        solves, known = self.expansion.solves, self.expansion.numbers
        added: dict[Term, None] = {}
        budget = max(solves.max_work - solves.work, 0)
        for term in wanted:
            before = len(added)
            close(term, self.space.base, known, added)
            if budget < np.inf:
                needs = [added.popitem()[0] for _ in range(len(added) - before)]
                if (price := sum(map(solves.price, needs))) <= budget:
                    added.update(dict.fromkeys(reversed(needs)))
                    budget -= price
        return list(added)

    def _tops(self, inputs: np.ndarray) -> list[int]:
        return [rules.last_level(normal) for normal in self.expansion.solves.widest.normal[inputs]]

    def opening(self) -> list[Term]:
        """The leading inputs, and two differences along each mesh axis, or all of a finite box."""
        base, ceiling = self.space.base, self.space.ceiling
        terms = [Term(base, (j,)) for j in range(min(self.expansion.solves.width(base), _AT_ONCE))]
        if self.space.exact:
            box = product(*map(range, base, np.add(ceiling, 1)))
            return terms + [Term(mesh) for mesh in sorted(box, key=sum)]
        return terms + [
            ranking.as_term((axis,) * offset, base)
            for offset, axis in product((1, 2), range(len(base)))
            if base[axis] + offset <= ceiling[axis]
        ]

    def by_profit(self, margin: Margin, weights: np.ndarray, share: float) -> list[Term]:
        """The terms that remove the most error for their cost, up to a `share` of all of it."""
        gains = (margin.error * weights).max(axis=1) * ~margin.blocked
        order = np.argsort(-gains / margin.cost, kind="stable")
        order = order[: np.searchsorted(np.cumsum(gains[order]), share * gains.sum()) + 1]
        order, terms = order[gains[order] > 0], self.expansion.terms
        pairs = zip(margin.term[order].tolist(), margin.direction[order].tolist(), strict=True)
        return [terms[number].child(direction) for number, direction in pairs]

    def by_rank(self, rank: Rank, inputs: int) -> Iterator[Term]:
        """Whole ranks over the leading `inputs`, until the work would grow by a third."""
        space, solves, known = self.space, self.expansion.solves, self.expansion.numbers
        tops = [*np.subtract(space.ceiling, space.base), *self._tops(np.arange(inputs))]
        work, count, last = 0.0, 0, 0.0
        for value, offsets in ranking.in_order(rank, tops):
            if count > max(len(known), _MOST_TIED) or (value > last and work > solves.work / 3):
                return
            term = ranking.as_term(offsets, space.base)
            if term not in known and sum(term.mesh) <= space.deepest:
                yield term
                work, count, last = work + solves.price(term), count + 1, value

    def by_counts(self, rank: Rank, counts: Mapping[Index, int]) -> Iterator[Term]:
        """On each mesh, the whole ranks of the inputs that have at most its count of nodes."""
        solves = self.expansion.solves
        width = max(map(solves.width, counts))
        used = dict.fromkeys(counts, 0)
        for _, tied in groupby(ranking.in_order(rank, self._tops(np.arange(width))), itemgetter(0)):
            shell = []
            for _, steps in tied:
                shell.append(steps)
                for mesh in used:
                    if not steps or steps[-1] < solves.width(mesh):
                        used[mesh] += solves.grid(steps)[1].size
                if not (used := {mesh: n for mesh, n in used.items() if n <= counts[mesh]}):
                    return
            yield from (Term(mesh, steps) for mesh in used for steps in shell)

    def unopened(self, mesh: Index, quiet: np.ndarray) -> list[Term]:
        """The next few quiet inputs that a mesh has not tried, each on its own.

        They open on that mesh and all below it, since a mode may vanish on the coarser ones.
        """
        known, width = self.expansion.numbers, self.expansion.solves.width(mesh)
        new = [j for j in np.flatnonzero(quiet[:width]).tolist() if Term(mesh, (j,)) not in known]
        return [Term(mesh, (j,)) for j in new[: max(_LEAST_RUN, new[0] // 3)]] if new else []

    def among(self, mesh: Index, inputs: list[int]) -> list[Term]:
        """The next layer of the smallest tensor grid in some inputs that a mesh does not have."""

        def rank(offsets: np.ndarray) -> np.ndarray:
            return offsets.max(axis=1) * 2**20 + offsets.sum(axis=1)

        tops = self._tops(np.array(inputs, int))
        for _, tied in groupby(ranking.in_order(rank, tops), itemgetter(0)):
            layer = [Term(mesh, tuple(inputs[k] for k in steps)) for _, steps in tied]
            if new := [term for term in layer if term not in self.expansion.numbers]:
                return new
        return []
