"""The convergence test that comes before a long run."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from jmlmc import _checks
from jmlmc._indices import Index, Level, first_entry
from jmlmc._layout import Layout
from jmlmc.methods.monte_carlo.driver import Driver
from jmlmc.methods.monte_carlo.loop import Ending, Run
from jmlmc.methods.monte_carlo.measures import inconsistency
from jmlmc.models.functions import as_sampler
from jmlmc.models.protocol import SamplerLike
from jmlmc.models.wrapper import require_no_question
from jmlmc.planning.assessment import assess
from jmlmc.planning.outlook import predicted_work
from jmlmc.planning.settings import Rates, Settings
from jmlmc.planning.table import Table
from jmlmc.results.diagnosis import Diagnosis, DiagnosisRow, Prediction
from jmlmc.run.options import Options

_LEVELS = 6
_OPERATIONS_PER_LEVEL = 2**31
_BLOCKS = 8  # enough blocks of samples for a QQ plot
_EQUAL_RATES = 0.15


def complexity(rates: Rates) -> str:
    """Giles's theorem for these rates, and plain Monte Carlo beside it."""
    alpha, beta, gamma = rates
    if alpha <= 0 or gamma <= 0:
        return "unknown, since no decay of the means or growth of the cost was seen"
    if abs(beta - gamma) <= _EQUAL_RATES:
        multilevel = "tol^-2 log(tol)^2"
    else:
        power = max(2 + max(gamma - beta, 0) / alpha, gamma / alpha)
        multilevel = f"tol^-{power:.2g}"
    return f"work grows as {multilevel}, against tol^-{2 + gamma / alpha:.2g} for plain Monte Carlo"


def _predict(
    table: Table, settings: Settings, layout: Layout, seconds_per_work: float, tol: Any
) -> Prediction:
    asked = Options(tol=tol).settings(1, None, layout, first_entry)
    settings = replace(settings, accuracy=asked.accuracy, ceiling=asked.ceiling)
    work = predicted_work(assess(table, settings), settings)
    return Prediction(work, work * seconds_per_work)


def _sample(run: Run, samples: int | None, tol: Any, may_end_early: bool) -> Ending:
    """Draw each level's samples in blocks. By default a level gets what a second or so allows."""
    if tol is not None:
        Options(tol=tol).settings(1, None, run.source.layout, first_entry)
    for level in range(run.settings.base[0] + 2, run.settings.ceiling[0] if may_end_early else 0):
        if run.source.operations(run.store.stencil((level,))) * 32 > _OPERATIONS_PER_LEVEL:
            run.settings = replace(run.settings, ceiling=(level,))
            break
    settings, counts = run.settings, dict[Index, int]()
    for level in range(settings.base[0], settings.ceiling[0] + 1):
        affordable = _OPERATIONS_PER_LEVEL / run.source.operations(run.store.stencil((level,)))
        most = 100 if settings.expensive else 100_000
        counts[level,] = samples or int(np.clip(affordable, 32, most))
    for block in range(1, _BLOCKS + 1):
        part = {index: -(-count * block // _BLOCKS) for index, count in counts.items()}
        run.settings = replace(settings, counts=part)
        ending = run.finish()
    return ending


def diagnose(
    sampler: SamplerLike,
    *,
    tol: Any = None,
    samples: int | None = None,
    min_level: int = 0,
    max_level: int | None = None,
    key: Any = 0,
    args: Sequence[Any] = (),
    cost: Callable[[Level], float] | None = None,
    batch_size: int | None = None,
    progress: bool | None = None,
) -> Diagnosis:
    """Sample a range of levels, and report how the sampler converges.

    Args:
        sampler: Any sampler that `mlmc` takes.
        tol: A tolerance for which the printed table predicts work and time. By default a tenth
            of the test's own error.
        samples: The count on every level. By default up to 100,000, and fewer on dear levels.
        min_level: The coarsest level.
        max_level: The finest level. By default `min_level + 5`, or less if levels grow dear.
        key: As for `mlmc`, like `args`, `cost`, `batch_size` and `progress`.

    Returns:
        A `Diagnosis`, to print or plot.
    """
    require_no_question(as_sampler(sampler))
    first = _checks.integer("min_level", min_level)
    last = first + _LEVELS - 1 if max_level is None else _checks.integer("max_level", max_level)
    if last < first + 2:
        raise ValueError(f"max_level must be at least {first + 2}: a rate needs two differences.")
    samples = None if samples is None else _checks.integer("samples", samples, 2)
    shared = {"key": key, "args": args, "cost": cost, "batch_size": batch_size}
    options = Options(samples=2, min_level=first, max_level=last, progress=progress, **shared)
    rounds = partial(_sample, samples=samples, tol=tol, may_end_early=max_level is None)
    result = (driver := Driver("diagnose", sampler, options, rounds=rounds)).result()
    run, layout = driver.run, driver.source.layout
    assert run is not None
    table, tree = Table.of(run.store, run.source), layout.unflatten
    rows = [
        DiagnosisRow(*row, tree(fine.mean), tree(fine.variance), tree(score / 3))
        for row, (_, fine), score in zip(
            result.levels, table.summaries, inconsistency(table), strict=True
        )
    ]
    if tol is None:
        tol = float(f"{result._record.pick(result.error) / 10:.0e}") or None
    # A diagnosis outlives the run, so it keeps nothing that refers to the sampler.
    settings = replace(run.settings, hierarchy=None, reserved=np.zeros_like)
    speed = run.source.sampling_seconds / run.store.work
    return Diagnosis(
        result.value,
        result.error,
        tuple(rows),
        result.rates,
        complexity(result.rates),
        tol,
        result.warnings,
        result._record,
        partial(_predict, table, settings, layout, speed),
    )
