"""The sum of the mixed differences in a downward-closed set, as orthonormal polynomials.

The rules are nested, so a mesh has as many polynomials as nodes: the node with numbers (i, j) on
two inputs shares a row with the polynomial of degrees (i, j).
"""

from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jmlmc._indices import Index
from jmlmc.methods.collocation import rules
from jmlmc.methods.collocation.solves import Solves
from jmlmc.methods.collocation.terms import Term, box


class Rows(NamedTuple):
    """Per node: its `inputs` that are off centre and their `degrees`, padded with zeros; the
    difference of meshes there; and its weight in the mean and its polynomial's coefficient."""

    mesh: np.ndarray
    inputs: np.ndarray
    degrees: np.ndarray
    values: np.ndarray
    weights: np.ndarray
    coefficients: np.ndarray


class Table(NamedTuple):
    """Per term: what it adds to the `mean`, the L² `norm` of what it adds to the interpolant, its
    new `nodes`, and the `gain` by which it amplifies rounding."""

    mesh: np.ndarray
    mean: np.ndarray
    norm: np.ndarray
    nodes: np.ndarray
    gain: np.ndarray


class Edges(NamedTuple):
    """Pairs of terms one level apart, with the `child`'s offset in that `direction` and in all."""

    parent: np.ndarray
    child: np.ndarray
    direction: np.ndarray
    offset: np.ndarray
    depth: np.ndarray


def _join(parts: Sequence[np.ndarray]) -> np.ndarray:
    """Arrays one below the other, padded on the right with zeros."""
    if len({part.shape[1:] for part in parts}) == 1:
        return np.concatenate(parts)
    joined, row = np.zeros((sum(map(len, parts)), max(p.shape[1] for p in parts)), np.int32), 0
    for part in parts:
        joined[row : (row := row + len(part)), : part.shape[1]] = part
    return joined


class Expansion:
    """The terms so far. They are numbered as in `terms`, and their meshes as in `meshes`."""

    def __init__(self, solves: Solves) -> None:
        self.solves, self.base = solves, solves.base
        self.terms: list[Term] = []
        self.numbers: dict[Term, int] = {}
        self.meshes: dict[Index, int] = {}
        self._starts: dict[Term, int] = {}
        none, wide = np.zeros(0, int), np.zeros((0, solves.source.layout.size))
        padded = np.zeros((0, 1), np.int32)
        self.rows = Rows(none, padded, padded, wide, np.zeros(0), wide)
        self.table = Table(none, wide, wide, none, np.zeros(0))
        self.edges = Edges(none, none, none, none, none)

    def add(self, terms: Sequence[Term]) -> None:
        """Solve for new `terms`, which must keep the set downward closed."""
        groups: dict[rules.Tensor, list[tuple[Term, np.ndarray]]] = defaultdict(list)
        for term, values in zip(terms, self.solves.at_nodes(terms), strict=True):
            groups[self.solves.grid(term.steps)[1]].append((term, values))
            self.meshes.setdefault(term.mesh, len(self.meshes))
        first, row, parts = len(self.terms), len(self.rows.mesh), [self.rows]
        for grid, members in groups.items():
            for term, _ in members:
                self.numbers[term], self._starts[term] = len(self.terms), row
                self.terms.append(term)
                row += grid.size
            parts.append(self._new_rows(grid, members))
        self.rows = Rows(*map(_join, zip(*parts, strict=True)))
        tables = [self._enter(grid, [t for t, _ in members]) for grid, members in groups.items()]
        self.table = Table(*map(np.concatenate, zip(self.table, *tables, strict=True)))
        self._link(first)

    def _new_rows(self, grid: rules.Tensor, members: list[tuple[Term, np.ndarray]]) -> Rows:
        values = np.concatenate([values for _, values in members])
        inputs = np.array([self.solves.grid(term.steps)[0] for term, _ in members], np.int32)
        return Rows(
            np.repeat([self.meshes[term.mesh] for term, _ in members], grid.size),
            inputs.repeat(grid.size, axis=0),
            np.tile(grid.numbers.astype(np.int32), (len(members), 1)),
            values,
            np.zeros(len(values)),
            np.zeros(values.shape),  # in C order, whatever that of the values, for `_enter`
        )

    def _enter(self, grid: rules.Tensor, terms: list[Term]) -> Table:
        """Add the differences of terms whose grids are alike, all at once."""
        starts = self._starts
        blocks = np.array([[starts[mesh, s] for s in box(steps)] for mesh, steps in terms])  # type: ignore[index]
        rows = blocks[:, grid.places[0]] + grid.places[1]
        added = grid.differences(self.rows.values[rows.T])
        size = added.shape[1]
        # `add.at` is quick only on flat arrays.
        entries = rows[:, None] * size + np.arange(size)[:, None]
        np.add.at(self.rows.coefficients.reshape(-1), entries.ravel(), added.ravel())
        np.add.at(self.rows.weights, rows.ravel(), np.tile(grid.weights, len(terms)))
        corners = np.array([len(self.solves.corners(term.mesh)) for term in terms])
        return Table(
            self.rows.mesh[rows[:, 0]],
            added[..., 0],
            np.sqrt((added * added).sum(axis=2)),
            np.full(len(terms), grid.size),
            abs(grid.weights).sum() * np.sqrt(corners),
        )

    def _link(self, first: int) -> None:
        """Edges are kept in order of depth, with those of one parent together."""
        numbers, base = self.numbers, self.base
        new = [
            (numbers[parent], number, direction, offset, sum(term.mesh) + len(term.steps))
            for number, term in enumerate(self.terms[first:], first)
            for parent, direction, offset in term.parents(base)
        ]
        edges = Edges(*np.hstack([self.edges, np.array(new, int).reshape(-1, 5).T]))
        order = np.argsort(edges.depth * len(self.terms) + edges.parent, kind="stable")
        self.edges = Edges(*(column[order] for column in edges))

    @property
    def centres(self) -> np.ndarray:
        """For each mesh, the number of its term without inputs."""
        return np.array([self.numbers[Term(mesh)] for mesh in self.meshes])

    @property
    def means(self) -> np.ndarray:
        """The mean of the difference on each mesh."""
        return self.rows.coefficients[[self._starts[Term(mesh)] for mesh in self.meshes]]

    def on(self, mesh: Index) -> Rows:
        """The rows of one mesh. The first is the centre and the constant."""
        own = np.flatnonzero(self.rows.mesh == self.meshes[mesh])
        own = np.roll(own, -np.searchsorted(own, self._starts[Term(mesh)]))
        return Rows(*(column[own] for column in self.rows))
