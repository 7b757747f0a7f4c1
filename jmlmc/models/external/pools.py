"""The user's executor: how many workers it has, how to get another when it breaks, and its end."""

import inspect
import multiprocessing
import time
import warnings
import weakref
from concurrent.futures import BrokenExecutor, Executor, Future, ProcessPoolExecutor
from contextlib import suppress
from typing import Any

from jmlmc import _checks
from jmlmc_kernels.calls import Chunk, evaluate

_EXIT_SECONDS = 1.0
_FORMS = (
    "a concurrent.futures.Executor, a Dask Client, or a function without arguments that makes one"
)


def _forks(executor: Any) -> bool:
    context = getattr(executor, "_mp_context", None)
    is_pool = isinstance(executor, ProcessPoolExecutor)
    return is_pool and context is not None and context.get_start_method() == "fork"


def _at_hand(function: Any) -> list[Any]:
    """What a function such as `lambda: pool` may hand on, which is then still the user's."""
    if not inspect.isfunction(function):
        return []
    with suppress(ValueError):  # a variable that is not assigned yet
        known = inspect.getclosurevars(function)
        return [*known.nonlocals.values(), *known.globals.values()]
    return []


def _like(pool: Any, context: Any = None) -> Executor:
    """A new process pool with the settings of `pool`, which it has no public way to tell."""
    return ProcessPoolExecutor(
        pool._max_workers,
        context or pool._mp_context,
        pool._initializer,
        pool._initargs,
        max_tasks_per_child=pool._max_tasks_per_child,
    )


def _is_executor(executor: Any) -> bool:
    return hasattr(executor, "submit") and not isinstance(executor, type)


def _shut_down(made: Any, is_busy: bool) -> None:
    """An executor or a Dask client. A worker that is still busy may be so for ever."""
    if hasattr(made, "get_executor"):
        made.close()
        return
    # Before Python 3.14, a process pool has no public way to end a call.
    processes = list((getattr(made, "_processes", None) or {}).values())
    if isinstance(made, ProcessPoolExecutor):
        # First, since Python 3.11's pool fails on a cancelled call when it finds a worker dead.
        made.shutdown(wait=not is_busy, cancel_futures=True)
    elif hasattr(made, "shutdown"):
        made.shutdown(wait=not is_busy)
    for process in processes * is_busy:
        process.kill()
        # The pool's own thread waits for it too. If that one reaps it, `join` returns too early.
        deadline = time.monotonic() + _EXIT_SECONDS
        while process.is_alive() and time.monotonic() < deadline:
            time.sleep(0.001)


class Pool:
    """`executor` is None for the calling thread. An executor that the user gave is never shut down,
    and every other is."""

    _made: Any = None  # by the library, and so to be shut down
    _closed: Any = None  # a weak reference to the last of those
    _may_use_jax, _must_spawn = True, False

    def __init__(self, executor: Any, workers: int | None) -> None:
        if not (executor is None or _is_executor(executor) or callable(executor)):
            raise TypeError(f"executor must be {_FORMS}, not {executor!r}.")
        self._given = executor
        self._workers = None if workers is None else _checks.integer("workers", workers, 1)
        self._executor: Any = None
        self._counted = 1
        self.is_inline = executor is None

    def _new(self) -> Any:
        existing = _at_hand(self._given)
        if not _is_executor(made := self._given()):
            raise TypeError(f"executor must be {_FORMS}, but it made {made!r}.")
        if self._closed is not None and made is self._closed():
            raise ValueError(
                "executor is a function, so a run shuts down what it returns, but it has returned"
                " the same one again. To keep an executor, pass it and not a function."
            )
        self._made = None if any(made is own for own in existing) else made
        return made

    @property
    def executor(self) -> Any:
        if self._executor is None:
            made = self._given if _is_executor(self._given) else self._new()
            if hasattr(made, "get_executor"):  # Dask
                made, self._counted = made.get_executor(pure=False), sum(made.nthreads().values())
            else:
                self._counted = getattr(made, "num_workers", 0) or getattr(made, "_max_workers", 1)
            if self._must_spawn and _forks(made):
                self._made = made = _like(made, multiprocessing.get_context("spawn"))
            self._executor = made
        return self._executor

    @property
    def workers(self) -> int:
        """As many as the user or the executor has told of."""
        return 1 if self.is_inline else self._workers or max(self._counted or 1, 1)

    @property
    def forks(self) -> bool:
        return not self.is_inline and (_forks(self.executor) or self._must_spawn)

    def fork(self, may_use_jax: bool) -> None:
        """Start the workers."""
        self._may_use_jax = may_use_jax
        self._submit(int)

    def spawn(self, *call: Any) -> Any:
        """From now on, use a twin of the pool that spawns. It makes this call first."""
        if not self._must_spawn:
            self.close(is_busy=False)
            self._must_spawn, self._executor = True, None
        return self._submit(*call)[0].result()

    def renew(self, broken: Any) -> None:
        """Replace the executor, unless `broken` has been replaced already."""
        if broken is not self._executor:
            return
        if not _is_executor(self._given):
            self.close(is_busy=True)
            self._executor = None
        elif isinstance(broken, ProcessPoolExecutor):
            self.close(is_busy=True)
            self._executor = self._made = _like(broken)

    def close(self, is_busy: bool) -> None:
        """Shut down any executor that the library made. A later run makes another."""
        if (made := self._made) is not None:
            self._made, self._executor, self._closed = None, None, weakref.ref(made)
            _shut_down(made, is_busy)

    def _sent(self, call: tuple[Any, ...]) -> tuple[Future[Any], Any]:
        executor = self.executor
        if self._may_use_jax or not _forks(executor) or executor._processes:
            return executor.submit(*call), executor
        with warnings.catch_warnings():  # JAX warns of every fork, even if no worker will use it
            warnings.filterwarnings("ignore", ".*fork")
            return executor.submit(*call), executor

    def _submit(self, *call: Any) -> tuple[Future[Any], Any]:
        try:
            return self._sent(call)
        except (BrokenExecutor, OSError):
            self.renew(self._executor)
        try:
            return self._sent(call)
        except BrokenExecutor as error:
            error.add_note(
                "A worker has died and broken the executor. Pass executor= a function that makes"
                " one, and the run goes on with a new executor."
            )
            raise

    def submit(self, chunk: Chunk) -> tuple[Future[Any], Any]:
        """The future of `evaluate(chunk)`, and the executor that has it."""
        if not self.is_inline:
            return self._submit(evaluate, chunk)
        future: Future[Any] = Future()
        future.set_result(evaluate(chunk))
        return future, None
