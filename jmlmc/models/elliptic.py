"""Elliptic equations with random data as samplers."""

import functools
import math
import operator
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import jax
import numpy as np
from jax import Array

from jmlmc import _boxes, _checks
from jmlmc._arguments import Args, as_real
from jmlmc._indices import Level
from jmlmc._jax.workarounds import fresh_caches
from jmlmc.models import conditions, measuring
from jmlmc.models.declarations import check_inputs, inputs_at
from jmlmc.models.inputs import Inputs
from jmlmc.models.protocol import Drawn, Levels, Point, Sampler, Traits
from jmlmc.models.refinement import Grids
from jmlmc.models.remedies import ON_MESHES
from jmlmc_kernels import poisson
from jmlmc_kernels.grid import Grid, coordinates
from jmlmc_kernels.poisson import Solution, Status, solver
from jmlmc_kernels.poisson.boundary import Face
from jmlmc_kernels.poisson.cg import MAX_ITERATIONS

ON_GRIDS = Traits(is_hierarchy=True, compiles_slowly=True, takes_points=True, remedies=ON_MESHES)
_REMEDIES = {
    Status.BAD_COEFFICIENT: (
        " A Gaussian field takes negative values, so pass field.lognormal. A field is NaN outside"
        " its box, and a CirculantEmbedding anywhere but at the cell centres."
    ),
    Status.UNBALANCED: " Balance them, or make one face Dirichlet.",
    Status.NOT_CONVERGED: " Raise max_iterations, or reduce the contrast of the coefficient.",
}


@dataclass(eq=False, repr=False)
class Elliptic(Sampler):
    """See `elliptic`."""

    coefficient: Callable[..., Any]
    inputs: Inputs | Callable[[Level], Inputs]
    quantity: Callable[..., Any]
    source: float | Callable[..., Any]
    grids: Grids
    boundary: dict[Face, conditions.Condition]
    wells: list[tuple[Any, Any]]
    max_iterations: int

    @functools.cached_property
    def traits(self) -> Traits:  # type: ignore[override]
        extent, last_level = self.grids.extent, self.grids.last_level()
        return ON_GRIDS._replace(axes=len(extent), last_level=last_level, extent=extent)

    def grid(self, level: Level) -> Grid:
        return self.grids.on(level)

    def cost(self, levels: Levels) -> float:
        return sum(math.prod(self.grid(level).cells) for level in levels)

    def check(self, level: Level, args: Args) -> None:
        self.grid(level)
        on_grid = {"coefficient": self.coefficient, "source": self.source}
        on_grid |= {conditions.describe(face): c.value for face, c in self.boundary.items()}
        for name, f in on_grid.items():
            if callable(f):
                _checks.accepts(name, f, ["x", "y"], args)
        for i, well in enumerate(self.wells):
            for f in filter(callable, well):
                _checks.accepts(f"A function in wells[{i}]", f, ["y"], args)
        _checks.accepts("quantity", self.quantity, ["u"], args)

    def problem(self, y: Array, level: Level, args: Args) -> solver.Problem:
        grid, on = self.grid(level), functools.partial(conditions.on, y=y, args=args)
        with _boxes.centres(grid) as x:
            coefficient = conditions.coefficient_on(self.coefficient(x, y, *args), grid.cells)
            source = on("source", self.source, x)
        boundary = dict(self.boundary)
        for face, condition in self.boundary.items():
            if callable(condition.value):
                x = coordinates(poisson.face_lines(grid, face, condition))
                boundary[face] = type(condition)(on(conditions.describe(face), condition.value, x))
        wells = [
            (
                as_real("A well's point", point(y, *args)) if callable(point) else point,
                conditions.shaped("A well's rate", rate(y, *args), ()) if callable(rate) else rate,
            )
            for point, rate in self.wells
        ]
        return solver.pose(
            grid,
            coefficient,
            source,
            boundary,
            wells,
            anisotropy=self._anisotropy(level, args) if isinstance(coefficient, tuple) else None,
            max_iterations=self.max_iterations,
        )

    def solutions(self, y: Array, level: Level, args: Args) -> list[Solution]:
        return [replace(solver.steady(*self.problem(y, level, args)), inputs=y)]

    def shown(self, solutions: list[Solution]) -> Any:
        """What the quantity gets."""
        return solutions[0]

    def solve(self, y: Array, level: Level, args: Args = ()) -> Any:
        """The solution for the inputs `y`."""
        return self.shown(self.solutions(y, level, args))

    def _anisotropy(self, level: Level, args: Args) -> list[float] | None:
        """The typical size of the coefficient on each axis, unless it depends on traced `args`."""
        extent = self.grids.extent
        grid = Grid((4,) * len(extent), extent)
        # Under fresh caches, each of these small operations would be compiled again.
        with fresh_caches(None), jax.ensure_compile_time_eval(), _boxes.centres(grid) as x:
            y = inputs_at(self.inputs, level).draw(jax.random.key(0))
            parts = conditions.coefficient_on(self.coefficient(x, y, *args), grid.cells)
        if any(isinstance(part, jax.core.Tracer) for part in parts):
            return None
        sizes = [float(np.median(part)) for part in parts]
        return sizes if all(0 < size < math.inf for size in sizes) else None

    def evaluate_given(self, y: Array, point: Point, levels: Levels, args: Args) -> list[Any]:
        solutions = self.solutions(y, levels[0], args)
        is_solved = functools.reduce(operator.and_, (u.status == Status.SOLVED for u in solutions))
        return [measuring.measured(self.quantity, self.shown(solutions), args, is_solved)]

    def explain(self, key: Array, drawn: Drawn, levels: Levels, args: Args) -> str:
        for level, y in ((corner, y) for corner in levels for y in drawn(corner)):
            solutions = jax.jit(functools.partial(self.solutions, level=level, args=args))(y)
            cause = next(filter(None, (measuring.failure(u, _REMEDIES) for u in solutions)), None)
            if cause := cause or measuring.lost_particle(
                self.quantity, self.shown(solutions), args
            ):
                return f"On {' × '.join(map(str, self.grid(level).cells))} cells, {cause}"
        return measuring.quantity_failed("box")


def elliptic(
    coefficient: Callable[..., Any],
    inputs: Any,
    quantity: Callable[..., Any],
    dim: int,
    source: float | Callable[..., Any] = 1.0,
    cells: int | Sequence[int] | Callable[[Level], int | Sequence[int]] = 4,
    *,
    extent: float | Sequence[float] = 1.0,
    boundary: Any = None,
    wells: Sequence[tuple[Any, Any]] = (),
    refinement: float | Sequence[float] = 2,
    max_iterations: int = MAX_ITERATIONS,
) -> Elliptic:
    """A quantity of the solution of −∇·(a∇u) = source on a box, by a second-order scheme.

    A level refines every axis, and a multi-index each axis on its own.

    Args:
        coefficient: `coefficient(x, y, *args)`, where `x[i]` is coordinate `i` of the cell centres
            and `y` holds the inputs. It returns a, or a tuple with one a for each axis.
        inputs: `Normal`, `Uniform` or a field's `inputs`, or a function from level to one of them.
        quantity: `quantity(u, *args)`. `u` offers `integral(weight=None)`, `at(point)`,
            `flux(axis, side)`, `gradient(point)`, `velocity(point)`, `travel_time(start)` and
            `inputs`.
        dim: 1 to 4.
        source: A number, or a function like `coefficient`.
        cells: The cells along each axis on level 0, or a function from level to the cells there.
        extent: The sides of the box, whose low corner is the origin.
        boundary: A dict from faces to `Dirichlet(value)` or `Neumann(value)`, or one of those for
            all faces. A key is `(axis, "low")`, `(axis, "high")`, or an axis for both. A value is a
            number or a function like `coefficient`. A face that is left out has u = 0. With no
            Dirichlet face, the sources must balance, and u has mean zero.
        wells: Point sources, as pairs `(point, rate)`. A positive rate injects. Either may be a
            function `f(y, *args)`.
        refinement: Level `l` has `cells * refinement**l` cells along an axis, rounded.
        max_iterations: A solve that needs more raises `SampleError`.

    `cells`, `extent` and `refinement` take one number, or one for each axis.
    """
    grids = Grids(_boxes.dimension(dim, most=4), cells, extent, refinement)
    return Elliptic(
        _checks.function("coefficient", coefficient, "coefficient(x, y, *args)"),
        check_inputs(inputs),
        _checks.function("quantity", quantity, "quantity(u, *args)"),
        conditions.datum("source", source),
        grids,
        conditions.check_boundary(boundary, len(grids.extent)),
        conditions.check_wells(wells, grids.extent),
        _checks.integer("max_iterations", max_iterations, 1),
    )
