"""Run cells of the study, and test their coverage."""

import warnings
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import cache
from typing import Any, NamedTuple
from zlib import crc32

import numpy as np

import jmlmc
from bench.common import work_in_use
from bench.coverage.holm import rejected
from bench.coverage.oracle import Profile, least_work
from jmlmc._arguments import flat
from jmlmc._indices import Stencil
from jmlmc.execution.device_source import DeviceSource
from jmlmc.models.functions import as_sampler
from jmlmc.planning.continuation import least_samples
from jmlmc.run.options import Options
from jmlmc.run.supervisor import Supervisor

CHEAP, COSTLY = 2000, 100
MOST_UNCONVERGED = 0.02
MOST_WORK = {False: 1.3, True: 3.0}


class Instance(NamedTuple):
    """One problem: its true value, its `args`, and its profile if there is an oracle."""

    value: Any
    args: tuple[Any, ...] = ()
    profile: Callable[[], Profile] | None = None
    options: dict[str, Any] = {}  # noqa: RUF012


@dataclass(frozen=True)
class Case:
    """A sampler at a loose and a tight tolerance, or at budgets. `instance` may draw a new problem
    per key, and `norm` measures the error of a field."""

    name: str
    sampler: Any
    instance: Instance | Callable[[np.random.Generator], Instance]
    tolerances: tuple[float, ...]
    estimator: Callable[..., jmlmc.Result] = jmlmc.mlmc
    accuracy: str = "tol"
    options: dict[str, Any] = field(default_factory=dict)
    confidences: tuple[float, ...] = (0.95,)
    keys: int = CHEAP
    hard: bool = False
    norm: Callable[[np.ndarray], Any] = abs


class Cell(NamedTuple):
    """`work` is the median of that in the estimate over the oracle's, and `warned` counts converged
    runs that warned."""

    case: str
    tolerance: float
    tight: bool
    hard: bool
    confidence: float
    runs: int
    converged: int
    covered: int
    warned: int
    work: float | None


def _oracle(case: Case, instance: Instance, tolerance: float, confidence: float) -> float:
    assert instance.profile is not None
    profile, cost = instance.profile(), {**case.options, **instance.options}.get("cost")
    to_level = (lambda index: index[0]) if len(profile.cost) > 1 else lambda index: None
    options = Options(tol=1, cost=cost)
    given = as_sampler(case.sampler), to_level, (0,), 0, instance.args
    source = DeviceSource(*given, Supervisor("oracle", options))
    settings = options.settings(1, None, source.layout, to_level)

    @cache
    def least(level: int, base: int) -> int:
        return least_samples(Stencil.at((level,), (base,)), (base,), settings, source)

    scale = abs(flat(instance.value)) if case.accuracy == "rtol" else 1
    return least_work(profile, np.asarray(tolerance * scale), confidence, least)


def run_cell(case: Case, tolerance: float, confidence: float, keys: int) -> Cell:
    """A run covers if the truth is inside its interval, and that is inside the tolerance, or its
    work inside the budget."""
    first = crc32(f"{case.name} {tolerance} {confidence}".encode()) << 16
    converged = covered = warned = 0
    ratios, oracle = [], None
    # As parts of one call, the runs share their traces, which would take half of the study's time.
    sampler = as_sampler(case.sampler)
    study = Supervisor("study", Options(tol=1, progress=False), repeats=keys)
    for key in range(first, first + keys):
        fixed = isinstance(case.instance, Instance)
        instance = case.instance if fixed else case.instance(np.random.default_rng(key))
        options = {case.accuracy: tolerance, **case.options, **instance.options}
        with warnings.catch_warnings(), study.nested():
            warnings.simplefilter("ignore", jmlmc.ConvergenceWarning)
            result = case.estimator(
                sampler,
                key=key,
                confidence=confidence,
                args=instance.args,
                progress=False,
                **options,
            )
            if instance.profile and (oracle is None or not fixed):
                oracle = _oracle(case, instance, tolerance, confidence)
        if result.converged:
            value, error = flat(result.value), flat(result.error)
            allowed = tolerance * (abs(value) if case.accuracy == "rtol" else 1)
            if case.accuracy == "budget":
                allowed = np.inf if result.work <= tolerance else -1
            converged += 1
            covered += bool(
                ((case.norm(value - flat(instance.value)) <= error) & (error <= allowed)).all()
            )
            warned += bool(result.warnings)
        if oracle:
            ratios.append(work_in_use(result) / oracle)
    work = float(np.median(ratios)) if ratios else None
    tight = tolerance == min(case.tolerances)
    return Cell(
        case.name, tolerance, tight, case.hard, confidence, keys, converged, covered, warned, work
    )


def run_case(case: Case, most_keys: int = CHEAP) -> Iterator[Cell]:
    for confidence in case.confidences:
        for tolerance in case.tolerances:
            yield run_cell(case, tolerance, confidence, min(case.keys, most_keys))


def faults(cells: Sequence[Cell]) -> list[str]:
    """Where the cells fall short. Coverage is tested one-sidedly, with Holm's correction."""
    low = rejected({cell: (cell.covered, cell.converged, cell.confidence) for cell in cells})
    found = [f"{c.case} at {c.tolerance}: covered {c.covered} of {c.converged}" for c in low]
    for cell in cells:
        if cell.runs - cell.converged > MOST_UNCONVERGED * cell.runs:
            found.append(f"{cell.case} at {cell.tolerance}: only {cell.converged} converged")
        if cell.tight and (cell.work or 0) > MOST_WORK[cell.hard]:
            found.append(
                f"{cell.case} at {cell.tolerance}: {cell.work:.2f} times the oracle's work"
            )
    return found
