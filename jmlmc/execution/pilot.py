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


@dataclass
class PilotRuns:
    """`Pilots` with a run's `key`, which count their `work`.

    An external sampler's come from the run's own `source`, whose checkpoint keeps them.
    """

    key: Any
    context: Context
    source: Source | None = None
    work: float = 0.0

    def __call__(self, sampler: Sampler, level: Level, args: Args) -> Pilot:
        stencil, context = Stencil.at(PILOT, PILOT), self.context
        source = self.source or DeviceSource(
            sampler, lambda _: level, PILOT, self.key, args, context
        )

        def draw(count: int) -> np.ndarray:
            values = source.values(stencil, count)
            self.work += count * source.cost(stencil)
            return values

        return Pilot(source.layout, source.operations(stencil), draw)
