"""Fits the proposal of a question's sampler, before a run."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace

import numpy as np

from jmlmc._indices import Index
from jmlmc.execution.pilot import PilotRuns
from jmlmc.execution.source import Source
from jmlmc.methods.proposals import cross_entropy, posterior, rounding, survey
from jmlmc.methods.proposals.model import Log, Model, Spent
from jmlmc.models.fields.truncation import Completed
from jmlmc.models.protocol import Sampler
from jmlmc.models.questions.proposed import Fit, Proposed
from jmlmc.models.questions.rare_events import Failure
from jmlmc.planning.settings import Settings
from jmlmc.run.options import Options
from jmlmc.run.supervisor import Supervisor

_SHARE = 0.5  # of a limit on the work
_MOST_LEVELS = 12
_ROUNDING_MARGIN = 4  # a tolerance must be this many times what rounding may do


def _with_survey(
    found: Fit, pool: survey.Pool, model: Model, indices: list[Index], options: Options
) -> Fit:
    """With the bias of a rare event's levels, where the run could not afford to count it."""
    traits, source = model.subject.traits, model.source
    is_dear = model.operations(found.index) == np.inf or traits.compiles_slowly
    if len(found.index) > 1 or not (is_dear and traits.separable):
        return found
    asked = options.settings(1, None, source.layout, source.to_level)
    if asked.extrapolates and asked.has_tolerance and found.index in indices[:-2]:
        with suppress(Spent):
            above = indices[indices.index(found.index) :]
            chance, biases = survey.biases(model, pool, above, asked.accuracy)
            return found._replace(chance=chance, biases=biases)
    return found


def fit(
    sampler: Sampler,
    open: Callable[[Sampler], Source],
    supervisor: Supervisor,
    ceiling: Index,
    log: Log,
    may_survey: bool,
) -> Fit:
    """On a level up to the `ceiling`. `open` gives a sampler's source at nodes, and `log` holds
    what an earlier attempt has had of the model, and gains the rest."""
    options = supervisor.options
    model = Model(sampler, open, supervisor, log, _SHARE * options.most_work)
    first = model.source.first
    finer = (tuple(np.minimum(np.add(first, k), ceiling).tolist()) for k in range(_MOST_LEVELS))
    indices = list(dict.fromkeys(finer))
    pilots = PilotRuns(model.seed(), supervisor)

    def weights(candidate: Fit, count: int) -> np.ndarray:
        own: Sampler = Proposed(model.subject, model.target, candidate)
        own = Completed(own) if model.completes else own
        _, calls = own.traits.side_calls
        if count * (calls + 1) > model.affordable(candidate.index):
            raise Spent
        before, values = pilots.work, pilots(own, candidate.level, model.source.args).draw(count)
        model.work += pilots.work - before
        return values[:, 0]

    if isinstance(model.target, Failure):
        found, pool = cross_entropy.fit(model, indices)
        if pool and not model.is_outside:  # whose inputs are drawn in float64
            found = found._replace(
                rounding=rounding.relative_error(model.inputs(found.index), pool)
            )
        if pool and may_survey:
            found = _with_survey(found, pool, model, indices, options)
    else:
        found = posterior.fit(model, indices, weights)
    return found._replace(work=model.work)


def informed(settings: Settings, fit: Fit, sampled: int) -> Settings:
    """With the rounding and the biases that the `fit` has found, and its first level that is fine
    enough as the ceiling, if there is one. An earlier run has `sampled` up to some level."""
    if fit.rounding:
        least = np.maximum(settings.rounding, _ROUNDING_MARGIN * fit.rounding)
        settings = replace(settings, rounding=least)
    if not (fit.biases and settings.extrapolates and settings.has_tolerance):
        return settings
    (first,), levels = fit.index, np.arange(len(fit.biases)) + fit.index[0]
    suits = survey.suits(np.array(fit.biases), fit.chance, settings.accuracy)
    suits &= (levels >= max(*settings.base, sampled)) & (levels <= settings.ceiling[0])
    if settings.base[0] < first or not suits.any():
        return settings
    return replace(
        settings,
        ceiling=(int(levels[suits][0]),),
        bias=lambda index: np.array([fit.biases[index[0] - first]]),
    )
