"""A covariance on a box, extended to a periodic one whose spectrum is not negative.

Plain padding needs a longer period on a finer grid. Tapering the covariance smoothly to zero
outside the box lets one period serve every grid, so that a frequency means the same on all.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jmlmc_kernels.fields.covariance import Covariance

_NEGLIGIBLE = 1e-10
_PROBE_POINTS = 2**20
_PROBE_CELLS = 256
# The padding that is tried, in correlation lengths.
_MARGINS = (0.25, 0.5, 1, 1.5, 2, 3, 4, 5, 6, 8, 10, 12, 16, 20, 24, 32)


class Periodic(NamedTuple):
    """Equal to `covariance` for lags within the box, with a period of `padding[i]` boxes."""

    covariance: Covariance
    extent: tuple[float, ...]
    padding: tuple[int, ...]

    def on_lines(self, lines: Sequence[np.ndarray]) -> np.ndarray:
        """Its values at the tensor product of one line of lags per axis, in units of the box."""
        images = [np.stack([t % m, m - t % m]) for t, m in zip(lines, self.padding, strict=True)]
        tapers = [_taper(*each) for each in zip(images, self.padding, self.faded(), strict=True)]
        lags = [t[w > 0] * side for t, w, side in zip(images, tapers, self.extent, strict=True)]
        values = self.covariance.on_lines(lags)
        for taper in tapers:
            values = np.moveaxis(values, 0, -1) * taper[taper > 0]
            near, far = np.split(values, [np.count_nonzero(taper[0])], axis=-1)
            values = np.zeros((*values.shape[:-1], taper.shape[1]))
            values[..., taper[0] > 0] = near
            values[..., taper[1] > 0] += far
        return values

    def faded(self) -> np.ndarray:
        """For each axis, whether the covariance has died out at half the period."""
        halfway = np.diag(np.multiply(self.extent, self.padding) / 2)
        return self.covariance(*halfway) < _NEGLIGIBLE * self.covariance.std**2

    def spectrum(self, cells: Sequence[int]) -> tuple[np.ndarray, float]:
        """The variances of the frequencies from zero up on a grid, with negative ones set to zero.

        Also the most by which that changes a covariance, relative to the variance.
        """
        sizes = [m * n for m, n in zip(self.padding, cells, strict=True)]
        lines = [np.arange(size // 2 + 1) / n for size, n in zip(sizes, cells, strict=True)]
        values = self.on_lines(lines)
        for axis, size in enumerate(sizes):
            values = (
                np.fft.rfft(np.take(values, np.abs(frequencies(size)), axis), axis=axis).real / size
            )
        negative = np.maximum(-values, 0)
        for size in sizes:
            negative = np.tensordot(np.bincount(abs(frequencies(size))), negative, 1)
        return np.maximum(values, 0), float(negative) / self.covariance.std**2

    def probe_cells(self) -> list[int]:
        """The finest grid whose spectrum is quick to compute."""
        affordable = (_PROBE_POINTS / math.prod(m - 1 for m in self.padding)) ** (
            1 / len(self.extent)
        )
        return [int(np.clip(affordable, 2, _PROBE_CELLS))] * len(self.extent)


def frequencies(size: int) -> np.ndarray:
    """The signed whole frequencies of a discrete Fourier transform, in its order."""
    return (np.arange(size) + size // 2) % size - size // 2


def least_padding(covariance: Covariance, extent: tuple[float, ...], tolerance: float) -> Periodic:
    """The shortest of the periods tried whose spectrum is not negative, to within `tolerance`."""
    dim = len(extent)
    lengths = covariance.lengths(dim) / extent
    # Twice the box leaves no room to taper. That is safe on every grid for a product of convex
    # functions, and along an axis that the covariance has died out across.
    if covariance.is_product(dim) and covariance.smoothness <= 0.5:
        return Periodic(covariance, extent, (2,) * dim)
    tapered = ~Periodic(covariance, extent, (2,) * dim).faded()
    tried = (tuple(2 + math.ceil(margin * x) for x in lengths * tapered) for margin in _MARGINS)
    for padding in dict.fromkeys(tried):
        periodic = Periodic(covariance, extent, padding)
        if math.prod(padding) > _PROBE_POINTS // 4**dim:
            break
        # With a margin, since finer grids than the probe have more frequencies that can fail.
        if periodic.spectrum(periodic.probe_cells())[1] <= tolerance / 1000:
            return periodic
    raise ValueError(
        "covariance has no circulant embedding of a practical size, because its length is long"
        " compared with the box. Use KarhunenLoeve, which needs few terms for such a field."
    )


def _taper(t: np.ndarray, padding: int, faded: bool) -> np.ndarray:
    """1 up to the width of the box, then falling with every derivative continuous to 0."""
    if padding == 2 or faded:  # no room for a taper, or no need
        return np.where(np.isclose(t, padding / 2, rtol=0, atol=1e-12), 0.5, t < padding / 2)
    s = np.clip((t - 1) / (padding - 2), 1e-3, 1 - 1e-3)
    return (1 + np.tanh((1 / s - 1 / (1 - s)) / 2)) / 2
