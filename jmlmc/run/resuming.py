"""Find what a call goes on from, and refuse it if it is of another problem."""

from typing import Any, NamedTuple

from jmlmc.results.result import Result
from jmlmc.run.supervisor import Supervisor
from jmlmc.storage.files import Refused

_OTHER_MODEL = "another problem: the sampler, or a value that it reads, has changed"
_SHOWN = "estimator", "number of models", "number of axes", "sampler", "precision"


class Earlier(NamedTuple):
    """The `state` of an earlier run, and a `label` that says where it came from."""

    label: str
    state: Any

    @classmethod
    def of(cls, label: str, kept: Any, kind: type | tuple[type, ...]) -> "Earlier":
        """From a result, or from the state of a run that had no estimate yet."""
        state = getattr(kept, "_kept", kept._state) if isinstance(kept, Result) else kept
        if not isinstance(state, kind):
            raise Refused(f"{label} is of another estimator, whose samples are of no use here.")
        return cls(label, state)

    def refusal(self, why: str = _OTHER_MODEL) -> Refused:
        return Refused(
            f"{self.label} is of {why}. It has been left as it is. Repeat the earlier call, or"
            " start afresh without it."
        )

    def require_same(self, then: dict[str, Any], now: dict[str, Any]) -> None:
        """Raise unless the earlier call had the same of each part of this one."""
        for name, part in now.items():
            if (old := then.get(name)) != part:
                which = f"other {name}" if name in ("args", "points") else f"another {name}"
                raise self.refusal(
                    f"a run with {which}" + f" ({old}, not {part})" * (name in _SHOWN)
                )


def earlier_runs(supervisor: Supervisor, kind: type) -> list[Earlier]:
    """Those in the call's `checkpoint` and `resume`, whose states must be of this `kind`."""
    found, checkpoint, resume = [], supervisor.checkpoint, supervisor.options.resume
    group = supervisor.group
    kept = group.each(lambda: checkpoint.read() if checkpoint and group.rank == 0 else None)[0]
    if kept is not None:
        found.append(Earlier.of(checkpoint.label if checkpoint else "checkpoint", kept, kind))
    if isinstance(resume, Earlier | Result):
        found.append(resume if isinstance(resume, Earlier) else Earlier.of("resume", resume, kind))
    elif resume is not None:
        raise TypeError(
            f"resume must be an earlier Result, not {resume!r}. For one in a file, pass"
            " jmlmc.load(path)."
        )
    return found
