"""The loop turned inside out, for a solver behind a batch queue.

There is no second loop and no thread. The estimator runs until it lacks a value, and is resumed
once all values that it asked for have been told.
"""

import copy
import math
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from jmlmc import _checks
from jmlmc._addresses import PILOT
from jmlmc._errors import SampleError
from jmlmc._indices import Level
from jmlmc.execution.executors import outputs
from jmlmc.execution.executors.scheduling import Scheduler, Task, Track, Unanswered
from jmlmc.execution.waiting import Stop
from jmlmc.methods.monte_carlo.estimators import mc, mimc, mlmc
from jmlmc.methods.monte_carlo.quasi import miqmc, mlqmc, qmc
from jmlmc.methods.monte_carlo.state import Exchange, State
from jmlmc.methods.multifidelity.estimator import multifidelity
from jmlmc.methods.multifidelity.state import EnsembleState
from jmlmc.models.external.pools import Pool
from jmlmc.models.external.sampler import External
from jmlmc.results.result import Result
from jmlmc.run.checkpoints import Checkpoint
from jmlmc.run.resuming import Earlier
from jmlmc.storage import files
from jmlmc_kernels.calls import Outcome

_STATES = State, EnsembleState


class Request(NamedTuple):
    """One call of the solver. `id` is fit for the name of a job or a file.

    It has a `seed`, or with `inputs=` the vector `y`. `level` is None for `mc` without a level, and
    for `multifidelity` the model's place in the list.
    """

    id: str
    level: Level
    seed: int | None
    y: np.ndarray | None


def _elsewhere(*given: Any) -> Any:
    raise RuntimeError("This sample is run by the caller of AskTell.ask.")


def _joined(level: Level) -> str:
    return "_".join(map(str, np.atleast_1d(level or 0)))


class _Told(External):
    """A sampler whose values are the `answers`. A run notes those `used`, and those `wanted`.

    In an ensemble, each model is a copy that shares these three, and has a `number`.
    """

    repeatable = False
    number: int | None = None

    def __init__(self, inputs: Any, output: Any, skip_failed: bool) -> None:
        super().__init__(_elsewhere, Pool(None, None), inputs, False, skip_failed)
        if (layout := outputs.layout_of(output)) is None:
            raise TypeError(f"output must be an example of the solver's output, not {output!r}.")
        self.layout = layout
        self.answers: dict[str, np.ndarray] = {}
        self.wanted: dict[str, tuple[Request, Level, int]] = {}
        self.used: set[str] = set()

    def scheduler(self, *given: Any) -> Scheduler:
        scheduler = _Asking(*given)
        scheduler.layout = self.layout
        return scheduler


class _Asking(Scheduler):
    _sampler: _Told

    def _window(self) -> float:
        return math.inf

    def _has_room(self, track: Track) -> bool:
        return True

    def _size(self, track: Track) -> int:
        return 1

    def _ids(self, task: Task, attempt: int) -> list[str]:
        index = "pilot" if task.track.index == PILOT else _joined(task.track.index)
        sample = f"{index}-{task.samples.start}" + f"r{attempt}" * bool(attempt)
        return [f"{sample}-{_joined(level)}" for level in self._levels(task)]

    def _levels(self, task: Task) -> tuple[Level, ...]:
        return task.track.levels if self._sampler.number is None else (self._sampler.number,)

    def _start(self, task: Task, stop: Stop) -> None:
        told, levels, ids = self._sampler, self._levels(task), self._ids(task, task.attempt)
        if all(name in told.answers for name in ids):
            values = [told.answers[name] for name in ids]
            self._take_in(task, [Outcome([told.layout.unflatten(v)], 0, (0, 1)) for v in values])
            if np.isfinite(values).all():
                told.used.update(n for k in range(task.attempt + 1) for n in self._ids(task, k))
            return
        rows = self._rows(task.track, task.samples, task.attempt)
        for name, level, (row,) in zip(ids, levels, rows, strict=True):
            if name not in told.answers:
                given = (None, row.copy()) if row.ndim else (int(row), None)
                told.wanted[name] = Request(name, level, *given), levels[0], task.samples.start

    def _collect(self) -> None:
        if self._sampler.wanted:
            raise Unanswered


def _ensemble(told: _Told, keywords: dict[str, Any]) -> list[Any]:
    """The first arguments of `multifidelity`, which are taken out of its `keywords`."""
    if np.ndim(costs := keywords.pop("costs", None)) != 1 or told.inputs is None:
        raise ValueError("multifidelity needs inputs=, and costs= with one number for each model.")
    models = list(keywords.pop("models", [None] * len(costs)))
    for number in [number for number, model in enumerate(models) if model is None]:
        models[number] = copy.copy(told)
        models[number].number = number
    return [models, told.inputs, costs]


class AskTell:
    """An estimator that hands its samples out, for a solver behind a batch queue.

    `ask()` lists the calls that the present round needs, and `tell()` takes their values, in any
    order and any portions. The result is the one that `external` gives with the same keywords.

    Args:
        estimator: `jmlmc.mlmc`, or any of `mc`, `mimc`, `qmc`, `mlqmc`, `miqmc` and
            `multifidelity`.
        inputs: As for `external`, like `skip_failed`.
        output: An example of the solver's output, of which only the shapes matter.
        checkpoint: A file that every `tell` updates. The process may then end while the jobs wait,
            and the same call in another process goes on.
        keywords: The estimator's. With several levels they must include `cost`. For
            `multifidelity` they include `costs`, and a request's `level` names its model. Any
            `models` has None for those that are handed out, and the others run here.

    Attributes:
        result: The `Result` once `ask()` is empty. Until then the estimate so far, or None.

    Example:
        >>> import numpy as np, jmlmc
        >>> def solver(seed, level):
        ...     return np.random.default_rng(seed).uniform() * (2 + 4.0**-level)
        >>> run = jmlmc.AskTell(jmlmc.mlmc, tol=0.1, cost=lambda level: 2**level)
        >>> while requests := run.ask():
        ...     run.tell({r.id: solver(r.seed, r.level) for r in requests})
        >>> bool(abs(run.result.value - 1) < 0.2)
        True
    """

    def __init__(
        self,
        estimator: Callable[..., Result],
        *,
        inputs: Any = None,
        output: Any = 0.0,
        skip_failed: bool = False,
        checkpoint: Any = None,
        **keywords: Any,
    ) -> None:
        if estimator not in (mc, mlmc, mimc, qmc, mlqmc, miqmc, multifidelity):
            raise TypeError(
                "estimator must be jmlmc.mc, mlmc, mimc, qmc, mlqmc, miqmc or multifidelity, not"
                f" {getattr(estimator, '__name__', estimator)!r}. For misc, use jmlmc.external."
            )
        if keywords.get("max_seconds") is not None:
            raise ValueError("max_seconds cannot time a queue. Use max_work, or stop asking.")
        if keywords.get("cost") is None and estimator is not multifidelity:
            if estimator not in (mc, qmc) or isinstance(keywords.get("level"), str):
                raise ValueError("Pass cost=, the relative cost of a level: no call is timed here.")
            keywords["cost"] = lambda level: 1.0
        self._resume = keywords.pop("resume", None)
        self._told = told = _Told(inputs, output, skip_failed)
        given: list[Any] = [told]
        if estimator is multifidelity:
            given = _ensemble(told, keywords)
            self._cost = list(given[-1]).__getitem__
        else:
            self._cost = keywords["cost"]
        self._call = partial(estimator, *given, **{"progress": False, **keywords})
        self._checkpoint = None if checkpoint is None else Checkpoint(checkpoint)
        if self._checkpoint is not None and (found := self._checkpoint.read()) is not None:
            if isinstance(found, Exchange):
                told.answers.update(zip(found.ids, found.values, strict=True))
                found = found.kept
            self._resume = Earlier.of(self._checkpoint.label, found, _STATES)
        self._go_on()

    @property
    def result(self) -> Result | None:
        return self._kept if isinstance(self._kept, Result) else None

    def ask(self) -> list[Request]:
        """The calls whose values are missing, the dearest first. Empty once the run is over."""
        if self._told.wanted:
            requests = [request for request, _, _ in self._told.wanted.values()]
            costs = {
                level: _checks.number("cost", self._cost(level or 0))
                for level in {r.level for r in requests}
            }
            return sorted(requests, key=lambda request: -costs[request.level])
        if not self._is_over:  # the last `tell` was interrupted
            self._go_on()
            return self.ask()
        return []

    def tell(self, values: Mapping[str, Any]) -> None:
        """Take the solver's outputs, by the `id` of their requests.

        Raises:
            SampleError: A value is None, not finite or of another shape, and `skip_failed` is off.
                Its request stays open, and the sound values are kept.
            ValueError: An id is not open, or was told another value before. Nothing is kept.
            OSError: The checkpoint cannot be written.
        """
        told, errors = self._told, []
        if not isinstance(values, Mapping):
            raise TypeError(
                "values must be a dict from the id of a request to the solver's output."
            )
        if unknown := [n for n in values if n not in told.wanted and n not in told.answers]:
            raise ValueError(
                f"values has the id {unknown[0]!r}, which is not that of an open request. Tell only"
                " what ask() lists."
            )
        for name in [name for name in values if name in told.answers]:
            (row,), faults = outputs.flatten(told.layout, [values[name]])
            if not np.array_equal(row + np.nan if faults else row, told.answers[name], True):
                raise ValueError(
                    f"values gives the id {name!r} another value than it was told before, and the"
                    " first one stands. Tell only what ask() lists."
                )
        for name in [name for name in values if name in told.wanted]:
            (row,), faults = outputs.flatten(told.layout, [values[name]])
            if faults and not told.skip_failed:
                errors.append(_error(*told.wanted[name], faults[0].text))
                continue
            told.answers[name] = row + np.nan if faults else row
            del told.wanted[name]
        self._save()
        if errors:
            raise errors[0]
        if not told.wanted and not self._is_over:
            self._go_on()

    def _go_on(self) -> None:
        told, self._is_over = self._told, False
        told.wanted.clear()
        told.used.clear()
        try:
            self._kept: Any = self._call(resume=self._resume)
            self._is_over = True
        except Unanswered as stopped:
            self._kept = stopped.kept
        except BaseException:
            told.wanted.clear()
            raise
        self._resume = Earlier.of("resume", self._kept, _STATES)
        for name in told.used:
            told.answers.pop(name, None)
        self._save()

    def _save(self) -> None:
        if self._checkpoint is not None:
            answers = self._told.answers
            exchange = Exchange(self._kept, list(answers), np.array(list(answers.values())))
            files.write(self._checkpoint.path, exchange)


def _error(request: Request, level: Level, sample: int, text: str) -> SampleError:
    message = (
        f"Sample {sample} of level {level or 0}, in request {request.id}, {text}The request stays"
        " open, so run it again. If the solver gives more than a number, pass an example as"
        " output=. skip_failed=True would leave such samples out, but bias the result."
    )
    return SampleError(
        message, level or 0, sample, request.seed if request.y is None else request.y
    )
