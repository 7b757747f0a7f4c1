"""What is to be done on a stencil, and in which tier each of its pieces runs."""

from typing import NamedTuple

from jmlmc._indices import Stencil
from jmlmc.execution import batching, tiers, workers
from jmlmc.execution.pieces import Pieces
from jmlmc.execution.tiers import Tier


class Task(NamedTuple):
    """What a job does on `stencil`: "sums", "nodes", "rows" for any of its samples, or "values" for
    its first `count`.

    `tiers` has one for each piece, and `host_sums` says whether NumPy sums their values. Without
    tiers, one optimised program does everything, in `narrow` batches if it gets few samples.
    """

    kind: str
    stencil: Stencil
    tiers: tuple[Tier, ...] = ()
    host_sums: bool = False
    count: int = 0  # type: ignore[assignment]
    narrow: bool = False


def _together(pieces: Pieces, kind: str, stencil: Stencil, samples: int) -> Task:
    if kind != "sums" or workers.on_cpu() or pieces.context.batch_size:
        return Task(kind, stencil, count=samples * (kind == "values"))
    own = pieces.pieces(stencil)
    width = pieces.lanes(stencil, own, pieces.reduction(stencil).accumulators)
    hidden = tiers.HIDDEN if any(pieces.trace(piece).hides_cost for piece in own) else 1
    each = -(-samples // pieces.devices.count)
    narrow = batching.is_too_wide(width, hidden * pieces.load(own).operations, each)
    return Task(kind, stencil, narrow=narrow)


def task_for(pieces: Pieces, kind: str, stencil: Stencil, samples: int) -> Task:
    """The task that is done soonest, for a stencil that is to have this many `samples` in all."""
    traits, repeats, axes = pieces.sampler.traits, pieces.context.repeats, len(stencil.top)
    together = _together(pieces, kind, stencil, samples)
    if traits.fused:  # one program serves all levels, so only that of a pilot may not repay itself
        operations = pieces.load(pieces.pieces(stencil)).operations * max(
            samples, batching.CPU_LANES
        )
        is_brief = kind == "values" and workers.on_cpu() and tiers.is_brief(operations * repeats)
        return together._replace(tiers=(Tier.QUICK,) * is_brief)
    chosen = []
    for piece in pieces.pieces(stencil):
        load = pieces.load([piece])
        lanes = batching.NODES_PER_ROUND if kind == "nodes" else batching.host_lanes(load)
        chosen.append(pieces.ways(piece).best(load.operations, samples, lanes, repeats, axes))
    host_sums = kind != "sums"
    if not host_sums:
        reduction = pieces.reduction(stencil)
        columns = pieces.columns(reduction)
        host_sums = tiers.sums_on_host(columns, reduction.accumulators, samples * repeats)
    # Other devices take all of a stencil or none of it.
    is_one_cpu = workers.on_cpu() and pieces.devices.count == 1
    if not (is_one_cpu or (host_sums and all(tier.on_host for tier in chosen))):
        chosen, host_sums = [Tier.OPTIMISED] * len(chosen), False
    # Neighbouring stencils share corners, so those that are many or slow to compile stay apart.
    stays_apart = (axes > 1 or traits.compiles_slowly) and traits.separable
    if Tier.OPTIMISED in chosen and not stays_apart:
        return together
    return together._replace(tiers=tuple(chosen), host_sums=host_sums, narrow=False)


def slowness(pieces: Pieces, task: Task, samples: int) -> float:
    """How many times as long `samples` are likely to take as with optimised programs."""
    own = best = 0.0
    for piece, tier in zip(pieces.pieces(task.stencil), task.tiers, strict=False):
        given = pieces.load([piece]).operations, samples, pieces.host_lanes(task.stencil, piece)
        own += pieces.ways(piece).running(tier, *given)
        best += pieces.ways(piece).running(Tier.OPTIMISED, *given)
    return own / best if best else 1.0
