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
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jmlmc_kernels.bits import Stream, key_words, word_pair
from jmlmc_kernels.normals import to_normal, to_uniform
from jmlmc_kernels.sde.loop import repeat
from jmlmc_kernels.sde.schemes import Equation, Scheme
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


@dataclass(frozen=True)
class Simulation:
    """An equation and its discretisation. Each interval between `knots` has equal steps."""

    equation: Equation
    scheme: Scheme
    x0: Array
    knots: Array
    trackers: Sequence[Tracker]

    def single(self, keys: Array, steps: Array) -> Path:
        """One path per key, with `steps` steps in each interval."""
        total = steps * (len(self.knots) - 1)

        def first(trip: Array, paths: list[Path], draws: list[Draw]) -> list[Path]:
            return [self.advance(paths[0], 2 * trip, steps, draws[:1])]

        def second(trip: Array, paths: list[Path], draws: list[Draw]) -> list[Path]:
            path = self.advance(paths[0], jnp.minimum(2 * trip + 1, total - 1), steps, draws[1:])
            return [jax.tree.map(partial(jnp.where, 2 * trip + 1 < total), path, paths[0])]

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
        return any(t.uses_area for t in self.trackers) and not any(t.bridges for t in self.trackers)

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
            each = zip(self.trackers, path.tracked, own, strict=True)
            return Path(path.x, [t.finish(record if t.records else s) for t, s, record in each])

        return list(map(jax.vmap(one, in_axes=-1), paths, records))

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
            (paths, records), draws = state, self._draw(key, i, draws_per_trip)
            for k, stage in enumerate(stages):
                paths = jax.vmap(partial(stage, i), in_axes=-1, out_axes=-1)(paths, draws)
                if any(tracker.records for tracker in self.trackers):
                    records = self.recorded(records, paths, len(stages) * i + k, steps)
            return paths, records

        start = [self.start(len(keys))] * count
        return self.finish(*repeat(trips, draws_per_trip, trip, (start, self.blank(start))))

    def _clock(self, step: Array, steps: Array) -> tuple[Array, Array]:
        """The time and length of step number `step`."""
        interval = step // steps if len(self.knots) > 2 else np.int32(0)
        start = self.knots[interval]
        dt = (self.knots[interval + 1] - start) / steps.astype(start.dtype)
        return start + dt * (step - interval * steps).astype(dt.dtype), dt

    def _draw(self, key: tuple[Array, Array], trip: Array, count: int) -> list[Draw]:
        """The randomness of one trip's `count` fine steps, an even number."""

        def draw(stream: int, shape: tuple[int, ...], convert: Callable[..., Array]) -> list[Array]:
            streams = np.arange(count // 2 * math.prod(shape), dtype=np.uint32) + np.uint32(stream)
            pairs = [word_pair(key, s, trip) for s in streams.reshape(count // 2, *shape, 1)]
            return [convert(word).astype(self.x0.dtype) for pair in pairs for word in pair]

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
        """Take one step that spans all of `draws`."""
        t, dt = self._clock(number, steps)
        parts = [draw.normal * jnp.sqrt(dt / len(draws)) for draw in draws]
        dw = sum(parts[1:], parts[0])
        x_next = self.scheme(self.equation, t, dt, path.x, dw)
        area = _area(draws, parts, dt)
        # Splitting a coarse step at the fine points couples the levels far more tightly. It keeps
        # the law of one bridge's extreme or crossing, but not the joint law of several, and then
        # the levels would not telescope.
        if sum(tracker.bridges for tracker in self.trackers) > 1:
            parts, draws = [dw], draws[:1]
        step = partial(Step, t, dt, path.x, x_next)
        noise = partial(self.equation.noise, t, path.x)
        tracked = [
            tracker.update(state, step(noise, parts, [draw.uniforms[i] for draw in draws], area))
            for i, (tracker, state) in enumerate(zip(self.trackers, path.tracked, strict=True))
        ]
        return Path(x_next, tracked)


def _area(draws: Sequence[Draw], parts: Sequence[Array], dt: Array) -> Array | None:
    """The integral of the Brownian motion above its chord, over a step made of `parts`."""
    if draws[0].area is None:
        return None
    count = len(draws)
    h = dt / count
    own = sum(draw.area for draw in draws if draw.area is not None) * jnp.sqrt(h / 12)
    return h * (own + sum(((count - 1) / 2 - k) * part for k, part in enumerate(parts)))
