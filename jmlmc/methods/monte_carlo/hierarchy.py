"""Hierarchies that need not be geometric, for a model that takes any resolution."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

from jax import Array

from jmlmc import _checks
from jmlmc.methods.monte_carlo.convergence import diagnose
from jmlmc.planning import spacing


@dataclass(frozen=True)
class Hierarchy:
    """A sampler whose level `l` runs `model` at `resolutions[l]`.

    Past the last resolution the last ratio goes on, should the bias need it.
    """

    model: Callable[..., Any]
    resolutions: tuple[int, ...]

    def resolution(self, level: int) -> int:
        """The resolution of any level."""
        beyond = max(level - len(self.resolutions) + 1, 0)
        ratio = self.resolutions[-1] / self.resolutions[-2]
        return round(self.resolutions[level - beyond] * ratio**beyond)

    def __call__(self, key: Array, level: int, *args: Any) -> Any:
        return self.model(key, self.resolution(level), *args)


def optimal_hierarchy(
    model: Callable[..., Any],
    *,
    tol: float,
    coarsest: int = 1,
    pilot_levels: int = 5,
    key: Any = 0,
    args: Sequence[Any] = (),
    cost: Callable[[int], float] | None = None,
) -> Hierarchy:
    """Choose the resolutions that reach `tol` for the least work.

    A pilot at `coarsest * 2**l` fits the rates and constants. The result is a sampler for
    `mlmc`, which estimates the error afresh.

    Args:
        model: `model(key, resolution, *args)`, for any int resolution, such as a number of
            cells or steps. A key must mean the same outcome at every resolution.
        tol: The tolerance to plan for.
        coarsest: The lowest resolution that makes sense.
        pilot_levels: How many resolutions the pilot samples.
        key: As for `mlmc`, like `args`.
        cost: A function from resolution to the relative cost of one call.

    Returns:
        A sampler with the chosen `resolutions`, and `resolution(level)` for any level.
    """
    _checks.function("model", model, "model(key, resolution, *args)")
    _checks.accepts("model", model, ["key", "resolution"], args)
    tol, coarsest = _checks.positive("tol", tol), _checks.integer("coarsest", coarsest, 1)
    last = _checks.integer("pilot_levels", pilot_levels, 3) - 1
    doubling = Hierarchy(model, (coarsest, 2 * coarsest))
    priced = None if cost is None else lambda level: cost(doubling.resolution(level))
    pilot = diagnose(doubling, max_level=last, key=key, args=args, cost=priced)
    alpha, beta, gamma = pilot.rates
    if min(alpha, beta, gamma) < 0.1:
        raise ValueError(
            f"model shows no convergence to plan with: its rates are {pilot.rates}. Look at"
            " jmlmc.diagnose, and raise coarsest or pass cost=."
        )

    pick, top, finest = pilot._record.pick, pilot.levels[-1], doubling.resolution(last)
    mean = math.hypot(pick(top.mean), math.sqrt(pick(top.variance) / top.n))
    constants = spacing.Constants(
        weak=mean * finest**alpha / (2**alpha - 1),
        strong=pick(top.variance) * finest**beta / (2 ** (beta / 2) - 1) ** 2,
        variance=pick(top.fine_variance),
        rates=pilot.rates,
    )
    return Hierarchy(model, spacing.whole(spacing.optimal(constants, tol, coarsest), constants))
