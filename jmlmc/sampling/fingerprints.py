"""Digests of values, traced programs and functions, which are the same in every process."""

import dataclasses
import enum
import hashlib
import os
import types
from typing import Any

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal

from jmlmc.sampling import snapshot

_DEEPEST = 50
_NUMBERS = (bool, int, float, complex, np.generic, np.ndarray, jax.Array)


def _array(value: Any) -> str:
    if isinstance(value, jax.Array) and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key):
        value = jax.random.key_data(value)
    array = np.asarray(value)
    if array.dtype.hasobject:
        return f"objects{array.shape}"
    return f"{array.dtype.name}{array.shape}{hashlib.sha256(array.tobytes()).hexdigest()}"


class _Texts:
    """A text for each value. An object that is neither data nor a program shows only its type."""

    def __init__(self) -> None:
        self._programs: dict[Any, str] = {}
        self._open: list[int] = []

    def __call__(self, value: Any) -> str:
        if isinstance(value, np.generic):
            value = value.item()
        if value is None or isinstance(value, bool | int | float | complex | str | bytes):
            return repr(value)
        if isinstance(value, np.dtype | enum.Enum | os.PathLike | range):
            return str(value)
        is_constant = type(value).__module__.startswith("jax") and hasattr(type(value), "__array__")
        if is_constant or isinstance(value, np.ndarray | jax.Array):
            return _array(value)
        if id(value) in self._open or len(self._open) > _DEEPEST:
            return "..."
        self._open.append(id(value))
        text = self._container(value)
        self._open.pop()
        return text

    def _container(self, value: Any) -> str:
        if isinstance(value, tuple | list):
            return f"({','.join(map(self, value))})"
        if isinstance(value, dict | set | frozenset):
            entries = value.items() if isinstance(value, dict) else value
            return f"{{{','.join(sorted(map(self, entries)))}}}"
        if isinstance(value, ClosedJaxpr):
            return self._program(value.jaxpr) + self(value.consts)
        if isinstance(value, Jaxpr):
            return self._program(value)
        if isinstance(value, types.CodeType):
            return self((value.co_code, value.co_names, value.co_consts))
        parts: list[Any] = []
        if dataclasses.is_dataclass(value) and not isinstance(value, type):
            parts = [getattr(value, field.name, None) for field in dataclasses.fields(value)]
        elif not jax.tree_util.all_leaves([value]):
            parts = jax.tree.leaves(value)
        return type(value).__name__ + self(parts)

    def _program(self, jaxpr: Any) -> str:
        if jaxpr in self._programs:
            return self._programs[jaxpr]
        numbers: dict[Any, str] = {}

        def atom(a: Any) -> str:
            return (
                self(a.val) if isinstance(a, Literal) else numbers.setdefault(a, f"v{len(numbers)}")
            )

        lines = [
            f"{atom(v)}:{v.aval.dtype}{v.aval.shape}" for v in (*jaxpr.constvars, *jaxpr.invars)
        ]
        # A program nests as deeply as it likes, and never holds itself.
        outer, self._open = self._open, []
        for equation in jaxpr.eqns:
            lines += [equation.primitive.name, *map(atom, (*equation.invars, *equation.outvars))]
            lines += [self(p) for name, p in sorted(equation.params.items()) if name != "name"]
        self._open = outer
        text = self._programs[jaxpr] = _hashed(" ".join([*lines, *map(atom, jaxpr.outvars)]))
        return text


def _hashed(text: str) -> str:
    return hashlib.sha256(text.encode(errors="replace")).hexdigest()[:32]


def digest(value: Any) -> str:
    """Of nested containers, numbers, strings, arrays, dataclasses and traced programs."""
    return _hashed(_Texts()(value))


def of_function(f: Any) -> str:
    """Of the Python code that `f` can reach outside of libraries, and the numbers that it reads."""
    found: list[Any] = []
    for _, value in snapshot.walk(f):
        if isinstance(value, _NUMBERS):
            found.append(value)
        elif isinstance(value, types.FunctionType):
            found.append(
                value.__name__ if snapshot.is_library(value.__module__) else value.__code__
            )
    return digest(found)


def agree(first: np.ndarray, second: np.ndarray, rounding: float = 1e-5) -> bool:
    """Whether two arrays are the same up to rounding."""
    floor = rounding**2 * abs(first).max(initial=0)
    return first.shape == second.shape and np.allclose(first, second, rounding, floor)
