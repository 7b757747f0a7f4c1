"""What `diagnose` returns."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

from jmlmc._warnings import Message
from jmlmc.planning.settings import Rates
from jmlmc.results import text
from jmlmc.results.result import Record
from jmlmc.storage import migration

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


class DiagnosisRow(NamedTuple):
    """A `Row`, with the moments of the quantity itself and the telescoping check.

    `consistency` is the gap between this level's coarse mean and the fine mean of the level
    below, over three standard errors. It should be below 1.
    """

    index: Any
    n: int
    mean: Any
    variance: Any
    kurtosis: Any
    cost: float
    fine_mean: Any
    fine_variance: Any
    consistency: Any


class Prediction(NamedTuple):
    """The work of a run, and its sampling time on this machine without compilation."""

    work: float
    seconds: float


@dataclass(frozen=True, eq=False, repr=False)
class Diagnosis:
    """A convergence test of a sampler.

    Attributes:
        value: The estimate that the test's samples give.
        error: Its error at 95% confidence.
        levels: One row per level, with `index`, `n`, `mean`, `variance`, `kurtosis`, `cost`,
            `fine_mean`, `fine_variance` and `consistency`.
        rates: The fitted `alpha`, `beta` and `gamma`, as in a `Result`.
        complexity: How the work of `mlmc` grows as the tolerance falls, given those rates.
        tol: The tolerance for which the printed table predicts the work.
        warnings: Its warnings: strings, each with a `code`.
    """

    value: Any
    error: Any
    levels: tuple[DiagnosisRow, ...]
    rates: Rates
    complexity: str
    tol: Any
    warnings: tuple[Message, ...]
    _record: Record
    _predict: Callable[[Any], Prediction]

    __setstate__ = migration.unpickle

    def predict(self, tol: Any) -> Prediction:
        """The `work` and `seconds` that `mlmc` is likely to take for `tol`."""
        return self._predict(tol)

    def plot(self, panel: str | None = None, ax: "Axes | None" = None) -> "Figure":
        """As for a `Result`. The panels are `"mean"`, `"variance"`, `"cost"`, `"kurtosis"`,
        `"consistency"` and `"normality"`."""
        from jmlmc.results.figures import draw
        from jmlmc.results.plots import of_diagnosis

        return draw(self, of_diagnosis(self), panel, ax)

    def __repr__(self) -> str:
        return text.of_diagnosis(self).plain()

    def _repr_html_(self) -> str:
        return text.of_diagnosis(self).html()
