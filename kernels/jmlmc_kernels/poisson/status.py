"""Why a solve failed."""

import enum
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np


class Status(enum.IntEnum):
    SOLVED = 0
    BAD_COEFFICIENT = 1
    BAD_DATA = 2
    UNBALANCED = 3
    NOT_CONVERGED = 4
    ROUNDING = 5
    BAD_REACTION = 6
    BAD_STORAGE = 7
    BAD_INITIAL = 8

    @property
    def reason(self) -> str:
        return _REASONS[self]


_REASONS = {
    Status.SOLVED: "the solve succeeded",
    Status.BAD_COEFFICIENT: "the coefficient is not positive and finite in every cell",
    Status.BAD_DATA: (
        "the source, a well or a boundary value is not finite, or a well is outside the box"
    ),
    Status.UNBALANCED: (
        "every face is Neumann, and the source, wells and inflows do not add up to zero, so there "
        "is no solution"
    ),
    Status.NOT_CONVERGED: "conjugate gradients did not converge",
    Status.ROUNDING: "the coefficient varies so much that rounding spoils the solution",
    Status.BAD_REACTION: (
        "the reaction is negative or not finite, or is zero where no Dirichlet condition fixes u"
    ),
    Status.BAD_STORAGE: "the storage is not positive and finite in every cell",
    Status.BAD_INITIAL: "the initial value is not finite in every cell",
}


def first_failure(checks: Mapping[Status, Any]) -> jax.Array:
    """The first status whose check is false, as an integer."""
    status = jnp.asarray(Status.SOLVED, jnp.int32)
    for failure, passed in reversed(list(checks.items())):
        status = jnp.where(passed, status, np.int32(failure))
    return status
