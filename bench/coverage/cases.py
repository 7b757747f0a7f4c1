"""All cases of the study, by name."""

import time
from functools import cache

from bench.coverage import (
    budgets,
    flow,
    gradients,
    multi_index,
    multilevel,
    quasi,
    questions,
    statistics,
)
from bench.coverage.study import Case, Cell, run_case

_GROUPS = (multilevel, multi_index, quasi, statistics, gradients, flow, budgets, questions)


@cache
def by_name() -> dict[str, Case]:
    return {case.name: case for group in _GROUPS for case in group.cases()}


def cells_of(keys: int, name: str) -> tuple[list[Cell], float]:
    """A case's cells and its seconds. It travels to a worker by name, since it holds closures."""
    started = time.monotonic()
    return list(run_case(by_name()[name], keys)), time.monotonic() - started
