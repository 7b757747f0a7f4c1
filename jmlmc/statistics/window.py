"""The quantile and the CVaR: where Φ(θ) = θ + E[(Q - θ)₊] / (1 - τ) is least, and its value there.

Both need Φ only near its minimum. A pilot places a window of nodes there, and the window moves,
widens or narrows when the multilevel estimate shows that it must.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jmlmc._indices import Stencil
from jmlmc._layout import Layout
from jmlmc.statistics import atoms
from jmlmc.statistics.blocks import Rows
from jmlmc.statistics.curves import positive
from jmlmc.statistics.estimator import (
    Estimator,
    Goal,
    State,
    representable,
)

_TAIL_SAMPLES, _MOST_PILOT = {False: 64, True: 2}, 2**14
MOST_REFITS = 24
_SURE = 2.5  # standard errors, for a decision about the window


class Search(NamedTuple):
    """Where the CDF crosses τ, in widths from the centre. `low` and `high` are sure bounds on the
    `root`, or infinite. `away` is ±1 if it is surely outside of the window."""

    root: np.ndarray
    low: np.ndarray
    high: np.ndarray
    away: np.ndarray

    @property
    def found(self) -> np.ndarray:
        return np.isfinite(self.high - self.low)


def pick(values: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """One row of `values` for each component."""
    return np.take_along_axis(values, rows[None], axis=0)[0]


def crossing(t: np.ndarray, excess: np.ndarray) -> np.ndarray:
    """Where `excess`, shaped (points, components), first rises through zero, linearly in `t`."""
    excess = np.maximum.accumulate(excess, axis=0)
    right = np.clip((excess < 0).sum(axis=0), 1, len(t) - 1)
    a, b = pick(excess, right - 1), pick(excess, right)
    return t[right - 1] + np.diff(t)[right - 1] * np.clip(-a / np.maximum(b - a, 1e-300), 0, 1)


class Window(Estimator):
    pointwise = False
    nodes: np.ndarray
    first_width: float

    def __init__(self, statistic: Any, output: Layout) -> None:
        super().__init__(statistic, output, statistic.tau)
        self.tau = self.tiled()
        self.rare = np.minimum(self.tau, 1 - self.tau)

    def sorted_pilot(self, pilot: Callable[[int], np.ndarray], expensive: bool) -> np.ndarray:
        """Enough samples to reach the rarest tail, shaped (samples, components)."""
        count = min(_TAIL_SAMPLES[expensive] / self.rare.min(), _MOST_PILOT)
        return self.spread(np.sort(pilot(max(round(count), 16)), axis=0))

    def each(self, values: np.ndarray) -> list[tuple[np.ndarray, float, float]]:
        """Each component's sorted pilot, τ and rounding unit."""
        return list(zip(values.T, self.tau, self.epsilon, strict=True))

    def prepare(self, pilot: Callable[[int], np.ndarray], expensive: bool) -> None:
        values = self.sorted_pilot(pilot, expensive)

        def quantile(tau: Any) -> np.ndarray:
            return pick(values, (0 * self.tau + tau * len(values)).astype(int))

        local = quantile(self.tau + self.rare / 2) - quantile(self.tau - self.rare / 2)
        centre, middle = quantile(self.tau), (quantile(0.75) - quantile(0.25)) / 8
        scale = positive(np.maximum(local, middle), values.std(axis=0), abs(centre) / 16)
        self.state = {
            "centre": centre,
            "width": scale * self.first_width,
            "scale": scale,
            "lowest": values[0],
            "irregular": np.array([atoms.is_irregular(*own) for own in self.each(values)]),
            "refits": np.zeros(len(centre), int),
        }
        if self.state["irregular"].any():
            self.state["atoms"] = np.array([atoms.candidates(*own) for own in self.each(values)]).T

    def parameters(self, stencil: Stencil) -> Any:
        return self.state["centre"], self.state["width"]

    def _search(self, rows: Rows, cells: np.ndarray, offset: float = 0.0) -> Search:
        """From the weights that give the mean of the CDF over each cell between the nodes."""
        excess = offset + rows.total(cells) - self.tau
        radius = _SURE * rows.stderr(cells) + 4 / rows.differences[0].n
        below, above = excess < -radius, excess > radius
        low = np.where(below, self.nodes[:-1, None], -np.inf).max(axis=0)
        high = np.where(above, self.nodes[1:, None], np.inf).min(axis=0)
        root = crossing((self.nodes[1:] + self.nodes[:-1]) / 2, excess)
        return Search(root, low, high, 1.0 * below[-1] - above[0])

    def open_ends(
        self, rows: Rows, cells: np.ndarray, search: Search, offset: float = 0.0
    ) -> tuple[np.ndarray, np.ndarray]:
        """For the lower and the upper end, whether the CDF there is too near τ to tell on which
        side of it, although the tail is well sampled. Also whether it is level too: a gap."""
        outer, inner = cells[[0, -1]], cells[[1, -2]]
        rise = abs(rows.total(outer - inner)) + _SURE * rows.stderr(outer - inner)
        radius = _SURE * rows.stderr(outer) + 4 / rows.differences[0].n
        near = abs(offset + rows.total(outer) - self.tau) <= radius
        near &= np.isinf([search.low, search.high]) & (radius < self.rare / 4)
        return near, near & (rise < radius / 8)

    def _refit(
        self, goal: Goal, search: Search, wanted: np.ndarray, root: np.ndarray, width: np.ndarray
    ) -> tuple[State | None, np.ndarray]:
        """The window about `root` with the new `width` where that is `wanted`, or further out and
        wider where the root is outside. Also the components that want a change and get none."""
        state, reach = self.state, self.nodes[-1]
        outside = search.away != 0
        centre = state["centre"] + state["width"] * np.where(outside, 2 * reach * search.away, root)
        width = np.where(outside, 3 * state["width"], width)
        if "atoms" in state:
            # A window that narrows in a gap loses the root, so it goes to an atom that may be it.
            known = (state["atoms"] - state["centre"]) / state["width"]
            # The bounds are strict, and the widened window reaches five times as far.
            within = (search.low < known) & (known < search.high) & (abs(known) < 5 * reach)
            distance = np.where(within, abs(known - np.where(outside, 0, root)), np.inf)
            snaps = state["irregular"] & within.any(axis=0)
            centre = np.where(snaps, pick(state["atoms"], distance.argmin(axis=0)), centre)
        wanted = wanted | outside
        possible = (state["refits"] < MOST_REFITS) & (width > 32 * self.epsilon * abs(centre))
        if not (moved := wanted & possible & goal.may_refit).any():
            return None, wanted
        # All samples are dropped anyway, so every window that can be is centred on the way.
        better = state | {
            "centre": np.where(moved | search.found, representable(centre), state["centre"]),
            "width": np.where(moved, representable(width), state["width"]),
            "refits": state["refits"] + moved,
        }
        return better, wanted & ~moved
