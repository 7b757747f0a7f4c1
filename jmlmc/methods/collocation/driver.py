"""`misc` as a `Method`: set a collocation run up, and turn its state into results."""

import hashlib
import math
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass, replace
from typing import Any, cast

import numpy as np

from jmlmc import _checks
from jmlmc._indices import Index, Level, Stencil
from jmlmc._jax import fingerprints, inspection
from jmlmc.execution import opening, workers
from jmlmc.execution.device_source import DeviceSource
from jmlmc.execution.executors import code
from jmlmc.execution.pilot import PilotRuns
from jmlmc.methods.collocation.assembly import assemble, kept_of
from jmlmc.methods.collocation.gauge import Gauge
from jmlmc.methods.collocation.result import CollocationResult, Kept
from jmlmc.methods.collocation.run import Run
from jmlmc.methods.collocation.sizes import Space
from jmlmc.methods.collocation.solves import Solves
from jmlmc.methods.collocation.terms import Term
from jmlmc.models.elliptic import Elliptic
from jmlmc.models.external.sampler import External
from jmlmc.models.fields import truncation
from jmlmc.models.protocol import Sampler
from jmlmc.planning import index_sets
from jmlmc.planning.index_sets import IndexSet
from jmlmc.planning.stopping import Reason
from jmlmc.run import sizes
from jmlmc.run.model_bias import model_bias
from jmlmc.run.options import Options
from jmlmc.run.resuming import Earlier, earlier_runs
from jmlmc.run.supervisor import Supervisor
from jmlmc_kernels.fields.circulant import SEED_INPUTS

_FASTEST_ALPHA = 2.0  # that is believed of a mesh axis, unless `rates` gives another
_COMPILE_OPERATIONS, _COMPILE_CELLS = 2.0**29, 2.0**21  # solved in the time to compile one mesh


def _family(index_set: Any, axes: int, n: int) -> IndexSet | None:
    """The `index_set` keyword, with a weight for each of the run's directions or for none.

    `axes` is the number of mesh axes that the user sees, which may be 0, and `n` that of inputs.
    """
    if not isinstance(index_set, IndexSet) or (weights := index_set.weights) is None:
        return index_sets.parse(index_set, axes)
    if len(weights) == axes:
        weights = (*weights, min(weights))
    elif len(weights) != axes + n:
        raise ValueError(
            f"index_set has {len(weights)} weights. Give one for each of the {axes} mesh axes, and"
            f" then one for each of the {n} inputs or for none."
        )
    return type(index_set)(weights if axes else (max(weights), *weights))


def _decay(decay: Any, family: IndexSet | None, options: Options, n: int) -> np.ndarray | None:
    if decay is None:
        return None
    rates = _checks.finite("decay", decay)
    if rates.shape not in ((), (n,)) or (rates <= 0).any():
        raise ValueError(f"decay must be a positive number, or {n} of them, not {decay!r}.")
    if not (family.is_fitted if family else options.samples is not None):
        raise ValueError('decay shapes the a priori set, so pass index_set="total_degree" too.')
    return np.atleast_1d(rates)


def _identity(solves: Solves) -> str:
    """What a problem shares with any that may resume it."""
    layout, level = solves.source.layout, solves.source.level
    digest = hashlib.blake2b(f"{layout} {layout.epsilons} {level}".encode(), digest_size=16)
    for kind, *arrays in solves.widest.charts:
        digest.update(kind.encode() + b"".join(np.float32(array).tobytes() for array in arrays))
    return digest.hexdigest()


@dataclass(eq=False)
class Driver:
    """One call of `misc`, on a model with `axes` mesh axes, or with 0 on its one level."""

    sampler: Sampler
    axes: int
    to_level: Callable[[Index], Level]
    options: Options
    index_set: Any
    decay: Any

    def result(self) -> CollocationResult:
        options, self._width = self.options, max(self.axes, 1)
        options.check(self._width, None)
        self._supervisor = supervisor = Supervisor("misc", options)
        self._run: Run | None = None
        with ExitStack() as self._exits:
            return supervisor.run(self)

    def _open(self) -> None:
        options = self.options
        given = self.sampler, self.to_level, options.base(self._width), options.key, options.args
        self._source = opening.source_type(self.sampler)(*given, self._supervisor, at_nodes=True)
        self._exits.callback(self._source.close)
        if opening.is_external(self.sampler):  # its solver may need the whole GPU
            self._exits.enter_context(workers.on_host())

    def _start(self, solves: Solves) -> None:
        """Learn what names the model, beside the traces that it may have."""
        source = self._source
        if not isinstance(source, DeviceSource):  # this solve also shows its output's layout
            centre = [f"{value:.4e}" for value in solves.at_nodes([Term(source.first)])[0][0]]
            own = code.digest(cast(External, self.sampler).f)
            self._model = "outside", fingerprints.digest((own, source.args, centre))
            return
        if inspection.makes_a_seed(source.builder.trace([source.level]).jaxpr, SEED_INPUTS):
            raise TypeError(
                "sampler uses its inputs as a seed, as a CirculantEmbedding does, so it is not"
                " smooth in them. Use a KarhunenLoeve field with misc, or use jmlmc.miqmc."
            )
        self._model = "traced", source.identity()["args"]
        if self.options.cost is None:
            solves.setup = _COMPILE_OPERATIONS if source.cost_is_traced else _COMPILE_CELLS

    def finish(self) -> CollocationResult:
        self._open()
        options, source, traits = self.options, self._source, self.sampler.traits
        solves = Solves(source, self._supervisor)
        family = _family(self.index_set, self.axes, solves.widest.n)
        decay = _decay(self.decay, family, options, solves.widest.n)
        found = earlier_runs(self._supervisor, Kept)
        self._start(solves)
        # One axis may go as deep as all together may.
        deepest = traits.last_level and traits.last_level * self._width
        self._identity = _identity(solves)
        gauge = Gauge(options.norm, source.layout, traits.extent)
        settings = options.settings(self._width, deepest, gauge.layout, self.to_level)
        sizes.require_few_components(source, source.layout.size)
        sizes.require_feasible(source, settings, None)
        alpha = _FASTEST_ALPHA if settings.rates.alpha is None else settings.rates.alpha
        most = math.inf if deepest is None or settings.exact else deepest
        fastest = np.broadcast_to(2.0**-alpha, self._width)
        space = Space(settings.base, settings.ceiling, settings.exact, most, fastest)
        run = Run(solves, settings, gauge, space, family, decay, self._supervisor.progress.report)

        pilots, fields = PilotRuns(options.key, self._supervisor), source.truncations()
        warnings = self.sampler.warnings(source.level, source.args, pilots)
        self._warnings = (*warnings, *truncation.changed_shares(fields))
        self._pilots = pilots = PilotRuns(0, self._supervisor)  # `key` must not change the result
        run.model_bias = model_bias(
            source, pilots, settings.max_work / 10, settings.expensive, self.axes > 0
        )
        solves.max_work, solves.seconds = settings.max_work - pilots.work, self._supervisor.seconds

        for each in found:
            self._require_same(each, solves)
        earlier = (
            run.resume(max((each.state for each in found), key=lambda kept: kept.solves.work))
            if found
            else []
        )
        self._run, start = run, 0 if found else self._head_start()
        return self._result(
            run, run.finish_from((start,) * self._width) if start else run.finish(earlier)
        )

    def _require_same(self, earlier: Earlier, solves: Solves) -> None:
        kept, (kind, _) = earlier.state, self._model
        # Version 0.1 named a traced model by JAX's version, and a digest that is no longer made.
        is_old = kind == "traced" and kept.fingerprint[0] not in ("traced", "outside")
        if kept.identity != self._identity or not (is_old or kept.fingerprint == self._model):
            raise earlier.refusal(
                "another problem, with another sampler, inputs, args or precision"
            )
        verdict = None if is_old else kept.memo is None or self._source.recall(kept.memo)
        if not (solves.repeats(kept.solves) if verdict is None else verdict):
            raise earlier.refusal()

    def _head_start(self) -> int:
        """A level up to which the grids of a PDE take far longer to compile than to solve on."""
        model, options = self.sampler.model, self.options
        given: tuple[Any, ...] = (options.min_level, options.finest, options.samples, options.cost)
        given += options.max_work, options.budget
        if not isinstance(model, Elliptic) or any(option is not None for option in given):
            return 0
        top, level = min(options.ceiling(self._width, model.traits.last_level)) - 2, 0
        most = 16 * 8 ** len(model.grids.extent)
        while level < top and model.cost([self.to_level((level + 1,) * self._width)]) <= most:
            level += 1
        return level

    def _kept(self, run: Run) -> Kept:
        meshes = (Stencil.at(mesh, mesh) for mesh in run.solves.counts)
        memo = self._source.memo(meshes) if self._model[0] == "traced" else None
        return kept_of(run, self._model, self._identity, memo)

    def _result(self, run: Run, reason: Reason) -> CollocationResult:
        result = assemble(run, reason, self._kept(run), self._supervisor.seconds)
        warnings = (*self._warnings, *result.warnings)
        result = replace(result, warnings=warnings, work=result.work + self._pilots.work)
        return cast(CollocationResult, self._source.noted_in(result))

    def so_far(self, reason: Reason) -> CollocationResult | None:
        if self._run is None or not self._run.whole:
            return None
        self._run.repair()
        return self._result(self._run, reason)

    def state(self) -> Kept | None:
        return self._kept(self._run) if self._run and self._run.solves.counts.total() else None
