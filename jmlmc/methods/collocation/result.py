"""What `misc` returns."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, NamedTuple

from jmlmc._indices import Index
from jmlmc.methods.collocation.solves import Stored
from jmlmc.methods.collocation.surrogate import Surrogate
from jmlmc.methods.collocation.terms import Steps, levels_of
from jmlmc.results import text
from jmlmc.results.result import Result

if TYPE_CHECKING:
    from jmlmc.results.figures import Panels


class Kept(NamedTuple):
    """What `resume` needs, in plain numbers. `meshes` are those of the result's rows, and
    `refuted` lists the components whose error estimate a check has found too small.

    `fingerprint` is the model's kind and a digest, and `memo` is what its source recalls it by.
    """

    fingerprint: tuple[str, str]
    identity: str
    meshes: tuple[Index, ...]
    terms: tuple[tuple[Index, Steps], ...]
    solves: Stored
    refuted: tuple[int, ...] = ()
    memo: Any = None


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class CollocationResult(Result):
    """A `Result` whose `error` is an estimate, not a confidence interval.

    Nothing is random, so `error` is all `bias`, `stderr` is 0 and `confidence` is None. A row is a
    mesh: `n` counts its nodes, and `cost` is that of one solve, since differences share them.

    Attributes:
        surrogate: The model as a polynomial of its inputs, with the variance and Sobol' indices.
        solves: The calls of the model, probes included.
        model_seconds: The part of `seconds` that compiling and running the model took.
    """

    surrogate: Surrogate
    solves: int
    model_seconds: float
    _kept: Kept = field(repr=False)

    @property
    def terms(self) -> list[tuple[Any, dict[int, int]]]:
        """The index set: each term's level, and the level of each input that is not at 0."""
        levels = dict(zip(self._kept.meshes, self.plan.indices, strict=True))
        return [(levels[mesh], dict(levels_of(steps))) for mesh, steps in self._kept.terms]

    def samples_for(self, tol: Any = None, *, rtol: Any = None, rmse: Any = None) -> dict[Any, int]:
        raise TypeError("misc draws no samples. For another tolerance, call it again with resume=.")

    def _panels(self) -> "Panels":
        from jmlmc.methods.collocation.plots import panels

        return panels(self)

    def _page(self) -> text.Page:
        above = text.headline(self, "the error is an estimate, not a confidence interval")
        moved = {j for _, steps in self._kept.terms for j in steps}
        summary = (
            f"{len(self._kept.terms):,} terms in {len(moved):,} of {len(self.surrogate._normal):,}"
            f" inputs, {self.solves:,} solves, work {self.work:.3g}, {text.duration(self.seconds)}"
        )
        table = [["level", "nodes", "mean", "variance", "cost"]] + [
            [
                str(row.index),
                f"{row.n:,}",
                *(f"{self._record.pick(moment):.3e}" for moment in (row.mean, row.variance)),
                f"{row.cost:.6g}",
            ]
            for row in self.levels
        ]
        return text.Page([*above, summary], table, text.footer(self), self.warnings)
