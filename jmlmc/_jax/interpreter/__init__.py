"""Runs a traced program in NumPy, for so few samples that compiling it would take longer.

Every value has a last axis of lanes, one for each sample, or of length 1 if all samples share it.
A Threefry key is one uint64. A rule takes such values and the parameters of its primitive.
"""

from jmlmc._jax.interpreter.effort import Effort, Unsupported
from jmlmc._jax.interpreter.program import Program

__all__ = ["Effort", "Program", "Unsupported"]
