"""Conjugate gradients with the V-cycle of `multigrid.py`, as one program for boxes of any shape.

The unknowns of all multigrid levels lie in the rows of one array, with the samples on its last
axis. Loops walk it in tiles, and a table tells them where each level lies and how far apart its
neighbours are. `shared.py` fills the arrays.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jmlmc_kernels.poisson.multigrid import SWEEP_WEIGHTS

AXES, BLOCK, MOST_LEVELS = 3, 8, 64


class Tables(NamedTuple):
    """What all samples on one box share.

    Attributes:
        levels: For each level, its first row, its tiles, and the rows to a neighbour on each axis.
        depth: The number of levels.
        parents: For each row, that of its block on the next level.
        children: For each row, those of the `BLOCK` that merge into it. Row 0 stands for none.
    """

    levels: Any
    depth: Any
    parents: Any
    children: Any


def solve(
    tile: int, tables: Tables, matrix: list[Array], load: Array, limits: Array
) -> tuple[Array, Array]:
    """The values, and per lane the last energy, its target and the iterations, as in `cg.py`.

    Args:
        tile: The rows that a loop takes at a time.
        tables: Of the box.
        matrix: For each row, the link to the next unknown along each axis, then that to the halo,
            and last the inverse of the diagonal. All are zero in rows that hold no unknown.
        load: In the rows of the first level.
        limits: The tolerance, and the most iterations.
    """
    *links, to_halo, inverse = matrix
    first, second = SWEEP_WEIGHTS

    def rows(array: Array, start: Array) -> Array:
        return lax.dynamic_slice_in_dim(array, start, tile, allow_negative_indices=False)

    def put(array: Array, values: Array, start: Array) -> Array:
        return lax.dynamic_update_slice_in_dim(
            array, values, start, 0, allow_negative_indices=False
        )

    def taken(array: Array, places: Array) -> Array:
        return array.at[places].get(mode="promise_in_bounds", wrap_negative_indices=False)

    def tiles(level: Array, step: Callable[[Array, Any], Any], state: Any) -> Any:
        def trip(carry: tuple[Array, Any]) -> tuple[Array, Any]:
            return carry[0] + tile, step(*carry)

        end = level[0] + tile * level[1]
        return lax.while_loop(lambda carry: carry[0] < end, trip, (level[0], state))[1]

    def filled(level: Array, array: Array, f: Callable[[Array], Array]) -> Array:
        return tiles(level, lambda at, array: put(array, f(at), at), array)

    def flow(level: Array, u: Array, at: Array) -> Array:
        centre = rows(u, at)
        total = rows(to_halo, at) * centre
        for axis, link in enumerate(links):
            below, above = at - level[2 + axis], at + level[2 + axis]
            total += rows(link, at) * (centre - rows(u, above))
            total += rows(link, below) * (centre - rows(u, below))
        return total

    def sweep(level: Array, b: Array, u: Array, weight: float, into: Array) -> Array:
        def smoothed(at: Array) -> Array:
            return rows(u, at) + weight * rows(inverse, at) * (rows(b, at) - flow(level, u, at))

        return filled(level, into, smoothed)

    def down(number: Array, state: tuple[Array, ...]) -> tuple[Array, ...]:
        (b, u, v), level = state, tables.levels[number]
        u = filled(level, u, lambda at: first * rows(inverse, at) * rows(b, at))
        v = sweep(level, b, u, second, v)
        u = filled(level, u, lambda at: rows(b, at) - flow(level, v, at))

        def merged(at: Array) -> Array:
            parts = [taken(u, rows(tables.children[k], at)) for k in range(BLOCK)]
            return sum(parts[1:], parts[0])

        return filled(tables.levels[number + 1], b, merged), u, v

    def cycle(b: Array, u: Array, v: Array, w: Array) -> tuple[Array, ...]:
        """The rough solution for the first level of `b` comes into `u`. The others are scratch."""
        b, u, v = lax.fori_loop(jnp.int32(0), tables.depth, down, (b, u, v))

        def up(number: Array, state: tuple[Array, ...]) -> tuple[Array, ...]:
            (u, v, w), level = state, tables.levels[tables.depth - 1 - number]

            def corrected(at: Array, v: Array) -> Array:
                return put(v, rows(v, at) + taken(u, rows(tables.parents, at)), at)

            v = tiles(level, corrected, v)
            w = sweep(level, b, v, second, w)
            return sweep(level, b, w, first, u), v, w

        return b, *lax.fori_loop(jnp.int32(0), tables.depth, up, (u, v, w))

    top, (tolerance, most) = tables.levels[0], limits

    def inner(x: Array, y: Array) -> Array:
        start = jnp.zeros_like(rows(x, top[0]))
        return tiles(top, lambda at, total: total + rows(x, at) * rows(y, at), start).sum(axis=0)

    def added(x: Array, own: Any, factor: Any, y: Array) -> Array:
        return tiles(top, lambda at, x: put(x, own * rows(x, at) + factor * rows(y, at), at), x)

    def unfinished(progress: Array) -> Array:
        return (progress[0] > progress[1]) & (progress[2] < most)

    def step(state: tuple[Array, ...]) -> tuple[Array, ...]:
        progress, values, direction, *rest = state
        (last_energy, target, iterations), going = progress, unfinished(progress)
        residual, smoothed, v, w = cycle(*rest)
        energy = inner(residual, smoothed)
        direction = added(direction, jnp.where(going, energy / last_energy, 0), 1, smoothed)
        w = filled(top, w, lambda at: flow(top, direction, at))
        length = jnp.where(going & (energy != 0), energy / inner(direction, w), 0)
        target = jnp.where(iterations == 0, tolerance**2 * energy, target)
        progress = jnp.where(going, jnp.stack([energy, target, iterations + 1]), progress)
        values, residual = added(values, 1, length, direction), added(residual, 1, -length, w)
        return progress, values, direction, residual, smoothed, v, w

    zeros = jnp.zeros_like(load)
    progress = jnp.zeros((3, load.shape[1]), load.dtype).at[0].set(1)
    start: tuple[Array, ...] = progress, zeros, zeros, load, zeros, zeros, zeros
    progress, values, *_ = lax.while_loop(lambda state: unfinished(state[0]).any(), step, start)
    return values, progress
