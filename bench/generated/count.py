"""Run generated models, and count how often their intervals miss in silence."""

import signal
import time
import warnings
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple
from zlib import crc32

import numpy as np

import jmlmc
from bench.coverage.holm import rejected
from bench.generated.families import FAMILIES, generate
from bench.generated.model import Model

MOST_TROUBLED = 0.1
PATIENCE = 30.0  # CPU seconds: a nested model may take 10 to compile, and most run in under 1

Job = tuple[str, int, Model]


class Outcome(NamedTuple):
    """`codes` has one entry per warning, which is None if the library gave it no code. `raised`
    names the exception that ended the run, if one did. `seconds` are the CPU's."""

    family: str
    seed: int
    seconds: float
    text: str
    converged: bool = False
    missed: bool = False
    codes: tuple[str | None, ...] = ()
    raised: str = ""
    work: float | None = None

    @property
    def silent_miss(self) -> bool:
        """A warning without a code is given the benefit of the doubt."""
        named = any(code is None or code in FAMILIES[self.family].causes for code in self.codes)
        return self.converged and self.missed and not named

    @property
    def troubled(self) -> bool:
        return bool(self.codes) or not self.converged


class Abandoned(Exception):
    """A run went on for too long."""


@contextmanager
def _limited(seconds: float) -> Iterator[None]:
    """Interrupt after so much CPU time. Unlike `max_seconds`, the planner knows nothing of it."""
    if not hasattr(signal, "setitimer"):
        yield
        return

    def interrupt(*_: Any) -> None:
        raise Abandoned(f"after {seconds:g} s")

    before = signal.signal(signal.SIGPROF, interrupt)
    signal.setitimer(signal.ITIMER_PROF, seconds)
    try:
        yield
    finally:
        signal.setitimer(signal.ITIMER_PROF, 0)
        signal.signal(signal.SIGPROF, before)


def run(family: str, seed: int, model: Model, patience: float = PATIENCE) -> Outcome:
    started, text = time.process_time(), f"{model}\n  exact {model.truth:.8g}"
    try:
        with warnings.catch_warnings(record=True) as caught, _limited(patience):
            warnings.simplefilter("always", jmlmc.ConvergenceWarning)
            result = model.estimate(key=(crc32(family.encode()) << 24) + seed)
    except Exception as error:  # one broken run must not lose the count, and `verdicts` reports it
        raised = type(error).__name__
        text += f", raised {raised}: {error}"
        return Outcome(family, seed, time.process_time() - started, text, raised=raised)
    # Building a model may warn too, and that is not among the result's warnings.
    ours = [w.message for w in caught if isinstance(w.message, jmlmc.ConvergenceWarning)]
    said = dict.fromkeys([*result.warnings, *(warning.args[0] for warning in ours)])
    codes = tuple(getattr(message, "code", None) for message in said)
    value, error_bar = (np.asarray(each).item() for each in (result.value, result.error))
    text += (
        f", got {value:.8g} ± {error_bar:.3g} on levels {result.levels[0].index} to"
        f" {result.levels[-1].index}, work {result.work:.2g}, converged={result.converged}"
    )
    text += "".join(f"\n  [{code}] {message}" for code, message in zip(codes, said, strict=True))
    missed = not abs(value - model.truth) <= error_bar
    seconds = time.process_time() - started
    return Outcome(family, seed, seconds, text, result.converged, missed, codes, "", result.work)


def run_group(patience: float, group: Sequence[Job]) -> list[Outcome]:
    return [run(*job, patience) for job in group]


def grouped(seeds: Iterable[tuple[str, int]]) -> list[list[Job]]:
    """The models in groups that share compiled programs, the largest group first."""
    groups = defaultdict(list)
    for family, seed in seeds:
        model = generate(family, seed)
        groups[model.build, str(model.structure)].append((family, seed, model))
    return sorted(groups.values(), key=len, reverse=True)


def verdicts(outcomes: Sequence[Outcome]) -> list[str]:
    """Where the families fall short. Silent misses are tested among the converged runs."""
    cells, found = {}, []
    for name in dict.fromkeys(outcome.family for outcome in outcomes):
        runs = [outcome for outcome in outcomes if outcome.family == name]
        converged, silent = sum(r.converged for r in runs), sum(r.silent_miss for r in runs)
        cells[name] = converged - silent, converged, 0.95
        troubled = sum(r.troubled for r in runs)
        if troubled > MOST_TROUBLED * len(runs) and not FAMILIES[name].beyond:
            found.append(f"{name}: {troubled} of {len(runs)} runs warned or failed")
        crashes = Counter(
            r.raised for r in runs if r.raised not in ("", "SampleError", "Abandoned")
        )
        found += [f"{name}: {count} runs raised {kind}" for kind, count in crashes.items()]
    return [
        f"{name}: covered {cells[name][0]} of {cells[name][1]}" for name in rejected(cells)
    ] + found
