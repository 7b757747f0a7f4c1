"""Paths whose noise comes in Brownian-bridge order, as quasi-Monte Carlo points want it.

The steps are the leaves of a binary tree. Node 1 is the whole interval, and the halves of node k
are 2k and 2k + 1. Block 0 of a point gives the motion's end, and block k splits node k. A fine step
is not split, so its block gives its area and its trackers' uniforms instead.

The tree is walked depth first, which meets the steps in order of time. So the step count may be
traced, and only one pending half per depth is stored. Samples are on the last axis.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jmlmc_kernels.arithmetic import either
from jmlmc_kernels.normals import to_normal, to_uniform
from jmlmc_kernels.sde.loop import repeat
from jmlmc_kernels.sde.paths import Draw, Path, Records, Simulation
from jmlmc_kernels.target import for_accelerator

_DEPTHS = 32


class _Walk(NamedTuple):
    """At `node`, which starts at step `start` and whose increment, scaled to variance 1, is
    `normal`. For each depth, `stops` has its ancestor's end, and `pending` the half to come."""

    node: Array
    start: Array
    normal: Array
    stops: Array
    pending: Array
    paths: list[Path]
    records: Records


def _split(whole: Array, detail: Array, share: Any) -> tuple[Array, Array]:
    """The parts of an increment over `share` of its time and over the rest, all of variance 1."""
    first, second = jnp.sqrt(share), jnp.sqrt(1 - share)
    return first * whole + second * detail, second * whole - first * detail


@dataclass(frozen=True)
class Bridge:
    """`simulation`, driven by `point(block, width)`, which gives words of shape (width, samples).

    `end` holds the motions at the last knot, scaled to variance 1, with shape (motions, samples).
    """

    simulation: Simulation
    point: Callable[[Any, int], Array]
    end: Array

    def single(self, steps: Array) -> Path:
        """One path per sample, with `steps` steps in each interval."""

        def step(number: Array, paths: list[Path], draws: list[Draw]) -> list[Path]:
            return [self.simulation.advance(paths[0], number, steps, draws)]

        return self._walk(steps, 1, step, 1)[0]

    def coupled(self, steps: Array, refinement: int, antithetic: bool) -> list[Path]:
        """As `Simulation.coupled`."""
        step = partial(self.simulation.coarse_step, steps)
        return self._walk(steps, refinement, step, 2 + antithetic)

    @property
    def _areas(self) -> int:
        """The words that come before the uniforms in a fine step's block."""
        return len(self.end) * self.simulation.draws_areas

    def _block(self, node: Array) -> Array:
        shapes = [tracker.uniform_shape for tracker in self.simulation.trackers]
        uniforms = sum(math.prod(shape) for shape in shapes if shape is not None)
        return self.point(node, max(len(self.end), self._areas + uniforms))

    def _normals(self, words: Array) -> Array:
        normals = to_normal(words[: len(self.end)]).astype(self.end.dtype)
        return normals.reshape(*self.simulation.equation.noise_shape, -1)

    def _draws(self, node: Array, normal: Array, words: Array, count: int) -> list[Draw]:
        """The randomness of the `count` fine steps that make up `node`, whose block is `words`."""
        if count > 1:
            halves = _split(normal, self._normals(words), 0.5)
            children = zip((2 * node, 2 * node + 1), halves, strict=True)
            return [
                draw
                for child, half in children
                for draw in self._draws(child, half, self._block(child), count // 2)
            ]
        uniforms: list[Array | None] = []
        rest = words[self._areas :]
        for tracker in self.simulation.trackers:
            if (shape := tracker.uniform_shape) is None:
                uniforms.append(None)
            else:
                own, rest = jnp.split(rest, [math.prod(shape)])
                uniforms.append(to_uniform(own).astype(normal.dtype).reshape(*shape, -1))
        area = self._normals(words) if self.simulation.draws_areas else None
        return [Draw(normal, area, uniforms)]

    def _share(self, steps: Array, start: Array, middle: Array, stop: Array) -> Array:
        """The part of the time from step `start` to `stop` that has passed at `middle`."""
        knots = self.simulation.knots
        # Steps are counted in integers: a difference of times would lose a fine step's digits.
        numbers = jnp.stack([start, middle, stop])
        if len(knots) == 2:
            passed = (jnp.minimum(numbers, steps) - start) * (knots[1] - knots[0])
        else:
            interval = jnp.minimum(numbers // steps, len(knots) - 2)
            inside = jnp.minimum(numbers - interval * steps, steps)
            lengths, first = knots[interval + 1] - knots[interval], interval[0]
            across = (steps - inside[0]) * lengths[0] + inside * lengths
            across += steps * (knots[interval] - knots[first + 1])
            passed = jnp.where(interval == first, (inside - inside[0]) * lengths, across)
        _, part, whole = passed
        return jnp.where(whole > 0, part / jnp.where(whole > 0, whole, 1), 0.5)

    def _walk(
        self,
        steps: Array,
        draws_per_step: int,
        step: Callable[[Array, list[Path], list[Draw]], list[Path]],
        count: int,
    ) -> list[Path]:
        selects = for_accelerator.value  # where a branch would wait for the host at every node

        # One flat loop over the nodes, so that the point's code is compiled once.
        def visit(_: Array, walk: _Walk) -> _Walk:
            node, start = walk.node, walk.start
            depth = 31 - lax.clz(node).astype(jnp.int32)
            stop = walk.stops[depth]
            middle, leaf = start + (stop - start + 1) // 2, stop - start == 1
            words = self._block(node)

            def descend() -> tuple[Array, Array, list[Path]]:
                share = self._share(steps, start, middle, stop)
                if selects:  # a leaf's share is 1, where the square roots have no derivative
                    share = jnp.where(leaf, 0.5, share)
                return *_split(walk.normal, self._normals(words), share), walk.paths

            def advance() -> tuple[Array, Array, list[Path]]:
                draws = self._draws(node, walk.normal, words, draws_per_step)
                paths = jax.vmap(partial(step, start), -1, -1)(walk.paths, draws)
                return walk.normal, walk.normal, paths

            if selects:
                first, second, paths = either(leaf, advance(), descend())
            else:
                first, second, paths = lax.cond(leaf, advance, descend)
            pending = lax.dynamic_update_index_in_dim(walk.pending, second, depth + 1, 0)
            # After a leaf comes the second half of the nearest ancestor that has one left.
            climb = lax.population_count(node & ~(node + 1))
            next_depth = jnp.where(leaf, depth - climb.astype(jnp.int32), depth + 1)
            next_stop = jnp.where(leaf, walk.stops[jnp.maximum(next_depth - 1, 0)], middle)
            return _Walk(
                jnp.where(leaf, (node + 1) >> climb, 2 * node),
                jnp.where(leaf, stop, start),
                jnp.where(leaf, lax.dynamic_index_in_dim(pending, next_depth, 0, False), first),
                lax.dynamic_update_index_in_dim(walk.stops, next_stop, next_depth, 0),
                pending,
                paths,
                self.simulation.recorded(walk.records, paths, start, steps),
            )

        simulation, samples = self.simulation, self.end.shape[-1]
        total = (steps * (len(simulation.knots) - 1)).astype(jnp.int32)
        normal = self.end.reshape(*simulation.equation.noise_shape, samples)
        stops, pending = jnp.full(_DEPTHS, total), jnp.zeros((_DEPTHS, *normal.shape), normal.dtype)
        paths = [simulation.start(samples)] * count
        root = _Walk(
            jnp.uint32(1), jnp.int32(0), normal, stops, pending, paths, simulation.blank(paths)
        )
        # The count is to split into equal stretches or blocks. One visit more changes no path.
        is_exact = isinstance(total, Array) and not selects
        visits = 2 * total - 1 if is_exact else 2 * total.astype(jnp.uint32)
        end = repeat(
            visits, draws_per_step / 2, visit, root, simulation.ending(lambda walk: walk.paths)
        )
        return simulation.finish(end.paths, end.records)
