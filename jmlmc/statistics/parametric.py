"""E[φ(θ, Q)] for a user's φ: estimated on nested grids of θ, interpolated and differentiated."""

from functools import partial
from typing import Any

import jax
import numpy as np
from jax import Array

from jmlmc._arguments import as_real
from jmlmc._indices import Stencil
from jmlmc._jax.traces import Trace
from jmlmc._layout import Layout
from jmlmc.statistics import spacings
from jmlmc.statistics.blocks import Rows
from jmlmc.statistics.estimator import Estimator, Goal, Linearisation, representable, slack_of
from jmlmc_kernels.arithmetic import matmul

_GRIDS = 4
_FIRST_CELLS, _MOST_CELLS = 64, 1024
_DEGREE = 5  # its second derivative still has order 4
_LOPSIDED = 0.3  # keeps the nodes off round numbers, where a kink would fool every spacing alike


class Splines(Estimator):
    pointwise = False

    def __init__(self, statistic: Any, output: Layout) -> None:
        number = Layout(jax.tree.structure(0), ((),), (max(output.epsilons),))
        super().__init__(statistic, number, statistic.points)
        self._given = output
        self.state = {"cells": np.array(_FIRST_CELLS)}
        self._grids: dict[int, tuple[np.ndarray, np.ndarray]] = {}
        if getattr(given := self.trace().outputs, "shape", None) != ():
            raise ValueError(f"phi must return one number for one theta, not {given}.")

    def trace(self) -> Trace:
        """Of `phi`."""
        return Trace(self._phi, 0.0, np.zeros(self._given.size))

    def _phi(self, theta: Array, flat: Array) -> Any:
        value = self.statistic.phi(theta, self._given.unflatten_traced(flat))
        return jax.tree.map(partial(as_real, "phi"), value)

    def parameters(self, stencil: Stencil) -> tuple[np.ndarray, np.ndarray]:
        """The finest grid, and for each spacing the matrix from values on it to the `points`."""
        from scipy.interpolate import make_interp_spline

        if (cells := int(self.state["cells"])) not in self._grids:
            (low, high), t = self.statistic.interval, np.linspace(0, 1, cells + 1)
            nodes = representable(low + (high - low) * t * (1 + _LOPSIDED / np.pi * (1 - t)))
            if (np.diff(nodes) <= 0).any():
                raise ValueError("interval is too narrow for a grid in this precision. Widen it.")
            splines = (
                make_interp_spline(nodes[::stride], np.eye(cells + 1)[::stride], k=_DEGREE)
                for stride in 2 ** np.arange(_GRIDS)[::-1]
            )
            matrices = [spline(self.at, self.statistic.derivative).T for spline in splines]
            self._grids[cells] = nodes, np.array(matrices)
        return self._grids[cells]

    def features(self, q: Array, parameters: Any) -> list[Array]:
        nodes, matrices = parameters
        values = jax.vmap(jax.vmap(self._phi, (0, None)), (None, 0))(nodes, q).astype(q.dtype)
        # A constant goes round the product, where its rounding would be divided by the spacing.
        middle = values[:, len(nodes) // 2, None]
        parts = [matmul(values - middle, matrix) for matrix in matrices]
        return [part + middle * (not self.statistic.derivative) for part in parts]

    def read(self, rows: Rows, goal: Goal) -> Linearisation:
        weights = np.eye(_GRIDS)[..., None] * np.ones(self.layout.size)
        choice = spacings.choose(rows, goal, rows.total(weights), weights)
        cells = self.state["cells"]
        refine = bool(choice.failed.any() and goal.may_refit and cells < _MOST_CELLS)
        slack = slack_of(
            choice.value,
            bias=choice.bias,
            second_order=choice.second_order,
            rounding=self.epsilon * abs(choice.value),
            abandoned=choice.failed & (not refine),
        )
        linearised = spacings.linearised(rows, weights, choice, slack)
        return linearised._replace(better={"cells": 4 * cells} if refine else None)
