"""What a pilot shows of atoms and gaps near a quantile, and thresholds that enclose them.

Each function serves one component. `values` is its sorted pilot.
"""

import math

import numpy as np

THRESHOLDS = 16
"""Seven atoms with a threshold on either side, and two guards. Products grow as its square."""

ZERO = 1e-30
"""An atom at zero is enclosed by ±ZERO, since devices flush the least floats to zero."""

_KEPT = 64  # atoms: all that a cheap pilot can have within its range of ranks
_RANKS = 4.0  # standard deviations of the quantile's rank: it lies beyond once in 16,000 pilots
_FALSE_ALARM = 1e-4  # the chance that one of the tests takes a continuous law for a discrete one
_LEAST_SPACINGS = 32  # fewer reach the end of the sample, where a tail has wide spacings of its own
_MORAN = 4.5  # standard deviations, of which the change of density in a tail takes about one
_UNIFORMS = 2**23  # a float32 uniform takes this many values, so continuous samples tie too
_JITTER = 4  # rounding units, by which sums in another order may move an atom


def _near(values: np.ndarray, tau: float) -> np.ndarray:
    """The order statistics between which the quantile lies."""
    rank = tau * len(values)
    reach = _RANKS * math.sqrt(rank * (1 - tau)) + 2
    return values[max(int(rank - reach), 0) : int(rank + reach) + 1]


def _beyond_chance(ties: int, values: np.ndarray, pilot: int, epsilon: float) -> bool:
    """Whether there are more ties than rounding gives. Their number is then nearly Poisson."""
    if not (span := values[-1] - values[0]):
        return True
    expected = len(values) / 2 * (len(values) * epsilon * abs(values).max() / span)
    expected += len(values) / 2 * pilot / _UNIFORMS
    chance = ties * math.log(expected) - math.lgamma(max(ties, 0) + 1)
    return ties > expected and chance < math.log(_FALSE_ALARM)


def _are_counts(values: np.ndarray, epsilon: float) -> bool:
    """Whether all are integers, and not merely too large for a fraction."""
    return bool((values == values.round()).all() and 4 * epsilon * abs(values).max() < 1)


def _has_gaps(spacings: np.ndarray) -> bool:
    """Whether the spacings are less even than exponential ones: one is vast, or many are small."""
    if (m := len(spacings)) < _LEAST_SPACINGS:
        return False
    # The largest exceeds the share s with a chance below m (1 - s)^(m - 1). That is held to the
    # square of the usual chance, since a smooth density may change severalfold over the range.
    vast = m * (1 - spacings.max() / spacings.sum()) ** (m - 1) < _FALSE_ALARM**2
    # Moran's statistic has Euler's constant as its mean, and the variance (π²/6 - 1) / m.
    moran = -np.log(spacings / spacings.mean()).mean() - np.euler_gamma
    return bool(vast or moran > _MORAN * math.sqrt((math.pi**2 / 6 - 1) / m))


def is_irregular(values: np.ndarray, tau: float, epsilon: float) -> bool:
    """Whether the law may have an atom or a gap at the quantile."""
    local = _near(values, tau)
    spacings = np.diff(local)
    # A floor and a cap are two atoms of a law that is continuous between them.
    further_atoms = int((np.unique(values, return_counts=True)[1] > 1).sum()) - 2
    return (
        _are_counts(values, epsilon)
        or _beyond_chance(int((spacings == 0).sum()), local, len(values), epsilon)
        or _beyond_chance(further_atoms, values, len(values), epsilon)
        or _has_gaps(spacings[spacings > 0])
    )


def candidates(values: np.ndarray, tau: float, epsilon: float) -> np.ndarray:
    """The likely atoms nearest to the quantile, sorted, and padded with NaN."""
    centre = values[int(tau * len(values))]
    distinct, counts = np.unique(values, return_counts=True)
    if _are_counts(values, epsilon) and len(distinct) > 1:
        step = np.gcd.reduce(np.diff(distinct).astype(np.int64))
        found = centre + step * np.arange(-_KEPT // 2, _KEPT // 2)
        found = distinct if len(distinct) == 2 else found
    else:
        # Where most samples are tied, the others are rarer atoms.
        found = distinct if 2 * (counts == 1).sum() < len(values) else distinct[counts > 1]
        found = found[np.diff(found, prepend=-np.inf) > margin(found, epsilon)]
    found = np.sort(found[np.argsort(abs(found - centre), kind="stable")[:_KEPT]])
    return np.r_[found, np.full(_KEPT - len(found), np.nan)]


def first_range(values: np.ndarray, tau: float, epsilon: float) -> np.ndarray:
    """The two ends of the first thresholds. On a lattice, they take in all the atoms that fit."""
    ends, known = _near(values, tau)[[0, -1]], candidates(values, tau, epsilon)
    nearest = known[np.argsort(abs(known - ends.mean()))[: THRESHOLDS // 2 - 1]]
    if np.isfinite(nearest).all():
        ends = np.array([min(ends[0], nearest.min()), max(ends[1], nearest.max())])
    return ends + margin(ends, epsilon) * [-1, 1]


def margin(atoms: np.ndarray, epsilon: float | np.ndarray) -> np.ndarray:
    """How far the thresholds on either side of an atom are from it."""
    return np.maximum(_JITTER * epsilon * abs(atoms), ZERO)


def thresholds(pieces: np.ndarray, atoms: np.ndarray, scale: float, epsilon: float) -> np.ndarray:
    """Thresholds for a quantile that lies in one of the `pieces`, sorted rows of (low, high).

    The pieces' ends and both sides of their atoms come first, if there is room. The rest divide
    the pieces evenly, but for a guard on either side, at least `scale` away.
    """

    def covered(x: np.ndarray) -> np.ndarray:
        return np.asarray(((pieces[:, :1] < x) & (x <= pieces[:, 1:])).any(axis=0))

    atoms, room = atoms[covered(atoms)], THRESHOLDS - 2
    sides = np.r_[atoms - margin(atoms, epsilon), atoms + margin(atoms, epsilon)]
    ends, hull = pieces.ravel(), pieces.ravel()[[0, -1]]
    fixed = next(x for x in map(np.unique, (np.r_[ends, sides], ends, hull)) if len(x) <= room)
    widths = np.diff(fixed) * (covered((fixed[1:] + fixed[:-1]) / 2) | (len(fixed) == 2))
    parts = np.ones(len(widths), int)
    for _ in range(room - len(fixed)):
        parts[np.argmax(widths / parts)] += 1
    cells = zip(fixed[:-1], fixed[1:], parts, strict=True)
    inner = np.concatenate([np.linspace(a, b, count, endpoint=False) for a, b, count in cells])
    guard = max(fixed[-1] - fixed[0], scale)
    return np.r_[fixed[0] - guard, inner, fixed[-1], fixed[-1] + guard]
