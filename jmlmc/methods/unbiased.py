"""An estimator without discretisation bias."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from os import PathLike
from typing import Any, NamedTuple

import jax
import numpy as np

from jmlmc._addresses import subkey
from jmlmc._arguments import flat
from jmlmc._indices import Level, first_entry
from jmlmc._warnings import LIMITS, codes
from jmlmc.execution import opening
from jmlmc.methods.expectation.budgets import profile_of
from jmlmc.methods.monte_carlo.driver import Driver
from jmlmc.methods.monte_carlo.state import State
from jmlmc.models.functions import as_sampler
from jmlmc.models.protocol import Sampler, SamplerLike
from jmlmc.planning.random_level import Profile
from jmlmc.planning.stopping import Reason
from jmlmc.results.result import Result
from jmlmc.run import endings
from jmlmc.run.options import Options
from jmlmc.run.resuming import Earlier, earlier_runs
from jmlmc.run.supervisor import Supervisor

_PILOT = 3.0  # times the tolerance
_PILOT_WORK = 0.25  # of `max_work` or the budget
_RARE_WORK = 0.1
_UNREACHABLE = 1e-6  # times the pilot's standard error
_AIM = 0.9  # a second round would repeat all the work
_MOST_ROUNDS = 6
_SHARED = "args", "cost", "rates", "batch_size", "confidence", "progress"


class Rounds(NamedTuple):
    """What `unbiased` goes on from: the states of its runs of `mlmc`, the pilot's first."""

    runs: list[State]


def _mlmc(sampler: Sampler, **keywords: Any) -> Result:
    return Driver("mlmc", sampler, Options(**keywords), whole_fields=True, fits_rates=True).result()


class _Unbiased:
    """Its runs follow from the key, so it goes on by making them again from their states."""

    def __init__(self, sampler: Sampler, options: Options) -> None:
        self._sampler, self._options, last_level = sampler, options, sampler.traits.last_level
        self.supervisor = Supervisor("unbiased", options, opening.group_of(sampler))
        (self._ceiling,) = options.ceiling(1, last_level)
        if self._ceiling < options.base(1)[0] + 2:
            raise ValueError(
                "max_level must be at least min_level + 2: a rate needs two differences."
            )
        self._last_level = (
            None if options.max_level is None and last_level is None else self._ceiling
        )
        self._runs: list[State] = []
        self._best: Result | None = None
        self._number = 0

    def _subrun(self, number: int, **keywords: Any) -> Result:
        self._rounds()
        self._number, self.supervisor.latest, resume = number, None, None
        # A round whose pilot has since moved to another coarsest level is of no use.
        for then in self._runs[number : number + 1]:
            if not (number and then.loop) or then.loop.sums.base == (keywords["min_level"],):
                resume = Earlier(self._label, then)
        shared = {name: getattr(self._options, name) for name in _SHARED}
        key = subkey(self._options.key, number)
        return self.supervisor.subrun(
            _mlmc, self._sampler, key=key, resume=resume, **shared, **keywords
        )

    def _profile(self, run: Result) -> Profile:
        """Where nothing has varied, it takes over the pilot's allowance for a rare event."""
        profile, pilot = profile_of(run, self._last_level), self._pilot
        profile.variance[0] += (
            ~profile.variance.any(axis=0) * flat(pilot.stderr) ** 2 * pilot.levels[0].n
        )
        return profile

    def _end_levels(self, left: float) -> None:
        """At the last level up to which one sample of each takes a small part of what is `left`."""
        costs = np.cumsum(self._profile(self._pilot).cost)
        depth = max(int((costs <= _RARE_WORK * left).sum()), len(self._pilot.levels))
        self._last_level = self._pilot.plan.coarsest + depth - 1

    def finish(self) -> Result:
        options, supervisor = self._options, self.supervisor
        for each in sorted(
            earlier_runs(supervisor, Rounds),
            key=lambda each: sum(run.samples for run in each.state.runs),
        ):
            self._label, self._runs = each.label, list(each.state.runs)
        loose = jax.tree.map(lambda size: _PILOT * np.asarray(size), options.tolerances)
        limits = {name: getattr(options, name) for name in ("min_level", "max_level", "scale")}
        budget = options.most_work
        if budget < np.inf:
            limits["budget" if options.budget else "max_work"] = _PILOT_WORK * budget
        self._pilot = pilot = self._subrun(0, **loose, **{"max_work": None} | limits)
        if self._sampler.traits.needs_fit:
            self._sampler = self._sampler.fitted(pilot._state.fit)
        self._best, layout = pilot, pilot._record.layout
        self._accuracy = accuracy = options.settings(1, None, layout, first_entry).accuracy
        if "max_seconds" in codes(pilot.warnings):
            return self._result(pilot, Reason.MAX_SECONDS)
        z = 1.0 if accuracy.rmse else accuracy.normal_quantile
        if options.budget:
            self._end_levels(budget - supervisor.work)
        profile, value = self._profile(pilot), flat(pilot.value)
        margin, reason = np.ones_like(value), Reason.TOO_LONG

        # A pilot that gave up says that the tolerance is out of reach, so the run only repeats it.
        in_reach = not endings.fell_short(pilot) or options.max_work
        for number in range(1, _MOST_ROUNDS + 1 if in_reach else 2):
            allowed = accuracy.allowed(value) if in_reach else flat(pilot.error)
            room = np.maximum(accuracy.room(allowed, profile.bias, 0 * value), 0.1 * allowed)
            stderr, left = _AIM * room / (z * margin), budget - supervisor.work
            if options.budget:  # with room for one more sample on each level
                stderr, left = _UNREACHABLE * flat(pilot.stderr), left - profile.cost.sum()
            expected = profile.expected(np.maximum(stderr, 1e-100), left)
            dice = np.random.default_rng(subkey(options.key, number, 1)).random()
            counts = np.where(expected < 1, dice < expected, expected).astype(int)
            drawn = counts[counts > 0].tolist()
            most = options.budget and budget - supervisor.work
            run = self._subrun(number, samples=drawn, min_level=pilot.plan.coarsest, max_work=most)
            if "max_seconds" in codes(run.warnings):
                return self._result(self._best, Reason.MAX_SECONDS)
            if "max_work" in codes(run.warnings):  # the levels were dearer than their rate said
                return self._result(self._best, Reason.MAX_WORK)
            value = (counts / expected)[counts > 0] @ np.array(
                [flat(row.mean) for row in run.levels[: len(drawn)]]
            )
            # Whether to go on depends on the variances, and never on which rare levels were drawn.
            profile = self._profile(run)
            stderr, margin = profile.noise(expected, accuracy)
            error = profile.bias + accuracy.normal_quantile * margin * stderr
            fields = {"value": value, "error": error, "bias": profile.bias, "stderr": stderr}
            remedy = self._sampler.traits.remedies.infinite_variance
            instead = f"Use jmlmc.mlmc, whose error counts its bias. {remedy}"
            found = [warning for warning in run.warnings if warning.code == "truncation"]
            found += (
                profile.warnings(instead.strip())
                if (options.max_level, options.budget) == (None, None)
                else ()
            )
            self._best = replace(
                run,
                **{name: layout.unflatten(x) for name, x in fields.items()},
                warnings=tuple(found),
                _record=run._record._replace(values=value),
            )
            allowed = accuracy.allowed(value)
            achieved = accuracy.combine(profile.bias, 0 * value, z * margin * stderr)
            if options.budget or (achieved <= allowed).all():
                return self._result(self._best, Reason.DONE)
            reason = Reason.MAX_WORK if 2 * supervisor.work > budget else Reason.TOO_LONG
            if reason is Reason.MAX_WORK or (profile.bias > allowed).any():
                break
        return self._result(
            self._best, Reason.MAX_LEVEL if (profile.bias > allowed / 2).any() else reason
        )

    def _result(self, best: Result, reason: Reason) -> Result:
        # The pilot had a tolerance and limits of its own, which the caller never saw.
        own = () if best is self._pilot else best.warnings
        left_out = {*LIMITS, "too_long", *codes(own)}
        found = [*(w for w in self._pilot.warnings if w.code not in left_out), *own]
        error, allowed = flat(best.error), self._accuracy.allowed(flat(best.value))
        k = int(np.argmax(error - allowed))
        reached = endings.reached(error[k], allowed[k] or None)
        reached += f", and a bias of {flat(best.bias)[k]:.2g}"
        if reason is Reason.MAX_LEVEL:
            is_last = self._ceiling == self._sampler.traits.last_level
            found.append(endings.at_max_level(reached, is_last, takes_finest=False))
        elif reason is not Reason.DONE:
            found.append(endings.stopped(reason, reached, "", bool(self._options.budget)))
        state = self._rounds()
        return replace(
            best,
            converged=reason is Reason.DONE,
            work=self.supervisor.work,
            seconds=sum(run.seconds for run in state.runs),
            warnings=tuple(found),
            _state=state,
        )

    def _rounds(self) -> Rounds:
        if (latest := self.supervisor.latest) is not None:
            self._runs[self._number : self._number + 1] = [getattr(latest, "_state", latest)]
        return Rounds(list(self._runs))

    def so_far(self, reason: Reason) -> Result | None:
        """The last whole round, or else the pilot, whose error counts its bias."""
        if self._best is not None:
            return self._result(self._best, reason)
        latest = self.supervisor.latest
        return replace(latest, _state=self._rounds()) if isinstance(latest, Result) else None

    def state(self) -> Result | Rounds | None:
        return self.supervisor.latest and (self.so_far(Reason.INTERRUPTED) or self._rounds())


def unbiased(
    sampler: SamplerLike,
    *,
    tol: Any = None,
    rtol: Any = None,
    rmse: Any = None,
    confidence: float = 0.95,
    budget: float | None = None,
    key: Any = 0,
    args: Sequence[Any] = (),
    cost: Callable[[Level], float] | None = None,
    rates: Any = None,
    scale: Any = None,
    min_level: int | None = None,
    max_level: int | None = None,
    max_work: float | None = None,
    max_seconds: float | None = None,
    batch_size: int | None = None,
    checkpoint: str | PathLike[str] | None = None,
    resume: Result | None = None,
    progress: bool | None = None,
) -> Result:
    """The mean of a sampler's limit, with a randomised finest level (Rhee and Glynn).

    A pilot of `mlmc` gives each of the endless levels a mean count m. Where m < 1, the level gets
    one sample with probability m, weighted by 1 / m. So the estimate has no discretisation bias.
    Its variance and its cost are both finite only if β > γ and 2α > γ, and it warns otherwise.

    The keywords are those of `mlmc`. `max_work` limits the mean work. A `budget` limits the work
    itself, so it ends the levels where they no longer fit. `bias` in the result is what lies beyond
    that end, `max_level` or the sampler's own last level, and is 0 without any. A run that is cut
    short before the end of its first round gives the pilot's estimate, with its bias.
    """
    keywords = dict(locals())
    method = _Unbiased(as_sampler(keywords.pop("sampler")), Options(**keywords))
    return method.supervisor.run(method)
