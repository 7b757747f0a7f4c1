"""What an estimator returns."""

from dataclasses import dataclass, field
from os import PathLike
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import numpy as np

from jmlmc._layout import Layout
from jmlmc._warnings import Message, value_is_wrong
from jmlmc.planning.settings import Rates
from jmlmc.results import prediction, text
from jmlmc.storage import files, migration

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    from jmlmc.results.figures import Panels


class Row(NamedTuple):
    """One level or multi-index. The moments are the difference's, shaped like the output.

    `cost` is that of one whole difference. `kurtosis` is 0 where nothing varied.
    """

    index: Any
    n: int
    mean: Any
    variance: Any
    kurtosis: Any
    cost: float


@dataclass(frozen=True)
class Plan:
    """The indices of a run, the coarsest one among them, and the sample count of each.

    `takes_level` is false if the sampler got no level, and `points` are those of a QMC estimator.
    """

    indices: tuple[Any, ...]
    coarsest: Any
    samples: tuple[int, ...]
    takes_level: bool = True
    points: Any = None


class Panel(NamedTuple):
    """Part of a result to draw. `kind` is a statistic's name, "field", or the order of Sobol'
    indices. `at` holds its points, its τ, or the sides of the field's box. Points may have
    `names`."""

    kind: str
    label: str
    at: np.ndarray
    value: np.ndarray
    error: np.ndarray
    names: tuple[str, ...] = ()


class Record(NamedTuple):
    """What tables and plots need beyond the public fields.

    They show one `component` of the flat output. `history` has a row (work, value, error) per
    round, and `scores` are the standardised means of blocks of samples. With a `norm`, `layout`
    has one component for each array of the value, and `values` holds their norms. `checked` is the
    finest level sampled, if the run has extrapolated a bias from there on. `finest_cost` is that of
    one call on the finest level in use. `outlook` is what a plan would start from: the variance
    of each row, and the bias with its relative standard deviation. `interval` is the run's keyword.
    """

    layout: Layout
    component: int
    history: np.ndarray
    scores: np.ndarray
    single_level_work: float
    values: np.ndarray
    norm: str | None = None
    panels: tuple[Panel, ...] = ()
    checked: Any = None
    restarted_in_float64: bool = False
    finest_cost: float | None = None
    outlook: tuple[np.ndarray, np.ndarray, np.ndarray] | None = None
    log_evidence_error: float | None = None
    interval: str = "normal"

    def names(self) -> list[str]:
        """A label for each component. That of a Sobol' index ends with its group's name."""
        labels, groups = self.layout.names(), self.panels[0].names if self.panels else ()
        if not groups:
            return labels
        return [f"{label} ({groups[k % len(groups)]})" for k, label in enumerate(labels)]

    def pick(self, tree: Any) -> float:
        """The shown component of a pytree like the output."""
        return float(self.layout.flatten("value", tree)[self.component])

    @property
    def value(self) -> float:
        """The shown component of the value."""
        return float(self.values[self.component])


@dataclass(frozen=True, eq=False, repr=False)
class Result:
    """An estimate with its error bar. Values are float64 and shaped like the sampler's output.

    Attributes:
        value: The estimate.
        error: `bias + quantile * stderr`: the half-width of the interval, in which all
            components lie together with probability `confidence`. With `norm=`, it is one number
            for each array, and bounds the norm of its error.
        bias: The estimated size of the discretisation error.
        stderr: The standard deviation of the sampling error.
        confidence: The probability with which the interval holds.
        converged: Whether the asked accuracy was reached, and no warning says that the value is
            wrong.
        levels: One row per level or index in use, with `index`, `n`, `mean`, `variance`,
            `kurtosis` and `cost`.
        work: The sum of `n * cost` over every sample drawn, discarded ones included.
        seconds: The wall time, with compilation and any calls that this one went on from.
        rates: The fitted `alpha`, `beta` and `gamma` of mean, variance and cost, in log₂ per level,
            for the component that is nearest to its tolerance. A multi-index has one per axis.
        warnings: Its warnings: strings, each with a `code`. Each was also raised as
            a `ConvergenceWarning`.
        plan: The indices and their sample counts.
        effective_samples: With `importance_sampling` or `rare_event`, (Σ wQ)² / Σ (wQ)² on the
            coarsest level: how many of its samples carry the value. With `posterior`, the same of
            the weights alone. Otherwise None.
        log_evidence: With `posterior`, the logarithm of the likelihood's mean under the prior. The
            tolerance is not for it, and the printed result shows its own error. Otherwise None.
        skipped: The failed samples that an `external` sampler with `skip_failed` left out.
    """

    value: Any
    error: Any
    bias: Any
    stderr: Any
    confidence: float
    converged: bool
    levels: tuple[Row, ...]
    work: float
    seconds: float
    rates: Rates
    warnings: tuple[Message, ...]
    plan: Plan
    _record: Record = field(repr=False)
    effective_samples: Any = None
    skipped: int = 0
    _state: Any = field(default=None, repr=False)
    log_evidence: float | None = None

    __setstate__ = migration.unpickle

    def __post_init__(self) -> None:
        # Warnings join a result at several stages, so the rule is kept here for all of them.
        if value_is_wrong(self.warnings):
            object.__setattr__(self, "converged", False)

    @property
    def interval(self) -> tuple[Any, Any]:
        """`(value - error, value + error)`."""
        return (
            jax.tree.map(np.subtract, self.value, self.error),
            jax.tree.map(np.add, self.value, self.error),
        )

    @property
    def equivalent_samples(self) -> float:
        """`work`, as a number of samples of the finest level alone."""
        return self.work / (self._record.finest_cost or max(row.cost for row in self.levels))

    def samples_for(self, tol: Any = None, *, rtol: Any = None, rmse: Any = None) -> dict[Any, int]:
        """For each level, the samples that an accuracy is predicted to need in all.

        It includes the levels that would have to be added, and no count is below the present one.
        The keywords are those of `mlmc`.

        Raises:
            ValueError: The bias is too large, and the levels do not show how it falls.
        """
        return prediction.samples_for(self, tol, rtol, rmse)

    def plot(self, panel: str | None = None, ax: "Axes | None" = None) -> "Figure":
        """A figure of the run, or of one of its panels.

        Args:
            panel: `"mean"`, `"variance"`, `"samples"`, `"work"`, `"history"` or `"normality"`, or
                that of a statistic, such as `"cdf"`. A name that this result lacks is answered
                with the list of those that it has.
            ax: The Matplotlib axes on which to draw that panel.
        """
        from jmlmc.results.figures import draw

        return draw(self, self._panels(), panel, ax)

    def _panels(self) -> "Panels":
        from jmlmc.results.plots import of_result

        return of_result(self)

    def _page(self) -> text.Page:
        return text.of_result(self)

    def save(self, path: str | PathLike[str]) -> None:
        """Write the result to a file, atomically and without pickle. `jmlmc.load` reads it."""
        files.write(files.as_path("path", path), self)

    def __repr__(self) -> str:
        return self._page().plain()

    def _repr_html_(self) -> str:
        return self._page().html()
