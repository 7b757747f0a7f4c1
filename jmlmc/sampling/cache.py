"""Traces and compiled programs, kept between calls with the same sampler and freed with it."""

import types
import weakref
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

import jax

from jmlmc.samplers.protocol import Sampler
from jmlmc.sampling import snapshot
from jmlmc.sampling.arguments import Arguments

T = TypeVar("T")

_MOST_SIGNATURES = 8
_SETTINGS = "jax_enable_x64", "jax_default_device", "jax_default_matmul_precision"


class _Shelf:
    """What one sampler has built for one signature. It must not refer to the sampler."""

    def __init__(self, read: snapshot.Snapshot) -> None:
        self.read = read
        self.items: dict[Hashable, Any] = {}


_SHELVES: dict[int, dict[Hashable, _Shelf]] = {}


def _shelves(owner: object) -> dict[Hashable, _Shelf]:
    if id(owner) not in _SHELVES:
        try:
            weakref.finalize(owner, _SHELVES.pop, id(owner), None)
        except TypeError:  # its end cannot be seen, so nothing is kept
            return {}
        _SHELVES[id(owner)] = {}
    return _SHELVES[id(owner)]


class Cache:
    """One run's view of what is kept for its sampler and `args`."""

    def __init__(self, sampler: Sampler, arguments: Arguments) -> None:
        owner, method = sampler.owner, None
        if isinstance(bound := owner, types.MethodType):  # each `model.sample` is a new object
            owner, method = bound.__self__, id(bound.__func__)
        settings = tuple(getattr(jax.config, name) for name in _SETTINGS)
        signature: Any = (type(sampler), sampler.variant, method, arguments.signature, settings)
        self._roots = (sampler, arguments.static)
        shelves, now = _shelves(owner), snapshot.take(self._roots)
        shelf = shelves.pop(signature, None)
        if shelf is None or len(snapshot.common(shelf.read, now)) < len(shelf.read):
            shelf = _Shelf(now)
        shelves[signature] = self._shelf = shelf
        if len(shelves) > _MOST_SIGNATURES:
            del shelves[next(iter(shelves))]
        self._built = False

    def get(self, key: Hashable, build: Callable[[], T]) -> T:
        """The item kept under `key`, built if need be."""
        if key not in self._shelf.items:
            self._built = True
            self._shelf.items[key] = build()
        return self._shelf.items[key]

    def close(self) -> None:
        """Stop watching whatever tracing itself changed, such as a counter or a memo."""
        if self._built:
            self._shelf.read = snapshot.common(self._shelf.read, snapshot.take(self._roots))
