"""The step loop: single paths, or fine and coarse paths driven by the same noise.

Noise is drawn inside the loop and never stored. Step counts may be traced, so that one program
serves every level, or NumPy integers, which reverse mode needs. The functions take a vector of
keys, and keep the samples on the last axis inside the loop: under a plain `vmap` a short state
vector would be last, and not vectorise.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import accumulate
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jmlmc_kernels.arithmetic import either, ratio, root
from jmlmc_kernels.bits import Stream, key_words, word_pair
from jmlmc_kernels.normals import to_normal, to_uniform
from jmlmc_kernels.sde.loop import Ending, repeat
from jmlmc_kernels.sde.schemes import Equation, Increment, Scheme
from jmlmc_kernels.sde.trackers import Step, Tracker


class Path(NamedTuple):
    """The state and each tracker's value."""

    x: Any
    tracked: list[Any]


Records = list[list[Array | None]]
"""For each path and each tracker that records: its state at every knot."""


class Draw(NamedTuple):
    """The randomness of one fine step: standard normals for its increment and its area, and
    uniforms for each tracker."""

    normal: Array
    area: Array | None
    uniforms: list[Any]


def inner_ends(start: Array, end: Array) -> tuple[Array, Array]:
    """Times just inside an interval, which `t < end` and `t <= end` place alike."""
    margin = 4 * jnp.finfo(start.dtype).eps
    return start * (1 + margin), end * (1 - margin)


@dataclass(frozen=True)
class Simulation:
    """An equation and its discretisation. Each interval between `knots` has equal steps.

    With `breaks`, the coefficients may jump at the knots.
    """

    equation: Equation
    scheme: Scheme
    x0: Array
    knots: Array
    trackers: Sequence[Tracker]
    breaks: bool = False

    def single(self, keys: Array, steps: Array) -> Path:
        """One path per key, with `steps` steps in each interval."""
        total = steps * (len(self.knots) - 1)

        def first(trip: Array, paths: list[Path], draws: list[Draw]) -> list[Path]:
            return [self.advance(paths[0], 2 * trip, steps, draws[:1])]

        def second(trip: Array, paths: list[Path], draws: list[Draw]) -> list[Path]:
            path = self.advance(paths[0], jnp.minimum(2 * trip + 1, total - 1), steps, draws[1:])
            return [either(2 * trip + 1 < total, path, paths[0])]

        # A hash gives two words, so a trip takes two steps, and drops the second past the end.
        return self._loop(keys, steps, (total + 1) >> 1, 2, [first, second], 1)[0]

    def coupled(self, keys: Array, steps: Array, refinement: int, antithetic: bool) -> list[Path]:
        """The coarse paths with `steps` steps in each interval, then the fine paths.

        With `antithetic`, second fine paths follow, which take the increments of each coarse
        step in reverse order (Giles and Szpruch).
        """
        trips = steps * (len(self.knots) - 1)
        step = partial(self.coarse_step, steps)
        return self._loop(keys, steps, trips, refinement, [step], 2 + antithetic)

    def coarse_step(
        self, steps: Array, number: Array, paths: list[Path], draws: list[Draw]
    ) -> list[Path]:
        """Advance the paths of `coupled` over coarse step `number`."""
        advanced = [self.advance(paths[0], number, steps, draws)]
        for path, order in zip(paths[1:], (draws, draws[::-1]), strict=False):
            for k, draw in enumerate(order):
                path = self.advance(path, number * len(draws) + k, steps * len(draws), [draw])
            advanced.append(path)
        return advanced

    @property
    def draws_areas(self) -> bool:
        # Areas couple the levels tightly, but their joint law with a bridge's extreme is not known.
        is_useful = any(t.uses_area for t in self.trackers)
        return self.scheme.uses_area or (is_useful and not any(t.bridges for t in self.trackers))

    @property
    def _exit(self) -> int | None:
        """The number of the tracker that stops the path."""
        return next((i for i, tracker in enumerate(self.trackers) if tracker.boundary), None)

    def is_moving(self, path: Path) -> Any:
        return True if self._exit is None else path.tracked[self._exit].inside

    def ending(self, paths_of: Callable[[Any], list[Path]]) -> Ending:
        """The test of whether all paths in a loop's state have stopped, if they can stop."""
        if self._exit is None:
            return None
        return lambda state: ~jnp.stack(list(map(self.is_moving, paths_of(state)))).any()

    def start(self, samples: int) -> Path:
        """Paths before their first step, with the samples on the last axis."""
        start = Path(self.x0, [tracker.start for tracker in self.trackers])
        return jax.vmap(lambda: start, out_axes=-1, axis_size=samples)()

    def blank(self, paths: list[Path]) -> Records:
        """The records of `paths` that have taken no step."""
        return [
            [
                jnp.broadcast_to(state, (len(self.knots), *state.shape))
                if tracker.records
                else None
                for tracker, state in zip(self.trackers, path.tracked, strict=True)
            ]
            for path in paths
        ]

    def recorded(self, records: Records, paths: list[Path], number: Array, steps: Array) -> Records:
        """Note `paths` at the end of the interval of step `number`, whose last step has the last
        word. This writes in place. Under `vmap` or a branch, each step would copy the records."""

        def write(record: Array | None, state: Array) -> Array | None:
            if record is None:
                return None
            return lax.dynamic_update_index_in_dim(record, state, number // steps + 1, 0)

        return [
            list(map(write, own, path.tracked)) for own, path in zip(records, paths, strict=True)
        ]

    def finish(self, paths: list[Path], records: Records) -> list[Path]:
        """The trackers' final values, with the samples moved to the first axis."""

        def one(path: Path, own: list[Array | None]) -> Path:
            if self._exit is not None:
                path, own = self._rested(path, own)
            each = zip(self.trackers, path.tracked, own, strict=True)
            return Path(path.x, [t.finish(record if t.records else s) for t, s, record in each])

        return list(map(jax.vmap(one, in_axes=-1), paths, records))

    def _rested(self, path: Path, records: list[Array | None]) -> tuple[Path, list[Array | None]]:
        """A path that may have stopped, and its records, at the last knot."""
        assert self._exit is not None
        left = path.tracked[self._exit]
        x = self.trackers[self._exit].boundary.landed(left, path.x)
        pairs = zip(self.trackers, path.tracked, strict=True)
        tracked = [tracker.rest(state, x, self.knots[-1] - left.time) for tracker, state in pairs]

        def filled(record: Array | None, state: Array) -> Array | None:
            if record is None:
                return None
            return jnp.where(
                (self.knots > left.time).reshape(-1, *(1,) * state.ndim), state, record
            )

        return Path(x, tracked), list(map(filled, records, tracked))

    def _loop(
        self,
        keys: Array,
        steps: Array,
        trips: Array,
        draws_per_trip: int,
        stages: Sequence[Callable[[Array, list[Path], list[Draw]], list[Path]]],
        count: int,
    ) -> list[Path]:
        """In each trip, each of the `stages` takes one of an interval's `steps`."""
        key = jax.vmap(key_words)(keys)

        def trip(i: Array, state: tuple[list[Path], Records]) -> tuple[list[Path], Records]:
            (paths, records), draws = state, self.draw(key, i, draws_per_trip)
            for k, stage in enumerate(stages):
                paths = jax.vmap(partial(stage, i), in_axes=-1, out_axes=-1)(paths, draws)
                if any(tracker.records for tracker in self.trackers):
                    records = self.recorded(records, paths, len(stages) * i + k, steps)
            return paths, records

        start = [self.start(len(keys))] * count
        state, is_over = (start, self.blank(start)), self.ending(lambda state: state[0])
        return self.finish(*repeat(trips, draws_per_trip, trip, state, is_over))

    def draw(
        self, key: tuple[Array, Array], trip: Array, count: int, mirror: Array | None = None
    ) -> list[Draw]:
        """The randomness of one trip's `count` fine steps, an even number. The bits that are set in
        `mirror` are turned over."""

        def draw(stream: int, shape: tuple[int, ...], convert: Callable[..., Array]) -> list[Array]:
            streams = np.arange(count // 2 * math.prod(shape), dtype=np.uint32) + np.uint32(stream)
            pairs = [word_pair(key, s, trip) for s in streams.reshape(count // 2, *shape, 1)]
            words = [word if mirror is None else word ^ mirror for pair in pairs for word in pair]
            return [convert(word).astype(self.x0.dtype) for word in words]

        normals = draw(Stream.PATH, self.equation.noise_shape, to_normal)
        areas: Sequence[Array | None] = [None] * count
        if self.draws_areas:
            areas = draw(Stream.AREA, self.equation.noise_shape, to_normal)
        draws = [Draw(normal, area, []) for normal, area in zip(normals, areas, strict=True)]
        stream = int(Stream.BRIDGE)
        for tracker in self.trackers:
            shape = tracker.uniform_shape
            uniforms = [None] * count if shape is None else draw(stream, shape, to_uniform)
            stream += 0 if shape is None else count * math.prod(shape)
            for drawn, uniform in zip(draws, uniforms, strict=True):
                drawn.uniforms.append(uniform)
        return draws

    def advance(self, path: Path, number: Array, steps: Array, draws: Sequence[Draw]) -> Path:
        """Take step `number`, which spans all of `draws`."""
        interval = number // steps if len(self.knots) > 2 else np.int32(0)
        start = self.knots[interval]
        dt = (self.knots[interval + 1] - start) / steps.astype(start.dtype)
        t = start + dt * (number - interval * steps).astype(dt.dtype)
        lengths = [dt / len(draws)] * len(draws)
        if self.scheme.idles or len(self.knots) == 2:
            return self.step(path, interval, t, dt, draws, lengths)
        # The last interval is empty if a date turns out to be the end.
        taken = self.step(path, interval, t, jnp.where(dt > 0, dt, 1), draws, lengths)
        return either(dt > 0, taken, path)

    def step(
        self,
        path: Path,
        interval: Any,
        t: Array,
        dt: Array,
        draws: Sequence[Draw],
        lengths: Sequence[Array],
    ) -> Path:
        """Take a step in an `interval`. The `draws` span these `lengths` of it, which may be 0."""
        equation = self.equation
        if self.breaks:
            ends = inner_ends(self.knots[interval], self.knots[interval + 1])
            t, equation = jnp.clip(t, *ends), equation.between(*ends)
        roots = list(map(root, lengths))
        shares: list[Any] = [ratio(length, dt) for length in lengths] if len(draws) > 1 else [1.0]
        parts = [draw.normal * length for draw, length in zip(draws, roots, strict=True)]
        dw, area = sum(parts[1:], parts[0]), _area(draws, parts, roots, shares, dt)
        x_next = self.scheme.step(equation, path.x, Increment(t, dt, dw, area))
        # Splitting a coarse step at the fine points couples the levels far more tightly. It keeps
        # the law of one bridge's extreme or crossing, but not the joint law of several, or that of
        # one with an area, and then the levels would not telescope.
        bridges = sum(tracker.bridges for tracker in self.trackers)
        if bridges and bridges + self.scheme.uses_area > 1:
            parts, draws, shares = [dw], draws[:1], [1.0]
        noise = partial(equation.noise, t, path.x)
        step = Step(t, dt, path.x, x_next, noise, parts, shares, (), area)
        return self._seen(path, step, list(zip(*(draw.uniforms for draw in draws), strict=True)))

    def jump(self, path: Path, t: Array, x_next: Array) -> Path:
        """Move `path` to `x_next` in no time."""
        still = jnp.zeros(self.equation.noise_shape, t.dtype)
        noise = partial(self.equation.noise, t, path.x)
        step = Step(t, jnp.zeros_like(t), path.x, x_next, noise, [still], [1.0], (), None)
        return self._seen(path, step, [[jnp.full((), 0.5, t.dtype)]] * len(self.trackers))

    def _seen(self, path: Path, step: Step, uniforms: Sequence[Sequence[Array]]) -> Path:
        """`path` after its trackers have seen `step`, each with its own `uniforms`."""
        tracked = list(path.tracked)
        if (k := self._exit) is not None:
            cut = self.trackers[k].boundary.cut
            tracked[k], step = cut(tracked[k], step._replace(uniforms=uniforms[k]))
        each = zip(self.trackers, tracked, uniforms, strict=True)
        tracked = [
            tracker.update(state, step._replace(uniforms=own)) for tracker, state, own in each
        ]
        moved = Path(step.x_next, tracked)
        return moved if k is None else either(self.is_moving(path), moved, path)


def _area(
    draws: Sequence[Draw],
    parts: Sequence[Array],
    roots: Sequence[Array],
    shares: Sequence[Any],
    dt: Array,
) -> Array | None:
    """The integral of the Brownian motion above its chord, over a step made of `parts`, whose
    lengths have these `roots`."""
    if draws[0].area is None:
        return None
    total = jnp.zeros_like(parts[0])
    for draw, part, length, share, end in zip(
        draws, parts, roots, shares, accumulate(shares), strict=True
    ):
        assert draw.area is not None
        total += draw.area * (length**3 / math.sqrt(12)) + part * (dt * (0.5 - end + share / 2))
    return total
