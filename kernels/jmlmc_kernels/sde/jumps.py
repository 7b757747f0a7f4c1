"""Paths with jumps, on a grid that holds the time of each jump too (Xia and Giles).

Candidates come at the constant sum of the processes' bounds, and are the same on all levels. Each
path then takes a candidate for a jump of one process, or for none.

Each sample has its own clock. In one move it goes to the end of its cell, which is a coarse step,
or to its next candidate if that is sooner. There it waits until the batch takes its candidates,
which it does every few moves. So the work on jumps is shared among many steps, their number has no
cap, and a sample's random numbers are counted by itself alone. Samples are on the last axis.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import pairwise
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jmlmc_kernels.arithmetic import either, ratio, root
from jmlmc_kernels.bits import Stream, key_words, word_pair
from jmlmc_kernels.normals import to_uniform
from jmlmc_kernels.sde.loop import FEW_TRIPS, STEPS_PER_WAIT, few_trips
from jmlmc_kernels.sde.paths import Draw, Path, Records, Simulation
from jmlmc_kernels.target import for_accelerator

MOST_JUMPS = 10**6
"""Expected in one path. Beyond it, float32 loses the time between two."""

_GIVEN_WORDS = 12  # of a point, for the first candidates
_ABOVE_BOUND = 1 + 1e-5  # allows for rounding


class Process(NamedTuple):
    """`effect(t, x, words)` takes `words` uint32 words. Without `rate`, the rate is `bound`."""

    bound: Array
    rate: Callable[[Array, Array], Array] | None
    effect: Callable[[Array, Array, Array], Array]
    words: int


class Noise(NamedTuple):
    """A `key` for each sample, and what a point gives in place of some of its random numbers.

    Attributes:
        mirror: The bits to turn over in every word from the key.
        end: The motions at the last knot, scaled to variance 1.
        first: The words of the first candidates, with the axes (candidates, words, samples).
    """

    key: tuple[Array, Array]
    mirror: Array | None = None
    end: Array | None = None
    first: Array | None = None


class _Lane(NamedTuple):
    """One sample, which has met so many `candidates`. It is `at` so many fine steps past the start
    of step `number` of its interval, and its next candidate is `due` at so many.

    `rest` is the motions' increment to the last knot, with variance 1, if that is given.
    """

    number: Array
    at: Array
    due: Array
    candidates: Array
    rest: Array | None
    is_sound: Array
    paths: list[Path]


def _words_per_candidate(processes: Sequence[Process]) -> int:
    """The time to the next one, the marks, and the choice of a process if there is any."""
    chooses = len(processes) > 1 or processes[0].rate is not None
    return 1 + max(process.words for process in processes) + chooses


def keyed(keys: Array) -> Noise:
    return Noise(jax.vmap(key_words)(keys))


def at_point(end: Array, point: Callable[[Any, int], Array], processes: Sequence[Process]) -> Noise:
    """After the motions' `end`, a point gives the first candidates, and then a key for the rest.
    A point's mirror image gives the same key, and turns its bits over."""
    width = _words_per_candidate(processes)
    count = max(_GIVEN_WORDS // width, 1)
    words = point(0, len(end) + 1 + count * width + 2)[len(end) :]
    mirror = np.uint32(0) - (words[-1] >> 31)
    # Before the first candidate there is only a time to wait.
    first = jnp.concatenate([jnp.repeat(words[:1], width, axis=0), words[1:-2]])
    key = words[-2] ^ mirror, words[-1] ^ mirror
    return Noise(key, mirror, end, first.reshape(count + 1, width, -1))


def most_in_a_batch(mean: Any) -> Any:
    """About the most candidates that any sample has."""
    return mean + 3 * mean**0.5 + 1


def rounds(cells: float, mean: float) -> int:
    """The trips of the outer loop as a trace counts them, for one interval with so many `cells`
    and a `mean` number of candidates."""
    return math.ceil(max(cells / FEW_TRIPS, 1) + most_in_a_batch(mean) / 2)


def _exponential(words: Array) -> Array:
    # A short wait comes from the logarithm of a uniform near 1, which float32 resolves poorly.
    low = to_uniform(words)
    return jnp.where(low < 2**-8, low * (1 + low * (0.5 + low / 3)), -jnp.log(to_uniform(~words)))


@dataclass(frozen=True)
class Jumping:
    """`simulation` with the jumps of `processes`."""

    simulation: Simulation
    processes: Sequence[Process]
    noise: Noise

    def single(self, steps: Array) -> Path:
        """As `Simulation.single`."""
        return _Loop(self, jnp.asarray(steps, jnp.int32), 2, False, 1).run()[0]

    def coupled(self, steps: Array, refinement: int, antithetic: bool) -> list[Path]:
        """As `Simulation.coupled`. A second fine path differs only in cells without a candidate."""
        fine = jnp.asarray(steps * refinement, jnp.int32)
        return _Loop(self, fine, refinement, True, 1 + antithetic).run()

    @property
    def bound(self) -> Array:
        return sum((process.bound for process in self.processes[1:]), self.processes[0].bound)

    def words(self, candidates: Array) -> Array:
        """Those of each sample's candidate with this number, which counts from 1."""
        width, (key, mirror, _, first) = _words_per_candidate(self.processes), self.noise
        streams = np.arange((width + 1) // 2, dtype=np.uint32)[:, None] + np.uint32(Stream.JUMP)
        words = jnp.concatenate(word_pair(key, streams, candidates))[:width]
        words = words if mirror is None else words ^ mirror
        for number, given in enumerate(() if first is None else first):
            words = jnp.where(candidates == number, given, words)
        return words

    def wait(self, word: Array, dt: Array) -> Array:
        """The steps of length `dt` to the next candidate."""
        return jnp.where(self.bound * dt == 0, jnp.inf, ratio(_exponential(word), self.bound * dt))

    def is_bounded(self, t: Array, path: Path) -> Array:
        within = jnp.asarray(True)
        for process in self.processes:
            if process.rate is not None:
                within &= process.rate(t, path.x) <= process.bound * _ABOVE_BOUND
        return within | ~jnp.asarray(self.simulation.is_moving(path))

    def jumped(self, t: Array, path: Path, words: Array) -> Path:
        """`path` after the candidate with these `words`."""
        if len(self.processes) == 1 and self.processes[0].rate is None:
            x = self.processes[0].effect(t, path.x, words[1:])
            return self.simulation.jump(path, t, x)
        choice, x, jumps = to_uniform(words[-1]) * self.bound, path.x, jnp.asarray(False)
        for process in self.processes:
            rate = process.bound if process.rate is None else process.rate(t, path.x)
            is_own = (choice >= 0) & (choice < rate)
            x = jnp.where(is_own, process.effect(t, path.x, words[1 : 1 + process.words]), x)
            choice, jumps = choice - process.bound, jumps | is_own
        return either(jumps, self.simulation.jump(path, t, x), path)


@dataclass(frozen=True)
class _Loop:
    """So many `fine` paths with `steps` steps in each interval, after a `coarse` one if there is
    one. A `cell` has so many of those steps."""

    jumping: Jumping
    steps: Array
    cell: int
    coarse: bool
    fine: int

    def _dt(self, interval: Any) -> Array:
        knots = self.jumping.simulation.knots
        return (knots[interval + 1] - knots[interval]) / self.steps

    def _time(self, interval: Any, lane: _Lane, at: Array) -> Array:
        passed = jnp.minimum(lane.number, self.steps) + at
        return self.jumping.simulation.knots[interval] + passed * self._dt(interval)

    def _toward_the_end(
        self, interval: Any, lane: _Lane, edges: list[Array], draws: list[Draw]
    ) -> tuple[Array | None, list[Draw]]:
        """`draws`, conditioned on the given increment to the last knot, and what is left of it."""
        if (rest := lane.rest) is None:
            return None, draws
        knots, given = self.jumping.simulation.knots, []
        later = ratio(knots[-1] - knots[interval + 1], self._dt(interval)) + (
            self.steps - lane.number
        )
        for (start, stop), draw in zip(pairwise(edges), draws, strict=True):
            first = root(ratio(stop - start, later - start))
            second = root(jnp.where(stop > start, ratio(later - stop, later - start), 1))
            given.append(draw._replace(normal=first * rest + second * draw.normal))
            rest = second * rest - first * draw.normal
        return rest, given

    def _move(self, interval: Any, lane: _Lane, draws: list[Draw]) -> _Lane:
        simulation, dt = self.jumping.simulation, self._dt(interval)
        room = jnp.where(lane.number < self.steps, self.cell, jnp.zeros_like(dt))
        if not self.coarse:  # an odd number of steps ends with half a cell
            room = jnp.where(lane.number + 1 == self.steps, 1, room)
        meets = lane.due < room
        stop = jnp.where(meets, lane.due, room)
        # A maximum would look out for NaN, which takes a CPU several times as long.
        inner = (
            jnp.where(lane.at > k, lane.at, jnp.where(stop < k, stop, k))
            for k in range(1, self.cell)
        )
        edges = [lane.at, *inner, stop]
        rest, draws = self._toward_the_end(interval, lane, edges, draws)

        def step(path: Path, ends: list[Array], own: list[Draw]) -> Path:
            t, length = self._time(interval, lane, ends[0]), (ends[-1] - ends[0]) * dt
            lengths = [(b - a) * dt for a, b in pairwise(ends)]
            if simulation.scheme.idles and not simulation.trackers:
                return simulation.step(path, interval, t, length, own, lengths)
            # A step of no length is dropped, and meanwhile has one that any scheme can take.
            moves = length > 0
            taken = simulation.step(path, interval, t, jnp.where(moves, length, dt), own, lengths)
            return either(moves, taken, path)

        is_whole = stop - lane.at == self.cell
        orders = [draws, either(is_whole, draws[::-1], draws)][: self.fine]
        paths = [step(path, edges, draws) for path in lane.paths[: self.coarse]]
        for path, order in zip(lane.paths[self.coarse :], orders, strict=True):
            for k, draw in enumerate(order):
                path = step(path, edges[k : k + 2], [draw])
            paths.append(path)
        now, is_sound = self._time(interval, lane, stop), lane.is_sound
        for path in paths:
            is_sound &= self.jumping.is_bounded(now, path)
        return lane._replace(
            number=jnp.where(meets, lane.number, lane.number + self.cell),
            at=jnp.where(meets, stop, 0),
            due=jnp.where(meets, lane.due, lane.due - room),
            rest=rest,
            is_sound=is_sound,
            paths=paths,
        )

    def _jump(self, interval: Any, lane: _Lane, words: Array) -> _Lane:
        t, is_sound, paths = self._time(interval, lane, lane.at), lane.is_sound, []
        for path in lane.paths:
            is_sound &= jnp.isfinite(path.x).all()  # an effect might hide that it has failed
            paths.append(self.jumping.jumped(t, path, words))
        due = lane.at + self.jumping.wait(words[0], self._dt(interval))
        after = lane._replace(
            due=due, candidates=lane.candidates + 1, is_sound=is_sound, paths=paths
        )
        return either((lane.due <= lane.at) & (lane.number < self.steps), after, lane)

    def _round(self, interval: Any, lanes: _Lane) -> _Lane:
        """Some moves, and then the candidates that are due."""
        jumping, noise = self.jumping, self.jumping.noise

        def move(_: Any, lanes: _Lane) -> _Lane:
            # Each move ends a cell or meets a candidate, so no two have the same count.
            cells = interval * -(-self.steps // self.cell) + (lanes.number >> self.cell // 2)
            count = cells.astype(jnp.uint32) + lanes.candidates
            draws = jumping.simulation.draw(noise.key, count, self.cell, noise.mirror)
            return jax.vmap(partial(self._move, interval), -1, -1)(lanes, draws)

        def jump(lanes: _Lane) -> _Lane:
            words = jumping.words(lanes.candidates + 1)
            return jax.vmap(partial(self._jump, interval), -1, -1)(lanes, words)

        if for_accelerator.value:  # a loop of static length does not wait for the host
            moves = STEPS_PER_WAIT // self.cell
            return lax.fori_loop(0, moves, lambda i, lanes: jump(move(i, lanes)), lanes)
        # This balances the moves that samples lose in waiting against the rounds of candidates.
        mean = lax.stop_gradient(jumping.bound * self._dt(interval) * self.steps)
        count = jnp.sqrt(2 * self.steps / self.cell / most_in_a_batch(mean)).astype(jnp.int32)
        return jump(few_trips(lambda: lax.fori_loop(0, jnp.maximum(count, 1), move, lanes)))

    def _start(self) -> _Lane:
        jumping, samples = self.jumping, len(self.jumping.noise.key[0])
        simulation, end = jumping.simulation, jumping.noise.end
        none = jnp.zeros(samples, jnp.uint32)
        mean, bounds = jumping.bound * simulation.knots[-1], [p.bound for p in jumping.processes]
        is_sound = (jnp.stack(bounds) >= 0).all() & (mean <= MOST_JUMPS)
        start = simulation.start(samples)
        at_first = jax.vmap(partial(jumping.is_bounded, simulation.knots[0]), -1)(start)
        return _Lane(
            jnp.zeros(samples, jnp.int32),
            jnp.zeros(samples, simulation.x0.dtype),
            jumping.wait(jumping.words(none)[0], self._dt(0)),
            none,
            None if end is None else end.reshape(*simulation.equation.noise_shape, samples),
            is_sound & at_first,
            [start] * (self.coarse + self.fine),
        )

    def run(self) -> list[Path]:
        simulation = self.jumping.simulation
        intervals = len(simulation.knots) - 1

        def is_going(lanes: _Lane) -> Array:
            moving = [
                jnp.broadcast_to(simulation.is_moving(p), lanes.at.shape) for p in lanes.paths
            ]
            return lanes.is_sound & jnp.stack(moving).any(axis=0)

        def trip(state: tuple[Array, _Lane, Records]) -> tuple[Array, _Lane, Records]:
            number, lanes, records = state
            interval = number if intervals > 1 else np.int32(0)
            lanes = self._round(interval, lanes)
            records = simulation.recorded(records, lanes.paths, number, jnp.int32(1))
            is_over = ~(is_going(lanes) & (lanes.number < self.steps)).any()
            if intervals > 1:
                dt = self._dt(jnp.minimum(interval + 1, intervals - 1))
                never = jnp.isinf(lanes.due) | (dt == 0)
                due = jnp.where(never, 0, lanes.due) * ratio(self._dt(interval), dt)
                due = jnp.where(never, jnp.inf, due)
                anew = lanes._replace(number=0 * lanes.number, at=0 * lanes.at, due=due)
                lanes = either(is_over, anew, lanes)
            return number + is_over, lanes, records

        lanes = self._start()
        _, lanes, records = lax.while_loop(
            lambda state: (state[0] < intervals) & is_going(state[1]).any(),
            trip,
            (jnp.int32(0), lanes, simulation.blank(lanes.paths)),
        )
        failed = [
            path._replace(x=jnp.where(lanes.is_sound, path.x, jnp.nan)) for path in lanes.paths
        ]
        return simulation.finish(failed, records)
