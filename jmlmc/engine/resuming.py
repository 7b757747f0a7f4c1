"""Go on from a checkpoint or an earlier result, if it is of the same problem."""

from functools import reduce
from typing import Any, NamedTuple

import jax
import numpy as np

from jmlmc._indices import Index
from jmlmc._moments import Summary
from jmlmc._options import Options
from jmlmc.engine.loop import Run
from jmlmc.engine.state import LoopState, State
from jmlmc.planning.continuation import Round
from jmlmc.planning.growth import FEWEST
from jmlmc.planning.settings import Settings
from jmlmc.results.result import Result
from jmlmc.sampling import addresses, fingerprints
from jmlmc.sampling.source import Source
from jmlmc.statistics.kinds import MEAN
from jmlmc.storage import files

_ROUNDING = 1e-5
_AGREEMENT = 0.05  # of a block's standard error: room for one sample that rounds across a jump
_OTHER_MODEL = "another problem: the sampler, or a value that it reads, has changed"


def _norm(norm: Any) -> Any:
    if hasattr(norm, "tocoo"):
        matrix = norm.tocsr().sorted_indices().tocoo()
        return [np.asarray(part, np.float64) for part in (matrix.row, matrix.col, matrix.data)]
    return norm.lower() if isinstance(norm, str) else norm


def problem_of(name: str, options: Options, source: Source, axes: int) -> dict[str, Any]:
    """What two calls must share for their samples to be merged, but for the model itself."""
    statistic = MEAN if options.statistic is None else options.statistic
    phis = [each.phi for each in jax.tree.leaves(statistic) if hasattr(each, "phi")]
    rule = getattr(source.sampler, "rule", None)
    return {
        "estimator": name,
        "number of axes": axes,
        "key": addresses.root(options.key),
        **source.identity(),
        "points": rule and fingerprints.digest(files.dumps(rule).partition(b"\n")[2]),
        "statistic": fingerprints.digest((statistic, list(map(fingerprints.of_function, phis)))),
        "norm": fingerprints.digest(_norm(options.norm)),
    }


def goal_of(settings: Settings) -> str:
    """A digest of what shapes the rounds. With another, a round under way is not worth ending."""
    names = "accuracy base ceiling exact choose_base classical index_set counts rates scale"
    bias = settings.bias and settings.bias(settings.base)
    return fingerprints.digest([bias, *(getattr(settings, name) for name in names.split())])


def fitted_in(tuned: Any, given: Any) -> list[np.ndarray]:
    """The arrays that tuning has added to `args`."""
    known = {id(leaf) for leaf in jax.tree.leaves(given)}
    added = [np.asarray(leaf) for leaf in jax.tree.leaves(tuned) if id(leaf) not in known]
    return [array for array in added if array.dtype.kind in "iuf"]


class Earlier(NamedTuple):
    """The `state` of an earlier run, and a `label` that says where it came from."""

    label: str
    state: State

    @classmethod
    def of(cls, label: str, kept: Any) -> "Earlier":
        """From a `Result`, or from the `State` of a run that had no estimate yet."""
        state = kept._state if isinstance(kept, Result) else kept
        if not isinstance(state, State):
            raise files.Refused(
                f"{label} is of another estimator, whose samples are of no use here."
            )
        return cls(label, state)

    def refusal(self, why: str) -> files.Refused:
        return files.Refused(
            f"{self.label} is of {why}. It has been left as it is. Repeat the earlier call, or"
            " start afresh without it."
        )

    @property
    def samples(self) -> int:
        return sum(self.state.standing.drawn.values()) if self.state.standing else 0

    def require_problem(self, problem: dict[str, Any]) -> None:
        for name, now in problem.items():
            if (then := self.state.problem.get(name)) != now:
                shown = name in ("estimator", "number of axes", "sampler", "precision")
                which = f"other {name}" if name in ("args", "points") else f"another {name}"
                raise self.refusal(f"a run with {which}" + f" ({then}, not {now})" * shown)

    def require_model(self, source: Source, fitted: list[np.ndarray]) -> bool:
        """Raise if the model has changed. Returns False if only its samples can tell."""
        then, same = self.state.fitted, source.recall(self.state.model)
        if (
            same is False
            or len(then) != len(fitted)
            or not all(map(fingerprints.agree, then, fitted))
        ):
            raise self.refusal(_OTHER_MODEL)
        return bool(same)

    def require_samples(self, run: Run) -> None:
        """Draw the first block of each stencil again, and raise unless it comes out the same."""
        if (standing := self.state.standing) is None or not standing.drawn:
            return
        run.restore(standing)
        firsts = {stencil: blocks[0] for stencil, blocks in standing.blocks.items()}
        ranges = {stencil: range(first, first + n) for stencil, (first, n, _) in firsts.items()}
        found, same = list(run.source.draw(ranges, bool)), bool(firsts)
        for stencil, (_, n, mean) in firsts.items():
            difference, fine = reduce(Summary.merge, (it for s, it in found if s == stencil))
            size = (
                np.max(abs(fine.mean) + np.sqrt(fine.variance)) if run.estimand else abs(fine.mean)
            )
            room = _AGREEMENT * np.sqrt(difference.variance / n) + _ROUNDING * size
            same &= mean.shape == room.shape and bool((abs(difference.mean - mean) <= room).all())
        if not same:
            raise self.refusal(_OTHER_MODEL)

    def standing(self, settings: Settings, goal: str, phased: bool) -> LoopState | None:
        """Where a run with these `settings` starts. Raises if its levels are not among theirs."""
        if (standing := self.state.standing) is None:
            return None
        if goal == self.state.goal:
            same_budget = settings.max_work == self.state.max_work
            return standing if same_budget else standing._replace(targets=None)
        if "multilevel" in standing.notes:  # another tolerance may need another level
            notes, holdings = {"single": standing.holdings}, standing.notes["multilevel"]
            standing = LoopState(holdings, None, None, standing.drawn, [], {}, notes)
        base, summaries, _, checks = standing.holdings
        may_move = settings.choose_base and (phased or settings.counts is None)
        if base != settings.base and not may_move:
            raise self.refusal(
                f"a run whose coarsest level is {_shown(base)}, not {_shown(settings.base)} as"
                " level, min_level or samples now ask"
            )
        if beyond := [i for i in (base, *summaries) if np.greater(i, settings.ceiling).any()]:
            raise self.refusal(
                f"a run with samples on level {_shown(max(beyond))}, above max_level or finest"
            )
        notes = {name: note for name, note in standing.notes.items() if name == "single"}
        ahead = {
            s: it for s, it in checks.ahead.items() if np.less_equal(s.top, settings.ceiling).all()
        }
        holdings = standing.holdings._replace(checks=checks._replace(ahead=ahead))
        step = _rounded_off(standing)
        return standing._replace(holdings=holdings, step=step, targets=None, notes=notes)


def _shown(index: Index) -> Any:
    return index[0] if len(index) == 1 else index


def _rounded_off(standing: LoopState) -> Round | None:
    """The round under way, cut down to the next counts on which a plan can rest."""
    step, (base, summaries, *_) = standing.step, standing.holdings
    if step is None or step.base != base or step.ahead is not None:
        return None
    drawn = {index: summary.difference.n for index, summary in summaries.items()}
    counts = {
        index: min(count, max(2 ** (drawn.get(index, 1) - 1).bit_length(), FEWEST))
        for index, count in step.counts.items()
    }
    return Round(base, counts)
