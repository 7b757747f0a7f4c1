"""Every solve of a run. Each is made once, in a batch with the others of its mesh."""

import math
import time
from bisect import bisect_left
from collections import Counter, defaultdict, deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future, wait
from functools import lru_cache
from itertools import pairwise
from typing import NamedTuple, TypeVar

import numpy as np

from jmlmc._indices import Index, Level, Stencil, mixed
from jmlmc.collocation import rules
from jmlmc.collocation.coordinates import Coordinates
from jmlmc.collocation.model import Model
from jmlmc.collocation.terms import Steps, Term, levels_of
from jmlmc.planning.stopping import Reason
from jmlmc.sampling.dispatch import POLL_SECONDS

T = TypeVar("T")

_Z = "<f8"  # the last byte of such a number is zero only if the number is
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
        pause: Called whenever solves have come in.
    """

    def __init__(self, model: Model, to_level: Callable[[Index], Level], base: Index) -> None:
        self.model, self.to_level, self.base = model, to_level, base
        self.max_work = self.deadline = math.inf
        self.work = self.seconds = 0.0
        self.pause: Callable[[], None] = lambda: None
        self.counts: Counter[Index] = Counter()
        self._values: dict[tuple[Index, Place], np.ndarray] = {}
        self._grids: dict[Steps, tuple[list[int], rules.Tensor]] = {}
        self._meshes: dict[Index, tuple[Coordinates, float]] = {}
        self.widest = Coordinates(model.inputs(to_level(base)))

    def _mesh(self, mesh: Index) -> tuple[Coordinates, float]:
        if mesh not in self._meshes:
            level, started = self.to_level(mesh), time.perf_counter()
            inputs, widest = self.model.inputs(level), self.widest
            own = widest if inputs is widest.inputs else Coordinates(inputs)
            if (own.normal[: widest.n] != widest.normal[: own.n]).any():
                raise ValueError(
                    f"inputs({level}) changes the kind of an input. A coarser level's inputs must"
                    " be a prefix of a finer one's."
                )
            self.widest = own if own.n >= widest.n else widest
            self._meshes[mesh] = own, self.model.cost(level)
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

    def _batches(self, mesh: Index, places: list[Place]) -> Iterator[list[Place]]:
        numbers = np.cumsum([self._rows(place) for place in places]) * self.width(mesh)
        cuts = [0, *np.flatnonzero(np.diff(numbers // _MOST_NUMBERS)) + 1, len(places)]
        return (places[start:end] for start, end in pairwise(cuts))

    def _solve(self, keys: Iterable[tuple[Index, Place]]) -> None:
        missing: dict[Index, list[Place]] = defaultdict(list)
        for mesh, place in dict.fromkeys(keys):
            if (mesh, place) not in self._values:
                missing[mesh].append(place)
        work = sum(self.cost(m) * sum(map(self._rows, places)) for m, places in missing.items())
        if missing and self._values and self.work + work > self.max_work:
            raise Limit(Reason.MAX_WORK)
        for mesh in missing:
            self._check_the_time()
            self._timed(self.model.prepare, self.to_level(mesh))
        flying = []
        try:
            for mesh, places in missing.items():
                for batch in self._batches(mesh, places):
                    y = self._inputs(mesh, batch)
                    tasks = self._timed(self.model.submit, self.to_level(mesh), y)
                    flying.append((mesh, batch, y, tasks))
                    while sum(entry[2].size for entry in flying) > _MOST_NUMBERS:
                        self._collect(*flying.pop(0))
            while flying:
                self._collect(*flying.pop(0))
        finally:
            for task in (task for entry in flying for task in entry[3]):
                task.cancel()

    def _timed(self, call: Callable[..., T], *args: object) -> T:
        started = time.perf_counter()
        try:
            return call(*args)
        finally:
            self.seconds += time.perf_counter() - started

    def _check_the_time(self) -> None:
        if self._values and time.monotonic() > self.deadline:
            raise Limit(Reason.MAX_SECONDS)

    def _inputs(self, mesh: Index, places: list[Place]) -> np.ndarray:
        z, row = np.zeros((sum(map(self._rows, places)), self.width(mesh))), 0
        for place in places:
            if isinstance(place, bytes):
                z[row, : len(place) // 8] = np.frombuffer(place, _Z)
                row += 1
            else:
                moved, grid = self.grid(place)
                z[row : (row := row + grid.size), moved] = grid.points
        return self._mesh(mesh)[0].declared(z)

    def _collect(
        self, mesh: Index, places: list[Place], y: np.ndarray, tasks: list[Future[np.ndarray]]
    ) -> None:
        """Wait for a batch, and keep each block as soon as it is whole."""
        values, left = np.empty((len(y), self.model.layout.size)), deque(places)
        kept = sound = 0
        try:
            for task in tasks:
                while not (self._timed(task.done) or self._timed(wait, [task], POLL_SECONDS).done):
                    self._check_the_time()
                part = task.result()
                values[sound : sound + len(part)] = part
                self.work += len(part) * self.cost(mesh)
                good = int(np.append(np.isfinite(part).all(axis=1), False).argmin())
                sound += good
                while left and kept + (rows := self._rows(left[0])) <= sound:
                    self._values[mesh, left.popleft()] = values[kept : (kept := kept + rows)]
                    self.counts[mesh] += rows
                if good < len(part):
                    number = self.counts[mesh] + sound - kept
                    raise self.model.failure(self.to_level(mesh), number, y[sound])
                self.pause()
                if sound < len(y):
                    self._check_the_time()
        finally:
            for task in tasks:
                task.cancel()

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
        entries: list[tuple[Index, Place, int]] = list(stored.blocks)
        entries += [(m, stored.points[at : (at := at + n)].tobytes(), 1) for m, n in stored.singles]
        for mesh, place, rows in entries:
            self._values[mesh, place] = stored.values[row : (row := row + rows)]
            self.counts[mesh] += rows
        self.work = stored.work
