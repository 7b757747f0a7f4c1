"""Why a solve failed."""

import enum


class Status(enum.IntEnum):
    SOLVED = 0
    BAD_COEFFICIENT = 1
    BAD_DATA = 2
    UNBALANCED = 3
    NOT_CONVERGED = 4
    ROUNDING = 5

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
}
