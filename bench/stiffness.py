"""An independent assembly of the Poisson kernel's matrix, for its peers and its tests."""

from typing import Any

import numpy as np
import scipy.sparse


def assemble(a: np.ndarray) -> Any:
    """The matrix of the same scheme on the inner nodes, as a sum of GᵀKG over the axes."""
    terms = []
    for axis, n in enumerate(a.shape):
        links, gradient = a * n**2, scipy.sparse.eye(1)
        for other, m in enumerate(a.shape):
            factor = scipy.sparse.eye(m, m - 1) - scipy.sparse.eye(m, m - 1, -1)
            if other != axis:
                links = (np.delete(links, 0, other) + np.delete(links, -1, other)) / 2
                factor = scipy.sparse.eye(m - 1)
            gradient = scipy.sparse.kron(gradient, factor, format="csr")
        terms.append(gradient.T @ scipy.sparse.diags(links.ravel()) @ gradient)
    return sum(terms[1:], terms[0]).tocsr()
