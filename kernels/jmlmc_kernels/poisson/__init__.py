"""A matrix-free, second-order solver for −∇·(a∇u) = f on a box in one to four dimensions."""

from jmlmc_kernels.poisson.boundary import Dirichlet, Neumann, face_lines, faces
from jmlmc_kernels.poisson.solution import Solution
from jmlmc_kernels.poisson.solver import solve
from jmlmc_kernels.poisson.status import Status

__all__ = ["Dirichlet", "Neumann", "Solution", "Status", "face_lines", "faces", "solve"]
