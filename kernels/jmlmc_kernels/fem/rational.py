"""A fractional power of the Matérn operator, as a sum of shifted inverses (Bolin and Kirchner)."""

from functools import lru_cache

import numpy as np

VARIANCE_ERROR = 5e-5
"""The share of a field's variance that its modes may gain and lose in all."""

_BANDS, _MOST_TERMS = 400, 24


@lru_cache(maxsize=64)
def shifted_inverses(nu: float, dim: int, largest: float) -> tuple[np.ndarray, np.ndarray]:
    """The fewest shifts t and weights w, all positive, for which Σ w / (λ + t) stands for λ⁻ˢ. Here
    s is the fractional part of (ν + dim/2) / 2, and the eigenvalues λ reach from 1 to `largest`.

    Each band of eigenvalues counts by its share of the variance. The mode of wave number ω has
    λ = 1 + ω², and under the Matérn spectrum 1/λ follows a beta law.
    """
    from scipy.optimize import least_squares, nnls
    from scipy.special import betainc

    edges = np.geomspace(1, largest, _BANDS + 1)
    shares, values = -np.diff(betainc(nu, dim / 2, 1 / edges)), np.sqrt(edges[1:] * edges[:-1])
    powers, roots = values ** ((nu + dim / 2) / 2 % 1), np.sqrt(shares)

    def fit(logs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The weights for these shifts, and the ratio of the sum to λ⁻ˢ."""
        terms = (1 + np.exp(logs)) * powers[:, None] / (values[:, None] + np.exp(logs))
        weights = nnls(roots[:, None] * terms, roots, maxiter=100 * len(logs))[0]
        return weights * (1 + np.exp(logs)), terms @ weights

    for count in range(1, _MOST_TERMS + 1):
        first = np.linspace(-1, min(np.log(largest), 2 * count), count)
        ends = -12, np.log(largest) + 12
        logs = least_squares(lambda x: roots * (fit(x)[1] - 1), first, bounds=ends, gtol=1e-14).x
        weights, ratios = fit(logs)
        if shares @ abs(ratios**2 - 1) < VARIANCE_ERROR:
            return np.exp(logs[weights > 0]), weights[weights > 0]
    raise ValueError(f"No rational approximation serves smoothness={nu:g}. Round it.")
