"""What `multifidelity` returns."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from jmlmc.planning import allocation
from jmlmc.results import prediction, text
from jmlmc.results.result import Result

if TYPE_CHECKING:
    from jmlmc.results.figures import Panels


class Group(NamedTuple):
    """`models`, by their places in the list, which ran together on the same inputs `n` times."""

    models: tuple[int, ...]
    n: int


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class MultifidelityResult(Result):
    """A `Result` whose `levels` have a row for each model: its runs, its own moments and its cost.

    Attributes:
        groups: Which `models` ran together, and how often (`n`).
        correlations: Between the models, for the component with the largest error. An entry is NaN
            if its models never ran together, or if one is constant.
    """

    groups: tuple[Group, ...]
    correlations: np.ndarray
    _chain: tuple[int, ...] = field(repr=False)

    def samples_for(self, tol: Any = None, *, rtol: Any = None, rmse: Any = None) -> dict[Any, int]:
        """For each model, the runs that an accuracy is predicted to need in all."""
        assert self._record.outlook is not None
        stderr = prediction.allowed_stderr(self, *prediction.asked(self, tol, rtol, rmse))
        costs, least = np.array([(row.cost, row.n) for row in self.levels])[list(self._chain)].T
        counts = allocation.optimal(
            self._record.outlook[0][list(self._chain)] / stderr**2, costs, least
        )
        counts = np.maximum.accumulate(np.ceil(counts[::-1]))[::-1].astype(int).tolist()
        return {row.index: row.n for row in self.levels} | dict(
            zip(self._chain, counts, strict=True)
        )

    def _panels(self) -> "Panels":
        from jmlmc.methods.multifidelity.plots import panels

        return panels(self)

    def _page(self) -> text.Page:
        record, first = self._record, self.levels[0]
        above = text.headline(self, f"{100 * self.confidence:g}% confidence", "jointly at ")
        work = text.in_samples(self.work, first.cost, "model 0")
        above.append(
            f"standard error {record.pick(self.stderr):.2g}, work {work},"
            f" {text.duration(self.seconds)}"
        )
        table = [["model", "runs", "mean", "variance", "correlation", "cost", "work", "in use"]] + [
            [
                str(row.index),
                f"{row.n:,}",
                *(f"{record.pick(x):.3e}" if row.n else "" for x in (row.mean, row.variance)),
                "" if np.isnan(correlation) else f"{correlation:.4f}",
                f"{row.cost:.6g}",
                f"{row.n * row.cost / self.work:.0%}",
                "yes" if row.index in self._chain else "no",
            ]
            for row, correlation in zip(self.levels, self.correlations[0], strict=True)
        ]
        groups = "; ".join(f"{', '.join(map(str, own.models))} × {own.n:,}" for own in self.groups)
        below = [f"run together: {groups}"]
        if len(self._chain) > 1 and record.single_level_work:
            gain = text.count(float(f"{record.single_level_work / self.work:.2g}"))
            below.append(f"Model 0 alone would take about {gain} times the work.")
        return text.Page(above, table, below + text.shown(record), self.warnings)
