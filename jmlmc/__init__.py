"""Expectations of approximate models to a tolerance, in JAX.

Write a sampler and name a tolerance: `jmlmc.mlmc(sampler, tol=0.01)`. The names below and those
in `jmlmc.problems` are the whole public interface.
"""

from jmlmc import problems
from jmlmc._errors import ConvergenceWarning, Interrupted, SampleError
from jmlmc._records import load
from jmlmc._version import __version__ as __version__
from jmlmc.collocation.estimator import misc
from jmlmc.derivatives.budgets import plan_for_work, randomised_plan
from jmlmc.derivatives.expectation import expectation
from jmlmc.derivatives.formulas import MeanPlusStd
from jmlmc.derivatives.pathwise import grad, value_and_grad
from jmlmc.derivatives.unbiased import unbiased
from jmlmc.estimators.asking import AskTell
from jmlmc.estimators.convergence import diagnose
from jmlmc.estimators.hierarchy import optimal_hierarchy
from jmlmc.estimators.monte_carlo import mc, mimc, mlmc
from jmlmc.estimators.quasi import miqmc, mlqmc, qmc
from jmlmc.fields.circulant import CirculantEmbedding
from jmlmc.fields.covariances import Exponential, Matern
from jmlmc.fields.karhunen_loeve import KarhunenLoeve
from jmlmc.meshes.matern import MaternSPDE
from jmlmc.meshes.mesh import Mesh
from jmlmc.meshes.noise import WhiteNoise
from jmlmc.meshes.sampler import finite_elements
from jmlmc.optimisation.descent import minimise
from jmlmc.optimisation.evolution import minimise_cma
from jmlmc.optimisation.journal import Optimum
from jmlmc.optimisation.problem import Constraint
from jmlmc.outside.bridge import umbridge
from jmlmc.outside.sampler import external
from jmlmc.planning.index_sets import FullTensor, HyperbolicCross, TotalDegree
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

__all__ = [
    "CDF",
    "AskTell",
    "AtDates",
    "Barrier",
    "CVaR",
    "CentralMoment",
    "CirculantEmbedding",
    "Constraint",
    "ConvergenceWarning",
    "CorrelatedNormal",
    "Covariance",
    "Density",
    "Diagnosis",
    "Dirichlet",
    "Exponential",
    "FullTensor",
    "Halton",
    "HyperbolicCross",
    "Interrupted",
    "InverseCDF",
    "Joint",
    "KarhunenLoeve",
    "Lattice",
    "LogNormal",
    "Matern",
    "MaternSPDE",
    "Maximum",
    "Mean",
    "MeanPlusStd",
    "Mesh",
    "Minimum",
    "Neumann",
    "Normal",
    "Optimum",
    "Parametric",
    "Plan",
    "Quantile",
    "Result",
    "Running",
    "SampleError",
    "Skewness",
    "Sobol",
    "StandardDeviation",
    "TimeAverage",
    "TotalDegree",
    "Uniform",
    "WhiteNoise",
    "antithetic",
    "brownian",
    "control_variates",
    "coupled",
    "diagnose",
    "elliptic",
    "expectation",
    "external",
    "finite_elements",
    "from_inputs",
    "grad",
    "importance_sampling",
    "load",
    "mc",
    "mimc",
    "minimise",
    "minimise_cma",
    "miqmc",
    "misc",
    "mlmc",
    "mlqmc",
    "normal",
    "optimal_hierarchy",
    "plan_for_work",
    "problems",
    "qmc",
    "randomised_plan",
    "sde",
    "star_discrepancy",
    "umbridge",
    "unbiased",
    "value_and_grad",
]
