"""Give up on a call that hangs. Workers run this, so it imports no JAX."""

import contextvars
import ctypes
import faulthandler
import os
import signal
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from typing import Any

_AGAIN_SECONDS = 0.25
_FATAL_SECONDS = 5.0  # past its time, for a call that no signal reaches


class TimedOut(BaseException):
    """It passes a solver's own `except Exception`, as Ctrl-C does."""


def has_alarm() -> bool:
    """Whether `alarm` works in this thread."""
    return hasattr(signal, "setitimer") and threading.current_thread() is threading.main_thread()


@contextmanager
def alarm(seconds: float, ring: Callable[[], None]) -> Iterator[None]:
    """Call `ring` in the midst of the block after `seconds`, and then again and again. What it
    raises ends a sleep, a wait or a loop in Python. An earlier alarm keeps its time."""
    earlier, (left, interval) = (
        signal.getsignal(signal.SIGALRM),
        signal.getitimer(signal.ITIMER_REAL),
    )
    started, is_on = time.monotonic(), True

    def handler(*given: Any) -> None:
        passed = time.monotonic() - started
        if is_on and callable(earlier) and 0 < left <= passed + 1e-3:
            earlier(*given)
        if is_on and seconds <= passed + 1e-3:
            ring()

    signal.signal(signal.SIGALRM, handler)
    try:
        first = min(seconds, left or seconds, 1e8)
        signal.setitimer(signal.ITIMER_REAL, max(first, 1e-3), _AGAIN_SECONDS)
        yield
    finally:
        is_on = False
        signal.setitimer(signal.ITIMER_REAL, 0)
        signal.signal(signal.SIGALRM, earlier)
        if left:
            rest = max(left - (time.monotonic() - started), 1e-3)
            signal.setitimer(signal.ITIMER_REAL, rest, interval)


def _time_out() -> None:
    raise TimedOut


@contextmanager
def _on_pain_of_exit(seconds: float) -> Iterator[None]:
    """A signal never reaches compiled code that does not return. A pool's process ends itself then,
    and the run treats it as any worker that died."""
    with open(os.devnull, "w") as nowhere:
        faulthandler.dump_traceback_later(min(seconds, 1e8), file=nowhere, exit=True)
        try:
            yield
        finally:
            faulthandler.cancel_dump_traceback_later()


def _on_a_thread(seconds: float, call: Callable[[], Any]) -> Any:
    """A thread cannot be interrupted, so the call gets one that can be left behind."""
    outcome: list[Any] = []

    def run() -> None:
        try:
            outcome.append((call(), None))
        except BaseException as error:
            outcome.append((None, error))

    thread = threading.Thread(target=contextvars.copy_context().run, args=(run,), daemon=True)
    thread.start()
    thread.join(min(seconds, threading.TIMEOUT_MAX))
    if not outcome:  # this ends it as soon as it runs Python again
        number, kind = ctypes.c_ulong(thread.ident or 0), ctypes.py_object(TimedOut)
        ctypes.pythonapi.PyThreadState_SetAsyncExc(number, kind)
        raise TimedOut
    value, error = outcome[0]
    if error is not None:
        raise error
    return value


def within(seconds: float, call: Callable[[], Any], may_exit: bool) -> Any:
    """`call()`. If it `may_exit`, this process is a pool's and not the user's own.

    Raises:
        TimedOut: It took longer than `seconds`.
    """
    if not has_alarm():
        return _on_a_thread(seconds, call)
    started = time.monotonic()
    last_resort = _on_pain_of_exit(seconds + _FATAL_SECONDS) if may_exit else nullcontext()
    with last_resort, alarm(seconds, _time_out):
        value = call()
    if time.monotonic() - started > seconds:  # it caught the alarm, and may have cut corners
        raise TimedOut
    return value
