"""The records of the file format, and `load`. A new kind of result needs its lines here."""

from typing import Any

from jmlmc._indices import Stencil
from jmlmc._layout import Layout
from jmlmc._moments import Cross, Groups, Moments, Summary
from jmlmc._warnings import Message
from jmlmc.collocation.coordinates import Chart
from jmlmc.collocation.result import CollocationResult, Kept
from jmlmc.collocation.solves import Stored
from jmlmc.collocation.surrogate import Surrogate
from jmlmc.engine.state import Exchange, LevelSums, LoopState, State
from jmlmc.planning.continuation import Round
from jmlmc.planning.settings import Rates
from jmlmc.planning.store import Checks, Dropped
from jmlmc.points.rules import Halton, Lattice, Sobol
from jmlmc.results.result import Panel, Plan, Record, Result, Row
from jmlmc.storage import files
from jmlmc.storage.migration import with_codes
from jmlmc.storage.trees import register

register("result", Result, migrate=with_codes)
register("row", Row)
register("rates", Rates)
register("plan", Plan)
register("record", Record)
register("panel", Panel)
register("layout", Layout)
register("warning", Message, lambda message: {"text": str(message), "code": message.code})

register("state", State)
register("standing", LoopState)
register("holdings", LevelSums)
register("round", Round)
register("checks", Checks)
register("dropped", Dropped)
register("stencil", Stencil)
register("summary", Summary)
register("moments", Moments)
register("groups", Groups)
register("cross", Cross)
register("exchange", Exchange)

register("collocation", CollocationResult, migrate=with_codes)
register("surrogate", Surrogate)
register("chart", Chart)
register("kept", Kept)
register("solves", Stored)


def _attributes(*names: str) -> Any:
    return lambda rule: {name: getattr(rule, name) for name in (*names, "randomisations")}


register("lattice", Lattice, _attributes("vector", "size", "tent"))
register("sobol", Sobol, _attributes())
register("halton", Halton, lambda rule: {"bases": rule._table, **_attributes()(rule)})


def load(path: Any) -> Result:
    """The result that `Result.save` wrote, or the one so far in a checkpoint.

    It prints and plots, and an estimator takes it as `resume=`. Loading runs no code from the file.

    Raises:
        ValueError: The file is damaged, has a newer format, or holds no estimate yet.
    """
    path = files.as_path("path", path)
    found = files.read("path", path)
    if isinstance(found, Exchange):
        found = found.kept
    if not isinstance(found, Result):
        raise files.Refused(
            f"path '{path}' holds no estimate yet. Pass it as checkpoint= to go on with its run."
        )
    return found
