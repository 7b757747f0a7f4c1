"""When a run ends, and why."""

from enum import Enum, auto

import numpy as np

from jmlmc.planning.assessment import Assessment
from jmlmc.planning.look_ahead import FAR
from jmlmc.planning.settings import Settings
from jmlmc.planning.store import SampleStore
from jmlmc.planning.table import Table

# A run that cannot tell whether it will ever end gets this many operations: a few seconds.
PATIENCE = 2.0**35
_PATIENT_SAMPLES = 2**12
_PATIENT_TAIL_SAMPLES = 2**20

FLAT_LEVELS = 7
"""The differences along an axis after which a run may give up on their decay."""

TOO_LONG_SECONDS = 86400.0
"""Without `max_work` or `max_seconds`, a run gives up on what would take longer."""


class Reason(Enum):
    DONE = auto()
    MAX_LEVEL = auto()
    MAX_WORK = auto()
    MAX_SECONDS = auto()
    INTERRUPTED = auto()
    FAILED = auto()
    NO_DECAY = auto()
    ZERO_MEAN = auto()
    NO_VARIATION = auto()
    HEAVY_TAIL = auto()
    ROUNDING = auto()
    TOO_LONG = auto()
    UNRESOLVED = auto()


def flat(table: Table, axis: int, span: int) -> np.ndarray:
    """Per component, whether the last means along `axis` are resolved and the last is not clearly
    below any of the `span` means before it."""
    line = table.line(axis)
    if len(line) <= span:
        return np.zeros(table.mean.shape[1], bool)
    sizes = abs(table.mean[line[-span - 1 :]])
    errors = np.sqrt(table.variance[line[-3:]] / table.n[line[-3:], None])
    resolved = (sizes[-3:] > 4 * errors).all(axis=0)
    return resolved & (sizes[-1] - 3 * errors.max(axis=0) > 0.7 * sizes[:-1].max(axis=0))


def stuck(state: Assessment, axis: int, span: int) -> np.ndarray:
    """Per component, whether the means are `flat`, and stay so on any further levels sampled."""
    found = flat(state.table, axis, span)
    if state.ahead is not None and state.ahead.is_consecutive(axis):
        found &= flat(state.ahead.table, axis, span)
    return found


def levels_off(state: Assessment, axis: int) -> np.ndarray:
    """Per component, whether the last three means are `stuck` where the bias matters."""
    # The standard error of fewer samples cannot show that a mean is more than noise.
    is_known = state.table.n[state.table.line(axis)[-3:]].min(initial=4) >= 4
    return stuck(state, axis, 2) & (state.bias > 0.1 * state.allowed) & is_known


def may_be_zero(state: Assessment, settings: Settings) -> bool:
    """Whether `rtol` alone holds back a component whose mean cannot be told from zero."""
    relative = (state.excess > 1) & (settings.accuracy.tol == 0)
    return bool((relative & (abs(state.value) < 1.5 * state.error)).any())


def reason_to_stop(state: Assessment, store: SampleStore, settings: Settings) -> Reason | None:
    """Why going on is unlikely to reach the tolerance, unless the user has set a limit."""
    if settings.patient:
        return None
    table, short = state.table, state.excess > 1
    for axis in table.axes:
        deep = len(table.line(axis)) >= FLAT_LEVELS and settings.bias is None
        if state.ahead is not None and state.ahead.leaps[axis]:  # the next levels are cheap
            deep &= table.indices[table.line(axis)[-1]][axis] >= settings.base[axis] + FAR
        if deep and (stuck(state, axis, 4) & (state.bias > state.allowed)).any():
            return Reason.NO_DECAY
    if store.operations < PATIENCE or table.n.sum() < _PATIENT_SAMPLES:
        return None
    if state.slack is not None and state.slack.unknown.any():
        return Reason.UNRESOLVED
    if (short & (state.rounding > state.allowed)).any():
        return Reason.ROUNDING
    if (short & ~table.variance.any(axis=0)).any():
        return Reason.NO_VARIATION
    if (short & state.heavy_tailed).any() and table.n.sum() >= _PATIENT_TAIL_SAMPLES:
        return Reason.HEAVY_TAIL
    return Reason.ZERO_MEAN if may_be_zero(state, settings) else None
