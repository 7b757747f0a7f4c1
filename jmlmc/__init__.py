"""Expectations of approximate models to a tolerance, in JAX.

Write a sampler and name a tolerance: `jmlmc.mlmc(sampler, tol=0.01)`. The names below and those
in `jmlmc.problems` are the whole public interface.
"""

from jmlmc import _moved, problems
from jmlmc._errors import ConvergenceWarning, Interrupted, SampleError
from jmlmc._records import load
from jmlmc._version import __version__ as __version__
from jmlmc.methods.collocation.estimator import misc
from jmlmc.methods.expectation.budgets import plan_for_work, randomised_plan
from jmlmc.methods.expectation.estimator import expectation
from jmlmc.methods.monte_carlo.asking import AskTell
from jmlmc.methods.monte_carlo.convergence import diagnose
from jmlmc.methods.monte_carlo.estimators import mc, mimc, mlmc
from jmlmc.methods.monte_carlo.hierarchy import optimal_hierarchy
from jmlmc.methods.monte_carlo.quasi import miqmc, mlqmc, qmc
from jmlmc.methods.monte_carlo.recorded import from_samples
from jmlmc.methods.multifidelity.estimator import multifidelity
from jmlmc.methods.optimisation.descent import minimise
from jmlmc.methods.optimisation.evolution import minimise_cma
from jmlmc.methods.optimisation.journal import Optimum
from jmlmc.methods.optimisation.problem import Constraint
from jmlmc.methods.unbiased import unbiased
from jmlmc.models.antithetic import antithetic
from jmlmc.models.controls import control_variates
from jmlmc.models.distributions import CorrelatedNormal, InverseCDF, LogNormal
from jmlmc.models.dynamics.jumps import Jumps
from jmlmc.models.elliptic import elliptic
from jmlmc.models.external.bridge import umbridge
from jmlmc.models.external.sampler import external
from jmlmc.models.fields.circulant import CirculantEmbedding
from jmlmc.models.fields.covariances import Exponential, Matern
from jmlmc.models.fields.karhunen_loeve import KarhunenLoeve
from jmlmc.models.functions import coupled, from_inputs
from jmlmc.models.gradients.derivative import grad, value_and_grad
from jmlmc.models.importance import importance_sampling
from jmlmc.models.inputs import Normal, Uniform
from jmlmc.models.joint import Joint
from jmlmc.models.meshes.matern import MaternSPDE
from jmlmc.models.meshes.mesh import Mesh
from jmlmc.models.meshes.noise import WhiteNoise
from jmlmc.models.meshes.sampler import finite_elements
from jmlmc.models.nested import nested
from jmlmc.models.noise import brownian, normal
from jmlmc.models.parabolic import parabolic
from jmlmc.models.points.discrepancy import star_discrepancy
from jmlmc.models.points.rules import Halton, Lattice, Sobol
from jmlmc.models.questions.posteriors import posterior
from jmlmc.models.questions.rare_events import rare_event
from jmlmc.models.questions.sensitivity import sensitivity
from jmlmc.models.sde import sde
from jmlmc.models.tracking import AtDates, Barrier, ExitTime, Maximum, Minimum, Running, TimeAverage
from jmlmc.planning.index_sets import FullTensor, HyperbolicCross, TotalDegree
from jmlmc.results.diagnosis import Diagnosis
from jmlmc.results.result import Plan, Result
from jmlmc.statistics.kinds import (
    CDF,
    CentralMoment,
    Covariance,
    CVaR,
    Density,
    FunctionOfMeans,
    Mean,
    MeanPlusStd,
    Parametric,
    Quantile,
    Skewness,
    StandardDeviation,
)
from jmlmc_kernels.poisson import Dirichlet, Neumann

_moved.install()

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
    "ExitTime",
    "Exponential",
    "FullTensor",
    "FunctionOfMeans",
    "Halton",
    "HyperbolicCross",
    "Interrupted",
    "InverseCDF",
    "Joint",
    "Jumps",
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
    "from_samples",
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
    "multifidelity",
    "nested",
    "normal",
    "optimal_hierarchy",
    "parabolic",
    "plan_for_work",
    "posterior",
    "problems",
    "qmc",
    "randomised_plan",
    "rare_event",
    "sde",
    "sensitivity",
    "star_discrepancy",
    "umbridge",
    "unbiased",
    "value_and_grad",
]
