"""What a sampling run does about truncated fields. `fields/truncation.py` has the method."""

from dataclasses import replace
from typing import Any

import numpy as np

from jmlmc._indices import Stencil
from jmlmc.engine.state import State
from jmlmc.fields import dropped, truncation
from jmlmc.outside.source import is_outside
from jmlmc.planning.settings import Settings
from jmlmc.results.result import Result
from jmlmc.samplers.protocol import Sampler
from jmlmc.sampling.pilot import Pilots
from jmlmc.sampling.source import Source

_DEAR_OPERATIONS = 2**26  # in one solve: a whole measurement would then take seconds
_CIRCULANT = "Use a CirculantEmbedding, which drops nothing."


class Fields:
    """Measures the bias of the default fields in a model, and decides what to sample.

    Where the bias matters, `sampler` is `completed` with the dropped terms. Otherwise it is the
    given one, and the bias joins the error. A run goes on with the kind of its `earlier` samples,
    and given counts for a plain mean keep their samples too.
    """

    def __init__(
        self,
        sampler: Sampler,
        source: Source,
        settings: Settings,
        args: tuple[Any, ...],
        pilots: Pilots,
        plain_mean: bool,
        earlier: State | None,
    ) -> None:
        self._settings, self._plain_mean, self._layout = settings, plain_mean, source.layout
        level, samples = source.to_level(settings.base), 0
        if outside := is_outside(sampler):
            model = getattr(sampler, "inner", sampler)
            found = dropped.in_inputs(getattr(model, "inputs", None))
        elif found := source.builder.truncations([level]):
            samples = _samples(source, settings, pilots.cost is not None)
        self._notes = tuple(truncation.changed_shares(found))
        refines = not (settings.exact and settings.ceiling == settings.base)
        size = source.layout.size
        bias = truncation.model_bias(
            sampler, found, level, args, pilots, size=size, samples=samples, refines=refines
        )
        self.completed = earlier is not None and earlier.completed
        self._instead = _CIRCULANT
        if bias is not None and not outside:
            fixed = plain_mean and settings.counts is not None
            if bias.shift is None and not samples:
                self._instead = "Allow more work, so that the run can measure it."
            elif not (plain_mean and not fixed and bias.is_negligible(settings.accuracy.allowed)):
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
        self.sampler = truncation.Completed(source.sampler) if self.completed else sampler

    def reserved(self, allowed: np.ndarray) -> np.ndarray:
        """The part of the `allowed` error that the bias takes."""
        if self._bias is None or not self._plain_mean:
            return np.zeros_like(allowed)
        return self._bias.reserved(allowed)

    def noted_in(self, result: Result) -> Result:
        """`result`, with the bias in its error and any warning."""
        notes, bias, layout = list(self._notes), self._bias, self._layout
        if bias is not None and (bias.shift is None or not self._plain_mean):
            notes.append(bias.message(None, self._instead))
        elif bias is not None:
            value, error, own = (
                layout.flatten("result", part) for part in (result.value, result.error, result.bias)
            )
            asked = self._settings.counts is None
            allowed = self._settings.accuracy.allowed(value) if asked else 2 * error
            if too_large := bool((bias.reserved(allowed) < bias.bound).any()):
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


def _samples(source: Source, settings: Settings, priced: bool) -> int:
    """For a measurement: within a tenth of `max_work`, and a quarter of a dear model's counts."""
    base, allowance = settings.base, settings.max_work / 10
    if priced and settings.counts is not None:
        given = sum(n * source.cost(Stencil.at(i, base)) for i, n in settings.counts.items())
        allowance = min(allowance, given / 4)
    first = Stencil.at(base, base)
    dear = priced or source.operations(first) > _DEAR_OPERATIONS
    return truncation.samples_within(allowance, source.cost(first), dear)
