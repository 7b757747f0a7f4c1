"""The programs of a call, sized as for a long run on a card, and compiled for it."""

import time
import warnings
from collections.abc import Callable
from concurrent.futures import Future
from typing import Any, NamedTuple
from unittest.mock import patch

import jmlmc
from bench.cuda import reading
from bench.cuda.cards import Card
from jmlmc.execution import cache, device_source, workers
from jmlmc.execution.building import Builder
from jmlmc.execution.tasks import task_for

_MANY = 2**40  # samples, for which every level takes its widest batch


class Program(NamedTuple):
    """`bytes` is the memory of all its calls that may be under way, and `seconds` the time to
    compile it. `rounded` counts its matrix products that may be below float32."""

    bytes: int
    seconds: float
    rounded: int
    structure: reading.Trip


def compiled(card: Card, program: Any, examples: Any, calls: int = 1) -> Program:
    lowered, started = card.lowered(program, examples), time.perf_counter()
    executable = lowered.compile()
    seconds, memory = time.perf_counter() - started, executable.memory_analysis()
    own = memory.temp_size_in_bytes + memory.output_size_in_bytes + memory.argument_size_in_bytes
    return Program(
        calls * own + memory.generated_code_size_in_bytes,
        seconds,
        reading.rounded_products(lowered.as_text()),
        reading.structure(executable.as_text()),
    )


def done(result: Any = None) -> Future[Any]:
    future: Future[Any] = Future()
    future.set_result(result)
    return future


class Run:
    """What `call()` asks of the engine, as learnt from making it on the CPU: for each of its
    sources, kinds of task and shapes of stencil, the finest stencil."""

    def __init__(self, call: Callable[[], Any]) -> None:
        asked: dict[Any, tuple[Any, ...]] = {}

        def noted(builder: Builder, kind: str, stencil: Any, samples: int) -> Any:
            name = id(builder), kind, stencil.offsets
            if name not in asked or sum(stencil.top) >= sum(asked[name][2].top):
                asked[name] = builder, kind, stencil, samples if kind == "values" else _MANY
            return task_for(builder, kind, stencil, samples)

        with patch.object(device_source, "task_for", noted), warnings.catch_warnings():
            warnings.simplefilter("ignore", jmlmc.ConvergenceWarning)
            call()
        self._asked = list(asked.values())

    def programs(self, card: Card) -> list[Program]:
        found: dict[Any, Program] = {}

        def for_card(name: Any, traces: Any, program: Any, examples: Any, **_: Any) -> Future[Any]:
            if (key := (name, *(trace.fingerprint.key for trace in traces))) not in found:
                found[key] = compiled(card, program(), examples, workers.in_flight())
            return done()

        with card.posing(), patch.object(cache, "compiled", for_card):
            for builder, kind, stencil, samples in self._asked:
                builder.measure(builder.features)  # it forgets its jobs for the last device
                builder.job(task_for(builder, kind, stencil, samples))
        return list(found.values())


class Pure(NamedTuple):
    """A function that a user compiles, which `make()` gives with examples of its arguments."""

    make: Callable[[], tuple[Any, ...]]

    def programs(self, card: Card) -> list[Program]:
        with card.posing():
            function, *examples = self.make()
            return [compiled(card, function, examples)]
