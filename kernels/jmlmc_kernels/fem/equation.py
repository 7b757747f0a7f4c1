"""−∇·(a∇u) + cu = f on one mesh, for one sample."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jmlmc_kernels.fem import laplacian, linear, selection
from jmlmc_kernels.fem.direct import Band
from jmlmc_kernels.fem.flow import Balance, Data
from jmlmc_kernels.fem.function import Function
from jmlmc_kernels.fem.multigrid import JACOBI_UNKNOWNS, Level, coarsen
from jmlmc_kernels.fem.space import Space, measures
from jmlmc_kernels.fem.sparse import Sparse, csr, stored
from jmlmc_kernels.given import porosity_at
from jmlmc_kernels.particles import DETOUR
from jmlmc_kernels.poisson.status import Status, first_failure

# Shares of the flow: what rounding may cost before a second pass, and what may then be missing.
_ROUNDED_FLOW, _LOST_FLOW = 3e-5, 1e-3


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Solution(Function):
    """The solution of one sample on one mesh. `status` is a `Status`, as an integer,
    and `inputs` is the `y` that the coefficient got."""

    status: Array
    _outflows: Array
    _data: Data
    _equation: "Equation" = dataclasses.field(metadata={"static": True})
    _max_iterations: int = dataclasses.field(metadata={"static": True})
    inputs: Any = None

    def velocity(self, point: Any) -> Array:
        """Darcy's velocity −a∇u at one point of the mesh."""
        return -self._scaled_gradient(point, self._data.coefficient)

    def travel_time(self, start: Any, porosity: Any = 1.0, *, detour: float = DETOUR) -> Array:
        """The time that a particle takes from `start` to the boundary.

        It moves at the velocity over the `porosity`: a number, a function of x, or a dict from the
        names of regions to numbers. Its path may be `detour` times as long as the mesh is wide.
        """
        mesh, balance = self._space.mesh, self._equation.balance
        if isinstance(porosity, Mapping):
            pores = selection.by_region("porosity", porosity, mesh)
        else:
            pores = porosity_at(porosity, lambda: self._space.on_device()[1].mean(axis=2))
        outflows = balance.outflows(self.values, self._data, self._outflows, self._max_iterations)
        return balance.travel_time(outflows, start, pores, detour)

    def flux(self, where: str | Callable[[np.ndarray], Any]) -> Array:
        """The outflow ∫ −a ∂u/∂n through a named boundary, or through the boundary facets at whose
        centre `where(x)` holds."""
        chosen = selection.facets("where", where, self._space.mesh)
        return self._outflows[np.flatnonzero(chosen)].sum()


class Part(NamedTuple):
    """Some facets of the boundary, by number, on which u is `held` or else an inflow is given."""

    facets: np.ndarray
    held: bool


class _Maps(NamedTuple):
    level: Level
    stiffness: Sparse
    mass: Sparse | None
    load: Sparse
    held: Any
    # From each part's data to the nodes, and from an inflow's data to the facets.
    parts: list[tuple[Sparse, Sparse | None]]
    # From the flow that leaves at the held nodes to the facets.
    shares: Sparse
    # From the nodes to the pieces of the mesh that have no held node.
    floating: Sparse | None
    # The piece that each node is in, if several pieces have held nodes.
    pieces: Any = None


class Equation:
    """What all samples on one space share.

    Attributes:
        points: Where `solve` takes its data: those in the cells, then each part's.
        floats: Whether some piece of the mesh has no held node, and so needs a reaction.
    """

    def __init__(self, space: Space, parts: Sequence[Part], reacts: bool) -> None:
        from scipy.sparse.csgraph import connected_components

        mesh, size, self.space = space.mesh, space.size, space
        facets = mesh.boundary.vertices
        nodes, areas = space.nodes_of(facets), measures(mesh.points, facets)
        held_nodes = [np.unique(nodes[part.facets]) for part in parts if part.held]
        holders = np.bincount(np.concatenate([np.zeros(0, int), *held_nodes]), minlength=size)
        self.points, held_areas = [space.data_points(mesh.cells)], np.zeros(len(facets))
        maps: list[tuple[Sparse, Sparse | None]] = []
        for chosen, held in parts:
            if held:
                own, held_areas[chosen] = np.unique(nodes[chosen]), areas[chosen]
                self.points.append(space.nodes[own])
                # Parts that disagree where they meet get their mean there.
                mean = csr(1 / holders[own], own, np.arange(len(own)), (size, len(own)))
                maps.append((Sparse.of(mean), None))
            else:
                self.points.append(space.data_points(facets[chosen]))
                load = space.load(facets[chosen], areas[chosen])
                data = np.arange(load.shape[1])
                rows = chosen.repeat(len(data) // len(chosen))
                totals = csr(load.sum(axis=0), rows, data, (len(facets), len(data)))
                maps.append((Sparse.of(load), Sparse.of(totals)))
        shares = csr(
            held_areas[:, None], np.arange(len(facets))[:, None], nodes, (len(facets), size)
        )
        shares = shares / np.where(holders > 0, shares.sum(axis=0), 1)

        count, piece = connected_components(laplacian.slots(space.links, size))
        (loose,) = np.nonzero(space.used & (np.bincount(piece, holders, count) == 0)[piece])
        names, numbers = np.unique(piece[loose], return_inverse=True)
        self.floats = len(loose) > 0

        stiffness, free = space.stiffness(), space.used & (holders == 0)
        self._held = held_areas > 0
        self._band = Band(space.links, free)
        self._maps = stored(
            _Maps(
                coarsen(space.links, stiffness.sum(axis=1), free, JACOBI_UNKNOWNS[mesh.dim]),
                Sparse.of(stiffness),
                Sparse.of(space.mass()) if reacts else None,
                Sparse.of(space.load(mesh.cells, mesh.volumes)),
                holders > 0,
                maps,
                Sparse.of(shares),
                Sparse.of(csr(1.0, numbers, loose, (len(names), size))) if self.floats else None,
                piece if len(np.unique(piece[holders > 0])) > 1 else None,
            )
        )

    @cached_property
    def balance(self) -> Balance:
        return Balance(self.space, self._held)

    def solve(
        self,
        coefficient: Array,
        reaction: Array,
        source: Array,
        boundary: Sequence[Array | None],
        max_iterations: int,
    ) -> Solution:
        """The solution for data at the `points`, where None on a part is zero.

        It is NaN throughout unless its status is `Status.SOLVED`.
        """
        maps, size = self._maps(), self.space.size
        weights, load = maps.stiffness @ coefficient, maps.load @ source
        reacts_well: Any = True
        if maps.mass is not None:
            weights += maps.mass @ reaction
            reacts_well = ((reaction >= 0) & (reaction < jnp.inf)).all()
        if maps.floating is not None:
            reacts_well &= (maps.floating @ weights[-size:] > 0).all()
        lifts, inflows = [], []
        for (to_nodes, to_facets), data in zip(maps.parts, boundary, strict=True):
            if data is not None and to_facets is None:
                lifts.append(to_nodes @ data)
            elif data is not None and to_facets is not None:
                load += to_nodes @ data
                inflows.append(to_facets @ data)

        lift = sum(lifts, jnp.zeros(size))
        solve = partial(linear.solve, maps.level, self._band, max_iterations=max_iterations)
        values, leaving = _balance(maps, weights, load, lift if lifts else None, solve)
        lost = abs((maps.level.free * leaving).sum())
        status = first_failure(
            {
                Status.BAD_COEFFICIENT: ((coefficient > 0) & (coefficient < jnp.inf)).all(),
                Status.BAD_REACTION: reacts_well,
                Status.BAD_DATA: jnp.isfinite(load + lift).all(),
                Status.NOT_CONVERGED: jnp.isfinite(values).all(),
                Status.ROUNDING: lost <= _LOST_FLOW * _flow(maps, weights, load, values, leaving),
            }
        )
        # A factor, where a selection would give a failed sample a derivative of zero.
        poison = jnp.where(status == Status.SOLVED, 1, jnp.nan).astype(values.dtype)
        outflows = maps.shares @ leaving - sum(inflows)
        by_cell = (x.reshape(len(self.space.cells), -1) for x in (coefficient, reaction, source))
        solved = poison * values, self.space, status, poison * outflows
        return Solution(*solved, Data(*by_cell), self, max_iterations)


def _flow(maps: _Maps, weights: Array, load: Array, values: Array, leaving: Array) -> Array:
    """All that enters and leaves."""
    return (abs(load) + abs(weights[-len(load) :] * values) + maps.held * abs(leaving)).sum()


def _middle(maps: _Maps, lift: Array) -> Array:
    """Of the held values. A start from there leaves nothing to round on a piece of the mesh whose
    boundary is all at one value, and through which nothing flows."""
    low, high = jnp.where(maps.held, lift, np.inf), jnp.where(maps.held, lift, -np.inf)
    if maps.pieces is None:
        return (low.min() + high.max()) / 2
    low = jax.ops.segment_min(low, maps.pieces, len(lift))[maps.pieces]
    high = jax.ops.segment_max(high, maps.pieces, len(lift))[maps.pieces]
    return jnp.where(low <= high, (low + high) / 2, 0)


def _balance(
    maps: _Maps, weights: Array, load: Array, lift: Array | None, solve: Callable[..., Array]
) -> tuple[Array, Array]:
    """The solution that is `lift` on the held nodes, and the flow that leaves at each node."""
    level = maps.level
    if lift is None:
        values = solve(weights, load)
        return values, load - linear.product(level.pattern, weights, values)

    # Next to a boundary value that is not zero, a small cell or a large coefficient makes a flow
    # out of the rounding of u. A second pass then finds the digits that u cannot hold. Where that
    # is not needed it gets no load, and ends at once.
    norms = laplacian.Laplacian.of(level.pattern, weights[:, None]).row_norms()[:, 0]

    def improve(values: Array, first: Array) -> tuple[Array, Array]:
        leaving = load - linear.product(level.pattern, weights, values)
        flow = _flow(maps, weights, load, values, leaving)
        rounding = jnp.finfo(load.dtype).eps * jnp.linalg.norm(norms * lift / flow)
        needed = first | (rounding > _ROUNDED_FLOW)
        change = solve(weights, needed * leaving)
        return values + change, leaving - linear.product(level.pattern, weights, change)

    start = jnp.where(level.free, _middle(maps, jax.lax.stop_gradient(lift)), lift)
    values, leaving = jax.lax.scan(improve, start, jnp.arange(2) == 0)
    return values, leaving[-1]
