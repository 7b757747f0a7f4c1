"""A collocation run's final state as a result."""

from typing import Any

import numpy as np

from jmlmc._indices import Index
from jmlmc.methods.collocation import rates
from jmlmc.methods.collocation.expansion import Rows
from jmlmc.methods.collocation.result import CollocationResult, Kept
from jmlmc.methods.collocation.review import truncation_matters, warnings_of
from jmlmc.methods.collocation.run import Run, State
from jmlmc.methods.collocation.surrogate import Surrogate
from jmlmc.planning.settings import Rates
from jmlmc.planning.stopping import Reason
from jmlmc.results.result import Plan, Record, Row


def _surrogate(run: Run, state: State) -> Surrogate:
    """The meshes' polynomials, added up."""
    rows, solves = run.expansion.rows, run.solves
    keys = np.hstack([rows.degrees, rows.inputs])
    order = np.lexsort(keys.T)
    starts = np.flatnonzero(np.append(True, np.diff(keys[order], axis=0).any(axis=1)))
    finer = state.bands.expand(state.margin.norm[state.margin.mesh < 0].sum(axis=0))
    return Surrogate(
        solves.source.layout,
        solves.widest.charts,
        rows.inputs[order[starts]],
        rows.degrees[order[starts]],
        np.add.reduceat(rows.coefficients[order], starts),
        finer + state.rounding + (np.inf if run.probes is None else run.probes.distance),
    )


def _moments(rows: Rows) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The mean, variance and kurtosis of one mesh's difference."""
    mean, variance = rows.coefficients[0], (rows.coefficients[1:] ** 2).sum(axis=0)
    scores = (rows.values - mean) / np.where(variance > 0, np.sqrt(variance), np.inf)
    return mean, variance, np.maximum(rows.weights @ np.square(scores * scores), variance > 0)


def kept_of(run: Run, model: tuple[str, str], identity: str, memo: Any) -> Kept:
    """The solves so far, and the terms of the last whole round."""
    terms = tuple((mesh, steps) for mesh, steps in run.expansion.terms[: run.whole])
    meshes = sorted({run.space.base, *(mesh for mesh, _ in terms)}, key=lambda m: (sum(m), m))
    solves, refuted = run.solves, tuple(np.flatnonzero(run.refuted).tolist())
    return Kept(model, identity, tuple(meshes), terms, solves.stored(), refuted, memo)


def assemble(run: Run, reason: Reason, kept: Kept, seconds: float) -> CollocationResult:
    """The result of `run`, which ended for `reason`."""
    state, expansion, solves = run.assess(), run.expansion, run.solves
    layout, meshes = solves.source.layout, sorted(expansion.meshes, key=lambda m: (sum(m), m))
    unknown = np.inf if run.probes is None or run.unknown_bias else 0
    error = state.error + unknown
    k = int((state.error / np.maximum(state.allowed, state.rounding + 1e-100)).argmax())
    rows, moments = [], {}
    for mesh in meshes:
        own = expansion.on(mesh)
        moments[mesh] = _moments(own)
        n = int((own.inputs < solves.width(mesh)).all(axis=1).sum())
        mean, variance, kurtosis = map(
            run.gauge.layout.unflatten, run.gauge.moments(*moments[mesh])
        )
        rows.append(Row(solves.to_level(mesh) or 0, n, mean, variance, kurtosis, solves.cost(mesh)))

    def size(mesh: Index, power: int) -> float:
        moment = abs(moments[mesh][power - 1][k])
        return moment * (moment > (8 * run.noise[k]) ** power)

    # A mesh with one node knows only the difference at the centre, so it is a last resort.
    alpha = rates.along_axes(expansion, lambda mesh: size(mesh, 1) * (size(mesh, 2) > 0))
    slopes = [
        0 - np.where(alpha, alpha, rates.along_axes(expansion, lambda mesh: size(mesh, 1))),
        0 - rates.along_axes(expansion, lambda mesh: size(mesh, 2)),
        rates.along_axes(expansion, solves.cost),
    ]
    multi = isinstance(rows[0].index, tuple)
    gauge, shown = run.gauge, int(run.gauge.owner[k])
    course = [
        (work, gauge.size(value)[shown], gauge.bound(error)[shown])
        for work, value, error in (*run.history, (solves.work, state.value, state.error))
    ]
    record = Record(
        gauge.layout,
        shown,
        np.array(course),
        np.zeros(0),
        np.inf,
        gauge.size(state.value),
        gauge.norm and gauge.norm.name,
    )
    truncation = 0 if run.model_bias is None else run.model_bias.bound
    bound = gauge.layout.unflatten(gauge.bound(state.error + truncation) + unknown)
    reached = not run.settings.has_tolerance or (
        (error <= state.allowed).all() and not truncation_matters(run, state)
    )
    return CollocationResult(
        value=layout.unflatten(state.value),
        error=bound,
        bias=bound,
        stderr=gauge.layout.unflatten(np.zeros(gauge.layout.size)),
        confidence=None,  # type: ignore[arg-type]
        converged=bool(reason is Reason.DONE and reached),
        levels=tuple(rows),
        work=solves.work,
        seconds=seconds,
        rates=Rates(*(tuple(slope.tolist()) if multi else slope.item() for slope in slopes)),
        warnings=tuple(warnings_of(run, state, error, k, reason)),
        plan=Plan(
            tuple(row.index for row in rows),
            rows[0].index,
            tuple(row.n for row in rows),
            takes_level=solves.to_level(meshes[0]) is not None,
        ),
        _record=record,
        surrogate=_surrogate(run, state),
        solves=sum(solves.counts.values()),
        model_seconds=solves.seconds,
        _kept=kept,
    )
