"""Which kind of source a sampler needs, and which processes share its run."""

from jmlmc.execution.device_source import DeviceSource
from jmlmc.execution.executors.source import ExecutorSource
from jmlmc.execution.processes import ProcessGroup
from jmlmc.execution.source import Source
from jmlmc.models.external.sampler import External
from jmlmc.models.points.randomised import Randomised
from jmlmc.models.protocol import Sampler


def is_external(sampler: Sampler) -> bool:
    """Any wrapper but the QMC points would need a trace, and is refused by its own."""
    return isinstance(sampler.inner if isinstance(sampler, Randomised) else sampler, External)


def source_type(sampler: Sampler) -> type[Source]:
    return ExecutorSource if is_external(sampler) else DeviceSource


def group_of(sampler: Sampler) -> ProcessGroup:
    return ProcessGroup() if is_external(sampler) else ProcessGroup.present()
