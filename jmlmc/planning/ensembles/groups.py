"""The samples of groups of models, which run together on the same inputs."""

from collections.abc import Sequence
from functools import reduce
from typing import NamedTuple

import numpy as np

from jmlmc._moments import Cross, Moments

_KEPT_ROWS, _KEPT_NUMBERS, _LEAST_KEPT = 1024, 2**18, 32


class GroupSamples(NamedTuple):
    """`moments` are those of the `models`' outputs laid end to end, with their cross products.

    The first samples are also `kept`, with the shape (samples, models, components), for
    cross-validation.
    """

    models: tuple[int, ...]
    moments: Moments | None = None
    kept: np.ndarray | None = None

    @property
    def n(self) -> int:
        return 0 if self.moments is None else self.moments.n

    def with_rows(self, rows: np.ndarray) -> "GroupSamples":
        """With its next samples, shaped like `kept`."""
        columns = np.ascontiguousarray(rows.transpose(2, 1, 0), np.float64)
        moments = Moments.of(columns.swapaxes(0, 1).reshape(-1, len(rows)).T)
        centred = columns - moments.mean.reshape(rows.shape[1:]).T[..., None]
        sums = np.einsum("kin,kjn->ijk", centred, centred)
        moments = moments._replace(cross=Cross(np.array([rows.shape[1:]]), sums.ravel()))
        room = int(np.clip(_KEPT_NUMBERS // rows[0].size, _LEAST_KEPT, _KEPT_ROWS))
        first = np.array(rows[: max(room - self.n, 0)], np.float64)
        if self.moments is None or self.kept is None:
            return GroupSamples(self.models, moments, first)
        return GroupSamples(self.models, self.moments.merge(moments), np.vstack([self.kept, first]))

    def of(self, models: Sequence[int]) -> tuple[Moments, np.ndarray]:
        """The moments and the kept samples of some of its models, in that order."""
        moments, places = self.moments, [self.models.index(model) for model in models]
        assert moments is not None and moments.cross is not None and self.kept is not None
        shape, (sums,) = self.kept.shape[1:], moments.cross.matrices()
        mean, m2, m3, m4 = (field.reshape(shape)[places].ravel() for field in moments[1:5])
        cross = Cross(np.array([[len(places), shape[1]]]), sums[np.ix_(places, places)].ravel())
        return Moments(moments.n, mean, m2, m3, m4, None, cross), self.kept[:, places]


class Pooled(NamedTuple):
    """All `n` samples in which some models have run together. `mean` and `kurtosis` have the shape
    (models, components), and `scatter`, the centred sums of products, has the models twice."""

    n: int
    mean: np.ndarray
    scatter: np.ndarray
    kurtosis: np.ndarray
    kept: np.ndarray

    @property
    def variance(self) -> np.ndarray:
        return np.einsum("iik->ik", self.scatter) / max(self.n - 1, 1)


def _holding(groups: Sequence[GroupSamples], models: Sequence[int]) -> list[GroupSamples]:
    return [group for group in groups if group.n and set(models) <= set(group.models)]


def count(groups: Sequence[GroupSamples], models: Sequence[int]) -> int:
    """The samples in which all of `models` have run."""
    return sum(group.n for group in _holding(groups, models))


def pooled(groups: Sequence[GroupSamples], models: Sequence[int]) -> Pooled:
    parts, rows = zip(*(group.of(models) for group in _holding(groups, models)), strict=True)
    moments, kept = reduce(Moments.merge, parts), np.vstack(rows)
    (scatter,), shape = moments.cross.matrices(), kept.shape[1:]
    return Pooled(
        moments.n, moments.mean.reshape(shape), scatter, moments.kurtosis.reshape(shape), kept
    )
