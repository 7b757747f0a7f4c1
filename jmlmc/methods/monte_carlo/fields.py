"""What a sampling run does about truncated fields. `run/model_bias.py` has the method."""

from dataclasses import replace

import numpy as np

from jmlmc._indices import Stencil
from jmlmc.execution.device_source import DeviceSource
from jmlmc.execution.source import Source
from jmlmc.methods.monte_carlo.state import State
from jmlmc.models.fields import truncation
from jmlmc.models.protocol import Pilots
from jmlmc.models.wrapper import one_by_one
from jmlmc.planning.settings import Settings
from jmlmc.results.result import Result
from jmlmc.run.model_bias import model_bias

_DEAR_OPERATIONS = 2**26  # in one solve: a whole measurement would then take seconds
_CIRCULANT = "Use a CirculantEmbedding, which drops nothing."


class Fields:
    """Measures the bias of the default fields in a model, and decides what to sample.

    Where the bias matters, `source` is `completed` with the dropped terms. Otherwise it is the
    given one, and the bias joins the error. Only a run that `may_bound` it, as one of a plain mean,
    has that choice. A run goes on with the kind of its `earlier` samples, and given counts for a
    plain mean keep their samples too.
    """

    def __init__(
        self,
        source: Source,
        settings: Settings,
        pilots: Pilots,
        may_bound: bool,
        earlier: State | None,
    ) -> None:
        self._settings, self._may_bound, self._layout = settings, may_bound, source.layout
        self._notes = tuple(truncation.changed_shares(source.truncations()))
        # A measurement may take a tenth of `max_work`, and a quarter of a dear model's counts.
        allowance, base = settings.max_work / 10, settings.base
        if settings.expensive and settings.counts is not None:
            given = sum(n * source.cost(Stencil.at(i, base)) for i, n in settings.counts.items())
            allowance = min(allowance, given / 4)
        dear = settings.expensive or source.operations(source.first_stencil) > _DEAR_OPERATIONS
        refines = not (settings.exact and settings.ceiling == base)
        bias = model_bias(source, pilots, allowance, dear, refines)
        self.completed = earlier is not None and earlier.completed
        self._instead = _CIRCULANT
        if bias is not None and isinstance(source, DeviceSource):
            fixed = may_bound and settings.counts is not None
            if not bias.was_tried:
                self._instead = "Allow more work, so that the run can measure it."
            elif not (may_bound and not fixed and bias.is_negligible(settings.accuracy.allowed)):
                if not bias.can_complete():
                    self._instead = (
                        "Declare field.inputs and pass them to the field unchanged, so that a run"
                        " can add the dropped terms."
                    )
                elif fixed:
                    self._instead = "With a tolerance in place of samples, a run adds those terms."
                else:
                    self._instead = "Start afresh, without the earlier run, to add those terms."
                    self.completed |= earlier is None
        self._bias = None if self.completed else bias
        completed = truncation.Completed(one_by_one(source.sampler))
        self.source = replace(source, sampler=completed) if self.completed else source

    def reserved(self, allowed: np.ndarray) -> np.ndarray:
        """The part of the `allowed` error that the bias takes."""
        if self._bias is None or not self._may_bound:
            return np.zeros_like(allowed)
        return self._bias.reserved(allowed)

    def noted_in(self, result: Result) -> Result:
        """`result`, with the bias in its error and any warning."""
        notes, bias, layout = list(self._notes), self._bias, self._layout
        if bias is not None and (bias.shift is None or not self._may_bound):
            notes.append(bias.message(None, self._instead))
        elif bias is not None:
            value, error, own = (
                layout.flatten("result", part) for part in (result.value, result.error, result.bias)
            )
            asked = self._settings.has_tolerance
            allowed = self._settings.accuracy.allowed(value) if asked else 2 * error
            if too_large := bias.exceeds(allowed):
                notes.append(bias.message(allowed, self._instead))
            elif asked and not bias.seen and not bias.bound.all():
                notes.append(replace(bias, shift=None).message(None, self._instead))
            result = replace(
                result,
                error=layout.unflatten(error + bias.bound),
                bias=layout.unflatten(own + bias.bound),
                converged=result.converged and not (asked and too_large),
            )
        return replace(result, warnings=(*notes, *result.warnings))
