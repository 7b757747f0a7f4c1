"""The differences of `difference.py` for an outside solver, in NumPy on its workers."""

import copy
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import jax
import numpy as np

from jmlmc._arguments import Args
from jmlmc._indices import Level
from jmlmc.models.external.sampler import External
from jmlmc.models.gradients.difference import Held, arranged, changed_traits, step
from jmlmc.models.gradients.selection import Selection
from jmlmc.models.protocol import Sampler


def _slope(width: float, up: Any, down: Any) -> np.ndarray:
    return np.subtract(up, down, dtype=float) / width


@dataclass(frozen=True)
class Differenced:
    """The differences of `f(source, level, *args)`, as a function like it."""

    f: Callable[..., Any]
    selection: Selection
    with_value: bool
    held: Held | None = None

    def inner_level(self, level: Level) -> Level:
        return self.held(level) if self.held else level

    def __call__(self, source: Any, level: Level, *args: Any) -> Any:
        own, parameters = self.inner_level(level), self.selection.numbers(args)
        arrays = [np.array(array, float) for array in parameters.arrays]

        def value() -> Any:
            moved = [x.copy() if x.ndim else float(x) for x in arrays]
            given = self.selection.replace(args, parameters.rebuild(moved))
            # A solver may overwrite its inputs, or return a buffer that it then uses again.
            leading = [copy.copy(source), *([] if own is None else [own])]
            return jax.tree.map(np.array, self.f(*leading, *given))

        slopes = []
        for array in arrays:
            for k, x in enumerate(array.ravel().tolist()):
                ends, found = x + step(np, level, x) * np.array([1, -1]), []
                for end in ends:
                    array.flat[k] = end
                    found.append(value())
                array.flat[k] = x
                slopes.append(jax.tree.map(partial(_slope, ends[0] - ends[1]), *found))
        gradient = jax.tree.map(lambda *v: arranged(parameters, np.stack(v, axis=-1)), *slopes)
        return (value(), gradient) if self.with_value else gradient


class OutsideDifference(External):
    """An `external` sampler itself, so that one worker makes all the calls of a sample. `count` is
    that of the parameters, once it is known."""

    f: Differenced

    def __init__(self, inner: External, f: Differenced, count: int = 1) -> None:
        self._inner, calls, given = inner, 2 * count + f.with_value, inner.inputs
        inputs = (lambda level: given(f.inner_level(level))) if callable(given) else given
        timeout = inner.timeout and inner.timeout * calls
        super().__init__(f, inner.pool, inputs, inner.vectorised, inner.skip_failed, timeout)
        self.traits = inner.traits._replace(**changed_traits(inner.traits, f.held, calls))

    def held_at(self, finest: Level, always: bool) -> Sampler:
        if self._inner.traits.has_step:
            inner: Any = self._inner.held_at(finest, always)
            return OutsideDifference(inner, replace(self.f, f=inner.f))
        return OutsideDifference(self._inner, replace(self.f, held=Held(finest, always)))

    def own_level(self, level: Level) -> Level:
        return self._inner.own_level(self.f.inner_level(level))

    def check(self, level: Level, args: Args) -> None:
        self.f.selection.check(args)
        self._inner.check(self.f.inner_level(level), args)

    def specialised(self, level: Level, args: Args) -> Sampler:
        count = sum(map(np.size, self.f.selection.numbers(args).arrays))
        return OutsideDifference(self._inner, self.f, count)
