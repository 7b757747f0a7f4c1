"""Refuse, from its traces alone, a call that would not fit the memory or end within a day.

Only the levels that the call cannot do without count. A level that the planner chooses later is met
with samples in hand, which a refusal would lose. `docs/limits.md` lists the limits.
"""

import math
import os
from collections.abc import Iterator

from jmlmc._indices import Index, Stencil
from jmlmc.execution import batching, tracing, workers
from jmlmc.execution.device_source import DeviceSource
from jmlmc.execution.source import Source
from jmlmc.planning.settings import Settings
from jmlmc.planning.stopping import TOO_LONG_SECONDS
from jmlmc.results.text import duration

MOST_SAMPLE_BYTES, MOST_STEPS, MOST_SAMPLES, MOST_COMPONENTS = 2**33, 2**26, 10**13, 10**7

_OPERATION_SECONDS = 1e-11  # on one core, which few programs beat
_NEAR, _STRIDE, _LARGE_BYTES = 8, 4, 2**26
_FOR_MEMORY = "To try it all the same, pass batch_size=1."
_FOR_TIME = "To insist, pass max_work=math.inf, or a limit on the work or the seconds."


def _memory() -> float:
    """The bytes of the device, if it tells."""
    if not workers.on_cpu():
        return (workers.devices()[0].memory_stats() or {}).get("bytes_limit", math.inf)
    has_pages = hasattr(os, "sysconf")
    return os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") if has_pages else math.inf


def _bytes(source: DeviceSource, index: Index) -> float:
    builder, piece = source.builder, [source.to_level(index)]
    return builder.load([piece]).bytes + builder.trace(piece).fingerprint.bytes


def _require_room(source: DeviceSource, index: Index, size: float) -> None:
    most = min(MOST_SAMPLE_BYTES, _memory())
    if size > most and source.context.batch_size != 1:
        raise ValueError(
            f"One sample{tracing.describe(source.to_level(index))} would take about"
            f" {size / 2**30:,.0f} GiB, and the limit is {most / 2**30:.0f}. Ask for a lower level"
            f" or finest, or let the model keep less, as a scan does. {_FOR_MEMORY}"
        )


def _on_the_way(source: DeviceSource, last: int) -> Iterator[float]:
    """The bytes of level `last`, as foretold by each level on the way to it. Tracing a far level
    at once could itself fill the memory, with a table in NumPy."""
    before = math.inf
    for level in range(source.first[0] + _NEAR, last, _STRIDE):
        size = _bytes(source, (level,))
        if size > max(_LARGE_BYTES, before):
            yield size * (size / before) ** ((last - level) / _STRIDE)
        before = size
    yield _bytes(source, (last,))


def _require_time(source: DeviceSource, counts: dict[Index, int], base: Index) -> None:
    stencils = {Stencil.at(index, base): count for index, count in counts.items()}
    if source.sampler.traits.fused:
        level = source.to_level(max(counts, key=sum))
        if (steps := source.sampler.cost([level]) or 0) > MOST_STEPS:
            raise ValueError(
                f"A path{tracing.describe(level)} would have {steps:.2g} time steps, and the limit"
                f" is {MOST_STEPS:.2g}. Ask for fewer steps, or a lower level or finest."
                f" {_FOR_TIME}"
            )
    operations = sum(count * source.operations(stencil) for stencil, count in stencils.items())
    cores = workers.cores() if workers.on_cpu() else batching.speedup() * len(workers.devices())
    seconds = operations * _OPERATION_SECONDS / (cores * source.context.group.size)
    if seconds > TOO_LONG_SECONDS or sum(counts.values()) > MOST_SAMPLES:
        raise ValueError(
            f"The {sum(counts.values()):.2g} samples that this call needs would take at least"
            f" {duration(seconds)}, and the limits are a day and {MOST_SAMPLES:.0e} samples. Ask"
            f" for fewer samples, or a lower level or finest. {_FOR_TIME}"
        )


def require_few_components(source: Source, components: int) -> None:
    """The planner keeps some hundreds of numbers for each."""
    if components > MOST_COMPONENTS and source.context.batch_size != 1:
        raise ValueError(
            f"The value would have {components:.2g} numbers, and the limit is"
            f" {MOST_COMPONENTS:.0e}. Let the sampler return fewer, or give the statistic fewer"
            f" points. {_FOR_MEMORY}"
        )


def require_feasible(source: Source, settings: Settings, counts: dict[Index, int] | None) -> None:
    """Raise for a call that is past a limit. `counts` are those of its samples, if it has any."""
    if not isinstance(source, DeviceSource):
        return
    base = settings.base
    _require_room(source, base, size := _bytes(source, base))
    if (batch := source.context.batch_size or 1) > 1:
        lanes = (
            min(batch, max(counts.values()))
            if counts and not source.sampler.traits.fused
            else batch
        )
        if lanes * source.builder.load([[source.level]]).bytes > _memory():
            raise ValueError(
                f"batch_size={batch:,} samples of {size:,.0f} bytes do not fit the memory. Lower"
                " batch_size, or leave it out."
            )
    if settings.patient:  # it may end long before its finest level
        return
    needed = dict(counts or {base: 1})
    if counts is None and settings.exact and len(base) == 1:
        needed[settings.ceiling] = 1
    finest = max(needed, key=sum)
    if len(base) > 1 or source.sampler.traits.fused:
        _require_room(source, finest, _bytes(source, finest))
    else:
        for size in _on_the_way(source, finest[0]):
            _require_room(source, finest, size)
    _require_time(source, needed, base)
