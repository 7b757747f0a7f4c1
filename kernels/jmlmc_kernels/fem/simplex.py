"""The reference simplex, in barycentric coordinates. Integrals over it are means."""

import itertools
import math
from typing import Any

import numpy as np


def pairs(count: int) -> np.ndarray:
    """Each pair i < j below `count`, as two rows."""
    return np.array(np.triu_indices(count, 1))


def _powers(dim: int, degree: int) -> np.ndarray:
    choices = itertools.combinations_with_replacement(range(dim + 1), degree)
    ordered = sorted(choices, key=lambda choice: len(set(choice)))
    return np.array([np.bincount(choice, minlength=dim + 1) for choice in ordered])


def nodes(dim: int, degree: int) -> np.ndarray:
    """The Lagrange nodes: the vertices, then for degree 2 the middles of their `pairs`."""
    return _powers(dim, degree) / degree


def basis(degree: int, places: Any) -> Any:
    """The Lagrange polynomials at `places`, along the last axis. For NumPy or JAX arrays."""
    values = [
        math.prod(
            (degree * places[..., vertex] - j) / (j + 1)
            for vertex, power in enumerate(powers)
            for j in range(power)
        )
        for powers in _powers(places.shape[-1] - 1, degree)
    ]
    return places.__array_namespace__().stack(values, axis=-1)


def slopes(degree: int, places: np.ndarray) -> np.ndarray:
    """The derivatives of `basis`, shaped (places, coordinates, polynomials), by a complex step."""
    step = 1e-30
    return basis(degree, places[:, None] + 1j * step * np.eye(places.shape[1])).imag / step


def gauss(dim: int, order: int) -> tuple[np.ndarray, np.ndarray]:
    """The `order**dim` places and weights of Stroud's conical rule, of degree 2 `order` − 1."""
    from scipy.special import roots_jacobi

    places, weights = np.ones((1, 1)), np.ones(1)
    for below in range(dim):
        roots, line = roots_jacobi(order, below, 0)
        height = np.repeat((1 + roots) / 2, len(places))[:, None]
        places = np.hstack([(1 - height) * np.tile(places, (order, 1)), height])
        weights = np.outer(line / line.sum(), weights).ravel()
    return places, weights


def data_places(dim: int, degree: int) -> np.ndarray:
    """Where data are read: a rule with equal weights that is exact for products of slopes."""
    spread = 1 / math.sqrt(dim + 2)
    offsets = np.zeros((1, dim + 1)) if degree == 1 else np.eye(dim + 1) - 1 / (dim + 1)
    return 1 / (dim + 1) + spread * offsets


def products(dim: int, degree: int) -> np.ndarray:
    """The means of ℓ_q φ_i φ_j, where the ℓ_q interpolate at the `data_places`.

    The sum over q is the mass matrix.
    """
    places, weights = gauss(dim, degree + 1)
    data = places @ np.linalg.pinv(data_places(dim, degree))
    values = basis(degree, places)
    return np.einsum("g,gq,gi,gj->qij", weights, data, values, values)
