"""The modes of a posterior in standard normal space, each with the Gaussian that fits there."""

from typing import NamedTuple

import numpy as np

from jmlmc._indices import Index
from jmlmc.methods.proposals.model import Model

_RESIDUAL_STEP = 0.01  # of the differences, in standard deviations of the prior
_MOST_DIFFERENCED = 100  # inputs, for which a Hessian by differences alone takes 40,000 calls
_MOST_ITERATIONS = 300
_INFORMED = 0.05  # the curvature of the log-likelihood, beside the prior's 1
_LEAST_PRECISION = 0.25
_NEAR = 3.0  # standard deviations, within which a search has found the same mode again
_STARTS_PER_MODE, _MOST_STARTS = 8, 48
MOST_MODES = _MOST_STARTS // _STARTS_PER_MODE  # where there are more, some may not have been found
_NEGLIGIBLE = 12.0  # a mode with less mass than the largest, in logarithms


class Mode(NamedTuple):
    """The `precisions` are along the informed `axes`, which are columns, and 1 across them."""

    z: np.ndarray
    axes: np.ndarray
    precisions: np.ndarray
    log_mass: float

    def distance(self, z: np.ndarray) -> float:
        change = z - self.z
        return float(np.sqrt(change @ change + (self.precisions - 1) @ (change @ self.axes) ** 2))

    def covariance(self, basis: np.ndarray) -> np.ndarray:
        axes = basis.T @ self.axes
        return np.eye(len(axes)) + (axes * (1 / self.precisions - 1)) @ axes.T


class Search:
    """On one level, where the log-likelihood has about this `spread` under the prior."""

    def __init__(self, model: Model, index: Index, spread: float) -> None:
        self._model, self._index, self.width = model, index, model.width(index)
        self._has_gradient = not model.target.residuals and model.has_gradient()
        if not (model.target.residuals or self._has_gradient):
            self.width = min(self.width, _MOST_DIFFERENCED)
        # A log-likelihood is a parabola only over a part of the posterior's own width.
        self._step = float(np.clip(0.03 / np.sqrt(max(spread, 1)), 1e-5, 0.01))

    def _residuals(self, z: np.ndarray) -> np.ndarray:
        return np.append(self._model(self._index, z[None])[0], z)

    def _jacobian(self, z: np.ndarray) -> np.ndarray:
        eye = np.eye(len(z))
        up, down = np.split(
            self._model(self._index, z + _RESIDUAL_STEP * np.vstack([eye, -eye])), 2
        )
        return np.vstack([(up - down).T / (2 * _RESIDUAL_STEP), eye])

    def _misfits(self, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Minus the log-posterior at each row, and its gradient."""
        if self._has_gradient:
            rows = self._model(self._index, z, gradient=True)
            values, slopes = rows[:, 0], rows[:, 1 : 1 + z.shape[1]]
        else:
            steps = self._step * np.eye(z.shape[1])
            points = z[:, None] + np.vstack([0 * steps[:1], steps, -steps])
            rows = self._model(self._index, np.vstack(points)).reshape(len(z), -1)
            up, down = np.split(rows[:, 1:], 2, axis=1)
            values, slopes = rows[:, 0], (up - down) / (2 * self._step)
        return (z**2).sum(axis=1) / 2 - values, z - slopes

    def _hessian(self, z: np.ndarray) -> np.ndarray:
        if self._model.target.residuals:
            return (jacobian := self._jacobian(z)).T @ jacobian
        # An exact gradient is nearly linear much further, and its rounding then matters less.
        step = min(30 * self._step, _RESIDUAL_STEP) if self._has_gradient else self._step
        up, down = np.split(
            self._misfits(z + step * np.vstack([np.eye(len(z)), -np.eye(len(z))]))[1], 2
        )
        return ((up - down) + (up - down).T) / (4 * step)

    def _descend(self, z: np.ndarray) -> tuple[np.ndarray, float]:
        from scipy import optimize  # only now, since it takes a while

        if self._model.target.residuals:
            limits = {"xtol": 1e-5, "ftol": 1e-5, "max_nfev": _MOST_ITERATIONS}
            found = optimize.least_squares(self._residuals, z, self._jacobian, **limits)
            return found.x, found.cost
        found = optimize.minimize(
            lambda z: [part[0] for part in self._misfits(z[None])],
            z,
            jac=True,
            method="L-BFGS-B",
            options={"maxcor": 60, "maxfun": _MOST_ITERATIONS, "gtol": 0.02, "ftol": 1e-12},
        )
        return found.x, found.fun

    def _at(self, z: np.ndarray, misfit: float) -> Mode:
        precisions, axes = np.linalg.eigh(self._hessian(z))
        informed = np.flatnonzero(abs(precisions - 1) > _INFORMED)[::-1]
        precisions = np.maximum(precisions[informed], _LEAST_PRECISION)
        return Mode(z, axes[:, informed], precisions, -misfit - np.log(precisions).sum() / 2)

    def from_starts(self, starts: np.ndarray, modes: list[Mode]) -> list[Mode]:
        """`modes`, and the new ones found from the rows of `starts`, the largest first."""
        for start in starts:
            z, misfit = self._descend(np.pad(start, (0, self.width))[: self.width])
            is_small = modes and -misfit < modes[0].log_mass - _NEGLIGIBLE
            if not is_small and all(mode.distance(z) > _NEAR for mode in modes):
                modes = sorted([*modes, self._at(z, misfit)], key=lambda mode: -mode.log_mass)
        return [mode for mode in modes if mode.log_mass > modes[0].log_mass - _NEGLIGIBLE]

    def further(self, modes: list[Mode]) -> list[Mode]:
        """From pairs of opposite draws from the prior, until the starts far outnumber the modes."""
        for starts in range(2, _MOST_STARTS + 1, 2):
            z = self._model.generator.normal(size=self.width)
            modes = self.from_starts(np.array([z, -z]), modes)
            if starts >= _STARTS_PER_MODE * len(modes):
                break
        return modes
