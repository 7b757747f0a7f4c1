"""A process pool that forks, as Python's does by default on Linux.

JAX hangs in a forked worker, which has copied the locks of its threads. A spawned worker is safe,
but lacks what the script has set up under `if __name__ == "__main__":`.
"""

import inspect
import os
import sys
from typing import Any

import jax

from jmlmc.execution.executors import code
from jmlmc.models.external.pools import Pool


def _is_of_jax(value: Any) -> bool:
    if inspect.isfunction(value):  # it may import JAX itself
        names = [value.__module__, *value.__code__.co_names]
    else:
        names = [value.__name__ if inspect.ismodule(value) else type(value).__module__]
    return any(str(name).partition(".")[0] in ("jax", "jaxlib") for name in names)


def _as_set_up(f: Any) -> tuple[Any, ...]:
    texts = [value for value in code.reached(f) if isinstance(value, str | bytes | os.PathLike)]
    return code.digest(f), texts, jax.config.read("jax_enable_x64")


def start(pool: Pool, f: Any) -> None:
    """Have a pool fork now, before the run has started JAX's threads. If `f` uses JAX, a twin that
    spawns takes its place, provided that its workers see the same `f`."""
    if not pool.forks:
        return
    if not any(map(_is_of_jax, code.reached(f))):
        module = sys.modules.get(getattr(getattr(f, "func", f), "__module__", ""), sys)
        pool.fork(may_use_jax=any(map(_is_of_jax, vars(module).values())))
    elif pool.spawn(_as_set_up, f) != _as_set_up(f):
        raise ValueError(
            "executor forks its workers, in which JAX hangs, and f uses JAX. A spawned worker would"
            " lack a value that this process has set. Pass that value in args, or set it in an"
            ' initializer, and give the pool mp_context=multiprocessing.get_context("spawn").'
        )
