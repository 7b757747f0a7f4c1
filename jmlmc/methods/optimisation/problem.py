"""What both optimisers minimise: a statistic of a design, within bounds and constraints."""

import math
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jmlmc import _checks
from jmlmc._arguments import Split, flat
from jmlmc._layout import Layout
from jmlmc.statistics import kinds


class Term(NamedTuple):
    """A statistic of one number: the sampler's output, or its entry `output`.

    A function of means takes any output, and has to make one number of it.
    """

    statistic: Any
    output: Any

    def pick(self, value: Any) -> Any:
        try:
            picked = value if self.output is None else value[self.output]
        except (KeyError, IndexError, TypeError):
            picked = None
        # JAX would clamp an index that is out of range.
        beyond = isinstance(value, jax.Array) and isinstance(self.output, int) and value.ndim > 0
        beyond = beyond and not -len(value) <= self.output < len(value)
        if isinstance(self.statistic, kinds.FunctionOfMeans) and not beyond and picked is not None:
            return picked
        if beyond or not jax.tree_util.all_leaves([picked]) or jnp.size(picked) != 1:
            raise ValueError(
                f"output={self.output!r} must pick one number from what the sampler returns, which"
                f" has the shapes {jax.tree.map(jnp.shape, value)}."
            )
        return picked.reshape(()) if jnp.ndim(picked) else picked


def _statistic(statistic: Any) -> Any:
    if not isinstance(statistic, kinds.Statistic):
        raise TypeError(f"statistic must be jmlmc.Mean() or the like, not {statistic!r}.")
    if np.ndim(getattr(statistic, "tau", getattr(statistic, "points", 0))):
        raise ValueError(f"statistic must be one number, but {statistic!r} is a list.")
    return statistic


@dataclass(frozen=True)
class Constraint:
    """`lower` ≤ `statistic` ≤ `upper`, to within `tol`. Equal ends make an equality.

    `output` is the key or index of the number that it is about, if the sampler returns several.
    """

    statistic: Any = kinds.MEAN
    _: KW_ONLY
    tol: float
    lower: float = -math.inf
    upper: float = math.inf
    output: Any = None

    def __post_init__(self) -> None:
        _statistic(self.statistic)
        _checks.positive("tol", self.tol)
        lower, upper = _checks.number("lower", self.lower), _checks.number("upper", self.upper)
        if not lower <= upper or not (math.isfinite(lower) or math.isfinite(upper)):
            raise ValueError(f"Constraint needs lower, upper or both in order, not {lower, upper}.")


class Problem:
    """The design is a flat float64 vector. `terms` are the objective and then the constraints,
    and `lower`, `upper` and `slack` hold the constraints' ends and tolerances."""

    def __init__(
        self, x0: Any, statistic: Any, output: Any, bounds: Any, constraints: Sequence[Constraint]
    ) -> None:
        self._split = Split.parameters(x0)
        if not self._split.size:
            raise TypeError(f"x0 must be a number, an array or a pytree of them, not {x0!r}.")
        self.start = _checks.finite("x0", flat(self._split.arrays))
        structure = jax.tree.structure(self._split.rebuild(self._split.arrays, others=False))
        self.layout = Layout(structure, tuple(a.shape for a in self._split.arrays), ())
        self.low, self.high = self._bounds(bounds)

        given = [constraints] if isinstance(constraints, Constraint) else constraints
        if not isinstance(given, list | tuple) or not all(isinstance(c, Constraint) for c in given):
            raise TypeError(f"constraints must be a list of jmlmc.Constraint, not {constraints!r}.")
        self.terms = [Term(_statistic(statistic), output)]
        self.terms += [Term(c.statistic, c.output) for c in given]
        self.lower, self.upper, self.slack = (
            np.array([getattr(c, name) for c in given], float) for name in ("lower", "upper", "tol")
        )

    def _bounds(self, bounds: Any) -> tuple[np.ndarray, np.ndarray]:
        bounds = (None, None) if bounds is None else bounds
        if not isinstance(bounds, tuple | list) or len(bounds) != 2:
            raise TypeError(f"bounds must be a pair (lower, upper), not {bounds!r}.")
        low, high = (
            self.per_entry("bounds", default if end is None else end)
            for end, default in zip(bounds, (-np.inf, np.inf), strict=True)
        )
        if not (low < high).all():
            raise ValueError(f"bounds must have lower below upper everywhere, not {bounds!r}.")
        # Rounding to float32 may have moved a start that is on a bound.
        inside = np.clip(self.start, low, high)
        if not np.allclose(inside, self.start, rtol=1e-6, atol=0):
            raise ValueError("x0 must lie within bounds.")
        self.start = inside
        return low, high

    def per_entry(self, name: str, tree: Any) -> np.ndarray:
        """One number for each entry of the design, from a number or a tree like it."""
        try:
            return self.layout.flatten(name, tree)
        except ValueError:
            raise ValueError(f"{name} must hold numbers or be shaped like x0: {tree!r}.") from None

    def design(self, x: np.ndarray, others: bool = True) -> Any:
        """The flat `x` as a tree like `x0`. Without `others`, a leaf that is no number is None."""
        parts = zip(jax.tree.leaves(self.layout.unflatten(x)), self._split.arrays, strict=True)
        return self._split.rebuild([np.asarray(p, like.dtype)[()] for p, like in parts], others)

    def whole(self, parameters: Any) -> Any:
        """A tree like `x0`, from one that has only its numbers."""
        return self._split.rebuild(jax.tree.leaves(parameters))

    def violations(self, values: np.ndarray) -> np.ndarray:
        """How far the constraints' `values` are outside their ends. Inside, it is negative."""
        return np.maximum(self.lower - values, values - self.upper)

    def feasible(self, values: np.ndarray, errors: np.ndarray) -> bool:
        return bool((self.violations(values) + errors <= self.slack).all())
