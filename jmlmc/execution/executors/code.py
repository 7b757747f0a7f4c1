"""A digest of an external function's code, for outputs whose values cannot vouch for it.

Such a function has no trace. This is a best effort, which only ever adds a reason to refuse a
checkpoint. Stored files hold it, so what it reads must not change.
"""

import dis
import sys
import sysconfig
import types
from collections.abc import Iterator
from contextlib import suppress
from functools import partial
from itertools import islice
from typing import Any

import jax
import numpy as np

from jmlmc._jax import fingerprints

_MOST_VALUES = 5000
_MOST_ITEMS = 500
_INSTALLED = tuple({sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib")})
_NUMBERS = (bool, int, float, complex, np.generic, np.ndarray, jax.Array)


def _global_names(code: types.CodeType) -> tuple[str, ...]:
    names = [op.argval for op in dis.get_instructions(code) if op.opname == "LOAD_GLOBAL"]
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            names += _global_names(constant)
    return tuple(dict.fromkeys(names))


def _is_library(module: str | None) -> bool:
    """Whether a module is one that users do not edit as they work."""
    if module is None or module.partition(".")[0] in ("builtins", "jmlmc", "jmlmc_kernels"):
        return True
    path = getattr(sys.modules.get(module), "__file__", None) or ""
    return module in sys.builtin_module_names or (
        module != "__main__" and path.startswith(_INSTALLED)
    )


def _parts(value: Any) -> Iterator[Any]:
    """The values that `value` refers to."""
    if isinstance(value, types.FunctionType):
        for cell in value.__closure__ or ():
            with suppress(ValueError):  # not assigned yet
                yield cell.cell_contents
        if not _is_library((known := value.__globals__).get("__name__", "__main__")):
            yield from (known[name] for name in _global_names(value.__code__) if name in known)
            yield value.__defaults__, value.__kwdefaults__
    elif isinstance(value, types.MethodType):
        yield from (value.__self__, value.__func__)
    elif isinstance(value, partial):
        yield from (value.func, value.args, value.keywords)
    elif isinstance(value, dict | list | tuple):
        yield from list(value.values()) if isinstance(value, dict) else value
    elif not isinstance(value, type | types.ModuleType):
        yield from (*getattr(value, "__dict__", {}).values(), type(value))
    elif not _is_library(value.__module__ if isinstance(value, type) else value.__name__):
        yield from (v for k, v in vars(value).items() if k == "__call__" or not k.startswith("__"))


def reached(f: Any) -> Iterator[Any]:
    """`f`, and the values that it can reach outside of libraries."""
    queue, seen = [f], set()
    for value in islice(queue, _MOST_VALUES):
        yield value
        if id(value) not in seen and not isinstance(value, jax.Array | int | float | str):
            seen.add(id(value))
            queue += islice(_parts(value), _MOST_ITEMS)


def digest(f: Any) -> str:
    """Of the Python code that `f` can reach, and the numbers that it reads."""
    found = list[Any]()
    for value in reached(f):
        if isinstance(value, _NUMBERS):
            found.append(value)
        elif isinstance(value, types.FunctionType):
            found.append(value.__name__ if _is_library(value.__module__) else value.__code__)
    return fingerprints.digest(found)
