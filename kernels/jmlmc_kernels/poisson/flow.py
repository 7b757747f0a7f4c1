"""The flow between the volumes around the nodes, which balances in each, and particles in it."""

import dataclasses
import itertools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jmlmc_kernels import particles
from jmlmc_kernels.grid import Grid, cut, fall, total
from jmlmc_kernels.particles import Fate
from jmlmc_kernels.poisson import assembly, quadrature
from jmlmc_kernels.poisson.boundary import Face

_FAINT = 1e-15  # of the largest flow, so that its square is still a float32


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Flow:
    """What a solve has at hand anyway, so a quantity that asks for no flow pays for none.

    Attributes:
        parts: Their sum is u, with more digits than one array holds.
        links: The stencil of all nodes, in units of `unit`.
        outflows: Through each node of each face.
        wells: What each well adds around each node.
    """

    parts: tuple[Array, ...]
    links: tuple[Array, ...]
    unit: Array
    outflows: dict[Face, Array]
    wells: list[Array]
    grid: Grid = dataclasses.field(metadata={"static": True})

    def _along(self, axis: int) -> Array:
        """Through the sides of the volumes that face along an axis, the box's own included."""
        drop = total(fall(part, axis) for part in self.parts)
        inner = self.unit * cut(self.links[axis], axis, 1, -1) * drop
        return jnp.concatenate([-self.outflows[axis, 0], inner, self.outflows[axis, 1]], axis)

    def _sides(self) -> list[np.ndarray]:
        lines = zip(self.grid.centre_lines(), self.grid.extent, strict=True)
        return [np.r_[0, centres, length] for centres, length in lines]

    def velocity(self, point: Any) -> Array:
        """Each component is interpolated linearly between the sides that it crosses."""
        grid, components = self.grid, []
        xp, point, inside = quadrature.in_box(grid, point)

        def hats(axis: int, knots: np.ndarray) -> Any:
            widths, x = np.diff(knots), point[axis]
            rising = xp.concatenate([np.ones(1), xp.clip((x - knots[:-1]) / widths, 0, 1)])
            return rising - xp.concatenate([rising[1:], np.zeros(1)])

        across = zip(grid.node_lines(), quadrature.trapezoid(grid), strict=True)
        lines = [hats(axis, nodes) / widths for axis, (nodes, widths) in enumerate(across)]
        for axis, sides in enumerate(self._sides()):
            own = [*lines[:axis], hats(axis, sides), *lines[axis + 1 :]]
            components.append(quadrature.contract(self._along(axis), own))
        return jnp.stack(components) * xp.where(inside.all(), 1, np.nan)

    def travel_time(self, start: Any, porosity: Array, detour: float) -> Array:
        """By Pollock's method: in each volume, a component of the velocity is linear along its own
        axis, so the path is known exactly. Its time is then corrected for the shear across it.
        `porosity` is given in the cells."""
        grid, dim = self.grid, self.grid.dim
        xp, start, inside = quadrature.in_box(grid, start, "start")
        flows = [self._along(axis) for axis in range(dim)]
        sides = [
            cut(f, axis, *end) for end in ((None, -1), (1, None)) for axis, f in enumerate(flows)
        ]
        table = jnp.stack(sides, axis=-1)
        unit, pores = particles.unit_of(table), assembly.source_load(grid, porosity)
        pumped = total(self.wells) < 0 if self.wells else np.zeros(grid.node_shape, bool)
        table /= unit
        columns = [table, _shears(grid, table), (pores / unit)[..., None], pumped[..., None]]
        rows = jnp.concatenate(columns, axis=-1).reshape(math.prod(grid.node_shape), -1)
        strides = np.array([math.prod(grid.node_shape[k + 1 :]) for k in range(dim)], np.int32)

        def cross(place: tuple[Array, Array]) -> tuple[Any, Array, Array]:
            node, share = place
            row = rows.take((node * strides).sum(), axis=0, mode="clip")
            low, high, shears = row[:dim], row[dim : 2 * dim], row[2 * dim : -2].reshape(dim, dim)
            onward, entry, taken, leaves = _crossing(node, share, low, high)
            middle = (share + entry + (onward - node)) / 2
            taken /= _speeding(grid, node, middle, low + (high - low) * middle, shears)
            node, share = onward, entry
            # On a line nothing flows around a well, so even a weak one takes every particle.
            at_well = (row[-1] > 0) & (~leaves | (dim == 1))
            is_out = ((node < 0) | (node > np.array(grid.cells, np.int32))).any()
            fate = particles.fate_of({Fate.ARRIVED: at_well | is_out, Fate.STAYS: ~leaves})
            return (node, share), jnp.where(at_well, 0, taken * row[-2]), fate

        scaled = xp.clip(start / np.array(grid.spacing), 0, np.array(grid.cells))
        node = xp.floor(scaled + 0.5)
        low, high = xp.maximum(node - 0.5, 0), xp.minimum(node + 0.5, np.array(grid.cells))
        place = jnp.asarray(node, jnp.int32), jnp.asarray((scaled - low) / (high - low), rows.dtype)
        most = particles.crossings(detour, sum(grid.node_shape), len(rows))
        return particles.follow(cross, place, porosity, inside.all(), most)


def _shears(grid: Grid, sides: Array) -> Array:
    """At each node, the change per cell along axis j of the flow along axis i, for a whole volume.

    It is van Leer's mean of the changes before and behind, which vanishes beside a layer's edge.
    """
    shares = [line / h for line, h in zip(quadrature.trapezoid(grid), grid.spacing, strict=True)]
    dim, found = grid.dim, []
    for i, j in itertools.product(range(dim), repeat=2):
        if i == j:  # a change along the flow is no shear
            found.append(jnp.zeros_like(sides[..., 0]))
            continue
        area = quadrature.outer(
            [np.ones_like(x) if k == i else x for k, x in enumerate(shares)], float
        )
        rises = -fall((sides[..., i] + sides[..., dim + i]) / (2 * area), j)
        before, behind = cut(rises, j, None, -1), cut(rises, j, 1, None)
        agree = (jnp.sign(before) == jnp.sign(behind)) & (abs(before) > _FAINT)
        inner = 2 * agree * behind * (before / jnp.where(agree, before + behind, 1))
        ends = cut(inner, j, 0, 1), inner, cut(inner, j, -1, None)
        found.append(jnp.concatenate(ends, j))
    return jnp.stack(found, axis=-1)


def _speeding(grid: Grid, node: Array, share: Array, flows: Array, shears: Array) -> Array:
    """The factor by which the shear speeds a particle up. Without it the error is of first order,
    and jumps from level to level with the place of the path among the cells."""
    is_first, is_last = node == 0, node == np.array(grid.cells, np.int32)
    widths = jnp.where(is_first | is_last, 0.5, 1).astype(share.dtype)
    offsets = share * widths - 0.5 * ~is_first
    # Times the cells' sides, flows are velocities, up to one factor for all axes.
    sides = np.array(grid.spacing, share.dtype) / max(grid.spacing)
    velocity, change = (
        sides * flows * widths / widths.prod(),
        sides * (shears * offsets).sum(axis=1),
    )
    unit = jnp.maximum(jax.lax.stop_gradient(abs(velocity)).max(), _FAINT)
    velocity, change = velocity / unit, change / unit
    return jnp.clip(1 + (change * velocity).sum() / jnp.maximum((velocity**2).sum(), 0.5), 0.5, 2)


def _crossing(node: Array, share: Array, low: Array, high: Array) -> tuple[Array, ...]:
    """The next node and the shares of its volume's widths at which a particle enters it, the time
    per unit of pore volume, and whether it leaves at all. `low` and `high` are the flows."""
    speed = low * (1 - share) + high * share
    rises = speed > 0
    final = jnp.where(rises, high, low)
    can_leave = jnp.where(rises, final > 0, (speed < 0) & (final < 0))
    first, last = jnp.where(can_leave, speed, 1), jnp.where(can_leave, final, 1)
    times = (rises - share) / first * particles.slowing(last / first)
    is_exit = can_leave & (np.arange(len(node)) == jnp.where(can_leave, times, jnp.inf).argmin())
    taken = jnp.where(is_exit, times, 0).sum()
    # The speeds along the other axes grow or decay exponentially meanwhile.
    growth = jnp.minimum((high - low) * taken, 80)
    is_small = abs(growth) < jnp.finfo(share.dtype).eps ** (1 / 3)
    large = jnp.where(is_small, 1, growth)
    mean = jnp.where(is_small, 1 + growth / 2 + growth**2 / 6, jnp.expm1(large) / large)
    share = jnp.where(is_exit, ~rises, jnp.clip(share + speed * taken * mean, 0, 1))
    step = jnp.where(rises, np.int32(1), np.int32(-1))
    return node + is_exit * step, share, taken, can_leave.any()
