"""Runs the models of an ensemble, each through a `Source` of its own, on the same inputs.

The groups are numbered as they first run. A group's number is the index of its samples' addresses,
so all of its models get the same inputs, and no two groups do.
"""

import time
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from typing import Any

import jax
import numpy as np

from jmlmc._errors import SampleError
from jmlmc._indices import Stencil
from jmlmc._jax import fingerprints
from jmlmc._layout import Layout
from jmlmc.execution import opening, workers
from jmlmc.execution.executors.scheduling import Unanswered
from jmlmc.execution.source import Source
from jmlmc.execution.waiting import Stop, never
from jmlmc.models.protocol import Sampler
from jmlmc.run.supervisor import Supervisor

_TURN_SECONDS = 0.1  # for which one model's executor is served, before the next has its turn
_ROUNDING = 1e-5

Wanted = Mapping[int, Mapping[int, range]]
"""For each model, its samples in each group."""


def _stencil(group: int) -> Stencil:
    return Stencil.at((group,), (group,))


class Ensemble:
    """A model's source is opened for the first group that it runs in."""

    def __init__(
        self, samplers: Sequence[Sampler], supervisor: Supervisor, exits: ExitStack
    ) -> None:
        self.samplers, self._supervisor, self._exits = samplers, supervisor, exits
        self.sources: dict[int, Source] = {}
        self._layouts: dict[int, Layout] = {}

    @contextmanager
    def _running(self, model: int) -> Iterator[None]:
        """With the settings that a model's kind needs, and its name in any error."""
        try:
            with ExitStack() as settings:
                if opening.is_external(self.samplers[model]):  # as in the other estimators
                    settings.enter_context(jax.enable_x64(True))
                    settings.enter_context(workers.on_host())
                yield
        except SampleError as error:
            text = str(error).replace(" of level 0", f" of models[{model}]", 1)
            error.args, error.level = (text.partition(" skip_failed=True would")[0],), model
            raise
        except (TypeError, ValueError, LookupError) as error:
            error.add_note(f"This is about models[{model}].")
            raise

    def open(self, first_groups: Mapping[int, int]) -> None:
        """The sources of these models. Those that JAX traces are checked before any other runs."""
        new = [model for model in sorted(first_groups) if model not in self.sources]
        options, opened = self._supervisor.options, {}
        for model in sorted(new, key=lambda model: opening.is_external(self.samplers[model])):
            sampler = self.samplers[model]
            given = sampler, lambda _: None, (first_groups[model],), options.key, options.args
            try:
                opened[model] = opening.source_type(sampler)(*given, self._supervisor)
            except (TypeError, ValueError, LookupError) as error:
                error.add_note(f"This is about models[{model}].")
                raise
            self._exits.callback(opened[model].close)
        for model, source in opened.items():
            with self._running(model):
                self._layouts[model] = layout = source.layout
            for other, known in self._layouts.items():
                if (layout.structure, layout.shapes) != (known.structure, known.shapes):
                    raise ValueError(
                        f"models[{model}] returns {layout}, but models[{other}] returns {known}."
                        " Let every model return the same quantities, in the same structure."
                    )
            self.sources[model] = source

    @property
    def layout(self) -> Layout:
        return self._layouts[0]

    @property
    def epsilons(self) -> np.ndarray:
        """The unit of rounding of each model and component."""
        layouts = (self._layouts.get(model, self.layout) for model in range(len(self.samplers)))
        return np.array([layout.rounding for layout in layouts])

    def operations(self, model: int) -> float:
        source = self.sources[model]
        return source.operations(source.first_stencil)

    def outputs(self, wanted: Wanted, stop: Stop) -> Iterator[tuple[int, int, np.ndarray]]:
        """(model, group, the next rows), until all have come or `stop()`. Executors overlap."""
        streams = {
            model: self.sources[model].outputs({_stencil(g): r for g, r in own.items()}, stop)
            for model, own in wanted.items()
        }
        unanswered = None
        while streams:
            for model, stream in list(streams.items()):
                end = time.monotonic() + _TURN_SECONDS
                while model in streams and time.monotonic() < end:
                    try:
                        with self._running(model):
                            found = next(stream, None)
                    except Unanswered as error:  # the other models still have requests to make
                        found, unanswered = None, error
                    if found is None:
                        del streams[model]
                    for stencil, rows in found or ():
                        yield model, stencil.top[0], rows
        if unanswered is not None:
            raise unanswered

    def memos(self) -> dict[int, Any]:
        """By which each model is recognised."""
        memos = {}
        for model, source in self.sources.items():
            with self._running(model):
                memos[model] = {"identity": source.identity(), "memo": source.memo(())}
        return memos

    def recalls(self, model: int, then: dict[str, Any], first: np.ndarray) -> bool:
        """Whether it is the model that had this memo, and gave these `first` rows."""
        source = self.sources[model]
        with self._running(model):
            verdict = then["identity"] == source.identity() and source.recall(then["memo"])
        if verdict is not None:
            return verdict
        wanted = {model: {source.first[0]: range(len(first))}}
        again = [rows for _, _, rows in self.outputs(wanted, never)]
        return not again or fingerprints.agree(first, np.vstack(again), _ROUNDING)
