"""From a model and keywords to a result: set a collocation run up, see it through, and report."""

import hashlib
import math
import time
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, cast

import numpy as np

from jmlmc import _checks, _warnings
from jmlmc._errors import Interrupted, SampleError
from jmlmc._indices import Index, Level
from jmlmc._options import Options
from jmlmc._progress import Progress
from jmlmc._warnings import Message
from jmlmc.collocation.assembly import assemble, kept_of
from jmlmc.collocation.gauge import Gauge
from jmlmc.collocation.model import Model
from jmlmc.collocation.result import CollocationResult, Kept
from jmlmc.collocation.run import Run
from jmlmc.collocation.sizes import Space
from jmlmc.collocation.solves import Solves
from jmlmc.collocation.terms import Term
from jmlmc.fields.truncation import ModelBias
from jmlmc.planning import index_sets
from jmlmc.planning.index_sets import IndexSet
from jmlmc.planning.stopping import Reason
from jmlmc.storage.checkpoints import Checkpoint
from jmlmc.storage.files import Refused

_FASTEST_ALPHA = 2.0  # that is believed of a mesh axis, unless `rates` gives another


def _family(index_set: Any, axes: int, solves: Solves) -> IndexSet | None:
    """The `index_set` keyword, with a weight for each of the run's directions or for none.

    `axes` is the number of mesh axes that the user sees, which may be 0.
    """
    if not isinstance(index_set, IndexSet) or index_set.weights is None:
        return index_sets.parse(index_set, axes)
    weights, n = index_set.weights, solves.width(solves.base)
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
    layout, level = solves.model.layout, solves.to_level(solves.base)
    digest = hashlib.blake2b(f"{layout} {layout.epsilons} {level}".encode(), digest_size=16)
    for kind, *arrays in solves.widest.charts:
        digest.update(kind.encode() + b"".join(np.float32(array).tobytes() for array in arrays))
    return digest.hexdigest()


def _of_this_problem(label: str, earlier: Any, model: Model, identity: str) -> Kept:
    kept = earlier._kept if isinstance(earlier, CollocationResult) else earlier
    if not isinstance(kept, Kept):
        kind = TypeError if label == "resume" else Refused
        raise kind(f"{label} must be a result of misc, not a {type(earlier).__name__}.")
    method, digest = model.fingerprint
    if kept.identity != identity or (
        kept.fingerprint[0] == method and kept.fingerprint[1] != digest
    ):
        raise Refused(
            f"{label} is a result of another problem. The sampler, its inputs, args, axes, the"
            " coarsest level and the precision must be the same."
        )
    return kept


def _resume(kept: Kept, run: Run) -> list[Term]:
    """Take over earlier solves. Those of their terms that this run starts from."""
    run.solves.restore(kept.solves)
    coarsest, settings = kept.meshes[0], run.settings
    adapts = settings.counts is None and run.family is None
    if not settings.counts and settings.choose_base and np.less(coarsest, settings.ceiling).all():
        run.move_base(coarsest)
    within = {mesh for mesh in kept.meshes if np.less_equal(mesh, run.space.ceiling).all()}
    for mesh in sorted(within):
        run.solves.width(mesh)  # so that inputs which only fine meshes have are known
    run.refuted[list(kept.refuted)] = True
    continues = adapts and coarsest == run.space.base
    return [Term(*term) for term in kept.terms if term[0] in within and continues]


def _messages(result: CollocationResult) -> tuple[Message, ...]:
    return cast(tuple[Message, ...], result.warnings)


def collocate(
    model: Model,
    to_level: Callable[[Index], Level],
    axes: int,
    last_level: int | None,
    options: Options,
    *,
    index_set: Any,
    decay: Any,
    resume: Any,
    started: float,
    head_start: int = 0,
    extent: Sequence[float] | None = None,
    doubts: Sequence[Message] = (),
    model_bias: ModelBias | None = None,
    pilot_work: float = 0.0,
) -> CollocationResult:
    """Run `misc` on a model with `axes` mesh axes, or with 0 on its one level.

    The call began at `started` on the monotonic clock. Its caller's caller gets the warnings.
    `head_start` is a level to try as the coarsest, and `extent` the box of a `norm`. The `doubts`
    about the model join the result's warnings, and its `model_bias`, which took `pilot_work` to
    measure, joins the error.
    """
    width = max(axes, 1)
    deepest = last_level and last_level * width  # one axis may go as deep as all together may
    gauge = Gauge(options.norm, model.layout, extent)
    settings = options.settings(width, deepest, gauge.layout, to_level)
    solves = Solves(model, to_level, settings.base)
    solves.max_work, solves.deadline = (
        settings.max_work - pilot_work,
        started + (options.max_seconds or math.inf),
    )
    solves.seconds = time.monotonic() - started
    family, identity = _family(index_set, axes, solves), _identity(solves)
    alpha = _FASTEST_ALPHA if settings.rates.alpha is None else settings.rates.alpha
    space = Space(
        settings.base,
        settings.ceiling,
        settings.exact,
        math.inf if deepest is None or settings.exact else deepest,
        np.broadcast_to(2.0**-alpha, width),
    )
    progress = Progress("misc", options.progress)
    decay = _decay(decay, family, options, solves.widest.n)
    run = Run(solves, settings, gauge, space, family, decay, progress.report)
    run.priced, run.model_bias = options.cost is not None, model_bias
    checkpoint = None if options.checkpoint is None else Checkpoint(options.checkpoint)
    given = {"resume": resume} | ({checkpoint.label: checkpoint.read()} if checkpoint else {})
    found = [_of_this_problem(name, it, model, identity) for name, it in given.items() if it]
    earlier = _resume(max(found, key=lambda kept: kept.solves.work), run) if found else []

    def keep(result: CollocationResult | None = None, always: bool = False) -> None:
        if checkpoint is not None and solves.counts.total() and (always or checkpoint.is_due()):
            checkpoint.write(lambda: result or kept_of(run, identity))

    solves.pause = keep

    def report(reason: Reason) -> CollocationResult:
        result = assemble(run, reason, identity, time.monotonic() - started)
        messages = (*doubts, *_messages(result))
        converged = result.converged and not _warnings.value_is_wrong(messages)
        return replace(
            result, warnings=messages, converged=converged, work=result.work + pilot_work
        )

    def so_far() -> CollocationResult | None:
        if not run.whole:
            return None
        run.repair()
        return report(Reason.INTERRUPTED)

    result = None
    try:
        ahead = head_start and not found
        result = report(run.finish_from((head_start,) * width) if ahead else run.finish(earlier))
    except KeyboardInterrupt:
        raise Interrupted(so_far()) from None
    except SampleError as error:
        error.result = so_far()
        raise
    finally:
        keep(result, always=True)
        progress.close(result is not None and result.converged)
    _warnings.warn(_messages(result), stacklevel=3)
    return result if checkpoint is None else checkpoint.noted_in(result)
