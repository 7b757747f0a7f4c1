"""The same estimates as scripts in NumPy and SciPy: `<job> <levels and counts, as JSON>`.

They are handed the counts that jmlmc chose, so they pay for no planning. It prints JSON.
"""

import json
import sys
import time
from collections.abc import Callable

import numpy as np

Difference = Callable[[int, int, bool], np.ndarray]
"""(level, count, whether it is the coarsest) -> the samples."""

RNG = np.random.default_rng(0)
_NYSTROM_CELLS = 32


def energy() -> Difference:
    def difference(level: int, count: int, is_first: bool) -> np.ndarray:
        path = 2.0 * np.cumsum(RNG.standard_normal((count, 2**level)) / 2 ** (level / 2), axis=1)
        return (path**2).mean(axis=1) - (0 if is_first else (path[:, 1::2] ** 2).mean(axis=1))

    return difference


def _centres(cells: int) -> np.ndarray:
    line = (np.arange(cells) + 0.5) / cells
    return np.stack(np.meshgrid(line, line, indexing="ij"), axis=-1).reshape(-1, 2)


def _outflows(permeabilities: np.ndarray) -> np.ndarray:
    """The scheme of `elliptic`, for arrays (samples, cells, cells), by one sparse solve each."""
    import scipy.sparse
    from scipy.sparse.linalg import spsolve

    n = permeabilities.shape[1]
    nodes = np.arange((n + 1) ** 2).reshape(n + 1, n + 1)
    tails = np.concatenate([nodes[:-1], nodes[:, :-1]], axis=None)
    heads = np.concatenate([nodes[1:], nodes[:, 1:]], axis=None)
    a = np.pad(permeabilities, ((0, 0), (1, 1), (1, 1)))
    across, along = a[:, 1:-1, 1:] + a[:, 1:-1, :-1], a[:, 1:, 1:-1] + a[:, :-1, 1:-1]
    links = np.hstack([across.reshape(len(a), -1), along.reshape(len(a), -1)]) / 2
    # The matrix's pattern, and the map from the links to its entries, serve all samples.
    rows, columns = np.r_[tails, heads, tails, heads], np.r_[tails, heads, heads, tails]
    signs, owners = np.repeat([1, 1, -1, -1], len(tails)), np.tile(np.arange(len(tails)), 4)
    free, size = (
        (np.minimum(rows, columns) > n) & (np.maximum(rows, columns) < n * (n + 1)),
        n * n - 1,
    )
    codes, places = np.unique(
        (columns[free] - n - 1) * size + rows[free] - n - 1, return_inverse=True
    )
    entries = scipy.sparse.csr_array(
        (signs[free], (places, owners[free])), (len(codes), len(tails))
    )
    matrix = scipy.sparse.csc_array((np.ones(len(codes)), divmod(codes, size)[::-1]))
    load, found = np.zeros(size), []
    for own, data in zip(links, (entries @ links.T).T, strict=True):
        matrix.data[:], load[: n + 1] = data, own[: n + 1]
        u = spsolve(matrix, load, permc_spec="MMD_AT_PLUS_A")
        found.append(own[(n - 1) * (n + 1) : n * (n + 1)] @ u[-n - 1 :])
    return np.array(found)


def darcy() -> Difference:
    from scipy.spatial.distance import cdist

    def covariance(cells: int) -> np.ndarray:
        r = np.sqrt(3) / 0.3 * cdist(_centres(cells), _centres(_NYSTROM_CELLS))
        return (1 + r) * np.exp(-r)

    variances, modes = (x[..., ::-1] for x in np.linalg.eigh(covariance(_NYSTROM_CELLS)))
    terms = np.searchsorted(np.cumsum(variances), 0.99 * variances.sum()) + 1
    weights, tables = modes[:, :terms] / np.sqrt(variances[:terms]), {}

    def outflows(cells: int, y: np.ndarray) -> np.ndarray:
        if cells not in tables:
            tables[cells] = covariance(cells) @ weights
        return _outflows(np.exp(y @ tables[cells].T).reshape(-1, cells, cells))

    def difference(level: int, count: int, is_first: bool) -> np.ndarray:
        y = RNG.standard_normal((count, terms))
        return outflows(4 << level, y) - (0 if is_first else outflows(2 << level, y))

    return difference


PEERS = {"energy": energy, "darcy-mlmc": darcy}


def main() -> None:
    levels, started = json.loads(sys.argv[2]), time.perf_counter()
    difference = PEERS[sys.argv[1]]()
    value = sum(difference(level, n, level == levels[0][0]).mean() for level, n in levels)
    print(json.dumps({"seconds": time.perf_counter() - started, "value": value}))


if __name__ == "__main__":
    main()
