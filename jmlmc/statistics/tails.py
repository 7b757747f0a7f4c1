"""The quantile and the CVaR: where Φ(θ) = θ + E[(Q - θ)₊] / (1 - τ) is least, and its value there.

Both need Φ only near its minimum. A pilot places a window of nodes there, and the window moves,
widens or narrows when the multilevel estimate shows that it must.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jmlmc._indices import Stencil
from jmlmc._layout import Layout
from jmlmc.statistics import ladder
from jmlmc.statistics.blocks import Rows
from jmlmc.statistics.curves import hat, positive, step
from jmlmc.statistics.meter import (
    Goal,
    Meter,
    Reading,
    State,
    representable,
    slack_of,
)

_TAIL_SAMPLES, _MOST_PILOT = {False: 64, True: 2}, 2**14
_MOST_REFITS = 24
_SURE = 2.5  # standard errors, for a decision about the window


class _Search(NamedTuple):
    """Where the CDF crosses τ, in widths from the centre. `low` and `high` are sure bounds on the
    `root`, or infinite. `away` is ±1 if it is surely outside of the window."""

    root: np.ndarray
    low: np.ndarray
    high: np.ndarray
    away: np.ndarray

    @property
    def found(self) -> np.ndarray:
        return np.isfinite(self.high - self.low)


def _each(values: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """One row of `values` for each component."""
    return np.take_along_axis(values, rows[None], axis=0)[0]


def _crossing(t: np.ndarray, excess: np.ndarray) -> np.ndarray:
    """Where `excess`, shaped (points, components), first rises through zero, linearly in `t`."""
    excess = np.maximum.accumulate(excess, axis=0)
    right = np.clip((excess < 0).sum(axis=0), 1, len(t) - 1)
    a, b = _each(excess, right - 1), _each(excess, right)
    return t[right - 1] + np.diff(t)[right - 1] * np.clip(-a / np.maximum(b - a, 1e-300), 0, 1)


class _Window(Meter):
    pointwise = False
    nodes: np.ndarray
    first_width: float

    def __init__(self, statistic: Any, output: Layout) -> None:
        super().__init__(statistic, output, statistic.tau)
        self.tau = self.tiled()
        self.rare = np.minimum(self.tau, 1 - self.tau)

    def prepare(self, pilot: Callable[[int], np.ndarray], expensive: bool) -> None:
        count = min(_TAIL_SAMPLES[expensive] / self.rare.min(), _MOST_PILOT)
        values = self.spread(np.sort(pilot(max(round(count), 16)), axis=0))

        def quantile(tau: Any) -> np.ndarray:
            return _each(values, (0 * self.tau + tau * len(values)).astype(int))

        local = quantile(self.tau + self.rare / 2) - quantile(self.tau - self.rare / 2)
        centre, middle = quantile(self.tau), (quantile(0.75) - quantile(0.25)) / 8
        scale = positive(np.maximum(local, middle), values.std(axis=0), abs(centre) / 16)
        self.state = {
            "centre": centre,
            "width": scale * self.first_width,
            "scale": scale,
            "refits": np.zeros(len(centre), int),
        }

    def knobs(self, stencil: Stencil) -> tuple[np.ndarray, np.ndarray]:
        return self.state["centre"], self.state["width"]

    def _search(self, rows: Rows, cells: np.ndarray, offset: float = 0.0) -> _Search:
        """From the weights that give the mean of the CDF over each cell between the nodes."""
        excess = offset + rows.total(cells) - self.tau
        doubt = _SURE * rows.stderr(cells) + 4 / rows.differences[0].n
        below, above = excess < -doubt, excess > doubt
        low = np.where(below, self.nodes[:-1, None], -np.inf).max(axis=0)
        high = np.where(above, self.nodes[1:, None], np.inf).min(axis=0)
        root = _crossing((self.nodes[1:] + self.nodes[:-1]) / 2, excess)
        return _Search(root, low, high, 1.0 * below[-1] - above[0])

    def _refit(
        self, goal: Goal, search: _Search, wanted: np.ndarray, root: np.ndarray, width: np.ndarray
    ) -> tuple[State | None, np.ndarray]:
        """The window about `root` with the new `width` where that is `wanted`, or further out and
        wider where the root is outside. Also the components that want a change and get none."""
        state, reach = self.state, self.nodes[-1]
        outside = search.away != 0
        centre = state["centre"] + state["width"] * np.where(outside, 2 * reach * search.away, root)
        width = np.where(outside, 3 * state["width"], width)
        wanted = wanted | outside
        possible = (state["refits"] < _MOST_REFITS) & (width > 32 * self.epsilon * abs(centre))
        if not (moved := wanted & possible & goal.may_refit).any():
            return None, wanted
        # All samples are dropped anyway, so every window that can be is centred on the way.
        better = {
            "centre": np.where(moved | search.found, representable(centre), state["centre"]),
            "width": np.where(moved, representable(width), state["width"]),
            "scale": state["scale"],
            "refits": state["refits"] + moved,
        }
        return better, wanted & ~moved


class Root(_Window):
    """The quantile: the root of the derivative of each rung's quartic."""

    widths = 0.5 ** np.arange(-1, 4)
    nodes = np.r_[-widths, 0, widths[::-1]]
    first_width = 1.0

    def features(self, q: Array, knobs: Any) -> list[Array]:
        centre, width = knobs
        t = (self.spread(q) - centre) / width
        return [kernel(t / w) for kernel in (step, hat) for w in self.widths.tolist()]

    def read(self, rows: Rows, goal: Goal) -> Reading:
        centre, width = self.state["centre"], self.state["width"]
        steps, hats = np.split(np.eye(2 * len(self.widths))[..., None] * np.ones(len(width)), 2)
        # The integrals of the CDF from the centre to each node.
        w = self.widths[:, None, None]
        areas = np.concatenate(
            [-w * (steps - hats / 2), 0 * steps[:1], (w * (steps + hats / 2))[::-1]]
        )
        search = self._search(rows, np.diff(areas, axis=0) / np.diff(self.nodes)[:, None, None])

        # Each rung's CDF as a cubic in t = (θ - centre) / spacing.
        cubic = np.array(
            [
                (4 * steps[1:] - steps[:-1]) / 3,
                (8 * hats[1:] - hats[:-1]) / 6,
                steps[:-1] - steps[1:],
                (hats[:-1] - 2 * hats[1:]) / 3,
            ]
        )
        spacing, coefficients = self.widths[1:, None] * width, rows.total(cubic)
        grid, powers = np.linspace(-1, 1, 129), np.arange(4)[:, None, None]
        excess = np.tensordot(grid[:, None] ** np.arange(4), coefficients, 1) - self.tau
        t = _crossing(grid, excess.reshape(len(grid), -1)).reshape(spacing.shape)
        at_root = (cubic * (t**powers)[:, :, None]).sum(axis=0)
        slopes = (cubic[1:] * (powers[1:] * t ** powers[:-1])[:, :, None]).sum(axis=0)
        slopes /= spacing[:, None]
        density, density_noise = rows.total(slopes), rows.stderr(slopes)
        valid = (excess[0] < 0) & (excess[-1] > 0) & (density > 3 * density_noise) & search.found
        density = np.where(valid, density, self.rare / self.state["scale"])
        weights = -at_root / density[:, None]
        # At an atom the density doubles with every rung, and the root is known only to a spacing.
        growth = density - np.roll(density, 1, axis=0) - (goal.z + 1) * density_noise
        choice = ladder.choose(
            rows,
            goal,
            centre + t * spacing,
            weights,
            valid=valid,
            bias=spacing * np.clip(4 * growth / density - 1, 0, 1),
            blur=goal.z * rows.stderr(weights) * density_noise / density,
        )

        known = (valid[1:] & valid[:-1]).any(axis=0)
        root = np.where(known, (choice.value - centre) / width, search.root)
        # Failing that, the bounds on the root are its error.
        bracket = np.maximum(search.high - root, root - search.low) * width
        coarse = known & choice.failed
        off_centre = abs(root) - 2 * choice.stderr / width > self.widths[-1]
        # While the noise is three tolerances, starting again costs a tenth of the run.
        off_centre &= known & (goal.z * choice.stderr > 3 * choice.allowed)
        lost = search.found & ~known & ((search.low > 0) | (search.high < 0))
        wanted = coarse | off_centre | lost
        better, stuck = self._refit(goal, search, wanted, root, width / 6.0**coarse)
        slack = slack_of(
            centre + root * width,
            bias=choice.bias * known,
            blur=np.where(known, choice.blur, np.where(search.found, bracket, 4 * choice.allowed)),
            rounding=self.epsilon * abs(centre),
            scale=1 / _each(density, choice.rung),
            unknown=~search.found,
            abandoned=stuck & (coarse | ~search.found),
            bounded=True,
        )
        return ladder.reading(rows, weights, choice, slack).inherited(rows)._replace(better=better)


def _floor(nodes: np.ndarray, heights: np.ndarray, steepest: Any) -> tuple[np.ndarray, np.ndarray]:
    """The least value that a convex function with these `heights` can have, and where.

    Between two nodes it lies above the lines through the cells on either side. Beyond the ends,
    its slopes are taken to be the two `steepest` that it can have.
    """
    lengths = np.diff(nodes)[:, None]
    slopes = np.vstack([steepest[0], np.diff(heights, axis=0) / lengths, steepest[1]])
    slopes = np.clip(np.maximum.accumulate(slopes, axis=0), *steepest)
    left, own, right = slopes[:-2], slopes[1:-1], slopes[2:]
    meet = lengths * (right - own) / np.maximum(right - left, 1e-300)
    lowest = np.where((left <= 0) & (right >= 0), heights[:-1] + left * meet, np.inf)
    cell = lowest.argmin(axis=0)
    return np.minimum(_each(lowest, cell), heights.min(axis=0)), nodes[cell] + _each(meet, cell)


class Minimum(_Window):
    """The CVaR. Φ is convex, so its values on the nodes bound its minimum, even at an atom."""

    nodes = np.array([-3.0, -1, 0, 1, 3])
    first_width = 1 / 3

    def features(self, q: Array, knobs: Any) -> list[Array]:
        centre, width = knobs
        x = self.spread(q) - centre
        return [jnp.maximum(x - node * width, 0) for node in self.nodes.tolist()]

    def read(self, rows: Rows, goal: Goal) -> Reading:
        nodes, centre, width = self.nodes, self.state["centre"], self.state["width"]
        unit = np.eye(len(nodes))[..., None] * np.ones(len(width))
        cells = np.diff(unit, axis=0) / np.diff(nodes)[:, None, None] / width
        search = self._search(rows, cells, offset=1.0)
        unit /= 1 - self.tau
        heights = nodes[:, None] * width + rows.total(unit)
        floor, kink = _floor(nodes, heights, (-width * self.tau / (1 - self.tau), width))
        gap, best = heights.min(axis=0) - floor, heights.argmin(axis=0)

        # The parabola through the three lowest nodes, unless convexity rules its minimum out.
        three = np.clip(best, 1, len(nodes) - 2) + np.arange(-1, 2)[:, None]
        t = np.clip(search.root, *nodes[three[[0, 2]]])
        others = nodes[np.array([np.roll(three, 1, axis=0), np.roll(three, 2, axis=0)])]
        mix = np.zeros_like(heights)
        np.put_along_axis(mix, three, ((t - others) / (nodes[three] - others)).prod(axis=0), axis=0)
        dip = heights.min(axis=0) - (mix * heights).sum(axis=0)
        smooth = (dip >= 0) & (dip <= gap)
        mix = np.where(smooth, mix, np.arange(len(nodes))[:, None] == best)
        gap = np.where(smooth, np.maximum(dip, gap - dip), gap)
        value, weights = centre + (mix * heights).sum(axis=0), mix / (1 - self.tau)
        stderr = rows.stderr(weights)
        allowed = goal.allowed(value, stderr)

        # The gap goes as the width squared. Narrow it, as far as the root is known.
        slopes = cells * width / (1 - self.tau)
        noise = rows.stderr(slopes)[1:-1].max(axis=0)
        bend = np.maximum((rows.total(slopes[-1] - slopes[0])) / 4, 1e-300)
        shrink = np.clip(np.sqrt(0.05 * allowed / (0.3 * bend)), 1 / 8, 1)
        likely = np.maximum(gap - noise, np.minimum(gap, 0.3 * bend))
        coarse = search.found & (likely > goal.most_interpolation * allowed)
        shrink = np.where(coarse & (shrink > 0.5) & (abs(search.root) < 1), 0.5, shrink)
        wanted = coarse & (goal.is_late(stderr, allowed) | (noise < 0.7 * shrink * bend))
        # With the root in an outer cell, one side may never be sure.
        wanted |= ~search.found & ((search.low >= 0) | (search.high <= 0))
        shrink = np.where(search.found, shrink, 1)
        # An atom, or a distribution far narrower than the window, bends Φ in one place only.
        bends = np.diff(rows.total(slopes), axis=0)
        root = np.where(bends.min(axis=0) < 0.03 * bends.max(axis=0), kink, search.root)
        better, stuck = self._refit(goal, search, wanted, root, width * shrink)
        sure = np.where(coarse & ~stuck, 0, np.maximum(gap - noise, 0)) * search.found
        slack = slack_of(
            value,
            bias=sure,
            blur=np.where(search.found, gap - sure, 4 * allowed),
            rounding=self.epsilon * abs(value),
            scale=2 * self.state["scale"] / (1 - self.tau),
            unknown=~search.found,
            abandoned=stuck,
        )
        return Reading.linear(rows, weights, slack).inherited(rows)._replace(better=better)
