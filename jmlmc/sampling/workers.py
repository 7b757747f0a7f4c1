"""Threads that compile and run device programs.

On one CPU device, calls that are merely dispatched run one after another, while threads that
each call and wait use a core each. The main thread only waits, so Ctrl-C reaches it at once.
"""

import os
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from functools import cache
from typing import Any, TypeVar

import jax

T = TypeVar("T")

_CPU_OPTIONS: dict[str, Any] = {
    # A fifth to a half faster on processors with AVX-512, and without effect on others.
    "xla_cpu_prefer_vector_width": 512,
    # Splitting a cache-sized kernel over threads costs as much as it saves, and takes the cores
    # from the other workers.
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner",
    # An FFT that waits for its parts holds a thread of XLA's pool. Several can hold them all.
    "xla_cpu_multi_thread_eigen": False,
    # With these library fusions, jaxlib 0.10.2 gets some large sums wrong.
    "xla_cpu_experimental_ynn_fusion_type": "",
}
# These about halve the time to compile, and can double the time to run.
_HASTY_OPTIONS = {
    "xla_llvm_disable_expensive_passes": True,
    "xla_cpu_parallel_codegen_split_count": 1,
}
if jax.__version_info__ < (0, 11):  # later versions would refuse it, at the price of a second try
    _HASTY_OPTIONS["xla_cpu_use_fusion_emitters"] = False


def cores() -> int:
    """The cores that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def is_confined() -> bool:
    """Whether the user has named one device, with `jax.default_device`."""
    return not isinstance(jax.config.jax_default_device, str | None)  # type: ignore[attr-defined]


def devices() -> list[Any]:
    """The devices of this process that a run uses."""
    chosen = jax.config.jax_default_device  # type: ignore[attr-defined]
    return [chosen] if is_confined() else jax.local_devices(backend=chosen)


def device() -> Any:
    """The device on which JAX runs by default."""
    return devices()[0]


def in_flight() -> int:
    """How many calls may be under way. On an accelerator each holds a large batch's memory."""
    return 4 * cores() if device().platform == "cpu" else 2


@cache
def _pool(process: int) -> ThreadPoolExecutor:
    # An accelerator needs its next call dispatched while one runs, even by a host with one core.
    threads = cores() if device().platform == "cpu" else max(cores(), in_flight())
    return ThreadPoolExecutor(threads, thread_name_prefix="jmlmc")


def submit(task: Callable[..., T], *args: Any) -> Future[T]:
    """Run `task` on a worker, with the caller's precision and device, which are thread-local."""
    x64, chosen = jax.config.jax_enable_x64, jax.config.jax_default_device  # type: ignore[attr-defined]

    def run() -> T:
        with jax.enable_x64(x64), jax.default_device(chosen):
            return task(*args)

    return _pool(os.getpid()).submit(run)


def _compile(lowered: Any, options: dict[str, Any]) -> Any:
    try:
        return lowered.compile(options)
    except jax.errors.JaxRuntimeError as error:  # this version may not know an option
        known = {name: value for name, value in options.items() if name not in str(error)}
        if known == options:
            raise
        return _compile(lowered, known)


def compile_soon(program: Callable[..., Any], *examples: Any, hasty: bool = False) -> Future[Any]:
    """Lower `program` now, and compile it on a worker, beside other programs."""
    options = {**_CPU_OPTIONS, **(_HASTY_OPTIONS if hasty else {})}
    lowered = jax.jit(program).lower(*examples)
    return submit(_compile, lowered, options if device().platform == "cpu" else {})
