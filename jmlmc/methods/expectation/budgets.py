"""Plans that spend a given work."""

from dataclasses import replace
from typing import Any

import numpy as np

from jmlmc import _checks
from jmlmc._arguments import flat
from jmlmc._warnings import warn
from jmlmc.methods.expectation.plans import RandomisedPlan
from jmlmc.methods.monte_carlo.estimators import mlmc
from jmlmc.models.protocol import SamplerLike
from jmlmc.planning import allocation
from jmlmc.planning.random_level import Profile
from jmlmc.results.result import Plan, Result, Row
from jmlmc.results.text import in_samples
from jmlmc.run.options import Options
from jmlmc.run.supervisor import Supervisor

_FEWEST = 4  # enough for any statistic and its standard error
_UNREACHABLE = 1e-30
_RAREST = 2.0**-32


def _pilot(source: Any, work: float, options: dict[str, Any]) -> Result:
    if not isinstance(source, Result):
        supervisor = Supervisor("plan_for_work", Options(rmse=_UNREACHABLE, max_work=work))
        return supervisor.subrun(mlmc, source, rmse=_UNREACHABLE, **options)
    if options:
        raise TypeError(f"source is a result, so {next(iter(options))} has no use. Leave it out.")
    return source


def _too_little(result: Result, work: float, least: float, purpose: str) -> ValueError:
    cost = result.work / result.equivalent_samples
    return ValueError(
        f"work must be at least {in_samples(1.005 * least, cost)} for {purpose}, not"
        f" {in_samples(work, cost)}. It is in the units of the result's cost."
    )


def profile_of(result: Result, last_level: int | None) -> Profile:
    """The levels of `result`, continued up to `last_level` or without an end."""
    columns = zip(Row._fields, zip(*result.levels, strict=True), strict=True)
    table = {name: np.array(list(map(flat, column))) for name, column in columns}
    depth = None if last_level is None else last_level - result.plan.coarsest + 1
    return Profile.of(table, result.rates, depth)


def plan_for_work(source: Result | SamplerLike, work: float, **options: Any) -> Plan:
    """The plan with the least variance for `work`, in the units of a result's `cost`.

    Args:
        source: A result, whose indices and so whose bias the plan keeps. Or a sampler, for which a
            run of `mlmc` that may spend `work` chooses the levels.
        work: The most that one evaluation of the plan may cost.
        options: Keywords for that run, such as `args`, `cost` and `max_level`.
    """
    work = _checks.positive("work", work)
    result = _pilot(source, work, options)
    cost = np.array([row.cost for row in result.levels])
    variance = np.array([flat(row.variance).sum() for row in result.levels])
    # Few samples may have shown no variance where the run's own allocation expected some.
    seen = variance > 0
    shares, drawn = allocation.proportions(variance, cost), np.array(result.plan.samples, float)
    shares = np.where(seen, shares, drawn * (shares / drawn)[seen].min()) if seen.any() else drawn
    if (least := _FEWEST * cost.sum()) > work:
        raise _too_little(result, work, least, f"{_FEWEST} samples of each level")
    counts = allocation.spending(shares, cost, work, _FEWEST).astype(int)
    if result.plan.points is not None:  # a rule's points are best in powers of two
        counts = 2 ** np.log2(counts).astype(int)
    return replace(result.plan, samples=tuple(counts.tolist()))


def randomised_plan(result: Result, work: float, last_level: int | None = None) -> Plan:
    """A plan for `expectation` that is unbiased, and costs `work` on average (Rhee and Glynn).

    A level that is worth less than one sample gets one with that probability, and is weighted by
    its inverse. A `ConvergenceWarning` says if the rates make the variance infinite.

    Args:
        result: A run of `mlmc` or `unbiased`, best on `grad(sampler)`, for its variances and rates.
        work: The mean cost of one evaluation.
        last_level: No finer level is drawn, and the plan's `bias` estimates what that leaves. With
            a traced key, as under `jit`, any sampler but an `sde` needs one.
    """
    if not isinstance(result, Result) or np.ndim(result.plan.coarsest) or len(result.levels) < 3:
        raise TypeError("result must come from mlmc or unbiased, and have at least three levels.")
    work, first = _checks.positive("work", work), result.plan.coarsest
    if last_level is not None:
        last_level = _checks.integer("last_level", last_level, first)
    profile = profile_of(result, last_level)
    if last_level is None:
        remedy = "Pass last_level=, and see that the plan's bias is small enough."
        warn(profile.warnings(remedy))
    shares = profile.shares(np.ones(profile.variance.shape[1]))
    expected = allocation.spending(shares, profile.cost, work)
    if expected[0] < 2:
        raise _too_little(result, work, 2 * work / expected[0], "these levels")
    # Two samples are the fewest with a standard error. Rounding changes the work but not the mean.
    counts = np.maximum(np.round(expected[expected >= 1]), 2).astype(int).tolist()
    return RandomisedPlan(
        tuple(range(first, first + len(counts))),
        first,
        tuple(counts),
        chances=tuple(expected[(expected < 1) & (expected >= _RAREST)].tolist()),
        last_level=last_level,
        bias=float(profile.bias.max()),
    )
