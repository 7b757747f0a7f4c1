"""Fit the coefficients in `jmlmc_kernels/normals.py`. Run: `python tools/fit_normal.py`."""

import numpy as np
from numpy.polynomial.polynomial import polyval, polyvander
from scipy.special import ndtri


def fit(x: np.ndarray, y: np.ndarray, above: int, below: int) -> tuple[np.ndarray, np.ndarray]:
    """A rational function of the given degrees with near-minimax relative error.

    Each pass solves the linearised problem p - y q = 0, weighted by the last denominator and
    by the last errors (Lawson's iteration).
    """
    design = np.hstack([polyvander(x, above), -y[:, None] * polyvander(x, below)[:, 1:]])
    weights, denominator = np.ones_like(x), np.ones_like(x)
    for _ in range(80):
        rows = np.sqrt(weights) / (y * denominator)
        solution = np.linalg.lstsq(design * rows[:, None], y * rows, rcond=None)[0]
        p, q = solution[: above + 1], np.r_[1.0, solution[above + 1 :]]
        denominator = polyval(x, q)
        errors = np.abs(polyval(x, p) / denominator / y - 1)
        weights *= errors / errors.max() + 0.05
        weights /= weights.max()
    print(f"# largest relative error: {errors.max():.1e}")
    return p, q


def show(name: str, coefficients: np.ndarray) -> None:
    print(f"{name} = ({', '.join(f'{c:.9g}' for c in coefficients)})")


def main() -> None:
    m = np.linspace(np.sqrt(0.5) - 1, np.sqrt(2) - 1, 2000)
    show("_LOG2", fit(m, np.log2(1 + m) / m, 7, 0)[0])

    u = np.r_[np.geomspace(2.0**-32, 0.5, 4000), np.linspace(0.5, 1 - 1e-6, 2000)]
    p, q = fit(-np.log2(u * (2 - u)) / 16, -ndtri(u / 2) / (1 - u), 5, 5)
    show("_NUMERATOR", p / 16.0 ** np.arange(6))
    show("_DENOMINATOR", q / 16.0 ** np.arange(6))


if __name__ == "__main__":
    main()
