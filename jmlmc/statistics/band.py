"""A quantile from a confidence band of the CDF, which assumes nothing about the law.

The columns are the indicators of Q ≤ θ at some thresholds. The quantile lies in (a, b] exactly if
F(a) < τ ≤ F(b), so a run ends when it has shown both, for thresholds within the tolerance of its
estimate. `docs/statistics.md` has the equations.

Arrays have shape (thresholds, components). Cell k is (edges[k], edges[k + 1]], where the edges are
the thresholds between -∞ and ∞.
"""

from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from jmlmc.statistics import atoms
from jmlmc.statistics.blocks import Rows
from jmlmc.statistics.estimator import Bracket, Goal, Linearisation, State, Term, slack_of
from jmlmc.statistics.window import MOST_REFITS, pick

# A run tests τ against a step after every round, so the risk is shared among this many looks. That
# gives z = 3.3 at 95%, which a mean that is watched over five decades of n crosses 3% of the time.
_LOOKS = 50
_UNSEEN = (
    3.5  # (ln(40) / 1.96)²: n² times the variance that stands for an event that n samples miss
)
_GAIN = 3  # dropping the samples must make the cells this much narrower, or narrow enough
_OUTWARD = 16  # spans of the thresholds, which are searched next when the quantile lies beyond them
_MIDPOINT = 1 / 64  # of the patience, after which a value between two atoms will do
_BEYOND = 8.0  # tolerances of bias, which the planner can only answer with another level
_REFITS_WITH_COUNTS = 6, 2  # before and after all given counts are drawn, which a refit repeats


class _Band(NamedTuple):
    """The CDF less τ, its standard error, and the half-width of its band, which has `bias` in it.

    `low` and `high` are the edges between which the quantile lies, by their numbers.
    """

    excess: np.ndarray
    stderr: np.ndarray
    bias: np.ndarray
    radius: np.ndarray
    low: np.ndarray
    high: np.ndarray


def _band(rows: Rows, tau: np.ndarray, z: float, exact: bool) -> _Band:
    unit = np.eye(atoms.THRESHOLDS)[..., None] * np.ones(len(tau))
    base, excess = rows.differences[0], rows.total(unit) - tau
    square = rows.stderr(unit) ** 2 + sum(_UNSEEN / block.n**2 for block in rows.differences)
    if base.replicates is None:  # as in a score test, the variance is at least that at F = τ
        square += np.maximum(tau * (1 - tau) - base.variance(unit), 0) / base.n
    # The finest differences stand for the bias. The planner's fit has the last word on it.
    inner = {corner for stencil in rows.stencils for corner in stencil.corners[1:]}
    pairs = zip(rows.stencils[1:], rows.differences[1:], strict=True)
    finest = [abs(block.mean) for stencil, block in pairs if stencil.top not in inner]
    bias = sum([] if exact else finest, 0 * excess)
    stderr = np.sqrt(square)
    # The search follows the finest level so far, or a bias would keep it from ever closing in.
    edge = np.arange(1, atoms.THRESHOLDS + 1)[:, None]
    high = np.where(excess > z * stderr, edge, atoms.THRESHOLDS + 1).min(axis=0)
    low = np.where((excess < -z * stderr) & (edge < high), edge, 0).max(axis=0)
    return _Band(excess, stderr, bias, z * stderr + bias, low, high)


def _estimate(
    band: _Band, edges: np.ndarray, known: np.ndarray, tau: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The cell in which the CDF reaches τ, and the value there: a `known` atom if it has one."""
    excess = np.vstack([-tau, band.excess, 1 - tau])
    reached = (excess >= 0) & (np.arange(len(excess))[:, None] > band.low)
    cell = reached.argmax(axis=0) - 1
    left, right = pick(edges, cell), pick(edges, cell + 1)
    below, above = pick(excess, cell), pick(excess, cell + 1)
    a, b = np.maximum(left, edges[1]), np.minimum(right, edges[-2])
    value = a + (b - a) * np.clip(-below / np.maximum(above - below, 1e-300), 0, 1)
    distance = np.where((left <= known) & (known <= right), abs(known - value), np.inf)
    nearest = pick(known, distance.argmin(axis=0))
    return cell, np.where(np.isfinite(distance.min(axis=0)), nearest, value)


def _occupied(rows: Rows, band: _Band) -> np.ndarray:
    """The cells within the band that hold probability, on the finest level so far."""
    cdf = rows.total(np.eye(atoms.THRESHOLDS)[..., None])
    mass, cell = np.diff(cdf, axis=0, prepend=0, append=1), np.arange(len(cdf) + 1)[:, None]
    least = 0.25 / max(block.n for block in rows.differences)  # less than one sample is rounding
    return (band.low <= cell) & (cell < band.high) & (mass > least)


def extent(rows: Rows) -> dict[str, int]:
    """How far a run has come: the samples on its coarsest level, and its finest level."""
    return {"samples": rows.differences[0].n, "depth": max(sum(s.top) for s in rows.stencils)}


def _moved(
    state: State, occupied: np.ndarray, moved: np.ndarray, epsilon: np.ndarray, rows: Rows
) -> State:
    """New thresholds in the `occupied` cells, for the components that are `moved`."""
    thresholds = state["thresholds"].copy()
    for k in np.flatnonzero(moved):
        old = thresholds[:, k]
        far = _OUTWARD * (old[-1] - old[0])
        edges = np.r_[old[0] - far, old, old[-1] + far]
        pieces = edges[np.diff(occupied[:, k], prepend=False, append=False)].reshape(-1, 2)
        own = state["atoms"][:, k], state["scale"][k], epsilon[k]
        thresholds[:, k] = atoms.thresholds(pieces, *own)
    marks = {name: np.where(moved, now, state[name]) for name, now in extent(rows).items()}
    return state | marks | {"thresholds": thresholds, "refits": state["refits"] + moved}


def _linearised(rows: Rows, sides: np.ndarray, slopes: np.ndarray, tau: np.ndarray) -> list[Term]:
    """The terms of the differences and then of the fine values, for the first of two `sides`,
    with the larger of their variances."""
    weights = -np.moveaxis(np.eye(atoms.THRESHOLDS)[sides], -1, 1) * slopes[:, None]
    null = (tau * (1 - tau) + _UNSEEN / rows.differences[0].n) * slopes.max(axis=0) ** 2
    terms = []
    for row, block in enumerate([*rows.differences, *rows.fine]):
        least = 0 if 0 < row < len(rows.differences) else null
        variance = np.maximum(block.variance(weights).max(axis=0), least)
        terms.append(Term(weights[0], block.average(weights[0]), variance))
    return terms


def read(
    rows: Rows, goal: Goal, state: State, tau: np.ndarray, epsilon: np.ndarray
) -> Linearisation:
    """The quantile, with an error that is within the tolerance just when both tests succeed."""
    z = -NormalDist().inv_cdf(goal.accuracy.risk / 2 / _LOOKS)
    band, thresholds = _band(rows, tau, z, goal.exact), state["thresholds"]
    thresholds = np.where(abs(thresholds) <= atoms.ZERO, 0, thresholds)
    edges = np.pad(thresholds, ((1, 1), (0, 0)), constant_values=((-np.inf, np.inf), (0, 0)))
    cell, value = _estimate(band, edges, state["atoms"], tau)
    found = (band.low > 0) & (band.high <= atoms.THRESHOLDS)

    # The interval that holds already, bias and all.
    top = np.where(band.excess > band.radius, thresholds, np.inf)
    bottom = np.where(band.excess < -band.radius, thresholds, -np.inf)
    top = np.where(thresholds >= value, top, np.inf).min(axis=0)
    bottom = np.where(thresholds <= value, bottom, -np.inf).max(axis=0)
    allowed = goal.accuracy.allowed(value)
    if goal.progress is None and goal.patience_spent > _MIDPOINT:
        between = (top - bottom < 2 * allowed) & (np.maximum(top - value, value - bottom) > allowed)
        value = np.where(
            between, (np.where(between, top, 0) + np.where(between, bottom, 0)) / 2, value
        )
        allowed = goal.accuracy.allowed(value)
    sure = np.maximum(top - value, value - bottom)
    if goal.progress is not None:
        allowed = np.where(np.isfinite(sure), sure, state["scale"])

    # An atom that the pilot knew stays where it is on every level. Anything else may drift from
    # level to level without crossing a threshold, so it is left half of the tolerance for that.
    widths = np.diff(edges, axis=0)
    narrow = widths <= 2.5 * atoms.margin(np.minimum(abs(edges[1:]), abs(edges[:-1])), epsilon)
    still = pick(narrow, cell) | (len(rows.differences) == 1) | goal.exact
    reach = allowed * np.where(still | (goal.progress is not None), 1, 0.5)
    first = np.minimum((thresholds < value - reach).sum(axis=0), cell - 1)
    last = np.maximum((thresholds <= value + reach).sum(axis=0) - 1, cell)
    half = np.maximum(value - pick(edges, first + 1), pick(edges, last + 1) - value)
    sides = np.clip([first, last], 0, atoms.THRESHOLDS - 1)
    excess, stderr, radius = (np.take_along_axis(x, sides, 0) for x in band[:2] + band[3:4])
    # While τ is within the noise of F, or the cell is too wide, the next round halves the noise.
    fits = half <= reach * (1 + 1e-9)
    margins = np.maximum(excess * [[-1], [1]] * fits, stderr)
    shown = (margins >= radius).all(axis=0)

    occupied = _occupied(rows, band) | (np.arange(len(widths))[:, None] == cell)
    divisible = np.where(occupied & ~narrow & np.isfinite(widths), widths, 0)
    widest = divisible.max(axis=0)
    enough = reach / 2 * np.sqrt(goal.progress or 1)
    spacing = divisible.sum(axis=0) / (atoms.THRESHOLDS - 4)
    wanted = found & (widest > enough) & (spacing <= np.maximum(0.8 * enough, widest / _GAIN))
    # After a refit the band is wide again, and says nothing new until the samples are made up.
    ready = 1.5 * extent(rows)["samples"] > state["samples"]
    # A band that stays open although the tail is well sampled has a step beyond the thresholds.
    ends = np.where(band.low == 0, band.stderr[0], band.stderr[-1])
    beyond = (band.high == 1) | (band.low == atoms.THRESHOLDS)
    wanted = ready & (wanted | ~found & (z * ends < np.minimum(tau, 1 - tau) / 2)) | beyond
    # A refit drops the finest levels too. Until they are back, and while the finest still carries
    # the quantile across a threshold, the run needs another level more than other thresholds.
    around = np.clip([cell - 1, cell], 0, atoms.THRESHOLDS - 1)
    moving = np.take_along_axis(band.bias > z * band.stderr, around, 0).any(axis=0) & found
    deeper = (extent(rows)["depth"] < state["depth"]) | wanted & moving
    deeper &= ~still & (goal.progress is None) & goal.may_deepen
    wanted &= ~deeper
    most = MOST_REFITS if goal.progress is None else _REFITS_WITH_COUNTS[goal.progress == 1]
    if goal.progress is None:
        wanted &= ~shown
    moved = wanted & (state["refits"] < most) & goal.may_refit
    stuck = ~moved & ~fits & (wanted | pick(narrow, cell)) & (goal.progress is None)
    # τ is on a step, as far as any reasonable number of samples can tell.
    on_step = (margins < z * stderr).any(axis=0) & ~moved & ~stuck & goal.gives_up

    size = np.where(allowed > 0, allowed, state["scale"])
    if goal.progress is not None:
        slopes, second_order = allowed / radius.max(axis=0) * np.ones_like(radius), 0 * allowed
    else:  # with rtol alone, an atom at zero is allowed no error, and has none once it is shown
        unit = np.where(shown, allowed, size)
        unit = unit * ~(stuck | on_step)
        slopes = unit * z / goal.z / margins
        # The planner's noise may be less than the band's, and must not end a test that is open.
        second_order = 2 * unit * (margins <= stderr).any(axis=0)
    order = np.argsort(-radius * slopes, axis=0, kind="stable")
    sides, slopes = (np.take_along_axis(x, order, 0) for x in (sides, slopes))
    terms, count = _linearised(rows, sides, slopes, tau), len(rows.differences)
    offset = value - sum(term.mean for term in terms[:count])
    base, *fine = (term._replace(mean=term.mean + offset) for term in (terms[0], *terms[count:]))
    tested = fits & ~stuck & (goal.progress is None)
    slack = slack_of(
        value,
        bias=np.where(stuck & np.isfinite(sure), sure, 0) + np.where(deeper, _BEYOND * size, 0),
        second_order=second_order,
        rounding=epsilon * abs(value),
        scale=slopes.max(axis=0),
        unknown=on_step | ~(np.isfinite(sure) | tested),
        abandoned=stuck | on_step,
        bounded=True,
    )
    passed = allowed * goal.accuracy.normal_quantile / goal.z
    return Linearisation(
        [base, *terms[1:count]],
        fine,
        slack,
        _moved(state, occupied, moved, epsilon, rows) if moved.any() else None,
        Bracket(passed, np.where(tested, np.where(still, half, half + reach), sure), sure),
    )
