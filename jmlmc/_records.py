"""The table between stored names and those of the code, and `load`.

A stored name never changes. When an attribute is renamed, its entry becomes "stored=attribute".
"""

from functools import partial
from typing import Any

from jmlmc._indices import Stencil
from jmlmc._layout import Layout
from jmlmc._moments import Cross, Moments, Replicates, Summary
from jmlmc._warnings import Message
from jmlmc.methods.collocation.coordinates import Chart
from jmlmc.methods.collocation.result import CollocationResult, Kept
from jmlmc.methods.collocation.solves import Stored
from jmlmc.methods.collocation.surrogate import Surrogate
from jmlmc.methods.monte_carlo.state import Exchange, LevelSums, LoopState, State
from jmlmc.methods.multifidelity.result import Group, MultifidelityResult
from jmlmc.methods.multifidelity.state import EnsembleState, Filling
from jmlmc.methods.unbiased import Rounds
from jmlmc.models.points.rules import Halton, Lattice, Sobol
from jmlmc.models.questions.proposed import Fit
from jmlmc.planning.continuation import Round
from jmlmc.planning.ensembles.groups import GroupSamples
from jmlmc.planning.ensembles.rounds import Choice
from jmlmc.planning.settings import Rates
from jmlmc.planning.store import Checks, Dropped
from jmlmc.results.result import Panel, Plan, Record, Result, Row
from jmlmc.storage import files
from jmlmc.storage.migration import with_codes
from jmlmc.storage.trees import register
from jmlmc_kernels.mixtures import Mixture

_RESULT = (
    "value error bias stderr confidence converged levels work seconds rates warnings plan _record"
    " effective_samples skipped _state log_evidence"
)
register("result", Result, _RESULT, partial(with_codes, Result))
register("row", Row, "index n mean variance kurtosis cost")
register("rates", Rates, "alpha beta gamma")
register("plan", Plan, "indices coarsest samples takes_level points")
_RECORD = "layout component history scores single_level_work values norm panels"
register(
    "record",
    Record,
    f"{_RECORD} checked restarted_in_float64 finest_cost outlook log_evidence_error interval",
)
register("panel", Panel, "kind label at value error names")
register("layout", Layout, "structure shapes epsilons")
register("warning", Message, "text code")

_STATE = "problem fitted model goal max_work standing=loop seconds sampling_seconds"
register("state", State, f"{_STATE} completed float32_work functions fit fit_log")
register("fit", Fit, "mixture index level steps shift work trouble chance biases rounding")
register("mixture", Mixture, "basis shares means factors inverses volumes spreads")
register("standing", LoopState, "holdings=sums step targets drawn history blocks notes")
register("holdings", LevelSums, "base summaries states checks")
register("round", Round, "base counts ahead")
register("checks", Checks, "ahead work operations failed compared comparable dropped")
register("dropped", Dropped, "variance kurtosis jumps")
register("stencil", Stencil, "top offsets")
register("summary", Summary, "difference fine")
register("moments", Moments, "n mean m2 m3 m4 groups=replicates cross")
register("groups", Replicates, "n sums")
register("cross", Cross, "shapes sums")
register("exchange", Exchange, "kept ids values")
register("rounds", Rounds, "runs")

_COLLOCATION = f"{_RESULT} surrogate solves model_seconds _kept"
register("collocation", CollocationResult, _COLLOCATION, partial(with_codes, CollocationResult))
register("surrogate", Surrogate, "_layout _charts _inputs _degrees _coefficients _distance")
register("chart", Chart, "kind normal shift scale")
register("kept", Kept, "fingerprint identity meshes terms solves refuted memo")
register("solves", Stored, "blocks singles points values work")

_ENSEMBLE = f"{_RESULT} groups correlations _chain"
register("multifidelity", MultifidelityResult, _ENSEMBLE)
register("group", Group, "models n")
register("ensemble", EnsembleState, "problem memos goal groups choice history seconds")
register("filling", Filling, "samples target waiting")
register("group samples", GroupSamples, "models moments kept")
register("choice", Choice, "chain candidates")

register("lattice", Lattice, "vector size tent randomisations")
register("sobol", Sobol, "randomisations")
register("halton", Halton, "bases randomisations")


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
