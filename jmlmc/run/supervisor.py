"""The one owner of a call's limits, checkpoint, progress bar, Ctrl-C and warnings."""

import math
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar
from typing import Any, Protocol

from jmlmc._errors import Interrupted, SampleError
from jmlmc._warnings import warn
from jmlmc.execution.executors.scheduling import Unanswered
from jmlmc.execution.processes import ProcessGroup
from jmlmc.execution.tracing import Traces
from jmlmc.models.protocol import SamplerLike
from jmlmc.planning.stopping import Reason
from jmlmc.results.result import Result
from jmlmc.run.checkpoints import Checkpoint
from jmlmc.run.options import Options
from jmlmc.run.progress import Progress
from jmlmc.storage.files import Refused

# Past `max_seconds`, a call may still trace and compile until it has used this much processor time.
# That gives a small model its first samples however short the limit, and however busy the machine.
_GRACE_CPU_SECONDS = 5.0
_GRACE_SECONDS = 5.0  # of wall time likewise, for the first samples of an outside solver

_PARENT: ContextVar["Supervisor | None"] = ContextVar("parent", default=None)


class Method(Protocol):
    """The mathematics of a call. Its state is whole whenever it calls its supervisor."""

    def finish(self) -> Any:
        """Work until the tolerance or a limit is met, and return the result."""

    def so_far(self, reason: Reason) -> Any:
        """The result of a call that has to end now, or None if it has no estimate."""

    def state(self) -> Any:
        """What a checkpoint should hold, or None while the file must stay as it is."""


class _OutOfTime(BaseException):
    """It passes every `except Exception`, as Ctrl-C does."""


class Supervisor:
    """Sees a method through, by the limits among its `options`. The processes of `group` share it.

    A call under another's `nested()` is a part of that one. It shares its traces and its
    checkpoint, and leaves its warnings in its result.

    Attributes:
        work: That of the `subrun`s so far, and `latest` the result or state of the last.
        repeats: About how many of its runs will use the same programs.
        seconds_left: At the last look at the clock.
    """

    def __init__(
        self, name: str, options: Options, group: ProcessGroup | None = None, repeats: float = 1
    ) -> None:
        self.name, self.options, self.group = name, options, group or ProcessGroup()
        self.cost, self.batch_size = options.cost, options.batch_size
        self._started, self._cpu_started = time.monotonic(), time.process_time()
        self.deadline = self._started + (options.max_seconds or math.inf)
        self.progress = Progress(name, options.progress)
        self.work = 0.0
        self.seconds_left = math.inf
        self.checkpoint = None if options.checkpoint is None else Checkpoint(options.checkpoint)
        self._parent = parent = _PARENT.get()
        self.traces: Traces = parent.traces if parent else Traces()
        self.repeats: float = repeats * (parent.repeats if parent else 1)
        self._owner: Supervisor = parent if parent and not self.checkpoint else self
        self._is_unsaved, self._may_abort = False, self.group.size == 1
        self.latest: Any = None
        self._exits, self._is_running = ExitStack(), False

    @property
    def seconds(self) -> float:
        return time.monotonic() - self._started

    def is_late(self) -> bool:
        """Whether `max_seconds` has passed, by the first process's clock. All must ask together."""
        if self.deadline < math.inf:
            self.seconds_left = self.group.first(self.deadline - time.monotonic())
        return self.seconds_left < 0

    def check_time(self, is_waiting: bool = False) -> None:
        """End a late call that is still tracing or compiling, or `is_waiting` for a solver."""
        if self._may_abort and (late := time.monotonic() - self.deadline) > 0:
            is_spent = time.process_time() - self._cpu_started > _GRACE_CPU_SECONDS
            if is_spent or (is_waiting and late > _GRACE_SECONDS):
                raise _OutOfTime

    def at_end(self, task: Callable[[], None]) -> None:
        """Do `task` when the outermost run ends, whichever way."""
        if self._parent is not None and self._parent._is_running:
            self._parent.at_end(task)
        else:
            self._exits.callback(task)

    def arrived(self) -> None:
        """Note that samples have come in."""
        self._owner._is_unsaved = True

    def compiling(self, is_waiting: bool) -> None:
        """Note whether the call is waiting for the compiler."""
        self.progress.compiling(is_waiting)
        if self._parent is not None:
            self._parent.compiling(is_waiting)

    def pause(self, can_stop: bool = False) -> bool:
        """Called often during a wait. It says whether to stop, if the method `can_stop`."""
        owner = self._owner
        if owner.checkpoint and owner._is_unsaved and owner.checkpoint.is_due():
            self._save()
        if can_stop:
            return self.is_late()
        self.check_time()
        return False

    def _save(self, result: Any = None) -> None:
        def content() -> Any:
            self._owner.latest = result or self._method.state()
            return self.latest if self._owner is self else self._owner._method.state()

        if (checkpoint := self._owner.checkpoint) is not None and self.group.rank == 0:
            may_abort, self._may_abort = self._may_abort, False
            self._owner._is_unsaved = not checkpoint.write(content)
            self._may_abort = may_abort

    def run(self, method: Method) -> Any:
        """The result of `method`. Whatever ends it early, its samples are kept."""
        self._method, outer = method, _PARENT.set(None)  # a user's function is no part of it
        self._is_running = True
        try:
            result = method.finish()
        except BaseException as error:
            self._may_abort = False
            self.progress.close(False)
            if self._owner._is_unsaved and not isinstance(error, Refused):
                self._save()
            result = self._rescue(method, error)
        finally:
            _PARENT.reset(outer)
            self._is_running = False
            self._exits.close()
        self.progress.close(result.converged)
        if self.checkpoint is not None:
            self._save(result)
        if self._parent is None:
            warn(result.warnings)
        return result if self.checkpoint is None else self.checkpoint.noted_in(result)

    def _rescue(self, method: Method, error: BaseException) -> Any:
        """The result of a call that has run out of time. Any other `error` is raised."""
        if isinstance(error, KeyboardInterrupt):
            raise Interrupted(method.so_far(Reason.INTERRUPTED)) from None
        if isinstance(error, SampleError):
            error.result = method.so_far(Reason.FAILED)
        elif isinstance(error, Unanswered):
            error.kept = method.state()
        elif isinstance(error, _OutOfTime):
            if (result := method.so_far(Reason.MAX_SECONDS)) is not None:
                return result
            if self._parent is None:
                raise TimeoutError(
                    f"{self.name} met max_seconds before its first estimate, since that counts"
                    " compilation. Raise max_seconds, or call it again: what has compiled is kept."
                    " If an outside solver hangs, timeout= names the sample."
                ) from None
        raise error

    @contextmanager
    def nested(self) -> Iterator[None]:
        outer = _PARENT.set(self)
        try:
            yield
        finally:
            _PARENT.reset(outer)

    def left(self) -> dict[str, float]:
        """What the subruns have left of the limits that the user has set, by their keywords."""
        limits = {"max_work": self.work, "max_seconds": self.seconds}
        given = {name: getattr(self.options, name) for name in limits}
        return {name: given[name] - spent for name, spent in limits.items() if given[name]}

    def subrun(
        self, estimator: Callable[..., Result], sampler: SamplerLike, **keywords: Any
    ) -> Result:
        """A nested call of `estimator`, within the limits that are left unless it has its own."""
        limits = {name: max(left, 1e-9) for name, left in self.left().items()}
        try:
            with self.nested():
                self.latest = estimator(sampler, **limits | keywords)
        except (Interrupted, SampleError) as error:
            self.latest = error.result or self.latest
            raise
        self.work += self.latest.work
        return self.latest
