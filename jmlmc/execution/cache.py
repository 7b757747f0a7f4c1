"""The one cache of compiled programs, which knows a model by its trace.

So a changed model is never answered by an old program, and the same model written again compiles
nothing. The programs that have waited longest for a use make room for new ones.
"""

import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable, Sequence
from concurrent.futures import Future
from typing import Any, NamedTuple

import jax

from jmlmc._jax import compiler, workarounds
from jmlmc._jax.traces import Trace
from jmlmc.execution import workers
from jmlmc.execution.devices import Devices

MOST_BYTES = 2**29
# What a program holds on a CPU: a fixed part, code for each equation, and copies of its constants.
_PROGRAM_BYTES, _EQUATION_BYTES, _COPIES = 2**21, 2**11, 3


class _Entry(NamedTuple):
    program: Future[Any]
    bytes: int


_entries: OrderedDict[Hashable, _Entry] = OrderedDict()
_lock = threading.Lock()


def compiled(
    name: Hashable,
    traces: Sequence[Trace],
    program: Callable[[], Callable[..., Any]],
    examples: Sequence[Any],
    *,
    options: dict[str, Any] = compiler.FAST_OPTIONS,
    devices: Devices | None = None,
) -> Future[Any]:
    """`program()` for arguments like `examples`. It is lowered now, and compiles on a worker.

    Args:
        name: All that the program depends on, apart from its `traces` and its arguments' shapes.
        options: For the compiler of a CPU.
        devices: Spread it over these.
    """
    leaves, structure = jax.tree.flatten(examples)
    shapes = structure, *((leaf.shape, leaf.dtype) for leaf in leaves)
    models = tuple(trace.fingerprint.key for trace in traces)
    key = (
        name,
        models,
        shapes,
        tuple(options.items()),
        devices and devices.count,
        compiler.settings(),
    )
    with _lock:
        entry = _entries.get(key)
    if entry is None or (entry.program.done() and entry.program.exception()):
        workarounds.load_dialects()
        built, examples = devices.spread(program(), examples) if devices else (program(), examples)
        lowered = jax.jit(built).lower(*examples)
        held = (_EQUATION_BYTES * t.equations + _COPIES * t.fingerprint.bytes for t in traces)
        entry = _Entry(
            workers.submit(compiler.compiled, lowered, options if workers.on_cpu() else {}),
            _PROGRAM_BYTES + sum(held),
        )
    with _lock:
        _entries[key] = entry
        _entries.move_to_end(key)
        while len(_entries) > 1 and sum(each.bytes for each in _entries.values()) > MOST_BYTES:
            _entries.popitem(last=False)
    return entry.program
