"""Elliptic equations on a user's meshes as samplers."""

import dataclasses
import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jmlmc import _checks
from jmlmc._arguments import Args
from jmlmc._indices import Level
from jmlmc.models import conditions, measuring
from jmlmc.models.declarations import check_inputs
from jmlmc.models.inputs import Inputs
from jmlmc.models.meshes import boundary as boundaries
from jmlmc.models.meshes import regions
from jmlmc.models.meshes.levels import QUANTITY_FAILED, MeshSampler, check_spaces
from jmlmc.models.meshes.matern import FIELD_FAILED, FieldLevels, MaternSPDE
from jmlmc.models.meshes.mesh import Mesh
from jmlmc.models.protocol import Drawn, Levels, Point, Sampler
from jmlmc_kernels.fem.equation import Equation, Part, Solution
from jmlmc_kernels.fem.space import Space
from jmlmc_kernels.fem.sparse import stored
from jmlmc_kernels.poisson import Dirichlet, Status
from jmlmc_kernels.poisson.boundary import is_zero
from jmlmc_kernels.poisson.cg import MAX_ITERATIONS

_REMEDIES = {
    Status.BAD_COEFFICIENT: " A Gaussian field takes negative values, so take its exponential.",
    Status.NOT_CONVERGED: (
        " Raise max_iterations, reduce the contrast of the coefficient, or mend thin cells."
    ),
}


class _Model:
    """A user's data, and the equation of each level, which is set up when a run first needs it."""

    def __init__(
        self,
        spaces: list[Space],
        data: dict[str, list[regions.Rule]],
        rules: list[boundaries.Rule],
        max_iterations: int,
    ) -> None:
        self.max_iterations = max_iterations
        self.data = [
            {name: regions.apply(name, own, space.mesh) for name, own in data.items()}
            for space in spaces
        ]
        self.governed = [boundaries.apply(rules, space.mesh) for space in spaces]
        self.functions = [(rule.name, rule.value) for own in data.values() for rule in own]
        self.functions += [(rule.name, rule.condition.value) for rule in rules]
        reacts = not all(is_zero(rule.value) for rule in data["reaction"])

        @functools.cache
        def equation(level: int) -> tuple[Equation, Callable[[], list[Any]]]:
            parts = [Part(f, isinstance(r.condition, Dirichlet)) for r, f in self.governed[level]]
            built = Equation(spaces[level], parts, reacts)
            if built.floats and not reacts:
                raise ValueError(
                    f"boundary has no Dirichlet condition on meshes[{level}], or on a separate"
                    " piece of it, so u is not unique. Give one, or a positive reaction."
                )
            return built, stored([points.T for points in built.points])

        self.equation = equation

    def solve(self, level: int, y: Callable[[int], Array], args: Args) -> Solution:
        """The solution, where `y(i)` is what a function gets at the equation's `points[i]`."""
        equation, points = self.equation(level)
        x, y = points(), functools.cache(y)

        def on(i: int, name: str, f: Any) -> Array:
            value = conditions.on(name, f, x[i], y(i), args) if callable(f) else f
            return jnp.broadcast_to(jnp.asarray(value, float), x[i].shape[1:])

        def by_region(governed: list[tuple[regions.Rule, np.ndarray]]) -> Array:
            (first, _), *others = governed
            values = on(0, first.name, first.value)
            for rule, cells in others:
                flags = cells.repeat(len(values) // len(cells))
                values = jnp.where(flags, on(0, rule.name, rule.value), values)
            return values

        boundary = [
            None if is_zero(rule.condition.value) else on(i, rule.name, rule.condition.value)
            for i, (rule, _) in enumerate(self.governed[level], start=1)
        ]
        in_cells = {name: by_region(governed) for name, governed in self.data[level].items()}
        u = equation.solve(**in_cells, boundary=boundary, max_iterations=self.max_iterations)
        return dataclasses.replace(u, inputs=y(0))


class _Solving(MeshSampler):
    def __init__(self, spaces: list[Space], quantity: Any, model: _Model) -> None:
        super().__init__(spaces, quantity)
        self.equations = model

    def cost(self, levels: Levels) -> float:
        return sum(int(self.spaces[level].used.sum()) for level in self.numbers(levels))

    def check(self, level: Level, args: Args) -> None:
        super().check(level, args)
        for name, f in self.equations.functions:
            if callable(f):
                _checks.accepts(name, f, ["x", "y"], args)

    def cause(self, levels: Levels, solutions: Sequence[Solution], args: Args) -> str | None:
        """Why the first of `solutions` that failed did so."""
        for level, u in zip(self.numbers(levels), solutions, strict=True):
            if int(u.status) == Status.BAD_DATA:
                return f"On meshes[{level}], the source or a boundary value is not finite."
            if cause := measuring.failure(u, _REMEDIES) or measuring.lost_particle(
                self.quantity, u, args
            ):
                return f"On meshes[{level}], {cause}"
        return None


class _WithInputs(_Solving):
    """Declared inputs are the same on every mesh, so each level is a program of its own."""

    def __init__(self, inputs: Inputs | Callable[[Level], Inputs], *shared: Any) -> None:
        self.inputs = inputs
        super().__init__(*shared)

    def solve(self, y: Array, level: Level, args: Args = ()) -> Solution:
        """The solution for the inputs `y`."""
        return self.equations.solve(self.numbers([level])[0], lambda _: y, args)

    def evaluate_given(self, y: Array, point: Point, levels: Levels, args: Args) -> list[Any]:
        return [self.measure(self.solve(y, levels[0], args), args)]

    def explain(self, key: Array, drawn: Drawn, levels: Levels, args: Args) -> str:
        for level, y in ((corner, y) for corner in levels for y in drawn(corner)):
            u = jax.jit(functools.partial(self.solve, level=level, args=args))(y)
            if cause := self.cause([level], [u], args):
                return cause
        return QUANTITY_FAILED


class _WithField(_Solving):
    def __init__(self, field: FieldLevels, *shared: Any) -> None:
        super().__init__(*shared)
        if (field.count, field.dim) != (len(self.spaces), self.spaces[0].mesh.dim):
            raise ValueError(
                f"inputs is a field on {field.count} meshes with dim={field.dim}, but meshes has"
                f" {len(self.spaces)} with dim={self.spaces[0].mesh.dim}. Give both the same."
            )
        self.field, equation = field, self.equations.equation
        self._reader = functools.cache(lambda n, i: field.reader(n, equation(n)[0].points[i]))

    def cost(self, levels: Levels) -> float:
        return super().cost(levels) + self.field.cost(self.numbers(levels))

    def solve(self, key: Array, levels: Levels, args: Args) -> list[Any]:
        """The field and the solution on each level."""

        def on(level: int, values: Array) -> tuple[Array, Solution]:
            return values, self.equations.solve(
                level, lambda i: self._reader(level, i)(values), args
            )

        numbers = self.numbers(levels)
        return list(map(on, numbers, self.field.draw(key, numbers)))

    def evaluate(self, key: Array, levels: Levels, args: Args) -> list[Any]:
        return [self.measure(u, args, field) for field, u in self.solve(key, levels, args)]

    def explain(self, key: Array, drawn: Drawn, levels: Levels, args: Args) -> str:
        fields, solutions = zip(
            *jax.jit(lambda key: self.solve(key, levels, args))(key), strict=True
        )
        if not all(jnp.isfinite(field).all() for field in fields):
            return FIELD_FAILED
        return self.cause(levels, solutions, args) or QUANTITY_FAILED


def finite_elements(
    coefficient: Callable[..., Any] | Mapping[Any, Any],
    inputs: Any,
    quantity: Callable[..., Any],
    meshes: Sequence[Mesh],
    source: float | Callable[..., Any] | Mapping[Any, Any] = 1.0,
    *,
    reaction: float | Callable[..., Any] | Mapping[Any, Any] = 0.0,
    boundary: Any = None,
    degree: int | Sequence[int] = 1,
    max_iterations: int = MAX_ITERATIONS,
) -> Sampler:
    """A quantity of the solution of −∇·(a∇u) + cu = source on a hierarchy of meshes.

    Args:
        coefficient: `coefficient(x, y, *args)` gives a. `x[i]` is coordinate `i` of some points in
            each cell: for degree 1, of its centre. Or a dict from the names of regions, and
            `"rest"`, to numbers or such functions.
        inputs: `Normal`, `Uniform` or the like, or a function from level to one of them, and then
            `y` holds the inputs. Or a `MaternSPDE`, and then `y` is that field at `x`.
        quantity: `quantity(u, *args)`. `u` offers `integral(weight=None, of=None)`, `at(point)`,
            `flux(where)`, `gradient(point)`, `velocity(point)`, `travel_time(start)` and `inputs`.
        meshes: The levels, coarsest first. They need not be nested.
        source: A number, or like `coefficient`. It is 0 in the regions that a dict leaves out.
        reaction: c, likewise. It must not be negative.
        boundary: `Dirichlet(value)` or `Neumann(value)`, or a dict of those. A key is the name of
            a boundary, a function `where(x)` that picks boundary facets by their centres, or
            `"rest"` for what is left. A later key overrides an earlier one. A value is a number or
            a function like `coefficient`. By default u = 0.
        degree: 1 or 2, or one for each level.
        max_iterations: A solve that needs more raises `SampleError`.
    """
    spaces = check_spaces(meshes, degree)
    if not isinstance(coefficient, Mapping):
        _checks.function("coefficient", coefficient, "coefficient(x, y, *args)")
    data = {
        "coefficient": regions.check("coefficient", coefficient, rest=None),
        "source": regions.check("source", source, rest=0.0),
        "reaction": regions.check("reaction", reaction, rest=0.0),
    }
    for name, _, value in data["reaction"]:
        if not callable(value) and value < 0:
            raise ValueError(f"{name} must not be negative, but is {value}.")
    rules = boundaries.check_boundary(boundary)
    model = _Model(spaces, data, rules, _checks.integer("max_iterations", max_iterations, 1))
    boundaries.warn_of_cracks("meshes[0]", spaces[0].mesh)
    if isinstance(inputs, MaternSPDE):
        return _WithField(inputs._levels, spaces, quantity, model)
    return _WithInputs(check_inputs(inputs), spaces, quantity, model)
