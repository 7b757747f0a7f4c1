"""A multifidelity run's state as a result, with its warnings."""

from collections.abc import Iterator, Sequence
from itertools import combinations_with_replacement

import numpy as np

from jmlmc._layout import Layout
from jmlmc._warnings import Message
from jmlmc.methods.multifidelity.ensemble import Ensemble
from jmlmc.methods.multifidelity.result import Group, MultifidelityResult
from jmlmc.methods.multifidelity.state import EnsembleState
from jmlmc.models.fields.truncation import ModelBias
from jmlmc.planning.accuracy import is_heavy
from jmlmc.planning.ensembles.groups import GroupSamples, count, pooled
from jmlmc.planning.ensembles.regression import Estimate
from jmlmc.planning.ensembles.rounds import Planner
from jmlmc.planning.settings import Rates
from jmlmc.planning.stopping import Reason
from jmlmc.results.result import Plan, Record, Row
from jmlmc.results.text import in_samples
from jmlmc.run import endings


def _correlations(groups: Sequence[GroupSamples], models: int, k: int) -> np.ndarray:
    """Of component `k`, from all samples of each pair. It is NaN where nothing can be told."""
    found = np.full((models, models), np.nan)
    for i, j in combinations_with_replacement(range(models), 2):
        if count(groups, [i, j]):
            scatter = pooled(groups, [i, j]).scatter[..., k]
            size = np.sqrt(scatter[0, 0]) * np.sqrt(scatter[1, 1])
            found[i, j] = found[j, i] = np.clip(scatter[0, 1] / size, -1, 1) if size else np.nan
    return found


def _findings(planner: Planner, found: Estimate, layout: Layout) -> Iterator[Message]:
    settings, runs = planner.settings, int(found.n[-1])
    if (heavy := is_heavy(found.tail)).any():
        yield Message(
            f"A few samples carry the variance{endings.in_component(layout, int(heavy.argmax()))},"
            " as when a surrogate fails in rare cases, so the error bar may be too narrow. Draw"
            f" more than these {runs:,} runs of models[0], with {endings.more_samples(settings)}.",
            "heavy_tail",
        )
    if (constant := found.deviation == 0).any() and settings.scale is None:
        where = endings.in_component(layout, int(constant.argmax()))
        yield endings.no_variation(where, runs, "check that models[0] reads its inputs y")
    allowed = settings.accuracy.allowed(found.value)
    if settings.has_tolerance and (lost := planner.rounding(found) > allowed).any():
        k = int(lost.argmax())
        size, where = planner.rounding(found)[k], endings.in_component(layout, k)
        yield endings.below_rounding(
            allowed[k], where, found.value[k], size, planner.epsilons[0, k]
        )


def _ending(planner: Planner, found: Estimate, k: int, work: float, reason: Reason) -> Message:
    settings, needs = planner.settings, ""
    allowed = settings.accuracy.allowed(found.value)[k] if settings.has_tolerance else None
    reached = endings.reached(planner.achieved(found)[k], allowed)
    if allowed and (excess := planner.excess(found)[k]) > 1:
        predicted = in_samples(work * excess**2, planner.costs[0], "models[0]")
        needs = f" The tolerance is predicted to take a work of {predicted}."
    if reason is Reason.ZERO_MEAN:
        return endings.zero_mean(reached, needs)
    return endings.stopped(reason, reached, needs, settings.budget is not None)


def assemble(
    planner: Planner, ensemble: Ensemble, state: EnsembleState, work: float, reason: Reason
) -> MultifidelityResult:
    """The result of a run that has done this `work`, and ended for `reason`."""
    groups, chain = [group.joined().samples for group in state.groups], state.choice.chain
    layout, tree, costs = ensemble.layout, ensemble.layout.unflatten, planner.costs
    found = planner.estimate(groups, chain)
    error = planner.error(found)
    k = int(np.argmax(error / planner.unit(found)))
    rows, variances = [], np.zeros((len(costs), layout.size))
    for model, cost in enumerate(costs.tolist()):
        n, moments = count(groups, [model]), np.full((3, layout.size), np.nan)
        if n:
            pool = pooled(groups, [model])
            moments = np.array([pool.mean[0], pool.variance[0], pool.kurtosis[0]])
        rows.append(Row(model, n, *map(tree, moments), cost))  # type: ignore[call-arg]
    variances[list(chain)] = found.parts * found.n[:, None]

    warnings = list(_findings(planner, found, layout))
    if defaults := [field for field in ensemble.sources[0].truncations() if not field.chosen]:
        instead = "Use jmlmc.mlmc, which adds the dropped terms."
        warnings.append(ModelBias(defaults[0], np.zeros(layout.size)).message(None, instead))
    if reason is not Reason.DONE:
        warnings.append(_ending(planner, found, k, work, reason))
    history = np.array([(spent, value[k], own[k]) for spent, value, own in state.history])
    plain = costs[0] * found.deviation[k] ** 2 / max(found.stderr[k] ** 2, 1e-300)
    zero = np.zeros(layout.size)
    record = Record(layout, k, history, np.zeros(0), plain, found.value)
    return MultifidelityResult(
        value=tree(found.value),
        error=tree(error),
        bias=tree(zero),
        stderr=tree(found.stderr),
        confidence=planner.settings.accuracy.confidence,
        converged=reason is Reason.DONE,
        levels=tuple(rows),
        work=work,
        seconds=state.seconds,
        rates=Rates(0.0, 0.0, 0.0),
        warnings=tuple(warnings),
        plan=Plan(tuple(range(len(rows))), 0, tuple(row.n for row in rows), takes_level=False),
        _record=record._replace(finest_cost=float(costs[0]), outlook=(variances, zero, zero)),
        _state=state,
        groups=tuple(Group(group.models, group.n) for group in groups if group.n),
        correlations=_correlations(groups, len(costs), k),
        _chain=chain,
    )
