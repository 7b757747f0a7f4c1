"""A run's options, and what the planner knows of its sampler."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Protocol

import numpy as np

from jmlmc._indices import Index, Stencil
from jmlmc.planning.accuracy import Accuracy
from jmlmc.planning.index_sets import IndexSet


class Rates(NamedTuple):
    """How the mean (`alpha`) and variance (`beta`) of a difference fall, and its cost (`gamma`)
    rises, in log₂ per level. With a multi-index, each is a tuple with one entry per axis.

    In a result, a rate is 0 where there was nothing to fit. In `rates=`, None is fitted.
    """

    alpha: Any = None
    beta: Any = None
    gamma: Any = None


class CostModel(Protocol):
    """What one sample of a stencil takes: relative cost, and elementary operations."""

    def cost(self, stencil: Stencil) -> float: ...

    def operations(self, stencil: Stencil) -> float: ...


class Hierarchy(NamedTuple):
    """What the checks need to know of a traced sampler's levels.

    Attributes:
        fused: One program serves all levels, so a further one takes no compilation.
        separable: A key means one outcome on all levels, so any two of them are coupled.
        batch: The samples of a stencil that take a CPU no longer than one does.
        size: The operations, equations and constants in the trace of one index. It is None if
            the index cannot be traced, or if its trace does not show what it costs.
        variation_seen: For the first levels, the share of the coefficients' variation in time that
            their grids see. It is empty if the coefficients are not known to vary.
    """

    fused: bool
    separable: bool
    batch: Callable[[Stencil], int]
    size: Callable[[Index], np.ndarray | None]
    variation_seen: np.ndarray

    def first_to_see(self, share: float) -> int:
        """The first level that sees this `share` of the variation."""
        return int((self.variation_seen < share).sum())


@dataclass(frozen=True)
class Settings:
    """A run's options in the planner's terms. Known `rates` have one entry per axis.

    `ceiling` is the finest index allowed, and `exact` says that it is the truth. `counts`, if
    given, replace the tolerance, and so does a `budget`, which is then `max_work` too. `patient`
    means that the user has set a limit. Costs are measured seconds if it `is_timed`. `replicates`
    is the number of randomisations of quasi-Monte Carlo points, or 1. `gradual` approaches the
    `counts` in steps, for a statistic that may have to start again. `reserved` gives the part of
    an allowed error that the model's own bias takes. Without a `hierarchy`, no level beyond the
    estimate's is sampled. A sampler that `has_step` is a finite difference, which may well grow
    noisier with the level. One that `is_weighted` has a fitted proposal.
    """

    accuracy: Accuracy
    base: Index
    ceiling: Index
    exact: bool = False
    choose_base: bool = True
    classical: bool = False
    index_set: IndexSet | None = None
    counts: dict[Index, int] | None = None
    rates: Rates = field(default_factory=Rates)
    bias: Callable[[Index], np.ndarray] | None = None
    scale: np.ndarray | None = None
    rounding: np.ndarray | float = 0.0
    expensive: bool = False
    max_work: float = np.inf
    patient: bool = False
    replicates: int = 1
    gradual: bool = False
    has_step: bool = False
    reserved: Callable[[np.ndarray], np.ndarray] = staticmethod(np.zeros_like)  # noqa: RUF009
    hierarchy: Hierarchy | None = None
    budget: float | None = None
    is_timed: bool = False
    is_weighted: bool = False

    @property
    def has_tolerance(self) -> bool:
        return self.counts is None and self.budget is None

    @property
    def extrapolates(self) -> bool:
        """Whether the bias is to be learnt from the samples."""
        return not self.exact and self.bias is None

    def scale_or(self, default: np.ndarray) -> np.ndarray:
        """The size of an unseen event: `scale`, and `default` where that is None or NaN."""
        return (
            default if self.scale is None else np.where(np.isnan(self.scale), default, self.scale)
        )
