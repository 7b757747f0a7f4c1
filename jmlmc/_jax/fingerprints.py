"""Digests of values and of traced programs, which are the same in every process."""

import dataclasses
import enum
import hashlib
import os
import types
from collections.abc import Hashable, Iterable
from functools import cached_property, lru_cache
from typing import Any

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal

from jmlmc._jax import jaxprs
from jmlmc._version import __version__

_DEEPEST = 50
# These parameters of an equation name it or give its derivative, and do not change its value.
_IGNORED = {"name", "jvp_jaxpr_fun", "fwd_jaxpr_thunk", "bwd", "out_trees", "policy", "rule"}
_BLOCKS = 16  # a stored array is known by this many weighted sums
# How far another BLAS may move a constant, relative to its block and to the largest entry. The
# entries of an eigenvector are only as accurate as its largest.
_ROUNDING, _NOISE = {4: 2e-6, 8: 1e-9}, 1e-10


def _hashed(text: str) -> str:
    return hashlib.sha256(text.encode(errors="replace")).hexdigest()[:32]


def _text_of(array: np.ndarray) -> str:
    if array.dtype.hasobject:
        return f"objects{array.shape}"
    return f"{array.dtype.name}{array.shape}{hashlib.sha256(array.tobytes()).hexdigest()}"


class _Texts:
    """A text for each value. Stored files hold digests of these, so they must not change."""

    def __init__(self) -> None:
        self._open: list[int] = []

    def array(self, array: np.ndarray) -> str:
        return _text_of(array)

    def other(self, value: Any) -> str:
        """An object that is not plain data shows its type, and its fields or leaves."""
        parts: list[Any] = []
        if dataclasses.is_dataclass(value) and not isinstance(value, type):
            parts = [getattr(value, field.name, None) for field in dataclasses.fields(value)]
        elif not jax.tree_util.all_leaves([value]):
            parts = jax.tree.leaves(value)
        return type(value).__name__ + self(parts)

    def __call__(self, value: Any) -> str:
        if isinstance(value, np.generic):
            value = value.item()
        if value is None or isinstance(value, bool | int | float | complex | str | bytes):
            return repr(value)
        if isinstance(value, np.dtype | enum.Enum | os.PathLike | range):
            return str(value)
        if isinstance(value, jax.core.Tracer):
            return str(jax.typeof(value))
        if isinstance(value, jax.Array) and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key):
            value = jax.random.key_data(value)
        is_constant = type(value).__module__.startswith("jax") and hasattr(type(value), "__array__")
        if is_constant or isinstance(value, np.ndarray | jax.Array):
            return self.array(np.asarray(value))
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
        if isinstance(value, types.CodeType):
            return self((value.co_code, value.co_names, value.co_consts))
        return self.other(value)


def digest(value: Any) -> str:
    """Of nested containers, numbers, strings, arrays and dataclasses."""
    return _hashed(_Texts()(value))


@dataclasses.dataclass
class _Body:
    """The equations of a jaxpr, without the values of its constants."""

    jaxpr: Any


class Fingerprint(_Texts):
    """Of a closed jaxpr.

    Attributes:
        structure: A digest of everything but the values of its floats.
        exact: A digest of those too.
        bytes: The size of its constants.
        key: What must be equal to share a compiled program. It holds the objects that no text
            can stand for, such as callbacks.
    """

    def __init__(self, value: Any) -> None:
        super().__init__()
        self._floats: dict[str, tuple[int, np.ndarray]] = {}
        self._objects: dict[Hashable, None] = {}
        self._other_bytes = 0
        self.structure = _hashed(self(value))
        self.exact = _hashed(" ".join([self.structure, *self._floats]))
        self.key = self.exact, *self._objects
        self.bytes = self._other_bytes + sum(array.nbytes for _, array in self._floats.values())

    def _number(self, text: str, array: np.ndarray) -> int:
        return self._floats.setdefault(text, (len(self._floats), array))[0]

    def array(self, array: np.ndarray) -> str:
        if array.dtype.char not in "fdFD" or not np.isfinite(array).all():
            self._other_bytes += array.nbytes
            return _text_of(array)
        return f"{array.dtype.char}{array.shape}#{self._number(_text_of(array), array)}"

    def other(self, value: Any) -> str:
        if isinstance(value, ClosedJaxpr | Jaxpr):
            program = jaxprs.opened(getattr(value, "jaxpr", value))
            part = _of_program(program)
            self._objects |= part._objects
            floats = [self._number(text, array) for text, (_, array) in part._floats.items()]
            self._other_bytes += part._other_bytes
            constants = [getattr(each, "consts", []) for each in dict.fromkeys([value, program])]
            return f"{part.structure}{floats}{self(constants)}"
        if isinstance(value, _Body):
            return self._equations(value.jaxpr)
        try:
            self._objects[value] = None
        except TypeError:  # it equals nothing, so the program is compiled anew
            self._objects[object()] = None
        return super().other(value)

    def _equations(self, jaxpr: Any) -> str:
        numbers: dict[Any, str] = {}

        def atom(a: Any) -> str:
            if isinstance(a, Literal):
                dtype = getattr(a.aval, "dtype", None)
                return self(np.asarray(a.val, dtype) if isinstance(dtype, np.dtype) else a.val)
            return numbers.setdefault(a, f"v{len(numbers)}")

        lines = [f"{atom(v)}:{v.aval.str_short()}" for v in (*jaxpr.constvars, *jaxpr.invars)]
        for equation in jaxpr.eqns:
            lines += [equation.primitive.name, *map(atom, (*equation.invars, *equation.outvars))]
            lines += [
                self(p) for name, p in sorted(equation.params.items()) if name not in _IGNORED
            ]
            self._objects[equation.primitive] = None
        return " ".join([*lines, *map(atom, jaxpr.outvars)])

    @cached_property
    def stored(self) -> tuple[Any, ...]:
        """For a file: what made the trace, both digests, and a small sketch of the floats."""
        sketches = [_sketch(array) for _, array in self._floats.values() if array.size]
        return _software(), self.exact, self.structure, np.hstack([np.zeros((2, 0)), *sketches])

    def matches(self, stored: Any) -> bool | None:
        """Whether it is the `stored` program. None if it may be, with constants that another
        machine has rounded differently, or as other software has traced it."""
        if not isinstance(stored, tuple):  # version 0.1 stored a digest of another kind
            return None
        software, exact, structure, (sums, room) = stored
        if exact == self.exact:
            return True
        is_near = structure == self.structure and (abs(self.stored[3][0] - sums) <= room).all()
        return None if is_near or software != _software() else False


@jaxprs.remembered
def _of_program(jaxpr: Any) -> Fingerprint:
    return Fingerprint(_Body(jaxpr))


def all_match(pairs: Iterable[tuple[Fingerprint, Any]]) -> bool | None:
    """The worst verdict of `matches` on some fingerprints and what is stored of them."""
    verdicts = {fingerprint.matches(stored) for fingerprint, stored in pairs}
    return False if False in verdicts else None if None in verdicts else True


def _software() -> tuple[str, ...]:
    return __version__, jax.__version__, jax.default_backend()


def _blocks(length: int) -> tuple[np.ndarray, np.ndarray]:
    """Where the blocks of an array start, and a weight for each entry. Weights of either sign keep
    the rounding of many entries from adding up."""
    weights = np.sin(np.arange(1.0, length + 1) ** 2)
    starts = np.linspace(0, length, min(length, _BLOCKS), endpoint=False).astype(int)
    return starts, weights + np.sign(weights)


_few_blocks = lru_cache(_blocks)


def _sketch(array: np.ndarray) -> np.ndarray:
    """Weighted sums over blocks of `array`, and how far rounding may move each."""
    parts = array.ravel().view(array.real.dtype)
    values = parts.astype(np.float64)
    starts, weights = (_few_blocks if len(values) < 2**12 else _blocks)(len(values))
    sums = np.add.reduceat(values * weights, starts)
    room = _ROUNDING[parts.itemsize] * np.hypot.reduceat(abs(values), starts)
    return np.array([sums, room + _NOISE * abs(values).max()])


def agree(first: np.ndarray, second: np.ndarray, rounding: float = 1e-5) -> bool:
    """Whether two arrays are the same up to rounding."""
    floor = rounding**2 * abs(first).max(initial=0)
    return first.shape == second.shape and np.allclose(first, second, rounding, floor)
