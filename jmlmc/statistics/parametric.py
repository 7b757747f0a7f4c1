"""E[φ(θ, Q)] for a user's φ: estimated on nested grids of θ, interpolated and differentiated."""

from collections.abc import Hashable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jmlmc._indices import Stencil
from jmlmc._layout import Layout
from jmlmc.sampling import snapshot
from jmlmc.statistics import ladder
from jmlmc.statistics.blocks import Rows
from jmlmc.statistics.meter import Goal, Meter, Reading, representable, slack_of

_RUNGS = 4
_FIRST_CELLS, _MOST_CELLS = 64, 1024
_DEGREE = 5  # its second derivative still has order 4
_LOPSIDED = 0.3  # keeps the nodes off round numbers, where a kink would fool every rung alike


class _Reads:
    """A function together with the outside values that it reads, to name a compiled program."""

    def __init__(self, f: Any) -> None:
        self.f, self.read = f, snapshot.take(f)

    def __hash__(self) -> int:
        return id(self.f)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Reads) and other.f is self.f and other.read == self.read


class Splines(Meter):
    pointwise = False

    def __init__(self, statistic: Any, output: Layout) -> None:
        number = Layout(jax.tree.structure(0), ((),), (max(output.epsilons),))
        super().__init__(statistic, number, statistic.points)
        self._given, self._reads = output, _Reads(statistic.phi)
        self.state = {"cells": np.array(_FIRST_CELLS)}
        self._knobs: dict[int, tuple[np.ndarray, np.ndarray]] = {}
        given = jax.eval_shape(self._phi, 0.0, jnp.zeros(output.size))
        if getattr(given, "shape", None) != ():
            raise ValueError(f"phi must return one number for one theta, not {given}.")

    @property
    def signature(self) -> Hashable:
        return super().signature, self._reads, self.statistic.derivative, int(self.state["cells"])

    def _phi(self, theta: Array, flat: Array) -> Any:
        return self.statistic.phi(theta, self._given.unflatten_traced(flat))

    def knobs(self, stencil: Stencil | None = None) -> tuple[np.ndarray, np.ndarray]:
        """The finest grid, and for each rung the matrix from values on it to the `points`."""
        from scipy.interpolate import make_interp_spline

        if (cells := int(self.state["cells"])) not in self._knobs:
            (low, high), t = self.statistic.interval, np.linspace(0, 1, cells + 1)
            nodes = representable(low + (high - low) * t * (1 + _LOPSIDED / np.pi * (1 - t)))
            if (np.diff(nodes) <= 0).any():
                raise ValueError("interval is too narrow for a grid in this precision. Widen it.")
            splines = (
                make_interp_spline(nodes[::stride], np.eye(cells + 1)[::stride], k=_DEGREE)
                for stride in 2 ** np.arange(_RUNGS)[::-1]
            )
            matrices = [spline(self.at, self.statistic.derivative).T for spline in splines]
            self._knobs[cells] = nodes, np.array(matrices)
        return self._knobs[cells]

    def features(self, q: Array, knobs: Any) -> list[Array]:
        nodes, matrices = knobs
        values = jax.vmap(jax.vmap(self._phi, (0, None)), (None, 0))(nodes, q).astype(q.dtype)
        # A constant goes round the product, where its rounding would be divided by the spacing.
        middle = values[:, len(nodes) // 2, None]
        parts = [jnp.matmul(values - middle, matrix, precision="highest") for matrix in matrices]
        return [part + middle * (not self.statistic.derivative) for part in parts]

    def read(self, rows: Rows, goal: Goal) -> Reading:
        weights = np.eye(_RUNGS)[..., None] * np.ones(self.layout.size)
        choice = ladder.choose(rows, goal, rows.total(weights), weights)
        cells = self.state["cells"]
        refine = bool(choice.failed.any() and goal.may_refit and cells < _MOST_CELLS)
        slack = slack_of(
            choice.value,
            bias=choice.bias,
            second_order=choice.second_order,
            rounding=self.epsilon * abs(choice.value),
            abandoned=choice.failed & (not refine),
        )
        reading = ladder.reading(rows, weights, choice, slack)
        return reading._replace(better={"cells": 4 * cells} if refine else None)
