"""Call a Python function on a chunk of samples. Workers run this, so it imports no JAX."""

import copy
import multiprocessing
import os
import platform
import threading
import traceback
from collections.abc import Callable, Sequence
from time import perf_counter
from typing import Any, NamedTuple

import numpy as np

from jmlmc_kernels import deadlines


class Raised:
    """A call that raised. Between processes only its `text` travels, which always can."""

    def __init__(self, text: str, error: BaseException | None = None) -> None:
        self.text, self.error = text, error

    def __reduce__(self) -> tuple[Any, ...]:
        return Raised, (self.text,)


class Batch(NamedTuple):
    """The outputs of `samples` samples, along the first axis of each array."""

    samples: int
    output: Any


class Outcome(NamedTuple):
    """A chunk on one level: its `outputs` in order, each a `Raised`, a `Batch` or one sample's.

    `longest` holds the seconds and the number of samples of the slowest call.
    """

    outputs: list[Any]
    seconds: float
    longest: tuple[float, int]


class Chunk(NamedTuple):
    """`rows` has the seeds or the inputs for each of `levels`. No two chunks have the same `name`,
    or an executor that memoises would answer a second try with the first one's failure.

    A sample may take `timeout` seconds on each level. `sender` is the process of the run.
    """

    f: Callable[..., Any]
    levels: Sequence[Any]
    rows: Sequence[np.ndarray]
    args: tuple[Any, ...]
    vectorised: bool
    name: str
    timeout: float | None = None
    sender: int = 0


def _copied(output: Any) -> Any:
    """A solver may return its own buffer, which its next call overwrites."""
    if isinstance(output, float | int | np.generic):
        return output
    if type(output) is np.ndarray:
        return output.copy()
    if type(output) is dict:
        return {name: _copied(part) for name, part in output.items()}
    if type(output) in (tuple, list):
        return type(output)(map(_copied, output))
    return copy.deepcopy(output)


def _timed(chunk: Chunk) -> Callable[..., Any]:
    """Its function, which raises `TimeoutError` after its `timeout`."""
    if (timeout := chunk.timeout) is None:
        return chunk.f
    # A pool's process may end itself. Other kinds of worker may be all that their cluster has.
    may_exit = os.getpid() != chunk.sender and multiprocessing.parent_process() is not None

    def f(given: Any, *rest: Any) -> Any:
        seconds = timeout * (len(given) if chunk.vectorised else 1)
        try:
            return deadlines.within(seconds, lambda: chunk.f(given, *rest), may_exit)
        except deadlines.TimedOut as stop:
            error = TimeoutError(f"The call took longer than timeout={timeout:g} seconds.")
            raise error.with_traceback(stop.__traceback__) from None

    return f


def _raised(error: BaseException) -> Raised:
    return Raised("".join(traceback.format_exception(error)).rstrip(), error)


def _one_by_one(f: Callable[..., Any], rows: np.ndarray, rest: tuple[Any, ...]) -> Outcome:
    outputs, longest = [], 0.0
    started = before = perf_counter()
    for row in rows.tolist() if rows.ndim == 1 else rows.copy():
        try:
            outputs.append(_copied(f(row, *rest)))
        except (Exception, SystemExit) as error:
            outputs.append(_raised(error))
        now = perf_counter()
        longest, before = max(longest, now - before), now
    if len(kinds := set(map(type, outputs))) == 1 and issubclass(kinds.pop(), float | np.number):
        outputs = [Batch(len(outputs), np.array(outputs))]  # far quicker to send
    return Outcome(outputs, before - started, (longest, 1))


def _together(f: Callable[..., Any], rows: np.ndarray, rest: tuple[Any, ...]) -> Outcome:
    def outputs(part: np.ndarray) -> list[Any]:
        try:
            return [Batch(len(part), _copied(f(part.copy(), *rest)))]
        except (Exception, SystemExit) as error:
            if len(part) == 1:
                return [_raised(error)]
        # Halving finds the samples that are to blame.
        return outputs(part[: len(part) // 2]) + outputs(part[len(part) // 2 :])

    started = perf_counter()
    found = outputs(rows)
    seconds = perf_counter() - started
    return Outcome(found, seconds, (seconds, len(rows)))


def evaluate(chunk: Chunk) -> tuple[list[Outcome], Any]:
    """The outcome on each level, and a name for the worker. A level of None is not passed on."""
    f, call = _timed(chunk), _together if chunk.vectorised else _one_by_one
    outcomes = [
        call(f, rows, chunk.args if level is None else (level, *chunk.args))
        for level, rows in zip(chunk.levels, chunk.rows, strict=True)
    ]
    return outcomes, (platform.node(), os.getpid(), threading.get_ident())
