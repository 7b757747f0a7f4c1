"""The outside values that a sampler reads, to tell when its compiled programs have gone stale.

Tracing freezes globals and closure variables into a program. In a notebook they change between
calls, and a kept program would then answer for the old model without a word.
"""

import dis
import sys
import sysconfig
import types
import zlib
from collections.abc import Iterator
from functools import lru_cache, partial
from itertools import islice
from typing import Any

import jax
import numpy as np

Snapshot = dict[tuple[Any, ...], Any]

_MOST_VALUES = 5000
_MOST_ITEMS = 500
_MOST_HASHED = 2**22
_INSTALLED = tuple({sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib")})
_ABSENT = object()


@lru_cache(maxsize=1024)
def _global_names(code: types.CodeType) -> tuple[str, ...]:
    names = [op.argval for op in dis.get_instructions(code) if op.opname == "LOAD_GLOBAL"]
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            names += _global_names(constant)
    return tuple(dict.fromkeys(names))


def is_library(module: str | None) -> bool:
    """Whether a module is one that users do not edit as they work."""
    if module is None or module.partition(".")[0] in ("builtins", "jmlmc", "jmlmc_kernels"):
        return True
    path = getattr(sys.modules.get(module), "__file__", None) or ""
    return module in sys.builtin_module_names or (
        module != "__main__" and path.startswith(_INSTALLED)
    )


def _items(mapping: Any) -> list[tuple[Any, Any]]:
    """Taken in one step, since another thread may be changing the mapping."""
    return list(islice(mapping.items(), _MOST_ITEMS))


def _parts(value: Any) -> Iterator[tuple[Any, Any]]:
    """The named values that `value` refers to."""
    if isinstance(value, types.FunctionType):
        for name, cell in zip(value.__code__.co_freevars, value.__closure__ or (), strict=True):
            try:
                yield name, cell.cell_contents
            except ValueError:  # not assigned yet
                continue
        if not is_library(value.__globals__.get("__name__", "__main__")):
            names = _global_names(value.__code__)
            yield from ((n, value.__globals__[n]) for n in names if n in value.__globals__)
            yield "defaults", (value.__defaults__, value.__kwdefaults__)
    elif isinstance(value, types.MethodType):
        yield from enumerate((value.__self__, value.__func__))
    elif isinstance(value, partial):
        yield from enumerate((value.func, value.args, value.keywords))
    elif isinstance(value, dict):
        yield from _items(value)
    elif isinstance(value, list | tuple):
        yield from enumerate(value)
    elif isinstance(value, type | types.ModuleType):
        if not is_library(value.__module__ if isinstance(value, type) else value.__name__):
            members = vars(value).items()
            yield from ((k, v) for k, v in members if k == "__call__" or not k.startswith("__"))
    else:
        yield from _items(getattr(value, "__dict__", {}))
        yield "type", type(value)


def _token(value: Any) -> Any:
    if isinstance(value, bool | int | float | complex | str | bytes | np.generic | types.NoneType):
        return repr(value)
    if isinstance(value, np.ndarray) and value.dtype != object:
        sample = value.reshape(-1)[:: value.size // _MOST_HASHED + 1]
        return value.shape, zlib.crc32(sample.tobytes())
    if isinstance(value, jax.Array):
        return _Held(value)
    if isinstance(value, types.FunctionType):
        return value.__code__
    return len(value) if isinstance(value, dict | list | tuple) else type(value).__qualname__


class _Held:
    """An immutable array, compared by identity, and held so that its identity is not reused."""

    def __init__(self, array: jax.Array) -> None:
        self.array = array

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Held) and other.array is self.array


def walk(root: Any) -> Iterator[tuple[tuple[Any, ...], Any]]:
    """The values that `root` can reach, with their paths, the nearest first."""
    queue: list[tuple[tuple[Any, ...], Any]] = [((), root)]
    seen = set()
    for path, value in islice(queue, _MOST_VALUES):
        yield path, value
        if id(value) not in seen and not isinstance(value, jax.Array | int | float | str):
            seen.add(id(value))
            queue += [((*path, name), part) for name, part in islice(_parts(value), _MOST_ITEMS)]


def take(root: Any) -> Snapshot:
    """A token for each value that `root` can reach, by its path."""
    return {path: _token(value) for path, value in walk(root)}


def common(before: Snapshot, after: Snapshot) -> Snapshot:
    """The entries of `before` that `after` leaves as they were."""
    return {path: token for path, token in before.items() if after.get(path, _ABSENT) == token}
