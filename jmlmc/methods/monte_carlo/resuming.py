"""What a sampling run must share with an earlier one, and where it then starts."""

from functools import reduce
from itertools import zip_longest
from typing import Any

import jax
import numpy as np

from jmlmc._indices import shown
from jmlmc._jax import fingerprints
from jmlmc._jax.fingerprints import Fingerprint
from jmlmc._moments import Summary
from jmlmc.execution.source import Source
from jmlmc.execution.waiting import never
from jmlmc.methods.monte_carlo.loop import Run
from jmlmc.methods.monte_carlo.state import LoopState
from jmlmc.models.points.rules import as_rule
from jmlmc.planning.continuation import Round
from jmlmc.planning.growth import FEWEST
from jmlmc.planning.settings import Settings
from jmlmc.run.options import Options
from jmlmc.run.resuming import Earlier
from jmlmc.statistics.kinds import MEAN
from jmlmc.storage import files

_ROUNDING = 1e-5
_AGREEMENT = 0.05  # of a block's standard error: room for one sample that rounds across a jump


def _norm(norm: Any) -> Any:
    if hasattr(norm, "tocoo"):
        matrix = norm.tocsr().sorted_indices().tocoo()
        return [np.asarray(part, np.float64) for part in (matrix.row, matrix.col, matrix.data)]
    return norm.lower() if isinstance(norm, str) else norm


def problem_of(name: str, options: Options, source: Source) -> dict[str, Any]:
    """What two calls must share for their samples to be merged, but for their functions."""
    points = source.sampler.traits.points
    return {
        "estimator": name,
        "number of axes": len(source.first),
        "key": source.root,
        **source.identity(),
        "points": points and fingerprints.digest(files.dumps(as_rule(points)).partition(b"\n")[2]),
        "statistic": fingerprints.digest(
            (MEAN if options.statistic is None else options.statistic, [])
        ),
        "norm": fingerprints.digest(_norm(options.norm)),
    }


def goal_of(settings: Settings) -> str:
    """A digest of what shapes the rounds. With another, a round under way is not worth ending."""
    names = "accuracy base ceiling exact choose_base classical index_set counts rates scale"
    bias = settings.bias and settings.bias(settings.base)
    names += " budget" * (settings.budget is not None)
    return fingerprints.digest([bias, *(getattr(settings, name) for name in names.split())])


def fitted_in(tuned: Any, given: Any) -> list[np.ndarray]:
    """The arrays that tuning has added to `args`."""
    known = {id(leaf) for leaf in jax.tree.leaves(given)}
    added = [np.asarray(leaf) for leaf in jax.tree.leaves(tuned) if id(leaf) not in known]
    return [array for array in added if array.dtype.kind in "iuf"]


def is_same_model(
    earlier: Earlier, source: Source, fitted: list[np.ndarray], functions: list[Fingerprint]
) -> bool:
    """Raise if the model has changed. Returns False if only its samples can tell."""
    then = earlier.state
    stored = zip_longest(functions, then.functions or ())
    verdicts = source.recall(then.model), fingerprints.all_match(stored)
    same_fit = len(then.fitted) == len(fitted) and all(map(fingerprints.agree, then.fitted, fitted))
    if False in verdicts or not same_fit:
        raise earlier.refusal()
    return all(verdicts) or not getattr(source.sampler.model, "repeatable", True)


def require_same_samples(earlier: Earlier, run: Run) -> None:
    """Draw the first block of each stencil again, and raise unless it comes out the same."""
    if (loop := earlier.state.loop) is None or not loop.drawn:
        return
    run.restore(loop)
    firsts = {stencil: blocks[0] for stencil, blocks in loop.blocks.items()}
    ranges = {stencil: range(first, first + n) for stencil, (first, n, _) in firsts.items()}
    found, same = list(run.source.draw(ranges, never)), bool(firsts)
    for stencil, (_, n, mean) in firsts.items():
        difference, fine = reduce(Summary.merge, (it for s, it in found if s == stencil))
        size = np.max(abs(fine.mean) + np.sqrt(fine.variance)) if run.estimand else abs(fine.mean)
        room = _AGREEMENT * np.sqrt(difference.variance / n) + _ROUNDING * size
        same &= mean.shape == room.shape and bool((abs(difference.mean - mean) <= room).all())
    if not same:
        raise earlier.refusal()


def start(earlier: Earlier, settings: Settings, goal: str, phased: bool) -> LoopState | None:
    """Where a run with these `settings` starts. Raises if its levels are not among theirs."""
    if (loop := earlier.state.loop) is None:
        return None
    if goal == earlier.state.goal:
        return loop if settings.max_work == earlier.state.max_work else loop._replace(targets=None)
    if "multilevel" in loop.notes:  # another tolerance may need another level
        loop = LoopState(
            loop.notes["multilevel"], None, None, loop.drawn, [], {}, {"single": loop.sums}
        )
    base, summaries, _, checks = loop.sums
    if base != settings.base and not (settings.choose_base and (phased or settings.counts is None)):
        raise earlier.refusal(
            f"a run whose coarsest level is {shown(base)}, not {shown(settings.base)} as level,"
            " min_level or samples now ask"
        )
    if beyond := [i for i in (base, *summaries) if np.greater(i, settings.ceiling).any()]:
        raise earlier.refusal(
            f"a run with samples on level {shown(max(beyond))}, above max_level or finest"
        )
    notes = {name: note for name, note in loop.notes.items() if name == "single"}
    ahead = {s: x for s, x in checks.ahead.items() if np.less_equal(s.top, settings.ceiling).all()}
    sums = loop.sums._replace(checks=checks._replace(ahead=ahead))
    return loop._replace(sums=sums, step=_rounded_off(loop), targets=None, notes=notes)


def _rounded_off(loop: LoopState) -> Round | None:
    """The round under way, cut down to the next counts on which a plan can rest."""
    step, (base, summaries, *_) = loop.step, loop.sums
    if step is None or step.base != base or step.ahead is not None:
        return None
    drawn = {index: summary.difference.n for index, summary in summaries.items()}
    counts = {
        index: min(count, max(2 ** (drawn.get(index, 1) - 1).bit_length(), FEWEST))
        for index, count in step.counts.items()
    }
    return Round(base, counts)
