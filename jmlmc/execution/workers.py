"""Threads that compile and run device programs.

On one CPU device, calls that are merely dispatched run one after another, while threads that
each call and wait use a core each. The main thread only waits, so Ctrl-C reaches it at once.
"""

import os
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import AbstractContextManager, nullcontext
from functools import cache
from typing import Any, TypeVar

import jax

from jmlmc._jax import compiler

T = TypeVar("T")


def cores() -> int:
    """The cores that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def is_confined() -> bool:
    """Whether the user has named one device, with `jax.default_device`."""
    return not isinstance(compiler.setting("default_device"), str | None)


def devices() -> list[Any]:
    """The devices of this process that a run uses. JAX runs on the first by default."""
    chosen = compiler.setting("default_device")
    return [chosen] if is_confined() else jax.local_devices(backend=chosen)


def on_cpu() -> bool:
    # Asking for a device starts every backend, and a GPU's then holds some of the card.
    return compiler.setting("default_device") == "cpu" or devices()[0].platform == "cpu"


def on_host() -> AbstractContextManager[Any]:
    """Under this, JAX computes on the CPU, unless the user has left that out of its platforms."""
    has_cpu = "cpu" in (compiler.setting("platforms") or "cpu")
    return jax.default_device("cpu") if has_cpu else nullcontext()


def in_flight() -> int:
    """How many calls may be under way. On an accelerator each holds a large batch's memory."""
    return 4 * cores() if on_cpu() else 2


@cache
def _pool(process: int, threads: int) -> ThreadPoolExecutor:
    return ThreadPoolExecutor(threads, thread_name_prefix="jmlmc")


def submit(task: Callable[..., T], *args: Any) -> Future[T]:
    """Run `task` on a worker."""
    # An accelerator needs its next call dispatched while one runs, even by a host with one core.
    threads = cores() if on_cpu() else max(cores(), in_flight())
    return _pool(os.getpid(), threads).submit(compiler.with_settings(task), *args)
