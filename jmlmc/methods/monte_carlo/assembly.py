"""A run's final state as a `Result`."""

import numpy as np

from jmlmc.methods.monte_carlo.hidden_cost import hidden_cost
from jmlmc.methods.monte_carlo.loop import Run
from jmlmc.methods.monte_carlo.measures import (
    effective_samples,
    finest_checked,
    finest_cost,
    single_level_work,
)
from jmlmc.methods.monte_carlo.review import Review
from jmlmc.methods.monte_carlo.state import State
from jmlmc.planning.assessment import Assessment
from jmlmc.planning.continuation import sharpened
from jmlmc.planning.settings import Rates
from jmlmc.planning.stopping import Reason
from jmlmc.results.result import Panel, Plan, Record, Result, Row
from jmlmc.run.endings import CUT_SHORT


def _replicate_scores(state: Assessment) -> np.ndarray:
    """The means of the randomisations, standardised on each level."""
    scores = []
    for moments, _ in state.table.summaries:
        assert moments.replicates is not None
        n, sums = moments.replicates
        means = sums[n > 0, state.worst] / n[n > 0]
        if spread := means.std():
            scores.extend((means - means.mean()) / spread)
    return np.array(scores)


def _scores(run: Run, state: Assessment) -> np.ndarray:
    """The means of the blocks in which samples were drawn, standardised."""
    table, k = state.table, state.worst
    if run.estimand is not None and run.estimand.norm_name:  # a norm is not normal
        return np.zeros(0)
    if run.settings.replicates > 1:
        return _replicate_scores(state)

    def deviation(row: int, mean: np.ndarray) -> float:
        if run.estimand is None:
            return float(mean[k] - table.mean[row, k])
        return float(run.estimand.deviation(row, mean)[k])

    return np.array(
        [
            deviation(row, mean) / np.sqrt(table.variance[row, k] * (1 / n - 1 / total))
            for row, (index, total) in enumerate(zip(table.indices, table.n, strict=True))
            for _, n, mean in run.blocks.get(run.store.stencil(index), [])
            if n < total and table.variance[row, k]
        ]
    )


def assemble(run: Run, state: Assessment, reason: Reason, kept: State) -> Result:
    """The result of `run`, which ended for `reason`."""
    estimand, source = run.estimand, run.source
    layout = (estimand or source).layout
    table, k, tree = state.table, state.worst, layout.unflatten
    levels = [source.to_level(index) or 0 for index in table.indices]
    rows = [
        Row(level, m.n, tree(m.mean), tree(m.variance), tree(m.kurtosis), float(cost))
        for level, (m, _), cost in zip(levels, table.summaries, table.cost, strict=True)
    ]
    per_axis = (state.forecast.alpha[:, k], state.beta[:, k], state.forecast.gamma)
    multi = isinstance(levels[0], tuple)
    rates = Rates(*(tuple(map(float, rate)) if multi else float(rate[0]) for rate in per_axis))

    unresolved = (state.rounding > state.allowed) & run.settings.has_tolerance
    # A rare event's inputs may round it by far more than its last bit.
    is_coarse = (run.settings.rounding > layout.rounding) & (not run.settings.has_tolerance)
    rounding = state.rounding * (unresolved | is_coarse | (run.settings.budget is not None))
    value, error, bias = tree(state.value), state.error + rounding, state.bias + rounding
    if estimand is not None and (slack := state.slack) is not None:
        unresolved |= slack.unknown | slack.abandoned
        value, widened = estimand.final(np.where(slack.unknown, np.inf, error))
        bias = np.where(widened > error, widened - state.quantile * state.stderr, bias)
        error = widened
    review = Review(run, state, layout)
    has_time = reason not in CUT_SHORT or reason is Reason.MAX_WORK
    history = np.array([(work, value[k], error[k]) for work, value, error in run.history])
    record = Record(
        layout, k, history, _scores(run, state), single_level_work(state, source), state.value
    )
    sharp = sharpened(state)
    outlook = sharp.variance, sharp.forecast.bias, sharp.forecast.relative_std
    record = record._replace(
        finest_cost=finest_cost(table, source),
        outlook=outlook,
        interval=run.settings.accuracy.interval,
    )
    if run.settings.extrapolates and run.settings.counts is None:
        record = record._replace(checked=source.to_level(finest_checked(run)))
    extras = {} if estimand is None else estimand.extras
    record = record._replace(log_evidence_error=extras.get("log_evidence_error"))
    if estimand is not None:
        panels = tuple(Panel(*parts) for parts in estimand.panels(error))
        record = record._replace(norm=estimand.norm_name, panels=panels)
    return Result(
        value=value,
        error=tree(error),
        bias=tree(bias),
        stderr=tree(state.stderr),
        confidence=run.settings.accuracy.confidence,
        converged=reason is Reason.DONE and not unresolved.any(),
        levels=tuple(rows),
        work=run.store.work,
        seconds=kept.seconds,
        rates=rates,
        warnings=(
            *review.findings(),
            *hidden_cost(source, table, has_time),
            *review.ending(reason),
        ),
        plan=Plan(
            tuple(levels),
            levels[0],
            tuple(row.n for row in rows),
            takes_level=source.to_level(table.indices[0]) is not None,
            points=source.sampler.traits.points,
        ),
        _record=record._replace(restarted_in_float64=kept.float32_work is not None),
        _state=kept,
        log_evidence=extras.get("log_evidence"),
        effective_samples=tree(effective_samples(run, state))
        if source.sampler.traits.weighted
        else None,
    )
