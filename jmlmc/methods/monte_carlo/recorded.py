"""A result from runs that are already made: their table is the source of a run to given counts."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import replace
from typing import Any, cast

import numpy as np

from jmlmc import _checks
from jmlmc._indices import Level, Stencil
from jmlmc._layout import Layout
from jmlmc._moments import Summary
from jmlmc._warnings import Message
from jmlmc.execution import batching
from jmlmc.execution.executors import summaries
from jmlmc.execution.source import Source
from jmlmc.execution.waiting import Stop
from jmlmc.methods.monte_carlo.driver import Driver
from jmlmc.methods.monte_carlo.tables import RunTable, read_table
from jmlmc.models.protocol import Sampler, Traits
from jmlmc.models.remedies import RECORDED
from jmlmc.results.result import Result
from jmlmc.run.options import Options

_BLOCKS = 16  # of each level, for the QQ plot


class _Recorded(Sampler):
    traits = Traits(separable=False, is_hierarchy=True, remedies=RECORDED)

    def __init__(self, table: RunTable) -> None:
        self.table = table


class _TableSource(Source):
    """Sample `n` of a level is its `n`-th row."""

    @property
    def _table(self) -> RunTable:
        return cast(_Recorded, self.sampler).table

    @property
    def layout(self) -> Layout:
        return self._table.layout

    def cost(self, stencil: Stencil) -> float:
        levels = [self.to_level(corner) for corner in stencil.corners]
        if (costs := self._table.costs) is not None:
            return costs[levels[0]]
        return self.given_cost(levels) or sum(2.0 ** (own - self.level) for own in levels)

    def operations(self, stencil: Stencil) -> float:
        return batching.LEAST_OPERATIONS

    def draw(
        self, ranges: Mapping[Stencil, range], stop: Stop
    ) -> Iterator[tuple[Stencil, Summary]]:
        for stencil, samples in ranges.items():
            corners = self._table.corners[stencil.top[0]][: len(stencil.offsets)]
            size = -(-len(samples) // _BLOCKS)
            for first in range(0, len(samples), size):
                block = samples[first : first + size]
                yield stencil, summaries.of_outputs(1)(block, corners[:, block.start : block.stop])

    def noted_in(self, result: Result) -> Result:
        if np.isfinite(result._record.pick(result.bias)):
            return result
        text = (
            f"All runs are on level {self.level}, so its bias is unknown. Add runs on two finer"
            f" levels, or pass finest={self.level} if that level is the truth."
        )
        return replace(result, warnings=(*result.warnings, Message(text, "no_decay")))

    def identity(self) -> dict[str, Any]:
        return {"sampler": "table"}

    def memo(self, stencils: Iterable[Stencil]) -> dict[str, Any]:
        return {}


def from_samples(
    level: Any,
    fine: Any,
    coarse: Any,
    *,
    cost: Callable[[Level], float] | Any = None,
    finest: int | None = None,
    confidence: float = 0.95,
) -> Result:
    """The multilevel estimate from runs that are already made, with its error bar and warnings.

    Args:
        level: The level of each run. Runs may come in any order.
        fine: The quantity of each run on its level. It may have further axes, or several columns.
        coarse: The same on the level below, from the same random numbers. It is ignored on the
            coarsest level, and may be NaN there.
        cost: A function from level to the cost of one call, as for `mlmc`. Or a column with what
            each run took, for both of its calls. By default each level costs twice the last.
        finest: The hierarchy ends here and this level is the truth, so no bias is estimated.
        confidence: The probability with which the result's interval holds.

    Returns:
        A `Result`, whose `samples_for(tol=...)` tells which runs to make next.

    Example:
        >>> import jmlmc, numpy as np
        >>> level = np.repeat([0, 1, 2], [4000, 1000, 250])
        >>> x = np.random.default_rng(0).uniform(size=len(level))
        >>> error = 0.1 * 4.0**-level * x
        >>> result = jmlmc.from_samples(level, x + error, x + 4 * error)
        >>> bool(abs(result.value - 0.5) < result.error < 0.1)
        True
    """
    table = read_table(level, fine, coarse, None if callable(cost) else cost)
    levels = sorted(table.corners)
    if finest is not None and _checks.integer("finest", finest) != levels[-1]:
        raise ValueError(
            f"finest={finest}, but the finest level of the runs is {levels[-1]}. Add or leave out"
            " runs so that they end there, or leave finest out."
        )
    options = Options(
        samples=[table.corners[own].shape[1] for own in levels],
        confidence=confidence,
        cost=cost if callable(cost) else None,
        min_level=levels[0],
        max_level=levels[-1],
        finest=finest,
        progress=False,
    )
    return Driver("from_samples", _Recorded(table), options, source_type=_TableSource).result()
