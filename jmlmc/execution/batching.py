"""The one batch sizer: how many samples are in flight at once, and how many go into one call."""

from collections.abc import Iterable
from typing import NamedTuple

from jmlmc._jax.workarounds import LAPACK_SPREADS_AT
from jmlmc.execution import workers

CPU_LANES = 2048
"""Samples in flight on a CPU, at most: the state of a scalar path then stays in the L1 cache."""

LEAST_OPERATIONS = 64.0
"""The library's own work per sample, which no trace shows."""

_CPU_BYTES = 2**22
_HOST_LANES, _HOST_BYTES = 2**14, 2**23
_LEAST_HOST_LANES, _MOST_HOST_BYTES = 8, 2**28  # the shared solver takes this many lanes anyway
_QUICK_NARROWER = 2**5
_ACCELERATOR_LANES = 2**18
_ACCELERATOR_BYTES = 2**30  # for one that does not tell its memory
_MEMORY_SHARE = 4  # two calls are under way, and the trace does not show every buffer
_ACCELERATOR_SPEEDUP = 64
NARROWER = 16
"""An accelerator's batch for a level that cannot fill the widest is so many times narrower."""
_FILLED = 4  # batches: each round pads its last one
_FREE_OPERATIONS = 2**34  # of padding in a round, which take far less time than a compilation
_CPU_STORED_BYTES = 2**32

# A pilot pays for a whole batch, and Ctrl-C and `max_seconds` wait for no more than one call.
_BATCH_OPERATIONS = 2**30
_CALL_OPERATIONS = 2**30
_HOST_CALL_SECONDS = 0.05  # as predicted
MOST_BATCHES = 512
"""A lane's float32 sums stay accurate over this many terms."""
_MOST_STORED = 2**14

# Most rounds of collocation want a few nodes of a mesh, and the host builds every row of a batch.
_NODES_NARROWER, _MOST_CPU_NODES, _MOST_ACCELERATOR_NODES = 2**7, 2**8, 2**12
NODES_PER_ROUND = 32
"""About as many as one mesh gets at a time."""

# A chunk for an executor is long beside the executor's delay, and short beside a user's patience.
_CHUNK_SECONDS, _SECONDS_PER_WORKER, _SHRINKING, _CHUNK_NUMBERS = 0.1, 0.002, 8, 2**16


class Load(NamedTuple):
    """What one sample takes. `factorisation` counts the operations of its largest LAPACK call."""

    operations: float = 0.0
    bytes: float = 0.0
    factorisation: float = 0.0


def together(loads: Iterable[Load]) -> Load:
    """That of several parts of one sample."""
    operations, sizes, factorisations = zip(Load(), *loads, strict=True)
    return Load(sum(operations), sum(sizes), max(factorisations))


def speedup() -> int:
    """About how many times as fast as one core the device is."""
    return 1 if workers.on_cpu() else _ACCELERATOR_SPEEDUP


def _accelerator_bytes() -> int:
    """The memory for one batch. It follows the limit and not what is free, which would vary."""
    limit = (workers.devices()[0].memory_stats() or {}).get("bytes_limit")
    return limit // _MEMORY_SHARE if limit else _ACCELERATOR_BYTES


def _width(most: float, operations: float, fused: bool) -> int:
    """Where one `fused` program serves all levels, a narrower batch means another compilation, so
    only very deep levels get one."""
    width = 2 ** (max(int(most), 1).bit_length() - 1)
    budget, factor = (_BATCH_OPERATIONS * 8, 16) if fused else (_BATCH_OPERATIONS, 2)
    while width > 1 and width * operations > budget:
        width = max(width // factor, 1)
    return width


def cpu_lanes(load: Load, fused: bool = False) -> int:
    """The batch that a CPU's cache suits. It depends on no device and no keyword."""
    return _width(min(CPU_LANES, _CPU_BYTES / max(load.bytes, 1)), load.operations, fused)


def lanes(load: Load, batch_size: int | None = None, fused: bool = False, least: int = 1) -> int:
    """The samples in flight: the user's `batch_size`, or else `least` if the memory allows."""
    if on_cpu := workers.on_cpu():
        width, memory = cpu_lanes(load, fused), _ACCELERATOR_BYTES
    else:
        memory = _accelerator_bytes()
        most = min(_ACCELERATOR_LANES, memory / max(load.bytes, 1))
        width = _width(most, load.operations / _ACCELERATOR_SPEEDUP, fused)
    while width < least and 2 * width * load.bytes <= memory:
        width *= 2
    width = batch_size or width
    while on_cpu and width > 1 and width * load.factorisation >= LAPACK_SPREADS_AT:
        width //= 2
    return width


def is_too_wide(width: int, operations: float, samples: int) -> bool:
    """Whether a level that is to have this many `samples` takes an accelerator's narrower batch.

    Its count only grows, so it compiles twice at most.
    """
    is_dear = width * operations > _FREE_OPERATIONS
    return not workers.on_cpu() and is_dear and samples < _FILLED * width


def stored_bytes() -> int:
    """The memory for what reverse mode stores of one batch."""
    return _CPU_STORED_BYTES if workers.on_cpu() else _accelerator_bytes()


def host_lanes(load: Load) -> int:
    """`lanes` for NumPy, which needs long arrays to hide the time of its calls."""
    size = max(load.bytes, 1)
    most = min(_HOST_LANES, max(_HOST_BYTES / size, _LEAST_HOST_LANES), _MOST_HOST_BYTES / size)
    return _width(most, 0, False)


def quick_lanes(load: Load) -> int:
    """`lanes` for a program without optimisation, which gets few samples and is slow to pad."""
    return cpu_lanes(load._replace(operations=_QUICK_NARROWER * load.operations))


def node_lanes(load: Load, batch_size: int | None) -> int:
    """`lanes` for the nodes of collocation."""
    narrow = lanes(load._replace(operations=_NODES_NARROWER * load.operations))
    most = _MOST_CPU_NODES if workers.on_cpu() else _MOST_ACCELERATOR_NODES
    return lanes(load, batch_size or min(narrow, most))


def per_call(operations: float, width: int) -> int:
    """The most samples for one call: whole batches, for some tens of milliseconds."""
    batches = int(_CALL_OPERATIONS * speedup() / (operations * width))
    return width * max(min(batches, MOST_BATCHES, 2**30 // width), 1)


def per_shared_call(most: Iterable[int], widths: Iterable[int], capacity: int) -> int:
    """`per_call` for corners that are compiled apart, each with the `most` for a call of its own.

    A coarse corner has the wider batch, which an accelerator's call must fill.
    """
    if workers.on_cpu():
        return min(capacity, *most)
    widest = max(widths)
    return min(capacity, widest * max(min(capacity, *most) // widest, 1))


def per_host_call(seconds: float, width: int) -> int:
    """`per_call` for NumPy, if a batch takes these `seconds`."""
    return width * max(int(_HOST_CALL_SECONDS / seconds), 1)


def host_capacity(accumulators: int) -> int:
    """The most samples that NumPy sums at once, into so many `accumulators`."""
    return _width(_HOST_BYTES / 8 / accumulators, 0, False)


def per_chunk(each: float, left: float, workers: int, numbers: int) -> int:
    """The most samples for one call on an executor, if `each` takes that many seconds.

    Chunks shrink with the seconds that are `left` of a round, so that the workers end together.
    """
    seconds = max(_CHUNK_SECONDS, _SECONDS_PER_WORKER * workers)
    seconds = min(seconds, max(left / (4 * workers), seconds / _SHRINKING))
    return max(min(int(seconds / each), _CHUNK_NUMBERS // numbers), 1)


def capacity(components: int) -> int:
    """The most samples whose values one call stores, when corners are compiled apart."""
    return max(_MOST_STORED * speedup() // components, 16)


def shares(samples: range, parts: int, width: int) -> list[range]:
    """`samples` cut into `parts` runs of whole batches. The last ones may be short or empty."""
    size = width * -(-len(samples) // (width * parts))
    return [samples[k * size : (k + 1) * size] for k in range(parts)]
