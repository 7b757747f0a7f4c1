"""The warnings that only an outside solver's result can need."""

from collections import Counter

from jmlmc._arguments import flat
from jmlmc._indices import Level
from jmlmc._warnings import Message
from jmlmc.results.result import Result


def level_ignored(result: Result) -> Message | None:
    first, *finer = result.levels
    differ = any(flat((row.mean, row.variance)).any() for row in finer)
    # Whole numbers, such as an indicator's, agree by chance.
    total = flat(first.mean) * first.n
    varies = (flat(first.variance) > 0) & (abs(total - total.round()) > 1e-6)
    if differ or not finer or not varies.any():
        return None
    return Message(
        "The levels agree to the last bit in every sample, so the solver may be ignoring its level,"
        " and then its bias is not in the error. Check that it reads the level, which a UM-Bridge"
        ' model gets as config["level"]. If it has no levels, use jmlmc.mc.',
        "level_ignored",
    )


def skipped(result: Result, counts: Counter[Level]) -> Message | None:
    if not counts:
        return None
    where = ", ".join(f"{count:,} on level {level}" for level, count in counts.items())
    return Message(
        f"{counts.total():,} failed samples were skipped ({where}), beside"
        f" {sum(result.plan.samples):,} in use. The result describes only samples that do not fail,"
        " so it has a bias that its error does not include. Find the cause: without skip_failed,"
        " the first one is raised.",
        "skipped_samples",
    )
