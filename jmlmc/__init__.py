"""Expectations of approximate models to a tolerance, in JAX.

Write a sampler and name a tolerance: `jmlmc.mlmc(sampler, tol=0.01)`. The names below and those
in `jmlmc.problems` are the whole public interface.
"""

from jmlmc import problems
from jmlmc._diagnose import diagnose
from jmlmc._errors import ConvergenceWarning, Interrupted, SampleError
from jmlmc._estimators import mc, mimc, mlmc
from jmlmc._hierarchy import Hierarchy, optimal_hierarchy
from jmlmc.planning.index_sets import FullTensor, HyperbolicCross, TotalDegree
from jmlmc.planning.ledger import Rates
from jmlmc.results.diagnosis import Diagnosis
from jmlmc.results.result import Plan, Result
from jmlmc.samplers.functions import coupled, from_inputs
from jmlmc.samplers.inputs import Normal, Uniform
from jmlmc.samplers.noise import brownian, normal
from jmlmc.samplers.sde import sde
from jmlmc.samplers.tracking import AtDates, Barrier, Maximum, Minimum, Running, TimeAverage

__version__ = "0.1.0"

__all__ = [
    "AtDates",
    "Barrier",
    "ConvergenceWarning",
    "Diagnosis",
    "FullTensor",
    "Hierarchy",
    "HyperbolicCross",
    "Interrupted",
    "Maximum",
    "Minimum",
    "Normal",
    "Plan",
    "Rates",
    "Result",
    "Running",
    "SampleError",
    "TimeAverage",
    "TotalDegree",
    "Uniform",
    "brownian",
    "coupled",
    "diagnose",
    "from_inputs",
    "mc",
    "mimc",
    "mlmc",
    "normal",
    "optimal_hierarchy",
    "problems",
    "sde",
]
