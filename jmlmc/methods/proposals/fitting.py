"""Fits the proposal of a question's sampler, before a run."""

from collections.abc import Callable

import numpy as np

from jmlmc._indices import Index
from jmlmc.execution.pilot import PilotRuns
from jmlmc.execution.source import Source
from jmlmc.methods.proposals import cross_entropy, posterior
from jmlmc.methods.proposals.model import Log, Model, Spent
from jmlmc.models.fields.truncation import Completed
from jmlmc.models.protocol import Sampler
from jmlmc.models.questions.proposed import Fit, Proposed
from jmlmc.models.questions.rare_events import Failure
from jmlmc.run.supervisor import Supervisor

_SHARE = 0.5  # of a limit on the work
_MOST_LEVELS = 8


def fit(
    sampler: Sampler,
    open: Callable[[Sampler], Source],
    supervisor: Supervisor,
    ceiling: Index,
    log: Log,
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
        found = cross_entropy.fit(model, indices)
    else:
        found = posterior.fit(model, indices, weights)
    return found._replace(work=model.work)
