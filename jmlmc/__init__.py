"""Expectations of approximate models to a tolerance, in JAX.

Write a sampler and name a tolerance: `jmlmc.mlmc(sampler, tol=0.01)`. The names below and those
in `jmlmc.problems` are the whole public interface.
"""

from jmlmc import problems
from jmlmc._diagnose import diagnose
from jmlmc._errors import ConvergenceWarning, Interrupted, SampleError
from jmlmc._estimators import mc, mimc, mlmc
from jmlmc._hierarchy import Hierarchy, optimal_hierarchy
from jmlmc._quasi import miqmc, mlqmc, qmc
from jmlmc.fields.circulant import CirculantEmbedding
from jmlmc.fields.covariances import Exponential, Matern
from jmlmc.fields.karhunen_loeve import KarhunenLoeve
from jmlmc.planning.index_sets import FullTensor, HyperbolicCross, TotalDegree
from jmlmc.planning.ledger import Rates
from jmlmc.points.discrepancy import star_discrepancy
from jmlmc.points.rules import Halton, Lattice, Sobol
from jmlmc.reduction.antithetic import antithetic
from jmlmc.reduction.controls import control_variates
from jmlmc.reduction.importance import importance_sampling
from jmlmc.results.diagnosis import Diagnosis
from jmlmc.results.result import Plan, Result
from jmlmc.samplers.distributions import CorrelatedNormal, InverseCDF, Joint, LogNormal
from jmlmc.samplers.elliptic import elliptic
from jmlmc.samplers.functions import coupled, from_inputs
from jmlmc.samplers.inputs import Normal, Uniform
from jmlmc.samplers.noise import brownian, normal
from jmlmc.samplers.sde import sde
from jmlmc.samplers.tracking import AtDates, Barrier, Maximum, Minimum, Running, TimeAverage
from jmlmc.statistics.kinds import (
    CDF,
    CentralMoment,
    Covariance,
    CVaR,
    Density,
    Mean,
    Parametric,
    Quantile,
    Skewness,
    StandardDeviation,
)
from jmlmc_kernels.poisson import Dirichlet, Neumann

__version__ = "0.1.0"

__all__ = [
    "CDF",
    "AtDates",
    "Barrier",
    "CVaR",
    "CentralMoment",
    "CirculantEmbedding",
    "ConvergenceWarning",
    "CorrelatedNormal",
    "Covariance",
    "Density",
    "Diagnosis",
    "Dirichlet",
    "Exponential",
    "FullTensor",
    "Halton",
    "Hierarchy",
    "HyperbolicCross",
    "Interrupted",
    "InverseCDF",
    "Joint",
    "KarhunenLoeve",
    "Lattice",
    "LogNormal",
    "Matern",
    "Maximum",
    "Mean",
    "Minimum",
    "Neumann",
    "Normal",
    "Parametric",
    "Plan",
    "Quantile",
    "Rates",
    "Result",
    "Running",
    "SampleError",
    "Skewness",
    "Sobol",
    "StandardDeviation",
    "TimeAverage",
    "TotalDegree",
    "Uniform",
    "antithetic",
    "brownian",
    "control_variates",
    "coupled",
    "diagnose",
    "elliptic",
    "from_inputs",
    "importance_sampling",
    "mc",
    "mimc",
    "miqmc",
    "mlmc",
    "mlqmc",
    "normal",
    "optimal_hierarchy",
    "problems",
    "qmc",
    "sde",
    "star_discrepancy",
]
