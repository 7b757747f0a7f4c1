"""The check before a run converges: quasi-random solves of the coarsest mesh, less the interpolant.

The mean of these residuals is the error of quadrature on that mesh. They follow the inputs' own
law, tails included, so they meet a kink or a bump that lies between or beyond the nodes.
"""

from functools import lru_cache
from itertools import count, islice
from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from jmlmc.methods.collocation.expansion import Expansion
from jmlmc.methods.collocation.probes import SURPRISE, interpolant, needed_inputs, rms

POINTS = 256
"""They meet a region of probability 1% nine times in ten, and always if one input bounds it."""

_FEWEST = 4  # with fewer, a standard error means nothing
_STANDARD_ERRORS = 3.0  # of independent points, which is cautious for quasi-random ones


@lru_cache(maxsize=4)
def _standard(n: int) -> np.ndarray:
    """Uniform and normal Halton points with permuted digits. Fewer inputs get the same columns."""
    primes = (p for p in count(2) if all(p % d for d in range(2, int(p**0.5) + 1)))
    u = np.zeros((POINTS, n))
    for j, base in enumerate(islice(primes, n)):
        generator, rest, width = np.random.default_rng(j), np.arange(POINTS), 1.0
        while rest.any():
            rest, digit = np.divmod(rest, base)
            width /= base
            u[:, j] += width * generator.permutation(base)[digit]
        # Off the middle of each stratum, which could be the centre or a node.
        u[:, j] += width * generator.uniform(0.25, 0.75)
    return np.stack([2 * u - 1, np.vectorize(NormalDist().inv_cdf)(u)])


def affordable(expansion: Expansion, priced: bool, room: float) -> int:
    """How many points a check may have: for a tenth of `max_work` and no more than `room`, and on
    a model that is `priced` by `cost=` for a quarter of the work of the nodes."""
    solves, table = expansion.solves, expansion.table
    allowance = min(solves.max_work / 10, room)
    if priced:
        costs = np.array([solves.cost(mesh) for mesh in expansion.meshes])
        allowance = min(allowance, costs[table.mesh] @ table.nodes / 4)
    points = int(min(allowance / solves.cost(expansion.base), POINTS))
    return points if points >= _FEWEST else 0


def points(expansion: Expansion) -> np.ndarray:
    """The standard inputs `z` of the points, as rows."""
    normal = expansion.solves.widest.normal
    return np.where(normal, *_standard(len(normal))[::-1])


class Residuals(NamedTuple):
    """The model less the interpolant at the rows of `z`. The rest is per component.

    Their `mean` may be as far as `reach` from that of all residuals. They add `error` to an error
    estimate that they have `refuted`.
    """

    z: np.ndarray
    values: np.ndarray
    mean: np.ndarray
    reach: np.ndarray
    refuted: np.ndarray
    error: np.ndarray


def _at(expansion: Expansion, z: np.ndarray) -> np.ndarray:
    base, solves = expansion.base, expansion.solves
    return solves.at_points({base: z})[base] - interpolant(
        expansion.on(base), solves.widest.normal, z
    )


def check(
    expansion: Expansion,
    z: np.ndarray,
    error: np.ndarray,
    distance: np.ndarray,
    noise: np.ndarray,
    refuted: np.ndarray,
) -> Residuals:
    """Compare with the run's `error` in the mean, a bound on its root-mean-square `distance` from
    the model, and the rounding `noise` of a residual. What was once `refuted` stays so."""
    values = _at(expansion, z)
    mean, largest = values.mean(axis=0), abs(values).max(axis=0)
    reach = _STANDARD_ERRORS * values.std(axis=0, ddof=1) / np.sqrt(len(z))
    # A rare feature gives too few residuals for their mean to stand out, but their size does.
    too_large = rms(values) > distance + noise
    refuted = refuted | too_large | (abs(mean) > error + reach + noise)
    # A point or two may only have grazed it, so the fewer meet it, the more the largest counts.
    squares = (values / np.maximum(largest, 1e-300)) ** 2
    meeting = np.maximum(squares.sum(axis=0), 1) ** 2 / np.maximum((squares**2).sum(axis=0), 1)
    added = (abs(mean) + reach) * refuted + largest / meeting**2 * too_large
    return Residuals(z, values, mean, reach, refuted, added)


def locate(expansion: Expansion, found: Residuals, component: int) -> list[int]:
    """A few inputs that cause most of the largest residual when only they move."""
    sizes = abs(found.values[:, component])
    z, enough = found.z[sizes.argmax(), None], sizes.max() / SURPRISE
    return needed_inputs(
        z.shape[1], lambda moved: bool(abs(_at(expansion, z * moved)[0, component]) >= enough)
    )
