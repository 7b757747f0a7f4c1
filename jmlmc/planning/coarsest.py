"""The choice of the coarsest level: drop those that cost more than they save."""

import numpy as np

from jmlmc._indices import Index, Stencil
from jmlmc.planning.assessment import Assessment
from jmlmc.planning.settings import CostModel, Settings

_WORTHWHILE = 0.85  # a move must bring the predicted work below this share
_WORTHWHILE_QMC = 0.25  # QMC points gain most on the coarsest level, which that prediction omits
# A rare event's differences are so rare that knowing their variance takes more than it suggests.
_SURVEYED_DIFFERENCE = 2.0


def best_base(state: Assessment, settings: Settings, costs: CostModel, charge: float) -> Index:
    """The base, along one axis from the present one, that leaves the least work to do.

    Work is proportional to (Σ √(variance · cost))². A new base swaps its own term and those
    below it for one term of its fine values. Each index of the new pilot costs `charge` to compile.
    """
    table, k = state.table, state.worst
    worthwhile = _WORTHWHILE if settings.replicates == 1 else _WORTHWHILE_QMC
    efforts = np.sqrt(np.maximum(state.variance, table.variance)[:, k] * table.cost)
    if not efforts.any() or not state.allowed[k]:
        return table.indices[0]
    if settings.is_weighted and settings.bias is not None:
        efforts[1:] *= _SURVEYED_DIFFERENCE
    final_work = settings.budget or (efforts.sum() * state.spread[k] / state.allowed[k]) ** 2
    best, best_saving = table.indices[0], 0.0
    for axis in table.axes:
        line = table.line(axis)
        growth = 2.0 ** ((state.forecast.gamma[axis] - max(state.beta[axis, k], 0)) / 2)
        for position, row in enumerate(line, start=1):
            index, fine = table.indices[row], table.summaries[row].fine
            # The bias estimate needs two differences above the base, sampled or not.
            room = settings.ceiling[axis] - index[axis]
            if not fine.m2[k] or (settings.extrapolates and room < 2):
                continue
            missing = 0 if settings.exact else max(position + min(room, 2) - len(line), 0)
            variance = fine.variance[k] * (1 + np.sqrt(max(fine.kurtosis[k] - 1, 2) / fine.n))
            # Few samples miss a heavy tail, but small differences cannot have removed it.
            least = (
                np.sqrt(table.variance[0, k]) - np.sqrt(state.variance[line[:position], k]).sum()
            )
            variance = max(variance, max(least, 0) ** 2)
            moved = np.sqrt(variance * costs.cost(Stencil.at(index, index)))
            moved += efforts[line[position:]].sum()
            moved += efforts[line[-1]] * sum(growth ** (j + 1) for j in range(missing))
            share = (moved / (efforts[0] + efforts[line].sum())) ** 2
            lost = table.offsets[:, axis] <= position
            wasted = table.n[lost] @ table.cost[lost] + missing * table.n[-1] * table.cost[-1]
            wasted += charge * 2 ** len(table.axes)
            saving = final_work * (1 - share) - wasted
            if share < worthwhile and saving > best_saving:
                best, best_saving = index, saving
    return best
