"""The CVaR: the least value of Φ(θ) = θ + E[(Q - θ)₊] / (1 - τ)."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jmlmc.statistics.blocks import Rows
from jmlmc.statistics.estimator import Goal, Linearisation, slack_of
from jmlmc.statistics.window import Window, pick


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
    return np.minimum(pick(lowest, cell), heights.min(axis=0)), nodes[cell] + pick(meet, cell)


class CVaREstimator(Window):
    """The CVaR. Φ is convex, so its values on the nodes bound its minimum, even at an atom."""

    nodes = np.array([-3.0, -1, 0, 1, 3])
    first_width = 1 / 3

    def features(self, q: Array, parameters: Any) -> list[Array]:
        centre, width = parameters
        x = self.spread(q) - centre
        return [jnp.maximum(x - node * width, 0) for node in self.nodes.tolist()]

    def read(self, rows: Rows, goal: Goal) -> Linearisation:
        nodes, centre, width = self.nodes, self.state["centre"], self.state["width"]
        unit = np.eye(len(nodes))[..., None] * np.ones(len(width))
        cells = np.diff(unit, axis=0) / np.diff(nodes)[:, None, None] / width
        search = self._search(rows, cells, offset=1.0)
        irregular = self.state.get("irregular", False)
        near, level = self.open_ends(rows, cells, search, offset=1.0)
        open_ends = np.where(irregular, near, level)
        found = (np.isfinite([search.low, search.high]) | open_ends).all(axis=0)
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

        # Beyond an end in a gap of the law, Φ falls no faster than it may at that end. It falls as
        # far as the quantile, which lies between the least sample of the pilot and the CVaR.
        outer, ends = cells[[0, -1]], centre + nodes[[0, -1], None] * width
        fall = (1 + rows.total(outer) - self.tau) * [[1], [-1]] + goal.z * rows.stderr(outer)
        lowest = self.state.get("lowest", centre) - self.state["scale"]
        distance = np.maximum([ends[0] - lowest, value - ends[1]], 0)
        beyond = (open_ends * np.maximum(fall, 0) * distance).max(axis=0) / (1 - self.tau)
        # With τ near a step, Φ may be least at another atom, where it is far noisier.
        least = centre + (heights - goal.z * rows.stderr(unit)).min(axis=0)
        beyond += irregular * np.maximum(value - goal.z * stderr - least, 0)

        # The gap goes as the width squared. Narrow it, as far as the root is known.
        slopes = cells * width / (1 - self.tau)
        noise = rows.stderr(slopes)[1:-1].max(axis=0)
        bend = np.maximum((rows.total(slopes[-1] - slopes[0])) / 4, 1e-300)
        shrink = np.clip(np.sqrt(0.05 * allowed / (0.3 * bend)), 1 / 8, 1)
        likely = np.maximum(gap - noise, np.minimum(gap, 0.3 * bend))
        coarse = found & (likely > goal.most_interpolation * allowed)
        shrink = np.where(coarse & (shrink > 0.5) & (abs(search.root) < 1), 0.5, shrink)
        wanted = coarse & (goal.is_late(stderr, allowed) | (noise < 0.7 * shrink * bend))
        # With the root in an outer cell, one side may never be sure.
        wanted |= ~found & ((search.low >= 0) | (search.high <= 0))
        shrink = np.where(found, shrink, 1)
        # An atom, or a distribution far narrower than the window, bends Φ in one place only.
        bends = np.diff(rows.total(slopes), axis=0)
        # An atom between the inner nodes lies at the centroid of the bends.
        centroid = nodes[1:-1] @ bends / np.maximum(bends.sum(axis=0), 1e-300)
        kink = np.where(irregular & (bends[1] > 0.03 * bends.max(axis=0)), centroid, kink)
        root = np.where(bends.min(axis=0) < 0.03 * bends.max(axis=0), kink, search.root)
        better, stuck = self._refit(goal, search, wanted, root, width * shrink)
        sure = np.where(coarse & ~stuck, 0, np.maximum(gap - noise, 0)) * found
        slack = slack_of(
            value,
            bias=sure,
            second_order=np.where(found, gap - sure + beyond, 4 * allowed),
            rounding=self.epsilon * abs(value),
            scale=2 * self.state["scale"] / (1 - self.tau),
            unknown=~found,
            abandoned=stuck,
        )
        return Linearisation.linear(rows, weights, slack).inherited(rows)._replace(better=better)
