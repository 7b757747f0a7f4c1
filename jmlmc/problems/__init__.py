"""Ready models with known answers, for tests, examples and benchmarks.

Each function returns a `Problem`, with a `sampler` and its true `value`.
"""

from jmlmc.problems._autocallable import autocallable
from jmlmc.problems._diffusion import darcy, diffusion_1d, diffusion_3d
from jmlmc.problems._ecology import predator_prey
from jmlmc.problems._jumps import heston, kou, merton
from jmlmc.problems._log_uniform import log_uniform, log_uniform_field
from jmlmc.problems._needle import buffon_needle
from jmlmc.problems._nested import nested_expectation
from jmlmc.problems._options import asian_call, digital_call, european_call, lookback_call
from jmlmc.problems._particles import kuramoto, mckean_vlasov
from jmlmc.problems._physics import double_well, exit_time
from jmlmc.problems._problem import Problem
from jmlmc.problems._whittle import matern_norm, mesh_darcy
from jmlmc.problems._zakai import zakai

__all__ = [
    "Problem",
    "asian_call",
    "autocallable",
    "buffon_needle",
    "darcy",
    "diffusion_1d",
    "diffusion_3d",
    "digital_call",
    "double_well",
    "european_call",
    "exit_time",
    "heston",
    "kou",
    "kuramoto",
    "log_uniform",
    "log_uniform_field",
    "lookback_call",
    "matern_norm",
    "mckean_vlasov",
    "merton",
    "mesh_darcy",
    "nested_expectation",
    "predator_prey",
    "zakai",
]
