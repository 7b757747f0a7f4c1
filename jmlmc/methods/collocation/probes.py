"""Solves off the grid, which show what no difference on it can.

Sparse grids grow from the centre, so they never meet an input that acts only when another has
moved, or that comes after many idle ones. A probe moves all inputs at once.

An input is quiet while no term shows it to matter, which includes those not yet opened. What the
quiet ones add to the mean is measured, by flipping them and by centring them. With them centred, a
probe must be as near the interpolant as the margin predicts.
"""

from collections.abc import Callable, Iterator
from functools import lru_cache
from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from jmlmc._indices import Index
from jmlmc.methods.collocation import rules
from jmlmc.methods.collocation.expansion import Expansion, Rows

SURPRISE = 4.0  # times the predicted distance from the interpolant
_MOST_PROBES = 32
_MOST_NUMBERS = 2**22


@lru_cache(maxsize=4)
def _standard(n: int) -> np.ndarray:
    """Uniform and normal probes, the same for any `n`. Near its centre an input shows nothing."""
    signs, sizes = np.random.default_rng(0).random((n, 2, _MOST_PROBES)).transpose(1, 2, 0)
    uniform = np.where(signs < 0.5, -1, 1) * (0.45 + 0.5 * sizes)
    return np.stack([uniform, np.vectorize(NormalDist().inv_cdf)((1 + uniform) / 2)])


def interpolant(rows: Rows, normal: np.ndarray, z: np.ndarray) -> np.ndarray:
    """The polynomial of one mesh at each row of `z`."""
    width, degree = rows.inputs.max() + 1, rows.degrees.max()
    table = np.ones((len(z), width, degree + 1))
    for kind in set(normal[:width].tolist()):
        own = np.flatnonzero(normal[:width] == kind)
        top = min(degree, 2 ** rules.last_level(kind))
        table[:, own, : top + 1] = rules.polynomials(kind, z[:, own], top)
    table = np.ascontiguousarray(table.reshape(len(z), -1).T)
    entries, step = rows.inputs * (degree + 1) + rows.degrees, _MOST_NUMBERS // len(z)
    total = np.zeros((len(z), rows.coefficients.shape[1]))
    for start in range(0, len(entries), step):
        first, *others = entries[start : start + step].T
        basis = table[first]
        for column in others:
            basis *= table[column]
        total += basis.T @ rows.coefficients[start : start + step]
    return total


class Finding(NamedTuple):
    """An error on a mesh that the margin does not account for, per component.

    `seen` has a row per probe. `quiet` tells whether the quiet inputs cause it.
    """

    mesh: Index
    quiet: bool
    seen: np.ndarray

    @property
    def size(self) -> np.ndarray:
        return rms(self.seen)


def rms(values: np.ndarray) -> np.ndarray:
    return np.sqrt((values * values).mean(axis=0))


class Probes:
    """One look at an expansion, whose `quiet` inputs are flagged.

    `least` is the number of probes on the coarsest mesh if it has few nodes.

    Attributes:
        distance: The root-mean-square distance of the probes from the interpolant.
        quiet_distance: The same of the quiet inputs' own effect, on the coarsest mesh.
        scale: The size of the output at the probes.
    """

    def __init__(self, expansion: Expansion, quiet: np.ndarray, least: int) -> None:
        self._solves, self.quiet = expansion.solves, quiet
        self._rows = {mesh: expansion.on(mesh) for mesh in expansion.meshes}
        self._normal = self._solves.widest.normal
        self._z = np.where(self._normal, *_standard(len(quiet))[::-1])
        points = {}
        for mesh, rows in self._rows.items():
            fewest = least if mesh == expansion.base else 1 + quiet.any()
            points[mesh] = self._variants(
                self._z[: np.clip(len(rows.mesh) // 16, fewest, _MOST_PROBES)]
            )
        values = self._solves.at_points(points)
        self._missed = {m: self._residuals(m, z, values[m]) for m, z in points.items()}
        centre = self._rows[expansion.base].values[0]
        spreads = [rms(values[mesh] - centre * (mesh == expansion.base)) for mesh in points]
        self._spread = np.max(spreads, axis=0) + 1e-300
        self.scale = rms(values[expansion.base])
        self.distance = sum(rms(missed[-1]) for missed in self._missed.values())
        coarsest = self._missed[expansion.base]
        self.quiet_distance = rms(coarsest[-1] - coarsest[0])

    def _variants(self, z: np.ndarray) -> np.ndarray:
        """The points with their quiet inputs centred, flipped, and as they are."""
        if not self.quiet.any():
            return z
        return np.concatenate([z * np.where(self.quiet, factor, 1) for factor in (0, -1, 1)])

    def _residuals(self, mesh: Index, z: np.ndarray, values: np.ndarray) -> np.ndarray:
        missed = values - interpolant(self._rows[mesh], self._normal, z)
        return missed.reshape(3 if self.quiet.any() else 1, -1, missed.shape[1])

    def _seen(self, quiet: bool, missed: np.ndarray) -> np.ndarray:
        if not quiet:
            return abs(missed[0])
        centred, flipped, plain = missed
        # As for terms, an odd part has no mean, but stands for an even one of about its square.
        odd = (plain - flipped) ** 2 / 4 / self._spread / 8
        return np.maximum(abs((plain + flipped) / 2 - centred), odd)

    def findings(self, predicted: np.ndarray, noise: np.ndarray) -> Iterator[Finding]:
        """What stands out from the `predicted` distance and the `noise`, each given per mesh."""
        for (mesh, missed), expected, rounding in zip(
            self._missed.items(), predicted, noise, strict=True
        ):
            for quiet in (False, True)[: 1 + bool(self.quiet.any())]:
                seen = self._seen(quiet, missed)
                if (large := rms(seen) > rounding + (not quiet) * SURPRISE * expected).any():
                    yield Finding(mesh, quiet, seen * large)

    def locate(self, finding: Finding, component: int) -> list[int]:
        """A few inputs that cause the finding when only they move, by bisection."""
        probe = finding.seen[:, component].argmax()
        mesh, enough = finding.mesh, finding.seen[probe, component] / SURPRISE

        def shows(moved: np.ndarray) -> bool:
            z = self._variants(self._z[probe, None] * moved)
            missed = self._residuals(mesh, z, self._solves.at_points({mesh: z})[mesh])
            return bool(self._seen(finding.quiet, missed)[0, component] >= enough)

        return needed_inputs(len(self.quiet), shows)


def needed_inputs(count: int, shows: Callable[[np.ndarray], bool]) -> list[int]:
    """A few of `count` inputs, such that `shows` holds if only they are flagged."""
    found: list[int] = []

    def shows_with(leading: int) -> bool:
        moved = np.arange(count) < leading
        moved[found] = True
        return shows(moved)

    high = count
    while high and not shows_with(0):
        low = 0
        while high - low > 1:
            middle = (low + high) // 2
            low, high = (low, middle) if shows_with(middle) else (middle, high)
        found.append(high := low)
    return found[::-1]
