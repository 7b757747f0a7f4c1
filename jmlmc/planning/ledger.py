"""The samples drawn so far, and the settings of the run that draws them."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Protocol

import numpy as np

from jmlmc._indices import Index, Stencil
from jmlmc._moments import Summary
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


class Prices(Protocol):
    """What one sample of a stencil takes: relative cost, and elementary operations."""

    def cost(self, stencil: Stencil) -> float: ...

    def operations(self, stencil: Stencil) -> float: ...


@dataclass(frozen=True)
class Settings:
    """A run's options in the planner's terms. Known `rates` have one entry per axis.

    `ceiling` is the finest index allowed, and `exact` says that it is the truth. `counts`, if
    given, replace the tolerance. `patient` means that the user has set a budget. `groups` is
    the number of randomisations of quasi-Monte Carlo points, or 1. `gradual` approaches the
    `counts` in steps, for a statistic that may have to start again. `reserved` gives the part of
    an allowed error that the model's own bias takes.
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
    groups: int = 1
    gradual: bool = False
    reserved: Callable[[np.ndarray], np.ndarray] = np.zeros_like

    def scale_or(self, default: np.ndarray) -> np.ndarray:
        """The size of an unseen event: `scale`, and `default` where that is None or NaN."""
        return (
            default if self.scale is None else np.where(np.isnan(self.scale), default, self.scale)
        )


@dataclass
class Ledger:
    """The summaries in use. `work` and `operations` count the discarded ones too."""

    base: Index
    summaries: dict[Index, Summary] = field(default_factory=dict)
    work: float = 0.0
    operations: float = 0.0

    def stencil(self, index: Index) -> Stencil:
        return Stencil.at(index, self.base)

    def count(self, index: Index) -> int:
        return self.summaries[index].difference.n if index in self.summaries else 0

    def add(self, stencil: Stencil, summary: Summary, prices: Prices) -> None:
        known = self.summaries.get(stencil.top)
        self.summaries[stencil.top] = known.merge(summary) if known else summary
        self.work += summary.difference.n * prices.cost(stencil)
        self.operations += summary.difference.n * prices.operations(stencil)

    def move_base(self, base: Index) -> None:
        """Start the hierarchy at `base`, whose fine values become its samples."""
        if base == self.base:
            return
        fine = self.summaries[base].fine
        kept = {
            index: summary
            for index, summary in self.summaries.items()
            if all(i > b or b == old for i, b, old in zip(index, base, self.base, strict=True))
        }
        self.base, self.summaries = base, {**kept, base: Summary(fine, fine)}
