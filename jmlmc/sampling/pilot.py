"""Samples that a sampler asks for before a run, to fit something to."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from jmlmc._indices import Level, Stencil
from jmlmc._layout import Layout
from jmlmc.samplers.protocol import Sampler
from jmlmc.sampling.addresses import PILOT
from jmlmc.sampling.source import Source


@dataclass
class Pilots:
    """A `Pilot` with a run's `key`, `cost` and `batch_size`, which counts its `work`.

    An outside sampler's pilots come from the run's own `source`, whose checkpoint keeps them.
    """

    key: Any
    cost: Callable[[Level], float] | None
    batch_size: int | None
    work: float = 0.0
    source: Source | None = None

    def __call__(
        self, sampler: Sampler, level: Level, args: tuple[Any, ...]
    ) -> tuple[Layout, Callable[[int], np.ndarray]]:
        if (source := self.source) is None:
            source = Source(
                sampler, lambda index: level, PILOT, self.key, args, self.cost, self.batch_size
            )
            source.close()
        stencil = Stencil.at(PILOT, PILOT)

        def draw(count: int) -> np.ndarray:
            values = source.values(stencil, count)
            self.work += count * source.cost(stencil)
            return values

        return source.layout, draw
