"""Matérn fields on a user's meshes, from white noise."""

import functools
import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax import Array

from jmlmc import _checks
from jmlmc._arguments import Args
from jmlmc.models.fields.field import check_covariance
from jmlmc.models.meshes.levels import QUANTITY_FAILED, MeshSampler, check_spaces, level_number
from jmlmc.models.meshes.mesh import Mesh
from jmlmc.models.meshes.noise import loads, require_same_extent
from jmlmc.models.meshes.validation import place
from jmlmc.models.protocol import Drawn, Levels, Sampler
from jmlmc_kernels.fem import matern, padding
from jmlmc_kernels.fem.function import Function
from jmlmc_kernels.fem.space import Space
from jmlmc_kernels.fem.sparse import Sparse, stored
from jmlmc_kernels.fields.covariance import Covariance

_LEAST_FILLED = 0.01  # of the bounding box, for a padded box to be worth solving on
FIELD_FAILED = "The solve for the field did not converge. Look for very thin cells in its meshes."


class MaternSPDE:
    """A Gaussian field with a Matérn covariance, as the solution of (I − κ⁻²Δ)ᵏ u = η Ẇ.

    Pass it to `finite_elements` as the `inputs`, or estimate a quantity of the field itself with
    `sampler`. Two levels of one sample get the same white noise.

    Args:
        covariance: A `Matern` of any smoothness ν. Then k = (ν + dim/2) / 2, and κ = √(2ν) /
            length. A whole k is several times cheaper: ν = 1 or 3 in two dimensions, 0.5 or 2.5 in
            three, and 1.5 or 3.5 in one.
        meshes: The levels, coarsest first.
        padding: The equation holds u = 0 on its boundary, which pulls the variance down nearby. So
            it is solved on a box that reaches this far beyond the meshes, and is as fine as each
            of them. By default the variance is then right to 10⁻⁴. With 0 it is solved on the
            meshes themselves, which must cover one domain and include padding of their own.
        mean: Added to the field.
        degree: 1 or 2, or one for each level.
    """

    def __init__(
        self,
        covariance: Covariance,
        meshes: Sequence[Mesh],
        *,
        padding: float | None = None,
        mean: float = 0.0,
        degree: int | Sequence[int] = 1,
    ) -> None:
        self._given = check_spaces(meshes, degree)
        self.covariance = _check_smoothness(covariance, self._given[0].mesh.dim)
        self.mean = _checks.finite_number("mean", mean)
        if padding is not None and _checks.number("padding", padding) == 0:
            for level, (coarse, fine) in enumerate(itertools.pairwise(self._given)):
                require_same_extent(fine.mesh, coarse.mesh, _names([level + 1, level]))
            self._levels = FieldLevels(self._given.__getitem__, self)
        else:
            self._levels = FieldLevels(_boxes(self._given, covariance, padding), self)

    def sample(self, key: Array, level: int = 0) -> Function:
        """The field on one mesh, with `values` on its `points`, `at` and `integral`."""
        return self._functions(key, [level_number(level, len(self._given))])[0]

    def sampler(self, quantity: Callable[..., Any]) -> Sampler:
        """A sampler of `quantity(u, *args)`, where `u` is what `sample` gives."""
        return _FieldSampler(self, quantity)

    def _functions(self, key: Array, levels: Sequence[int]) -> list[Function]:
        functions = []
        for level, values in zip(levels, self._levels.draw(key, levels), strict=True):
            space = self._given[level]
            functions.append(Function(self._levels.on_nodes(level, space)(values), space))
        return functions


class FieldLevels:
    """The spaces on which a field is solved, each set up when a run first needs it."""

    def __init__(self, space: Callable[[int], Space], field: MaternSPDE) -> None:
        self.count, self.dim, self._mean = len(field._given), field._given[0].mesh.dim, field.mean
        self.space = space = functools.cache(space)
        covariance = field.covariance
        self._solver = functools.cache(lambda level: matern.whittle(space(level), covariance))
        self._noise = functools.cache(lambda *pair: loads(list(map(space, pair)), _names(pair)))
        self.on_nodes = functools.cache(self._on_nodes)
        self._solves = functools.cache(lambda level: matern.solves(space(level), covariance))

    def cost(self, levels: Sequence[int]) -> float:
        return sum(self._solves(level) * int(self.space(level).used.sum()) for level in levels)

    def draw(self, key: Array, levels: Sequence[int]) -> list[Array]:
        """The field less its mean, on the nodes of the `space` of one level or two."""
        noise = self._noise(*levels)(key)
        return [self._solver(level)(load) for level, load in zip(levels, noise, strict=True)]

    def fails(self, key: Array, levels: Sequence[int]) -> bool:
        return not all(np.isfinite(u).all() for u in jax.jit(lambda k: self.draw(k, levels))(key))

    def reader(self, level: int, points: np.ndarray) -> Callable[[Array], Array]:
        """A function from what `draw` gave to the field at `points`."""
        space = self.space(level)
        cells, places, depths = space.mesh.locate(points)
        if depths.min() < -space.mesh.slack:
            raise ValueError(
                f"The point {place(points[depths.argmin()])} of meshes[{level}] is outside the"
                " field's domain. Give the field the same meshes, or larger ones."
            )
        matrix = stored(Sparse.of(space.interpolation(cells, places)))
        return lambda values: self._mean + matrix() @ values

    def _on_nodes(self, level: int, space: Space) -> Callable[[Array], Array]:
        used = stored(space.used)
        if space is self.space(level):
            return lambda values: used() * (self._mean + values)
        read = self.reader(level, np.where(space.used[:, None], space.nodes, space.mesh.low))
        return lambda values: used() * read(values)


class _FieldSampler(MeshSampler):
    def __init__(self, field: MaternSPDE, quantity: Any) -> None:
        super().__init__(field._given, quantity)
        self.field = field

    def cost(self, levels: Levels) -> float:
        return self.field._levels.cost(self.numbers(levels))

    def evaluate(self, key: Array, levels: Levels, args: Args) -> list[Any]:
        return [self.measure(u, args) for u in self.field._functions(key, self.numbers(levels))]

    def explain(self, key: Array, drawn: Drawn, levels: Levels, args: Args) -> str:
        return (
            FIELD_FAILED if self.field._levels.fails(key, self.numbers(levels)) else QUANTITY_FAILED
        )


def _names(levels: Sequence[int]) -> list[str]:
    return [f"meshes[{level}]" for level in levels]


def _check_smoothness(covariance: Any, dim: int) -> Covariance:
    if not (check_covariance(covariance, dim).smoothness < math.inf and covariance.norm == 2):
        raise ValueError(
            f"covariance must have norm=2 and a finite smoothness, not {covariance!r}. For such a"
            " field, use KarhunenLoeve."
        )
    return covariance


def _boxes(spaces: list[Space], covariance: Covariance, width: Any) -> Callable[[int], Space]:
    meshes = [space.mesh for space in spaces]
    widths = covariance.lengths(meshes[0].dim) * padding.lengths_needed(covariance.smoothness)
    if width is not None:
        widths = np.full_like(widths, _checks.positive("padding", width))
    filled = meshes[-1].volumes.sum() / math.prod(meshes[-1].high - meshes[-1].low)
    if filled < _LEAST_FILLED:
        raise ValueError(
            f"meshes fill only {filled:.2%} of their bounding box, so padding would make a far"
            " larger problem. Mesh a domain with a margin of its own, and pass padding=0."
        )
    box = padding.boxes(meshes, widths)
    return lambda level: Space(box(level), spaces[level].degree)
