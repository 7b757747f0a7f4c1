"""Samples that a sampler asks for before a run, to fit something to."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from jmlmc._indices import Level, Stencil
from jmlmc._layout import Layout
from jmlmc.samplers.protocol import Sampler
from jmlmc.sampling.source import Source

_INDEX = (-1,)  # no run has this index, so none shares a sample with the pilot


@dataclass
class Pilots:
    """A `Pilot` with a run's `key`, `cost` and `batch_size`, which counts its `work`."""

    key: Any
    cost: Callable[[Level], float] | None
    batch_size: int | None
    work: float = 0.0

    def __call__(
        self, sampler: Sampler, level: Level, args: tuple[Any, ...]
    ) -> tuple[Layout, Callable[[int], np.ndarray]]:
        source = Source(
            sampler, lambda index: level, _INDEX, self.key, args, self.cost, self.batch_size
        )
        source.close()
        stencil = Stencil.at(_INDEX, _INDEX)

        def draw(count: int) -> np.ndarray:
            self.work += count * source.cost(stencil)
            return source.values(stencil, count)

        return source.layout, draw
