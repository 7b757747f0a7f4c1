"""Levels on which a scheme blows up, as an explicit one does while its step is too long."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jmlmc._indices import Index, Stencil
from jmlmc._moments import Moments
from jmlmc.planning.allowance import LEAST, Allowance, last_affordable, leap_end
from jmlmc.planning.look_ahead import FAR
from jmlmc.planning.settings import CostModel, Settings
from jmlmc.planning.store import SampleStore
from jmlmc.planning.table import Table

_BLOWN = 1e4  # a ratio of the quantity's sizes on two levels, which no converging model makes


class BlowUp(NamedTuple):
    """`sizes` holds the quantity's root mean square on each of the table's `rows`. The blow-up is
    over, or at least past its peak, from the row `after` on, if there is one."""

    rows: list[int]
    sizes: np.ndarray
    after: int | None


def _size(moments: Moments) -> np.ndarray:
    return np.hypot(moments.mean, np.sqrt(moments.variance))


def blow_up(table: Table, k: int) -> BlowUp | None:
    """A line on which component `k` is far larger on one level than on a finer or all coarser ones.

    A level with few samples may look small because they have all missed a narrow peak, and one of
    them then carries its size. Such a level counts only if the fall shows within single samples.
    """
    for axis in table.axes:
        rows = [0, *table.line(axis)]
        sizes = np.array([_size(table.summaries[row].fine)[k] for row in rows])
        peak = int(sizes.argmax())
        if peak == len(rows) - 1:
            last = table.summaries[rows[peak]].fine
            lone = 2 * last.kurtosis[k] > last.n  # one sample has hit a peak
            if peak and not lone and sizes[peak] > _BLOWN * sizes[:peak].max() > 0:
                return BlowUp(rows, sizes, None)
            continue
        paired = _size(table.summaries[rows[peak + 1]].difference)[k] > sizes[peak] / 4
        fine = [table.summaries[row].fine for row in rows[peak + 1 :]]
        typical = np.array([paired or 4 * each.kurtosis[k] < each.n for each in fine])
        later = sizes[peak + 1 :]
        if sizes[peak] > _BLOWN * later[typical & (later > 0)].min(initial=np.inf):
            return BlowUp(rows, sizes, rows[peak + 1])
    return None


def first_stable(table: Table, settings: Settings) -> Index:
    """The index after the peak of a blow-up, if the base may move there, and otherwise the base."""
    sizes = np.array([_size(summary.fine) for summary in table.summaries])
    least = np.where(sizes > 0, sizes, np.inf).min(axis=0)
    found = blow_up(table, int(np.argmax(sizes.max(axis=0) / least)))
    if found is None or found.after is None:
        return table.indices[0]
    index = table.indices[found.after]
    # The bias estimate needs two differences above the base.
    room = np.subtract(settings.ceiling, index)[table.offsets[found.after] > 0]
    return index if settings.exact or room.min() >= 2 else table.indices[0]


def past_failure(
    stencil: Stencil, sample: int, store: SampleStore, settings: Settings, costs: CostModel
) -> tuple[Index, list[tuple[Stencil, range]]]:
    """The base that leaves out a level on which `sample` failed, and trials on far finer levels.

    The failure is one of coarse levels if a trial has none. One that is rare, and far above
    the base, gets no trial: it would cost the run all that its coarse levels save.
    """
    hierarchy, base, (level, *_) = settings.hierarchy, store.base, stencil.top
    if hierarchy is None or len(base) > 1 or not settings.choose_base or stencil.is_leap:
        return base, []
    if settings.counts is not None or (sample >= LEAST and level > base[0] + FAR // 2):
        return base, []
    base, ends = (max(level, base[0] + 1),), []
    for cause in (False, True):
        # The run is lost otherwise, so a dear model's trial is not held to a share of its work.
        allowance = Allowance.of(store, replace(settings, expensive=False), cause)
        if hierarchy.fused:
            ends.append(last_affordable(base, 0, allowance, settings, costs) + 1)
        elif cause:
            ends.append(leap_end(base, 0, allowance.work, settings, costs)[0])
    trials = []
    for end in sorted({min(end, settings.ceiling[0]) for end in ends}):
        # The keys are those of the failed level, so that a separable model meets the same outcome.
        trial = Stencil(stencil.top, ((level - end,),))
        wanted = np.array([max(4 * (sample + 1), LEAST, hierarchy.batch(trial))])
        (count,) = allowance.fitted(wanted, 0 * wanted, [trial], costs)
        if count >= 1 and end >= base[0] + 2 * (not settings.exact):
            trials.append((trial, range(sample, sample + int(count))))
    return base, trials
