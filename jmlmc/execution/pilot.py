"""Samples that are drawn before a run, to fit or to check something."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from jmlmc._addresses import PILOT
from jmlmc._arguments import Args
from jmlmc._indices import Level, Stencil
from jmlmc.execution.device_source import DeviceSource
from jmlmc.execution.source import Context, Source
from jmlmc.models.protocol import Pilot, Sampler
from jmlmc.results.text import in_samples


def too_small(budget: float, least: float, cost: float, level: Level) -> ValueError:
    """For a `budget` below the `least` that pilots need. One call on `level` has this `cost`."""
    of = "the model" if level is None else f"level {level}"
    return ValueError(
        f"budget={in_samples(budget, cost, of)} does not pay for the pilot. Raise it to at least"
        f" {in_samples(1.005 * least, cost, of)}. Without cost=, work counts an sde's time steps, a"
        " PDE's cells or a function's traced operations."
    )


@dataclass
class PilotRuns:
    """`Pilots` with a run's `key`, which count their `work`.

    An external sampler's come from the run's own `source`, whose checkpoint keeps them. They may
    take half of a run's `budget`.
    """

    key: Any
    context: Context
    source: Source | None = None
    work: float = 0.0
    budget: float | None = None

    def __call__(self, sampler: Sampler, level: Level, args: Args) -> Pilot:
        stencil, context = Stencil.at(PILOT, PILOT), self.context
        source = self.source or DeviceSource(
            sampler, lambda _: level, PILOT, self.key, args, context
        )

        def draw(count: int) -> np.ndarray:
            needed = 2 * (self.work + count * source.cost(stencil))
            if self.budget is not None and needed > self.budget:
                raise too_small(self.budget, needed, source.cost(stencil), level)
            values = source.values(stencil, count)
            self.work += count * source.cost(stencil)
            return values

        return Pilot(source.layout, source.operations(stencil), draw)
