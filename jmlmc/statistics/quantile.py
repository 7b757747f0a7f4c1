"""The quantile: the root of a local polynomial of the CDF where the law is smooth, and the inverse
of a confidence band where it has atoms or gaps."""

from collections.abc import Callable, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jmlmc._indices import Stencil, mixed
from jmlmc.planning.assessment import Slack
from jmlmc.statistics import atoms, band, spacings
from jmlmc.statistics.blocks import Rows
from jmlmc.statistics.curves import hat, step
from jmlmc.statistics.estimator import Bracket, Goal, Linearisation, State, Term, slack_of
from jmlmc.statistics.window import Search, Window, crossing, pick

_VALLEY = 0.5  # of the density on both sides: no law with one mode has such a valley


def _either(banded: np.ndarray, smooth: Linearisation, inverted: Linearisation) -> Linearisation:
    """One linearisation of the columns of both methods, in which each component has its own."""

    def term(a: Term, b: Term) -> Term:
        weights = np.vstack([a.weights * ~banded, b.weights * banded])
        mean, variance = np.where(banded, b.mean, a.mean), np.where(banded, b.variance, a.variance)
        return Term(weights, mean, variance)

    assert inverted.bracket is not None
    return Linearisation(
        list(map(term, smooth.differences, inverted.differences)),
        list(map(term, smooth.fine, inverted.fine)),
        Slack(*(np.where(banded, b, a) for a, b in zip(smooth.slack, inverted.slack, strict=True))),
        bracket=Bracket(*(np.where(banded, x, 0) for x in inverted.bracket)),
    )


class QuantileEstimator(Window):
    """Each component takes the local polynomial, unless the state says that it is `banded`.

    The columns of the polynomial come first, and those of a method that no component takes are
    left out. A state without `banded` has the polynomial's alone.
    """

    widths = 0.5 ** np.arange(-1, 4)
    nodes = np.r_[-widths, 0, widths[::-1]]
    first_width = 1.0

    @property
    def banded(self) -> np.ndarray:
        return self.state.get("banded", np.zeros(len(self.tau), bool))

    def prepare(self, pilot: Callable[[int], np.ndarray], expensive: bool) -> None:
        super().prepare(pilot, expensive)
        if (irregular := self.state["irregular"]).any():
            each = self.each(self.sorted_pilot(pilot, expensive))
            ends = np.array([atoms.first_range(*own) for own in each])
            self.state = self._with_band(self.state, irregular, ends, {"samples": 0, "depth": 0})

    def _with_band(
        self, state: State, new: np.ndarray, ends: np.ndarray, extent: dict[str, int]
    ) -> State:
        """The `state` in which the `new` components have thresholds between their two `ends`."""
        known = state.get("atoms", np.full((1, len(new)), np.nan))
        each = zip(ends[:, None], known.T, state["scale"], self.epsilon, strict=True)
        placed = np.array([atoms.thresholds(*own) for own in each]).T
        marks = {name: np.where(new, now, state.get(name, 0)) for name, now in extent.items()}
        return (
            state
            | marks
            | {
                "banded": self.banded | new,
                "irregular": state.get("irregular", np.zeros(len(new), bool)),
                "thresholds": np.where(new, placed, state.get("thresholds", placed)),
                "atoms": known,
            }
        )

    def parameters(self, stencil: Stencil) -> Any:
        window = None if self.banded.all() else super().parameters(stencil)
        return window, self.state["thresholds"] if self.banded.any() else None

    def features(self, q: Array, parameters: Any) -> list[Array]:
        centre, width = parameters
        t = (self.spread(q) - centre) / width
        return [kernel(t / w) for kernel in (step, hat) for w in self.widths.tolist()]

    def columns(self, corners: Sequence[Array], parameters: Any) -> Array:
        window, thresholds = parameters
        blocks = [] if window is None else [super().columns(corners, window)]
        if thresholds is not None:  # as one array, which compiles faster than a series at a time
            below = [(self.spread(q) <= thresholds[:, None]).astype(q.dtype) for q in corners]
            blocks.append(mixed(below))
        return jnp.concatenate(blocks)

    def read(self, rows: Rows, goal: Goal) -> Linearisation:
        if not (banded := self.banded).any():
            return self._polynomial(rows, goal)
        cut = 0 if banded.all() else 2 * len(self.widths)
        own = goal._replace(may_refit=goal.may_refit & banded)
        inverted = band.read(rows.series(slice(cut, None)), own, self.state, self.tau, self.epsilon)
        if banded.all():
            return inverted
        own = goal._replace(may_refit=goal.may_refit & ~banded)
        smooth = self._polynomial(rows.series(slice(cut)), own)
        better = smooth.better or inverted.better
        if smooth.better and inverted.better:
            pairs = {name: (inverted.better[name], x) for name, x in smooth.better.items()}
            better = {name: np.where(banded, *pair) for name, pair in pairs.items()}
        return _either(banded, smooth, inverted)._replace(better=better)

    def _has_gap(self, rows: Rows, cells: np.ndarray, search: Search) -> np.ndarray:
        """Whether the window shows a gap: a deep valley of the density, or an end where the CDF
        stays at τ. `cells` are the weights of the CDF's means between the nodes."""
        middles = (self.nodes[1:] + self.nodes[:-1]) / 2
        slopes = np.diff(cells, axis=0) / np.diff(middles)[:, None, None]
        density, stderr = rows.total(slopes), rows.stderr(slopes)
        unseen = sum(1 / block.n for block in rows.differences) / np.diff(middles)[:, None]
        least, most = density - 3 * stderr, density + 3 * stderr + 6 * unseen
        left, right = np.maximum.accumulate(least), np.maximum.accumulate(least[::-1])[::-1]
        valley = (most < _VALLEY * np.minimum(left, right)).any(axis=0)
        return valley | self.open_ends(rows, cells, search)[1].any(axis=0)

    def _polynomial(self, rows: Rows, goal: Goal) -> Linearisation:
        """The root of the derivative of each spacing's quartic."""
        centre, width = self.state["centre"], self.state["width"]
        steps, hats = np.split(np.eye(2 * len(self.widths))[..., None] * np.ones(len(width)), 2)
        # The integrals of the CDF from the centre to each node.
        w = self.widths[:, None, None]
        areas = np.concatenate(
            [-w * (steps - hats / 2), 0 * steps[:1], (w * (steps + hats / 2))[::-1]]
        )
        cells = np.diff(areas, axis=0) / np.diff(self.nodes)[:, None, None]
        search = self._search(rows, cells)

        # Each spacing's CDF as a cubic in t = (θ - centre) / spacing.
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
        t = crossing(grid, excess.reshape(len(grid), -1)).reshape(spacing.shape)
        at_root = (cubic * (t**powers)[:, :, None]).sum(axis=0)
        slopes = (cubic[1:] * (powers[1:] * t ** powers[:-1])[:, :, None]).sum(axis=0)
        slopes /= spacing[:, None]
        density, density_noise = rows.total(slopes), rows.stderr(slopes)
        valid = (excess[0] < 0) & (excess[-1] > 0) & (density > 3 * density_noise) & search.found
        density = np.where(valid, density, self.rare / self.state["scale"])
        weights = -at_root / density[:, None]
        # At an atom the density doubles as the spacing halves, so the root's error is a spacing.
        growth = density - np.roll(density, 1, axis=0) - (goal.z + 1) * density_noise
        choice = spacings.choose(
            rows,
            goal,
            centre + t * spacing,
            weights,
            valid=valid,
            bias=spacing * np.clip(4 * growth / density - 1, 0, 1),
            second_order=goal.z * rows.stderr(weights) * density_noise / density,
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
        # A polynomial through a gap is wrong by more than any of its errors says.
        gap = self._has_gap(rows, cells, search) & ~self.banded
        if (switched := gap & goal.may_refit).any():
            bounds = np.clip([search.low, search.high], self.nodes[0], self.nodes[-1])
            ends = np.sort(centre + width * (bounds + np.array([[-1], [1]]) * self.widths[-1]), 0)
            better = self._with_band(better or self.state, switched, ends.T, band.extent(rows))
        known &= ~gap
        slack = slack_of(
            centre + root * width,
            bias=choice.bias * known,
            second_order=np.where(
                known, choice.second_order, np.where(search.found, bracket, 4 * choice.allowed)
            ),
            rounding=self.epsilon * abs(centre),
            scale=1 / pick(density, choice.number),
            unknown=~search.found,
            abandoned=stuck & (coarse | ~search.found),
            bounded=True,
        )
        return (
            spacings.linearised(rows, weights, choice, slack)
            .inherited(rows)
            ._replace(better=better)
        )
