"""The user's executor: how many workers it has, and how to get another when it breaks."""

import multiprocessing
from concurrent.futures import BrokenExecutor, Executor, Future, ProcessPoolExecutor
from typing import Any

from jmlmc import _checks
from jmlmc_kernels.calls import Chunk, evaluate

_FORMS = (
    "a concurrent.futures.Executor, a Dask Client, or a function without arguments that makes one"
)


def _forks(executor: Any) -> bool:
    context = getattr(executor, "_mp_context", None)
    is_pool = isinstance(executor, ProcessPoolExecutor)
    return is_pool and context is not None and context.get_start_method() == "fork"


def _like(pool: Any) -> Executor:
    """A new process pool with the settings of `pool`, which it has no public way to tell.

    A fork would copy the locks that JAX's threads hold, so its replacement spawns.
    """
    context = multiprocessing.get_context("spawn") if _forks(pool) else pool._mp_context
    return ProcessPoolExecutor(
        pool._max_workers,
        context,
        pool._initializer,
        pool._initargs,
        max_tasks_per_child=pool._max_tasks_per_child,
    )


def _is_executor(executor: Any) -> bool:
    return hasattr(executor, "submit") and not isinstance(executor, type)


class Pool:
    """`executor` is None for the calling thread. Nothing that the user gave is ever shut down."""

    def __init__(self, executor: Any, workers: int | None) -> None:
        if not (executor is None or _is_executor(executor) or callable(executor)):
            raise TypeError(f"executor must be {_FORMS}, not {executor!r}.")
        self._given = executor
        self._workers = None if workers is None else _checks.integer("workers", workers, 1)
        self._executor: Any = None
        self._counted = 1
        self.is_inline = executor is None

    @property
    def executor(self) -> Any:
        if self._executor is None:
            made = self._given if _is_executor(self._given) else self._given()
            if not _is_executor(made):
                raise TypeError(f"executor must be {_FORMS}, but it made {made!r}.")
            if hasattr(made, "get_executor"):  # Dask
                made, self._counted = made.get_executor(pure=False), sum(made.nthreads().values())
            else:
                self._counted = getattr(made, "num_workers", 0) or getattr(made, "_max_workers", 1)
            self._executor = _like(made) if _forks(made) else made
        return self._executor

    @property
    def workers(self) -> int:
        """As many as the user or the executor has told of."""
        return 1 if self.is_inline else self._workers or max(self._counted or 1, 1)

    def renew(self, broken: Any) -> None:
        """Replace the executor, unless `broken` has been replaced already."""
        if broken is not self._executor:
            return
        if not _is_executor(self._given):
            self._executor = None
        elif isinstance(broken, ProcessPoolExecutor):
            self._executor = _like(broken)

    def submit(self, chunk: Chunk) -> tuple[Future[Any], Any]:
        """The future of `evaluate(chunk)`, and the executor that has it."""
        if self.is_inline:
            future: Future[Any] = Future()
            future.set_result(evaluate(chunk))
            return future, None
        try:
            return self.executor.submit(evaluate, chunk), self._executor
        except (BrokenExecutor, OSError):
            self.renew(self._executor)
        try:
            return self.executor.submit(evaluate, chunk), self._executor
        except BrokenExecutor as error:
            error.add_note(
                "A worker has died and broken the executor. Pass executor= a function that makes"
                " one, and the run goes on with a new executor."
            )
            raise
