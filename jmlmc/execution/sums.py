"""What is summed over the samples of a stencil, and how the sums become a `Summary`."""

from collections.abc import Hashable, Sequence
from typing import Any, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jmlmc._arguments import Split
from jmlmc._indices import Stencil, mixed
from jmlmc._jax.traces import Trace
from jmlmc._moments import Moments, Summary
from jmlmc.execution.tracing import Traces


class Features(Protocol):
    """Functions of a sampler's output whose moments give a statistic.

    `name` is equal for the same statistics. The `parameters` are traced, so they may change without
    another compilation as long as their shapes stay.
    """

    name: Hashable

    def parameters(self, stencil: Stencil) -> Any: ...

    def columns(self, corners: Sequence[Array], parameters: Any) -> list[Array]:
        """Blocks (series, samples, components), from corners (samples, outputs)."""


def partners(series: int) -> np.ndarray:
    """For each series, the half of the others that follow it in a circle: every pair occurs."""
    return (np.arange(series)[:, None] + np.arange(1, series // 2 + 1)) % series


class Reduction:
    """The blocks for the difference and then, unless it is the same thing, for the finest corner.

    Without `features` there is one block, whose series are those two. With them, the series of a
    block are also multiplied in pairs. Its program depends on its `name` and its `traces`.
    """

    def __init__(
        self,
        stencil: Stencil,
        outputs: int,
        replicates: int,
        features: Features | None,
        traces: Traces,
    ) -> None:
        self.corners, self.outputs, self.replicates = len(stencil.offsets), outputs, replicates
        self.name, self._features = (self.corners, replicates), features
        self.crossed, self.traces = features is not None, list[Trace]()
        self.parameters: Any = ()
        self.shapes = [(min(self.corners, 2), outputs)]
        if features is not None:
            stencils = [stencil, Stencil.at(stencil.top, stencil.top)][: self.corners]
            self.parameters = jax.tree.map(_floats, list(map(features.parameters, stencils)))
            given = [_floats(np.zeros((1, outputs)))] * self.corners, self.parameters
            trace = traces.of(
                features.name, Split.of(given).signature, lambda: Trace(self.blocks, *given)
            )
            self.traces, self.shapes = [trace], [block.shape[::2] for block in trace.outputs]

    def tuning(self, scales: list[np.ndarray] | None = None) -> tuple[list[np.ndarray], Any]:
        """What its program takes: the `scales` of each block, by default 1, and the parameters."""
        return scales or [_floats(np.ones(shape)) for shape in self.shapes], self.parameters

    @property
    def accumulators(self) -> int:
        """The numbers that one lane keeps."""
        return sum(
            series * (6 + series // 2 * self.crossed) * width for series, width in self.shapes
        )

    def blocks(self, corners: Sequence[Any], parameters: Any, xp: Any = jnp) -> list[Any]:
        """Without features they may be NumPy's arrays, with any axes."""
        if self._features is None:
            return [xp.stack([mixed(corners), corners[0]][: self.corners])]
        first, *rest = (
            block
            for values, own in zip((corners, corners[:1]), parameters, strict=False)
            for block in self._features.columns(values, own)
        )
        # An indicator would turn a failed sample into a plausible 0.
        sound = jnp.isfinite(mixed(corners)).all(axis=-1, keepdims=True)
        return [jnp.where(sound, first, jnp.nan), *rest]

    def summary(self, blocks: Sequence[Moments]) -> Summary:
        if self._features is None:
            series = [blocks[0].series(k) for k in range(self.shapes[0][0])]
        else:
            each = len(blocks) // len(self.parameters)
            series = [Moments.join(blocks[k : k + each]) for k in range(0, len(blocks), each)]
        return Summary(series[0], series[-1])


def _floats(values: Any) -> np.ndarray:
    return np.asarray(values, jnp.result_type(float))
