"""Sampling on one level: a given one, or the one whose bias fits the tolerance."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from jmlmc import _checks
from jmlmc._indices import Stencil
from jmlmc._moments import Summary
from jmlmc.methods.monte_carlo.driver import Driver
from jmlmc.methods.monte_carlo.loop import Ending, Run
from jmlmc.methods.monte_carlo.state import LevelSums
from jmlmc.models.protocol import Sampler
from jmlmc.planning import allocation, budget
from jmlmc.planning.accuracy import Accuracy
from jmlmc.planning.assessment import Assessment
from jmlmc.planning.stopping import Reason
from jmlmc.results.result import Result
from jmlmc.run.options import Options

_MOST_BIAS = 0.75  # of the tolerance
_FIRST_SEARCH, _MOST_SEARCH = 0.12, 0.5  # of a budget


def _bounds(state: Assessment) -> np.ndarray:
    """On the bias of each sampled level."""
    table, above = state.table, np.triu(np.ones((len(state.table.n),) * 2), 1)
    noise = np.sqrt(above @ (state.variance / table.n[:, None]))
    return state.bias + abs(above @ table.mean) + noise


def _costs(run: Run, state: Assessment) -> np.ndarray:
    return np.array([run.source.cost(Stencil.at(index, index)) for index in state.table.indices])


def _cheapest(run: Run, state: Assessment) -> int:
    """The row on which plain Monte Carlo reaches the tolerance soonest, or else the finest."""
    bias = _bounds(state)
    if not (rows := np.flatnonzero((bias < _MOST_BIAS * state.allowed).all(axis=1))).size:
        return -1
    room = run.settings.accuracy.room(state.allowed, bias[rows], 0 * bias[rows]) / state.allowed
    return int(rows[np.argmin(_costs(run, state)[rows] / room.min(axis=1) ** 2)])


def _most_accurate(run: Run, state: Assessment, left: float) -> tuple[int, bool, float]:
    """The row with the least error for the work that is `left`, whether that error is mostly bias,
    and the work that its count leaves, which for QMC points is a power of two."""
    table, replicates, costs = state.table, run.settings.replicates, _costs(run, state)
    counts = table.n + max(left, 0) / costs
    factors = 1 / counts
    if replicates > 1:
        counts = 2 ** np.floor(np.log2(counts))
        factors = allocation.quasi_factors(counts, table.n[:1], replicates)
    bias, noise = _bounds(state), state.quantile * np.sqrt(factors[:, None] * state.variance[0])
    errors = (bias + noise) / np.maximum(state.allowed, 1e-140)
    row = len(errors) - 1 - int(errors.max(axis=1)[::-1].argmin())
    is_biased = bool((bias > noise)[row, errors[row].argmax()])
    return row, is_biased, left - (counts - table.n)[row] * costs[row]


def _search_within(run: Run, whole: float) -> tuple[Assessment, Reason, int]:
    """The multilevel run, on a part of the `whole` budget, and the row that it chooses. It goes on
    while the bias outweighs the noise, and then takes the work that this row cannot use."""
    least = budget.least_work(run.settings, run.source)
    part = run.notes.get("part") or max(_FIRST_SEARCH * whole, least) + run.pilot_work
    while True:
        run.notes["part"] = part = min(part, whole)
        run.settings = replace(run.settings, budget=part, max_work=part)
        state, reason = run.finish()
        row, is_biased, spare = _most_accurate(run, state, whole - run.store.work)
        further = max(
            2 * part * (is_biased and 2 * part <= _MOST_SEARCH * whole), run.store.work + spare
        )
        if reason is not Reason.DONE or min(further, whole) < 1.5 * part:
            return state, reason, row
        part = further


def _tolerance(run: Run, samples: int, accuracy: Accuracy) -> np.ndarray:
    """The statistical error that `samples` leave, from a small pilot."""
    settings, levels = run.settings, range(run.store.base[0], run.settings.ceiling[0] + 1)
    run.settings = replace(settings, counts={(level,): 64 for level in levels[:3]})
    state, reason = run.finish()
    if reason is not Reason.DONE:
        run.freeze()
    run.settings = settings
    spread = np.sqrt(state.table.summaries[-1].fine.variance / samples)
    tol = np.where(spread > 0, accuracy.normal_quantile * spread, np.inf)
    return np.minimum(tol, state.error + abs(state.value) + 1)


def _find_level(run: Run, samples: int | None) -> Reason | None:
    """Note the level and its bias, and keep its samples alone. Returns any reason to give up.

    With a given number of `samples`, the tolerance is the statistical error that they leave.
    """
    accuracy = replace(run.settings.accuracy, interval="normal")
    run.settings = replace(run.settings, counts=None, accuracy=accuracy)
    if samples is not None:
        if "tol" not in run.notes:
            run.notes["tol"] = _tolerance(run, samples, accuracy)
        run.settings = replace(run.settings, accuracy=replace(accuracy, tol=run.notes["tol"]))
    if run.settings.budget is None:
        state, reason = run.finish()
        row = _cheapest(run, state)
    else:
        state, reason, row = _search_within(run, run.settings.budget)
    if gave_up := reason not in (Reason.DONE, Reason.MAX_LEVEL):
        run.freeze()
    index, bias = state.table.indices[row], _bounds(state)[row]

    multilevel = run.level_sums()
    fine = multilevel.summaries[index].fine
    kept = {index: Summary(fine, fine)} if samples is None or gave_up else {}
    single = LevelSums(
        index, kept, multilevel.states, multilevel.checks._replace(ahead={}, dropped=None)
    )
    # A call with a looser tolerance may have sampled this very level.
    earlier = run.notes.get("single")
    if earlier and earlier.base == index and earlier.summaries:
        more = earlier.summaries[index].fine.n > fine.n
        single = earlier if more or not kept else single
    run.history.clear()
    run.blocks.clear()
    run.hold(single, {"multilevel": multilevel, "level": (index, bias)})
    return reason if gave_up else None


def _finish(run: Run, samples: int | None) -> Ending:
    """Learn the bias of each level from a multilevel run, then sample one level alone."""
    asked = run.settings
    gave_up = None if "level" in run.notes else _find_level(run, samples)
    index, bias = run.notes["level"]
    run.settings = replace(
        asked,
        base=index,
        ceiling=index,
        exact=False,
        choose_base=False,
        counts=None if samples is None else {index: samples},
        bias=lambda _: bias,
    )
    return (run.assess(), gave_up) if gave_up else run.finish()


def on_one_level(name: str, sampler: Sampler, keywords: dict[str, Any]) -> Result:
    """The run for the keywords of `mc` or `qmc`."""
    level, samples = keywords.pop("level"), keywords["samples"]
    if samples is not None:
        samples = _checks.integer("samples", np.squeeze(samples), 1)
        keywords["samples"] = [samples]
    options = Options(**keywords)
    finest = options.finest
    search = partial(Driver, name, rounds=partial(_finish, samples=samples), phased=True)
    if isinstance(level, str) or (
        level is None and (sampler.traits.is_hierarchy or finest is not None)
    ):
        _checks.choice("level", level or "auto", ["auto"])
        if finest is None:
            return search(sampler, options).result()
        level = options.ceiling(1, sampler.traits.last_level)[0]
    if options.bias is not None:
        raise ValueError('bias needs level="auto": any other level is taken as the truth.')
    if level is not None:
        level = _checks.integer("level", level)
        if level < options.base(1)[0] or any(
            n is not None and n < level for n in (options.max_level, finest)
        ):
            raise ValueError(f"level={level} must lie within min_level, max_level and finest.")
    if sampler.traits.has_step:  # the model's level is given, and that of the step is still to find
        options = replace(options, min_level=None, max_level=None, finest=None)
        return search(sampler.held_at(level, always=True), options).result()
    options = replace(options, min_level=level or 0, finest=level or 0, max_level=None)
    return Driver(name, sampler, options, to_level=lambda index: level).result()
