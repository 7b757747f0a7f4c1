"""The warning that a run has taken a cost for flat because its trace does not show it."""

from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from jmlmc._addresses import as_key
from jmlmc._indices import Stencil
from jmlmc._jax import cost, counting
from jmlmc._warnings import Message
from jmlmc.execution import cache
from jmlmc.execution.batching import LEAST_OPERATIONS
from jmlmc.execution.device_source import DeviceSource
from jmlmc.execution.source import Source
from jmlmc.execution.tracing import level_array
from jmlmc.models.protocol import Levels
from jmlmc.planning.table import Table

_FLAT = 0.5  # a traced rate gamma below this: no refinement of a grid makes the cost grow so slowly
_MISJUDGED = 1.5  # a cost that is off by less wastes under 5% of the work
_MOST_SAMPLES = 8  # enough for a rough standard error, where the loops have random lengths
_SAMPLE_SHARE = 4  # counting repeats at most a quarter of a level's samples, though at least two


def _calls(source: DeviceSource, piece: Levels) -> list[Any] | None:
    return cost.calls_out(source.builder.trace(piece).expanded)


def _counted(source: DeviceSource, piece: Levels, keys: list[np.ndarray]) -> np.ndarray:
    """The operations that the samples with these raw `keys` really take, or NaN."""
    trace = source.builder.trace(piece)
    given = [level_array(source.sampler, piece), *source.builder.args.arrays]

    def count(key: jax.Array, given: list[jax.Array]) -> jax.Array:
        return counting.run(trace.expanded, [as_key(key), *given])[1]

    program = cache.compiled("count", [trace], lambda: count, (keys[0], given)).result()
    return np.array([program(key, given) for key in keys]) + LEAST_OPERATIONS


def hidden_cost(source: Source, table: Table, may_run: bool) -> Iterator[Message]:
    """A warning if the cost may grow along an axis on which the traced one hardly does.

    If it `may_run` the model, it counts the trips of its loops on a few samples of the coarsest
    and the finest level, and is silent if they do not grow either. A callback cannot be counted,
    and passes only if both levels make the same calls.
    """
    if not (isinstance(source, DeviceSource) and source.cost_is_traced):
        return
    builder, base = source.builder, table.indices[0]
    pieces = (piece for index in table.indices for piece in builder.pieces(Stencil.at(index, base)))
    if not any(builder.trace(piece).hides_cost for piece in pieces):
        return
    for axis in table.axes:
        if not len(rows := table.line(axis)):
            continue
        top = table.indices[rows[-1]]
        stencil, span = Stencil.at(top, base), top[axis] - base[axis]
        coarse, fine = (builder.pieces(each)[0] for each in (Stencil.at(base, base), stencil))
        traced = np.log2(builder.load([fine]).operations / builder.load([coarse]).operations)
        if traced >= _FLAT * span:
            continue
        counted = np.array([np.nan])
        if may_run and not cost.always_calls_out(builder.trace(fine).jaxpr):
            count = int(np.clip(table.n[rows[-1]] // _SAMPLE_SHARE, 2, _MOST_SAMPLES))
            keys = [builder.address(stencil, sample) for sample in range(count)]
            counted = np.log2(_counted(source, fine, keys) / _counted(source, coarse, keys))
        first, last = source.to_level(base), source.to_level(top)
        if np.isfinite(counted).all():
            least = counted.mean() - 2 * counted.std(ddof=1) / np.sqrt(len(counted))
            if least < max(traced, 0) + np.log2(_MISJUDGED):
                continue
            formula = f"lambda level: 2 ** ({counted.mean() / span:.2g} * level)"
            seen = f"Counted on a few samples, it grows {2 ** counted.mean():.2g}-fold."
            example = "" if isinstance(last, tuple) else f", such as cost={formula}"
        elif (calls := _calls(source, coarse)) is not None and calls == _calls(source, fine):
            continue
        else:
            seen, example = "It may well grow.", ", or a constant if it really is flat"
        yield Message(
            "The sampler has a while loop or a callback, whose cost its trace does not show. From"
            f" level {first} to {last} that cost was taken to be nearly flat. {seen} The error bar"
            " holds, but the samples are spread badly, and work and gamma are wrong. Pass cost="
            f" with the work of one call as a function of the level{example}.",
            "hidden_cost",
        )
        return
