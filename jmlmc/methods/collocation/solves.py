"""Every solve of a run. Each is made once, in a batch with the others of its mesh."""

import math
import time
from bisect import bisect_left
from collections import Counter, defaultdict, deque
from collections.abc import Iterable, Sequence
from functools import lru_cache
from itertools import groupby
from operator import itemgetter
from typing import NamedTuple

import numpy as np

from jmlmc._indices import Index, Stencil, mixed
from jmlmc.execution.source import Source
from jmlmc.execution.waiting import never
from jmlmc.methods.collocation import rules
from jmlmc.methods.collocation.coordinates import Coordinates
from jmlmc.methods.collocation.terms import Steps, Term, levels_of
from jmlmc.planning.stopping import Reason
from jmlmc.run.supervisor import Supervisor

_Z = "<f8"  # the last byte of such a number is zero only if the number is
_REPEATED_BLOCKS, _ROUNDING = 32, 1e-4  # when only its values can tell whether a model is the same
_MOST_NUMBERS = 2**24  # in the rows of inputs that are built at once

Place = Steps | bytes
"""The nodes that are new at some steps, or the bytes of one point `z` up to its last non-zero."""


class Limit(Exception):
    """The run cannot go on."""

    def __init__(self, reason: Reason) -> None:
        self.reason = reason


class Stored(NamedTuple):
    """Solves in plain numbers. `values` has the rows of all `blocks`, and then of all points.

    A block is (mesh, steps, rows) and a point is (mesh, length), with its `z` next in `points`.
    """

    blocks: tuple[tuple[Index, Steps, int], ...]
    singles: tuple[tuple[Index, int], ...]
    points: np.ndarray
    values: np.ndarray
    work: float


@lru_cache(maxsize=4096)
def _corners(mesh: Index, base: Index) -> list[Index]:
    return Stencil.at(mesh, base).corners


class Solves:
    """A model's values at the standard inputs `z`, by mesh.

    Attributes:
        widest: The coordinates with the most inputs so far.
        counts: The solves on each mesh.
        seconds: The time spent in the model, compilation included.
        setup: The cost of using one more mesh, beside that of its solves.
    """

    def __init__(self, source: Source, supervisor: Supervisor) -> None:
        self.source, self.to_level, self.base = source, source.to_level, source.first
        self._supervisor, self.max_work = supervisor, math.inf
        self.work = self.seconds = self.setup = 0.0
        self.counts: Counter[Index] = Counter()
        self._values: dict[tuple[Index, Place], np.ndarray] = {}
        self._grids: dict[Steps, tuple[list[int], rules.Tensor]] = {}
        self._meshes: dict[Index, tuple[Coordinates, float]] = {}
        self.widest = Coordinates(source.sampler.declared(source.level, source.args))

    def _mesh(self, mesh: Index) -> tuple[Coordinates, float]:
        if mesh not in self._meshes:
            level, started = self.to_level(mesh), time.perf_counter()
            inputs, widest = self.source.sampler.declared(level, self.source.args), self.widest
            own = widest if inputs is widest.inputs else Coordinates(inputs)
            if (own.normal[: widest.n] != widest.normal[: own.n]).any():
                raise ValueError(
                    f"inputs({level}) changes the kind of an input. A coarser level's inputs must"
                    " be a prefix of a finer one's."
                )
            self.widest = own if own.n >= widest.n else widest
            self._meshes[mesh] = own, self.source.cost(Stencil.at(mesh, mesh))
            self.seconds += time.perf_counter() - started
        return self._meshes[mesh]

    def width(self, mesh: Index) -> int:
        """The number of inputs on a mesh."""
        return self._mesh(mesh)[0].n

    def cost(self, mesh: Index) -> float:
        return self._mesh(mesh)[1]

    def corners(self, mesh: Index) -> list[Index]:
        """The meshes of the mixed difference."""
        return _corners(mesh, self.base)

    def grid(self, steps: Steps) -> tuple[list[int], rules.Tensor]:
        """The inputs that `steps` move, and their grid."""
        if steps not in self._grids:
            levels, normal = levels_of(steps), self.widest.normal
            shape = tuple((bool(normal[j]), level) for j, level in levels)
            self._grids[steps] = [j for j, _ in levels], rules.tensor(shape)
        return self._grids[steps]

    def _key(self, mesh: Index, place: Place) -> tuple[Index, Place]:
        """Places that differ only in inputs that the mesh lacks are the same solves."""
        width = self.width(mesh)
        if isinstance(place, tuple):
            return mesh, place[: bisect_left(place, width)]
        return mesh, place[: 8 * width].rstrip(b"\0") or ()

    def _rows(self, place: Place) -> int:
        return 1 if isinstance(place, bytes) else self.grid(place)[1].size

    def price(self, term: Term) -> float:
        """The work that a term would add."""
        key = self._key(*term)
        if key in self._values or key[1] != term.steps:
            return 0.0
        return self._rows(term.steps) * self.cost(term.mesh)

    def solved(self, mesh: Index, z: np.ndarray) -> int:
        """How many of the leading rows of `z` a mesh has solves for."""
        known = [self._key(mesh, row.tobytes()) in self._values for row in (z + 0.0).astype(_Z)]
        return [*known, False].index(False)

    def at_nodes(self, terms: Sequence[Term]) -> list[np.ndarray]:
        """For each term, the difference of meshes at its new nodes. Its parents must be among
        `terms` or be solved."""
        self._solve(self._key(*term) for term in terms)
        return [self._difference(*term) for term in terms]

    def at_points(self, points: dict[Index, np.ndarray]) -> dict[Index, np.ndarray]:
        """For each mesh, the difference of meshes at its rows of `z`."""
        places = {m: [z.tobytes() for z in (rows + 0.0).astype(_Z)] for m, rows in points.items()}
        keys = {
            mesh: [[self._key(corner, z) for z in own] for corner in self.corners(mesh)]
            for mesh, own in places.items()
        }
        self._solve(key for corners in keys.values() for corner in corners for key in corner)
        return {
            mesh: mixed([np.concatenate([self._values[k] for k in own]) for own in corners])
            for mesh, corners in keys.items()
        }

    def _difference(self, mesh: Index, steps: Steps) -> np.ndarray:
        parts, rows = [], self._rows(steps)
        for corner in self.corners(mesh):
            values = self._values[self._key(corner, steps)]
            parts.append(values if len(values) == rows else values.repeat(rows // len(values), 0))
        return mixed(parts)

    def _solve(self, keys: Iterable[tuple[Index, Place]]) -> None:
        missing = [key for key in dict.fromkeys(keys) if key not in self._values]
        rows = np.array([self._rows(place) for _, place in missing], int)
        work = rows @ np.array([self.cost(mesh) for mesh, _ in missing])
        if missing and self._values and self.work + work > self.max_work:
            raise Limit(Reason.MAX_WORK)
        numbers = np.cumsum(rows * [self.width(mesh) for mesh, _ in missing])
        totals = self.counts.copy()
        for (mesh, _), count in zip(missing, rows.tolist(), strict=True):
            totals[mesh] += count
        for _, wave in groupby(zip(numbers // _MOST_NUMBERS, missing, strict=True), itemgetter(0)):
            places: dict[Index, deque[Place]] = defaultdict(deque)
            for _, (mesh, place) in wave:
                places[mesh].append(place)
            self._collect(places, totals)

    def _collect(self, places: dict[Index, deque[Place]], totals: Counter[Index]) -> None:
        """Solve at these places, and keep each as soon as it is whole."""
        nodes = {mesh: self._inputs(mesh, own) for mesh, own in places.items()}
        held, started = defaultdict[Index, list[np.ndarray]](list), time.perf_counter()

        def stop() -> bool:
            return self._supervisor.pause(can_stop=bool(self._values))

        for mesh, part in self.source.solve(nodes, stop, totals):
            self.work += len(part) * self.cost(mesh)
            self.seconds += time.perf_counter() - started
            started = time.perf_counter()
            held[mesh].append(part)
            if sum(map(len, held[mesh])) >= self._rows((left := places[mesh])[0]):
                values = np.concatenate(held[mesh])
                while left and (rows := self._rows(left[0])) <= len(values):
                    self._values[mesh, left.popleft()], values = values[:rows], values[rows:]
                    self.counts[mesh] += rows
                held[mesh] = [values]
        if any(places.values()):
            raise Limit(Reason.MAX_SECONDS)

    def repeats(self, stored: Stored) -> bool:
        """Whether the model gives what it gave on the first blocks of the coarsest stored mesh."""
        ends = np.cumsum([rows for _, _, rows in stored.blocks])
        mesh, then = stored.blocks[0][0], np.split(stored.values, ends)
        own = [k for k, block in enumerate(stored.blocks) if block[0] == mesh][:_REPEATED_BLOCKS]
        nodes = {mesh: self._inputs(mesh, [stored.blocks[k][1] for k in own])}
        solved = self.source.solve(nodes, never, {mesh: len(nodes[mesh])})
        now = np.concatenate([part for _, part in solved])
        before = np.concatenate([then[k] for k in own])
        return bool((abs(now - before) <= _ROUNDING * abs(before).max(axis=0)).all())

    def _inputs(self, mesh: Index, places: Sequence[Place]) -> np.ndarray:
        z, row = np.zeros((sum(map(self._rows, places)), self.width(mesh))), 0
        for place in places:
            if isinstance(place, bytes):
                z[row, : len(place) // 8] = np.frombuffer(place, _Z)
                row += 1
            else:
                moved, grid = self.grid(place)
                z[row : (row := row + grid.size), moved] = grid.points
        return self._mesh(mesh)[0].declared(z)

    def stored(self) -> Stored:
        blocks = [(m, p, v) for (m, p), v in self._values.items() if isinstance(p, tuple)]
        singles = [(m, p, v) for (m, p), v in self._values.items() if isinstance(p, bytes)]
        return Stored(
            tuple((mesh, steps, len(values)) for mesh, steps, values in blocks),
            tuple((mesh, len(point) // 8) for mesh, point, _ in singles),
            np.frombuffer(b"".join(point for _, point, _ in singles), _Z),
            np.concatenate([values for _, _, values in (*blocks, *singles)]),
            self.work,
        )

    def restore(self, stored: Stored) -> None:
        row = at = 0
        self.counts.clear()
        entries: list[tuple[Index, Place, int]] = list(stored.blocks)
        entries += [(m, stored.points[at : (at := at + n)].tobytes(), 1) for m, n in stored.singles]
        for mesh, place, rows in entries:
            self._values[mesh, place] = stored.values[row : (row := row + rows)]
            self.counts[mesh] += rows
        self.work = stored.work
