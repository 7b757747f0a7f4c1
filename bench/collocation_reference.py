"""The mean of `problems.log_uniform(dim=3)`, by a method that shares nothing with `misc`.

The solver is a Legendre–Galerkin method with conjugate gradients. The inputs get a tensor Gauss
rule, and the three weakest an additive correction. The first input only scales the solution.
"""

from itertools import product

import numpy as np
from numpy.polynomial.legendre import leggauss, legvander
from scipy.sparse.linalg import LinearOperator, cg

import jmlmc
from bench.common import command_line, verdict
from jmlmc.problems._log_uniform import bump, exponential_modes, waves


def along(matrices: list[np.ndarray], array: np.ndarray) -> np.ndarray:
    for matrix in matrices:
        array = np.tensordot(array, matrix, (0, 1))
    return array


def mean(degree: int, orders: tuple[int, ...]) -> float:
    modes, amplitudes = exponential_modes(3, 10)
    t, dt = leggauss(degree + 8)
    x, dx, legendre, k = (t + 1) / 2, dt / 2, legvander(t, degree), np.arange(degree - 1)
    values, slopes = legendre[:, :-2] - legendre[:, 2:], -2 * (2 * k + 3) * legendre[:, 1:-1]
    # In the basis in which both matrices are diagonal, the Laplacian is its own preconditioner.
    unit = 1 / np.sqrt(dx @ slopes**2)
    masses, basis = np.linalg.eigh((values * unit).T * dx @ (values * unit))
    values, slopes = (part * unit @ basis / np.sqrt(masses) for part in (values, slopes))
    scale = np.add.outer(np.add.outer(1 / masses, 1 / masses), 1 / masses) ** -0.5
    shapes = np.array([np.einsum("i,j,k", *waves(mode, x)) for mode in modes])
    load = scale * np.einsum("i,j,k", *[dx @ values] * 3)
    weight = scale * np.einsum("i,j,k", *[dx * bump(x, axis) @ values for axis in range(3)])
    gradient = [[slopes if axis == i else values for axis in range(3)] for i in range(3)]

    def quantity(y: np.ndarray) -> float:
        a = np.exp(np.tensordot(amplitudes * y, shapes, 1)) * np.einsum("i,j,k", dx, dx, dx)

        def apply(u: np.ndarray) -> np.ndarray:
            u = scale * u.reshape(scale.shape)
            return scale * sum(along([m.T for m in g], a * along(g, u)) for g in gradient)

        operator = LinearOperator((load.size,) * 2, apply, dtype=float)
        return weight.ravel() @ cg(operator, load.ravel(), rtol=1e-11)[0]

    total = 0.0
    for nodes in product(*(zip(*leggauss(order), strict=True) for order in orders)):
        y, dy = np.array(nodes).T
        total += (dy / 2).prod() * quantity(np.pad(y, (1, 9 - len(y))))
    for step in np.eye(10)[1 + len(orders) :] / np.sqrt(3):
        total += (quantity(step) + quantity(-step)) / 2 - quantity(0 * step)
    return total * np.sinh(amplitudes[0]) / amplitudes[0]


def main() -> None:
    quick = command_line(__doc__).parse_args().quick
    cases = [(10, (3, 2, 2))] if quick else [(20, (4, 3, 2, 2, 2, 2)), (26, (5, 3, 3, 2, 2, 2))]
    for degree, orders in cases:
        print(f"degree {degree}, orders {orders}: {(value := mean(degree, orders)):.13f}")
    stored = jmlmc.problems.log_uniform(dim=3).value
    verdict("distance from the stored value", abs(value - stored), high=1e-5 if quick else 1e-10)


if __name__ == "__main__":
    main()
