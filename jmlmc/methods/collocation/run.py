"""The loop of collocation: solve, predict the margin, probe, choose, repeat."""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from jmlmc._indices import Index
from jmlmc.methods.collocation import ranking, rates, residuals, smoothness
from jmlmc.methods.collocation.choice import Chooser
from jmlmc.methods.collocation.expansion import Expansion
from jmlmc.methods.collocation.gauge import Gauge
from jmlmc.methods.collocation.margin import Margin, predict
from jmlmc.methods.collocation.probes import SURPRISE, Finding, Probes
from jmlmc.methods.collocation.residuals import Residuals
from jmlmc.methods.collocation.result import Kept
from jmlmc.methods.collocation.sizes import Bands, Sizes, Space, measure
from jmlmc.methods.collocation.smoothness import Suspect
from jmlmc.methods.collocation.solves import Limit, Solves
from jmlmc.methods.collocation.terms import Term
from jmlmc.models.fields.truncation import ModelBias
from jmlmc.planning.index_sets import IndexSet
from jmlmc.planning.settings import Settings
from jmlmc.planning.stopping import FLAT_LEVELS, TOO_LONG_SECONDS, Reason

_MOST_SHARE, _LEAST_SHARE = 0.75, 0.1  # of the predicted error, that one round goes for
_QUIET = 0.1  # of the tolerance
_TIMED_SECONDS = 2.0
# Without a budget from the user, a run gives up here.
_MOST_TERMS, _MOST_NODES, _MOST_ROUGH_NODES = 2**17, 2**22, 2**17


class State(NamedTuple):
    """The estimate, per component. Its error has a part that the margin `predicted`, some of it
    `blocked` by limits on levels, one that probes and the check `found`, and `rounding`."""

    value: np.ndarray
    predicted: np.ndarray
    blocked: np.ndarray
    found: np.ndarray
    rounding: np.ndarray
    allowed: np.ndarray
    bands: Bands
    sizes: Sizes
    margin: Margin

    @property
    def error(self) -> np.ndarray:
        return self.predicted + self.found + self.rounding

    @property
    def excess(self) -> np.ndarray:
        """The error that more solves could remove, in units of what may remain of it."""
        return (self.predicted + self.found) / self.bands.unit


@dataclass
class Run:
    """A run's state. Of `settings`, it reads the accuracy, counts, rates and limits.

    `family` orders the terms a priori, or is None to choose them by profit. `history` holds
    (work, value, error) for each round, and `whole` the number of terms at the end of the last.
    `checked` is the last check of the interpolant.
    Once a check has `refuted` a component's error estimate, the residuals always count in it.
    """

    solves: Solves
    settings: Settings
    gauge: Gauge
    space: Space
    family: IndexSet | None
    decay: np.ndarray | None
    report: Callable[[float, float], None]
    model_bias: ModelBias | None = None
    history: list[tuple[float, np.ndarray, np.ndarray]] = field(default_factory=list)
    whole: int = 0
    probes: Probes | None = None
    findings: list[Finding] = field(default_factory=list)
    rough: Suspect | None = None
    checked: Residuals | None = None

    def __post_init__(self) -> None:
        self.expansion, layout = Expansion(self.solves), self.solves.source.layout
        self.refuted = np.zeros(layout.size, bool)
        self.epsilons = layout.rounding

    @property
    def _chooser(self) -> Chooser:
        return Chooser(self.expansion, self.space)

    def move_base(self, base: Index) -> None:
        """Start again from another coarsest mesh. The solves are kept."""
        self.solves.base, self.space = base, replace(self.space, base=base)
        self.expansion, self.whole, self.history = Expansion(self.solves), 0, []
        self.probes, self.findings, self.rough, self.checked = None, [], None, None
        self.refuted = np.zeros_like(self.refuted)

    def resume(self, kept: Kept) -> list[Term]:
        """Take over earlier solves. Returns those of their terms that this run starts from."""
        self.solves.restore(kept.solves)
        coarsest, settings = kept.meshes[0], self.settings
        if (
            not settings.counts
            and settings.choose_base
            and np.less(coarsest, settings.ceiling).all()
        ):
            self.move_base(coarsest)
        within = {mesh for mesh in kept.meshes if np.less_equal(mesh, self.space.ceiling).all()}
        for mesh in sorted(within):
            self.solves.width(mesh)  # so that inputs which only fine meshes have are known
        self.refuted[list(kept.refuted)] = True
        continues = settings.counts is None and self.family is None and coarsest == self.space.base
        return [Term(*term) for term in kept.terms if term[0] in within and continues]

    def finish_from(self, base: Index) -> Reason:
        """`finish` from a finer mesh, which spares the setup of all below it, unless the inputs
        alone then take more work than one setup."""
        space, solves = self.space, self.solves
        self.space = replace(space, ceiling=base, exact=True)
        self.move_base(base)
        limit, solves.max_work = solves.max_work, solves.setup
        report, self.report = self.report, lambda done, predicted: None
        try:
            reason = self.finish()
        finally:
            self.space, solves.max_work, self.report = replace(space, base=base), limit, report
        if reason is Reason.MAX_SECONDS:
            return reason
        self.move_base(space.base if reason is Reason.MAX_WORK else base)
        return self.finish()

    def repair(self) -> None:
        """Go back to the end of the last round, which Ctrl-C may have left half entered."""
        terms, self.expansion = self.expansion.terms[: self.whole], Expansion(self.solves)
        self.expansion.add(terms)

    @property
    def noise(self) -> np.ndarray:
        """The rounding of one solve."""
        scale = self.expansion.table.norm.max(axis=0)
        scale = scale if self.probes is None else np.maximum(scale, self.probes.scale)
        return self.epsilons * scale

    @property
    def unknown_bias(self) -> bool:
        """Whether some mesh axis has no difference to extrapolate from."""
        lines = (rates.line(self.expansion, axis) for axis in range(len(self.space.base)))
        return not (self.space.exact or all(lines))

    def assess(self) -> State:
        expansion, noise = self.expansion, self.noise
        means, rows = expansion.means, expansion.rows
        value = means.sum(axis=0)
        corners = np.array([len(self.solves.corners(mesh)) for mesh in expansion.meshes])
        rounding = noise * (1 + math.sqrt(rows.weights**2 @ corners[rows.mesh]) / 2)
        allowed = self.gauge.allowed(self.settings.accuracy, value)
        if self.model_bias is not None:
            allowed = allowed - self.model_bias.reserved(allowed)
        bands = Bands(np.maximum(np.maximum(allowed - rounding, rounding), 1e-100))
        tails, found = np.zeros_like(means), np.zeros_like(value)
        for finding in self.findings:
            tails[expansion.meshes[finding.mesh]] += finding.quiet * finding.size
            found += finding.size
        if self.checked is not None:
            found += self.checked.error
        sizes = measure(expansion, self.space, bands, noise, tails, self.rough is not None)
        # Signs follow the product rule only on a smooth model, and a group of components has none.
        has_signs = self.rough is None and not self.refuted.any() and not bands.are_groups
        signed = expansion.table.mean / bands.unit if has_signs else None
        outside = predict(expansion, self.space, sizes, signed)
        varies = (expansion.table.norm[1:] > 0).any(axis=0)
        predicted, blocked = (
            bands.expand(part.sum(axis=0)) * varies
            for part in (outside.error, outside.error[outside.blocked])
        )
        return State(value, predicted, blocked, found, rounding, allowed, bands, sizes, outside)

    def _grow(self, wanted: Iterable[Term]) -> None:
        if not (terms := self._chooser.affordable(wanted)):
            raise Limit(Reason.MAX_WORK)
        self.expansion.add(terms)
        self.whole = len(self.expansion.terms)

    def _start(self, wanted: Sequence[Term]) -> None:
        self.expansion.add([Term(self.space.base)])
        self.whole = 1
        if any(term not in self.expansion.numbers for term in wanted):
            self._grow(wanted)
        if any(term not in self.expansion.numbers for term in wanted):
            raise Limit(Reason.MAX_WORK)

    def _probe(self, state: State) -> State:
        expansion, edges, axes = self.expansion, self.expansion.edges, len(self.space.base)
        quiet = np.ones(self.solves.widest.n, bool)
        loud = (edges.direction >= axes) & (state.sizes.norm[edges.child].max(axis=1) > _QUIET)
        quiet[edges.direction[loud] - axes] = False
        # Where nothing has varied, probes are all that can tell a constant from a narrow peak.
        least = 2 if self.settings.counts else 16 if quiet.all() else 4
        self.probes = Probes(expansion, quiet, least)
        predicted = np.zeros((len(expansion.meshes) + 1, state.margin.norm.shape[1]))
        np.add.at(predicted, state.margin.mesh, state.margin.norm)
        gains = np.sqrt(
            np.bincount(expansion.table.mesh, expansion.table.gain**2 * expansion.table.nodes**2)
        )
        noise = 8 * gains[:, None] * self.noise
        before, distances = self.findings, state.bands.expand(predicted[:-1])
        self.findings = list(self.probes.findings(distances, noise))
        if before or self.findings:
            state = self.assess()
        if state.excess.max() > 1 and self.settings.has_tolerance and not self.refuted.any():
            return state
        base = expansion.meshes[expansion.base]
        # On smooth models the predicted distance is several times the true one, so it is a bound.
        # The quiet inputs' part of it is measured, by as few as four probes.
        distance = distances[base] + SURPRISE * self.probes.quiet_distance
        return self._check(state, distance, noise[base])

    def _check(self, state: State, distance: np.ndarray, noise: np.ndarray) -> State:
        """Compare the interpolant with quasi-random solves. Later checks use the same solves."""
        expansion, solves, base = self.expansion, self.solves, self.space.base
        z = residuals.points(expansion)
        solved = solves.solved(base, z)
        room = solves.max_work - solves.work + solved * solves.cost(base)
        wanted = residuals.affordable(expansion, self.settings.expensive, room)
        own = state.error - (self.checked.error if self.checked else 0)
        try:
            if number := max(wanted, len(self.checked.z) if self.checked else 0):
                self.checked = residuals.check(
                    expansion, z[:number], own, distance, noise, self.refuted
                )
                self.refuted = self.checked.refuted
        except Limit:  # a check never keeps a run from ending
            return state
        return self.assess() if self.refuted.any() else state

    def _answers(self, state: State) -> list[Term]:
        """Terms that may explain the largest findings."""
        assert self.probes is not None
        sizes = [finding.size / state.bands.unit for finding in self.findings]
        checked = self.checked.error / state.bands.unit if self.checked else 0 * state.value
        largest, terms = np.max([*sizes, checked]), []
        if self.checked is not None and checked.max() >= largest / 4:
            inputs = residuals.locate(self.expansion, self.checked, int(checked.argmax()))
            terms += self._chooser.among(self.space.base, inputs)
        for finding, size in zip(self.findings, sizes, strict=True):
            if size.max() >= largest / 4:
                opened = self._chooser.unopened(finding.mesh, self.probes.quiet * finding.quiet)
                terms += opened or self._chooser.among(
                    finding.mesh, self.probes.locate(finding, int(size.argmax()))
                )
        return terms

    def _refinements(self, state: State) -> Iterable[Term]:
        if self.family is None:
            excess = state.bands.reduce(state.predicted - state.blocked)
            share = np.clip(1.2 * (1 - 0.9 / state.excess.max()), _LEAST_SHARE, _MOST_SHARE)
            return self._chooser.by_profit(state.margin, excess >= min(excess.max(), 0.5), share)
        axes = len(self.space.base)
        inputs = self.expansion.edges.direction.max() + 1 - axes
        if not self.family.is_fitted:
            return self._chooser.by_rank(rates.family_rank(self.family, 0, axes + inputs), inputs)
        sizes = state.sizes.mean.max(axis=1)
        root = max(state.bands.reduce(abs(state.value)).max(), 2 * sizes[0])
        given = self.settings.rates
        rank = rates.fitted_rank(self.expansion, sizes, root, given, self.decay, inputs)
        return self._chooser.by_rank(rank, inputs)

    def stuck_axis(self, state: State) -> int | None:
        """A mesh axis whose last differences matter and do not fall."""
        means = state.bands.reduce(abs(self.expansion.means))
        for axis in range(0 if self.space.exact else len(self.space.base)):
            line = means[[self.expansion.meshes[m] for m in rates.line(self.expansion, axis)]]
            if len(line) >= FLAT_LEVELS:
                last = line[-3:].max(axis=0)
                if ((last > 0.7 * line[-6:-3].max(axis=0)) & (last > 0.05)).any():
                    return axis
        return None

    def predicted_work(self, state: State) -> float:
        """The work to the tolerance, at the rate at which the error has fallen of late."""
        work = self.solves.work
        earlier = [(w, error) for w, _, error in self.history if w <= work / 16]
        if not earlier:
            return 2 * work
        then, error = earlier[-1][0], (earlier[-1][1] / state.bands.unit).max()
        now = max(state.excess.max(), 1.0)
        rate = max(math.log(max(error, now) / now) / math.log(work / then), 0.1)
        return work * min(now ** (1 / rate) if now < 1e30 else math.inf, 1e100)

    def _reason_to_stop(self, state: State) -> Reason | None:
        """Why going on is unlikely to reach the tolerance."""
        unit = state.bands.unit
        short, free = state.excess > 1, state.predicted + state.found - state.blocked
        if (free <= np.where(state.blocked > unit, 0.25, 0.01) * state.blocked)[short].all():
            return Reason.MAX_LEVEL
        if self.settings.patient or self.settings.budget:
            return None
        if self.stuck_axis(state) is not None:
            return Reason.NO_DECAY
        nodes, seconds = len(self.expansion.rows.mesh), self.solves.seconds
        if self.whole > _MOST_TERMS or nodes > (_MOST_ROUGH_NODES if self.rough else _MOST_NODES):
            return Reason.TOO_LONG
        deep = sum(max(self.expansion.meshes, key=sum)) - sum(self.space.base) > 2 * FLAT_LEVELS
        if (deep or nodes > _MOST_ROUGH_NODES) and seconds > _TIMED_SECONDS:
            too_long = self.predicted_work(state) / self.solves.work * seconds > TOO_LONG_SECONDS
            return Reason.TOO_LONG if too_long else None
        return None

    def _suspect(self, state: State) -> Suspect | None:
        suspect = smoothness.suspect(self.expansion, state.bands.reduce(self.expansion.table.norm))
        self.rough = suspect if suspect is not None and suspect.certain else None
        return suspect

    def _fixed(self, counts: dict[Index, int]) -> Reason:
        axes, width = len(self.space.base), max(map(self.solves.width, counts))
        if self.decay is not None:
            rank = ranking.quasi_optimal(np.zeros(0), rates.extended(self.decay, width))
        else:
            rank = rates.family_rank(self.family or ranking.SMOLYAK, axes, width)
        self._start(list(self._chooser.by_counts(rank, counts)))
        self._suspect(self._probe(self.assess()))
        return Reason.DONE

    def _adapt(self, earlier: Sequence[Term]) -> Reason:
        self._start([*self._chooser.opening(), *earlier])
        probe_at = 0.0
        while True:
            state, suspect = self.assess(), None
            due = len(self.expansion.rows.mesh) >= probe_at or self.refuted.any()
            if probed := state.excess.max() <= 1 or due:
                was_rough, suspect = self.rough is not None, self._suspect(state)
                state = self._probe(state if was_rough == bool(self.rough) else self.assess())
                probe_at = 3 * len(self.expansion.rows.mesh)
            self.history.append((self.solves.work, state.value, state.error))
            self.report(self.solves.work, min(self.predicted_work(state), self.solves.max_work))
            if state.excess.max() <= 1:
                if suspect is None or suspect.certain:
                    return Reason.MAX_LEVEL if self.unknown_bias else Reason.DONE
                # Whether the error estimate can be believed is worth one more line of nodes.
                self._grow([suspect.last.child(len(self.space.base) + suspect.input)])
            elif reason := self._reason_to_stop(state):
                return reason
            elif (state.found > (state.predicted - state.blocked) / 4)[state.excess > 1].any():
                probe_at = 0
                if probed:
                    if not (terms := self._answers(state)):
                        return Reason.MAX_LEVEL
                    self._grow(terms)
            elif wanted := list(self._refinements(state)):
                self._grow(wanted)
            else:
                return Reason.MAX_LEVEL

    def finish(self, earlier: Sequence[Term] = ()) -> Reason:
        """Run rounds, from the `earlier` terms on, until the tolerance or a limit ends them."""
        try:
            counts = self.settings.counts
            return self._adapt(earlier) if counts is None else self._fixed(counts)
        except Limit as limit:
            is_spent = limit.reason is Reason.MAX_WORK and self.settings.budget is not None
            return (
                Reason.DONE if is_spent and self.probes and not self.unknown_bias else limit.reason
            )
