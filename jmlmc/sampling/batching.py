"""How many samples are in flight at once, and how many one call of a program draws."""

from jmlmc.sampling.tracing import CPU_LANES
from jmlmc.sampling.workers import device

_CPU_BYTES = 2**22
_ACCELERATOR_LANES = 2**18
_ACCELERATOR_BYTES = 2**30  # for one that does not tell its memory
_MEMORY_SHARE = 4  # two calls are under way, and the trace does not show every buffer
_ACCELERATOR_SPEEDUP = 64

# A pilot pays for a whole batch, and Ctrl-C and `max_seconds` wait for no more than one call.
_BATCH_OPERATIONS = 2**30
_CALL_OPERATIONS = 2**30
# A lane's float32 sums stay accurate over this many terms.
_MOST_BATCHES = 512
_SPREAD_OPERATIONS = 200_000  # kMinWorkPerTask in jaxlib's lapack_kernels.cc
_MOST_STORED = 2**14


def _speedup() -> int:
    return 1 if device().platform == "cpu" else _ACCELERATOR_SPEEDUP


def _accelerator_bytes() -> int:
    """The memory for one batch. It follows the limit and not what is free, which would vary."""
    limit = (device().memory_stats() or {}).get("bytes_limit")
    return limit // _MEMORY_SHARE if limit else _ACCELERATOR_BYTES


def _width(most: float, operations: float, one_program: bool) -> int:
    width = 2 ** (max(int(most), 1).bit_length() - 1)
    budget, factor = (_BATCH_OPERATIONS * 8, 16) if one_program else (_BATCH_OPERATIONS, 2)
    while width > 1 and width * operations > budget:
        width = max(width // factor, 1)
    return width


def cpu_lanes(operations: float, size: float, one_program: bool) -> int:
    """What `lanes` gives on a CPU."""
    return _width(min(CPU_LANES, _CPU_BYTES / max(size, 1)), operations, one_program)


def lanes(operations: float, size: float, one_program: bool, least: int = 1) -> int:
    """The batch size for samples that take `operations` and `size` bytes each.

    Where `one_program` serves all levels, a narrower batch would mean another compilation, so
    only very deep levels get one. A batch has `least` samples if the memory allows.
    """
    on_cpu = device().platform == "cpu"
    most, memory = (CPU_LANES, _CPU_BYTES) if on_cpu else (_ACCELERATOR_LANES, _accelerator_bytes())
    width = _width(min(most, memory / max(size, 1)), operations / _speedup(), one_program)
    while width < least and 2 * width * size <= (_ACCELERATOR_BYTES if on_cpu else memory):
        width *= 2
    return width


def without_deadlock(width: int, factorisation: float) -> int:
    """`width`, or less if a LAPACK call takes `factorisation` operations per sample.

    On a CPU, jaxlib spreads a large batch of them over XLA's threads and waits on one of those
    threads. If all of them wait so, nothing ever ends. It runs a small batch in place.
    """
    on_cpu = device().platform == "cpu"
    while on_cpu and width > 1 and width * factorisation >= _SPREAD_OPERATIONS:
        width //= 2
    return width


def per_call(operations: float, width: int) -> int:
    """The most samples for one call: whole batches, for some tens of milliseconds."""
    batches = int(_CALL_OPERATIONS * _speedup() / (operations * width))
    return width * max(min(batches, _MOST_BATCHES, 2**30 // width), 1)


def capacity(components: int) -> int:
    """The most samples whose values one call stores, when corners are compiled apart."""
    return max(_MOST_STORED * _speedup() // components, 16)


def shares(samples: range, parts: int, width: int) -> list[range]:
    """`samples` cut into `parts` runs of whole batches. The last ones may be short or empty."""
    size = width * -(-len(samples) // (width * parts))
    return [samples[k * size : (k + 1) * size] for k in range(parts)]
