"""The warnings of a sampling run, each a plain sentence with a remedy."""

from collections.abc import Iterator
from dataclasses import dataclass
from statistics import NormalDist

import numpy as np
from numpy.typing import ArrayLike

from jmlmc._indices import Level
from jmlmc._layout import Layout
from jmlmc._warnings import FLOAT64, Message
from jmlmc.methods.monte_carlo.loop import Run
from jmlmc.methods.monte_carlo.measures import (
    effective_samples,
    finest_checked,
    finest_cost,
    inconsistency,
    single_level_work,
)
from jmlmc.models.remedies import Remedies
from jmlmc.planning.allowance import WITH_CAUSE
from jmlmc.planning.assessment import Assessment
from jmlmc.planning.checks import RESOLVED
from jmlmc.planning.stability import blow_up
from jmlmc.planning.stopping import Reason, levels_off, may_be_zero
from jmlmc.planning.table import HEAVY_KURTOSIS
from jmlmc.results.text import duration, in_samples
from jmlmc.run import endings

_FALSE_ALARM = 1e-5  # the chance that a sound run fails the telescoping check
# A fitted proposal is poor with fewer effective samples than a number and a share, up to a limit.
_FEWEST_EFFECTIVE, _LEAST_EFFECTIVE_SHARE, _ENOUGH_EFFECTIVE = 20, 0.002, 1000


@dataclass(frozen=True)
class Review:
    """The checks of a finished run."""

    run: Run
    state: Assessment
    layout: Layout

    def _level(self, row: int) -> Level:
        return self.run.source.to_level(self.state.table.indices[row]) or 0

    def _where(self, components: ArrayLike) -> tuple[int, str]:
        """The first of some components, and words that name it."""
        return (k := int(np.argmax(components))), endings.in_component(self.layout, k)

    @property
    def _remedies(self) -> Remedies:
        return self.run.source.sampler.traits.remedies

    def _one_level(self) -> str:
        """How to do without differences. A sampler of a multi-index cannot."""
        if isinstance(self._level(0), tuple):
            return ""
        name = "qmc" if self.run.settings.replicates > 1 else "mc"
        return (
            f' To sample one level alone, use jmlmc.{name} with level="auto", which counts its'
            " bias. A fixed level does not."
        )

    def ending(self, reason: Reason) -> Iterator[Message]:
        """Why the run stopped short."""
        run, state, k = self.run, self.state, self.state.worst
        unknown = state.slack is not None and state.slack.unknown[k]
        asked = state.allowed[k] if run.settings.has_tolerance else None
        reached = endings.reached(np.inf if unknown else state.achieved[k], asked)
        needs = ""
        if run.store.work < run.predicted_work < np.inf:
            what = "tolerance is predicted to take" if asked is not None else "budget is"
            work = in_samples(run.predicted_work, finest_cost(state.table, run.source))
            needs = f" The {what} a work of {work}, or {duration(run.predicted_seconds)}."
        if reason is Reason.MAX_LEVEL:
            is_last = np.max(state.table.indices) == run.source.sampler.traits.last_level
            bias = f"the bias on level {self._level(-1)} is about {state.bias[k]:.2g}"
            yield endings.at_max_level(f"{reached}: {bias}", is_last)
        elif (
            reason in (Reason.ZERO_MEAN, Reason.TOO_LONG)
            and asked is not None
            and may_be_zero(state, run.settings)
        ):
            yield endings.zero_mean(reached, needs)
        elif reason not in (Reason.DONE, Reason.UNRESOLVED):
            yield endings.stopped(reason, reached, needs, run.settings.budget is not None)

    def findings(self) -> Iterator[Message]:
        if unstable := list(self._unstable()):
            yield from unstable  # it sets off most other checks, whose remedies would mislead
            return
        has_step = self.run.source.sampler.traits.has_step
        uncoupled = [] if has_step else list(self._uncoupled())
        yield from uncoupled
        yield from self._poor_proposal()
        yield from self._not_telescoping()
        yield from self._heavy_tail()
        yield from self._no_decay()
        yield from self._no_variation()
        yield from self._rounding()
        yield from self._unresolved()
        yield from self._unchecked()
        if not (uncoupled or has_step):
            yield from self._no_saving()

    def _unstable(self) -> Iterator[Message]:
        state, k = self.state, self.state.worst
        if self.run.settings.has_tolerance and state.achieved[k] <= state.allowed[k]:
            return
        if self.run.estimand is None and (found := blow_up(state.table, k)):
            sizes = ", ".join(f"{size:.2g}" for size in found.sizes)
            yield Message(
                f"The levels look unstable{endings.in_component(self.layout, k)}: from level"
                f" {self._level(0)} to {self._level(found.rows[-1])} the quantity has the sizes"
                f" {sizes}. An explicit scheme blows up while its step is too long. Raise min_level"
                " or an sde's steps. If the fine levels blow up, shorten their time step.",
                "unstable",
            )

    def _poor_proposal(self) -> Iterator[Message]:
        traits, n = self.run.source.sampler.traits, int(self.state.table.n[0])
        if traits.question is None or not traits.weighted:
            return
        effective = np.min(effective_samples(self.run, self.state))
        if effective < min(_FEWEST_EFFECTIVE + _LEAST_EFFECTIVE_SHARE * n, _ENOUGH_EFFECTIVE):
            more = endings.more_samples(self.run.settings)
            yield Message(
                f"The effective sample size is {effective:.3g}, of {n:,} samples, so a few weights"
                f" carry the value and its error is unknown. Draw more, with {more}. If it does not"
                f" grow with them, the proposal of {traits.question.name} does not suit the model.",
                "poor_proposal",
            )

    def _uncoupled(self) -> Iterator[Message]:
        table = self.state.table
        for axis in table.axes:
            if len(rows := table.line(axis)[-2:]) < 2:
                continue
            # Independent levels give a difference twice the variance of one, and a path that
            # is merely a prefix of the next gives 0.6 times. Coupled levels give far less.
            fine = np.array([table.summaries[row].fine.variance for row in rows])
            shares = table.variance[rows] / np.maximum(fine, 1e-300)
            relative_error = np.sqrt(np.maximum(table.kurtosis[rows] - 1, 2) / table.n[rows, None])
            loose = (shares * np.exp(-relative_error) > 0.35).all(axis=0) & (fine > 0).all(axis=0)
            loose &= shares[1] * np.exp(2 * relative_error.sum(axis=0)) > 0.85 * shares[0]
            loose &= table.variance.sum(axis=0) / np.maximum(self.state.allowed, 1e-150) ** 2 > 1
            if loose[self.state.worst]:
                k, where = self.state.worst, endings.in_component(self.layout, self.state.worst)
                yield Message(
                    f"The difference on level {self._level(rows[1])} has variance"
                    f" {table.variance[rows[1], k]:.3g}{where} and the quantity itself has"
                    f" {fine[1, k]:.3g}: the levels look uncoupled. That wastes work, though the"
                    f" error bar holds. {self._remedies.uncoupled}{self._one_level()}",
                    "uncoupled",
                )
                return

    def _not_telescoping(self) -> Iterator[Message]:
        table = self.state.table
        in_norm = self.run.estimand is not None and self.run.estimand.norm_name
        if self.run.source.sampler.traits.separable or len(table.n) == 1 or in_norm:
            return
        scores = inconsistency(table)
        z = -NormalDist().inv_cdf(_FALSE_ALARM / 2 / scores[1:].size)
        # With few samples or a heavy tail, a score is further from normal.
        kurtosis = np.array([summary.fine.kurtosis for summary in table.summaries])
        relative_variance = np.maximum(kurtosis.max(axis=0) - 1, 2) / table.n[:, None]
        excess = scores / (z * (1 + z * z / 8 * relative_variance))
        if excess.max() > 1:
            row = int(excess.max(axis=1).argmax())
            k, where = self._where(excess[row])
            lower = int(table.below[row].max())
            coarse = table.summaries[row].fine.mean[k] - table.mean[row, k]
            yield Message(
                f"The coarse value on level {self._level(row)} has mean {coarse:.6g}{where}, but"
                f" the fine value on level {self._level(lower)} has"
                f" {table.summaries[lower].fine.mean[k]:.6g}: the sum does not telescope, and the"
                f" result is biased. {self._remedies.not_telescoping}",
                "not_telescoping",
            )

    def _heavy_tail(self) -> Iterator[Message]:
        table = self.state.table
        heavy_tailed, slack = self.state.heavy_tailed, self.state.slack
        if slack is not None:
            heavy_tailed = heavy_tailed & ~slack.bounded
        if self.run.settings.counts is None:
            # Rare jumps between the levels of a light-tailed quantity, such as a digital payoff,
            # are bounded by its range, and a run to a tolerance has left room for them.
            kurtosis = np.array([summary.fine.kurtosis for summary in table.summaries])
            heavy_tailed = heavy_tailed & (kurtosis.max(axis=0) > HEAVY_KURTOSIS)
        # Where samples differ only in their last bits, the kurtosis is that of their rounding.
        rounding = 2 * self.layout.rounding * abs(self.state.value)
        heavy_tailed = heavy_tailed & (table.variance * table.kurtosis > rounding**2).any(axis=0)
        if heavy_tailed.any():
            k, where = self._where(heavy_tailed)
            parts = (table.variance[:, k] / table.n) ** 2 * table.kurtosis[:, k] / table.n
            row = int(parts.argmax())
            more = endings.more_samples(self.run.settings)
            yield Message(
                f"Level {self._level(row)} has kurtosis {table.kurtosis[row, k]:.3g}{where}, too"
                f" high for {int(table.n[row]):,} samples: a few of them carry the variance, as"
                " in a rare event, so the error bar may be too narrow, or the mean may not exist."
                f" Draw more, with {more}. If the kurtosis keeps growing, do not trust the value.",
                "heavy_tail",
            )

    def _no_decay(self) -> Iterator[Message]:
        state = self.state
        if self.run.settings.exact or self.run.settings.bias is not None:
            return
        for axis in state.table.axes:
            if (flat := levels_off(state, axis)).any():
                rows = state.table.line(axis)[-3:]
                k, where = self._where(flat)
                yield endings.no_decay(self._level(rows[-1]), state.table.mean[rows, k], where)
                return

    def _no_variation(self) -> Iterator[Message]:
        table, settings = self.state.table, self.run.settings
        fine = np.array([summary.fine.m2 for summary in table.summaries])
        constant, slack = ~fine.any(axis=0), self.state.slack
        if slack is not None:
            constant &= np.isnan(slack.scale)
        if constant.any() and settings.scale is None:
            where, remedy = self._where(constant)[1], self._remedies.no_variation
            yield endings.no_variation(where, int(table.n.sum()), remedy)

    def _rounding(self) -> Iterator[Message]:
        state = self.state
        if self.run.settings.counts is None and (lost := state.rounding > state.allowed).any():
            k, where = self._where(lost)
            yield endings.below_rounding(
                state.allowed[k], where, state.value[k], state.rounding[k], self.layout.rounding[k]
            )

    def _unresolved(self) -> Iterator[Message]:
        if (slack := self.state.slack) is None or self.run.estimand is None:
            return
        if slack.unknown.any():
            k, where = self._where(slack.unknown)
            text, code = self.run.estimand.unknown(k)
            yield Message(text.format(where=where), code)
        if (abandoned := slack.abandoned & ~slack.unknown).any():
            k, where = self._where(abandoned)
            yield Message(
                f"The error of interpolation{where} is still about {slack.bias[k]:.2g}, and the"
                " grid could not be refined further within the limits. The distribution may have an"
                " atom there, or its density or phi a jump. Leave that point out, or ask for the"
                " CDF.",
                "unresolved",
            )

    def _unchecked(self) -> Iterator[Message]:
        """Where the run had cause to look further, and could not."""
        store, settings = self.run.store, self.run.settings
        last = self.run.source.to_level(finest_checked(self.run))
        needed = settings.hierarchy.first_to_see(RESOLVED / 2) if settings.hierarchy else 0
        if needed > max(finest_checked(self.run)):
            yield Message(
                f"The coefficients change in time faster than the grid of level {last} shows, and"
                " the run could not sample a finer level to see what that does to the value. Set"
                f" min_level={needed} or more, or list the times of the changes in the sde's"
                " breaks=, which puts them on every level's grid.",
                "unchecked",
            )
        table = self.state.table
        # A few missed jumps must be able to move a mean by a tenth of the allowed error. Where the
        # levels were topped up, it takes one that the allowance has left short.
        felt = self.state.jump / table.n[:, None] > (1 / 40 if settings.expensive else 1 / 5)
        thin = table.is_skewed & (table.is_thin & felt)[1:].any(axis=0)
        learnt = settings.extrapolates and settings.rates.alpha is None
        if thin.any() and learnt and settings.counts is None:
            k, where = self._where(thin)
            yield Message(
                f"Rare jumps of one sign carry the differences between levels{where}, as when a"
                " coarse path misses an exit, and the run could not afford the samples to count"
                f" them: level {self._level(-1)} has {int(table.n[-1]):,}, and a kurtosis of at"
                f" least {table.likely_kurtosis[-1, k]:.3g}. The error has been widened, and may"
                " still be too small. Ask for a third of this tolerance, or give the rate at which"
                ' the bias falls, such as rates={"alpha": 0.5} for a missed exit.',
                "unchecked",
            )
        # A function may not be meant for far levels, and it is enough that a nearer one has passed.
        has_leapt = self.state.ahead is not None and any(self.state.ahead.leaps)
        if (failed := store.checks.failed) is not None and not has_leapt and settings.extrapolates:
            yield Message(
                f"The run could not check its value on level {self.run.source.to_level(failed)},"
                " where a sample gave a NaN or an infinity, so the bias is extrapolated from"
                " coarser levels. Look at that level with jmlmc.diagnose, or set max_level below"
                " it if the model is not meant for it.",
                "unchecked",
            )
        if not store.checks.comparable:
            yield Message(
                "The levels differ in a way that float32's rounding may cause, and the run could"
                " not check that, since it could not trace the model again in float64. Remove any"
                f" float32 types from it, and start Python afresh in {FLOAT64}.",
                "unchecked",
            )

    def _no_saving(self) -> Iterator[Message]:
        table, k = self.state.table, self.state.worst
        if len(table.axes) > 1 or len(table.n) < 3 or not table.variance[1:, k].any():
            return
        if table.n[:3].min() < 16:
            return
        settings = self.run.settings
        is_dear = settings.expensive or self.run.store.operations > 10 * WITH_CAUSE
        if settings.counts is None and not is_dear:
            return  # the answer is sound, and there are no seconds to save
        if settings.is_weighted and settings.bias is not None and settings.choose_base:
            return  # a move to the finest level was weighed, and would not repay its pilot
        if self.run.source.cost_is_traced and table.cost[-1] < 1.2 * table.cost[-2]:
            return  # the trace does not show what a level costs
        least = np.sqrt(self.state.variance[:, k] * table.cost).sum() ** 2
        plain = single_level_work(self.state, self.run.source) * self.state.stderr[k] ** 2
        # Rates that favour finer levels will pay at a tighter tolerance, so they are no fault.
        falls, grows = self.state.beta[0, k] > 0.3, self.state.forecast.gamma[0] > 0.3
        if least > plain * (0.9 if not grows else 2 if falls else 1.5) > 0:
            yield Message(
                f"Multilevel saves nothing here: it takes {least / plain:.2g} times the work of"
                " plain Monte Carlo with the same bias. The error bar holds. Raise min_level, or"
                f" make the coarse levels cheaper or closer to the fine ones.{self._one_level()}",
                "no_saving",
            )
