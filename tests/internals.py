"""Ways into the engine, for what the public interface cannot show or would show slowly."""

from jmlmc._warnings import warn
from jmlmc.execution import tiers
from jmlmc.execution.device_source import DeviceSource
from jmlmc.models.functions import as_sampler
from jmlmc.run.options import Options
from jmlmc.run.supervisor import Supervisor


def supervisor(**keywords):
    return Supervisor("mlmc", Options(tol=1, **keywords))


def keep_to(tier, setter=setattr):
    """Have every piece run in `tier`, or where it cannot, in the next that can take it."""

    def best(ways, *_):
        later = list(tiers.Tier)[list(tiers.Tier).index(tier) :]
        return next(each for each in later if not each.on_host or ways.program(each))

    setter(tiers.Ways, "best", best)
    if tier is tiers.Tier.OPTIMISED:
        setter(tiers, "sums_on_host", lambda *_: False)


def source_of(sampler, to_level=lambda index: index[0], **keywords):
    """The source of a run of `sampler` with the key 0."""
    return DeviceSource(as_sampler(sampler), to_level, (0,), 0, (), supervisor(**keywords))


def many_runs(estimator, sampler, count, **keywords):
    """The results under `count` keys. As parts of one call, the runs trace the model only once."""
    sampler = as_sampler(sampler)
    with Supervisor("runs", Options(tol=1), repeats=count).nested():
        runs = [estimator(sampler, key=key, **keywords) for key in range(count)]
    warn([warning for run in runs for warning in run.warnings])
    return runs
