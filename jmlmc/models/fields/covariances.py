"""The covariances that a user can name."""

import math
from collections.abc import Sequence

from jmlmc import _checks
from jmlmc_kernels.fields.covariance import LARGEST_FINITE_SMOOTHNESS, Covariance


class Matern(Covariance):
    """C(ρ) = σ² 2^(1−ν) / Γ(ν) · (√(2ν) ρ)ᵛ Kᵥ(√(2ν) ρ), where ρ = ‖lag / λ‖.

    Call it with one distance per axis to get the covariance of two points.

    Args:
        smoothness: ν. At 0.5 this is `Exponential`, and at `math.inf` it is σ² exp(−ρ²/2).
        length: λ, the correlation length, or one for each axis.
        std: σ, the standard deviation at a point.
        norm: 2, or 1 for the ℓ¹ norm, which gives a covariance only up to ν = 0.5.
    """

    def __init__(
        self, smoothness: float, length: float | Sequence[float], std: float = 1.0, *, norm: int = 2
    ) -> None:
        smoothness = _checks.positive("smoothness", smoothness, infinite=True)
        if LARGEST_FINITE_SMOOTHNESS < smoothness < math.inf:
            raise ValueError(
                f"smoothness must be at most {LARGEST_FINITE_SMOOTHNESS}, not {smoothness}. Use"
                " math.inf for the limit."
            )
        lengths = _checks.finite("length", length)
        if lengths.ndim > 1 or not lengths.size or (lengths <= 0).any():
            raise ValueError(f"length must be a positive number, or one per axis, not {length!r}.")
        if _checks.choice("norm", norm, (1, 2)) == 1 and smoothness > 0.5:
            raise ValueError(
                f"norm=1 with smoothness={smoothness} is not positive definite, so no field has"
                " that covariance. Use norm=2, or a smoothness of at most 0.5."
            )
        std = _checks.positive("std", std)
        super().__init__(smoothness, tuple(lengths.ravel().tolist()), std, int(norm))


class Exponential(Matern):
    """C(ρ) = σ² exp(−ρ), where ρ = ‖lag / λ‖. The arguments are those of `Matern`."""

    def __init__(self, length: float | Sequence[float], std: float = 1.0, *, norm: int = 2) -> None:
        super().__init__(0.5, length, std, norm=norm)

    def __repr__(self) -> str:
        return f"Exponential(length={self.length}, std={self.std}, norm={self.norm})"
