"""What is summed over the samples of a stencil, and how the sums become a `Summary`."""

from collections.abc import Hashable, Sequence
from typing import Any, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jmlmc._indices import Stencil, mixed
from jmlmc._moments import Moments, Summary
from jmlmc.sampling.cache import Cache


class Features(Protocol):
    """Functions of a sampler's output whose moments give a statistic.

    `signature` tells programs apart. The `knobs` are traced, so they may change for free.
    """

    @property
    def signature(self) -> Hashable: ...

    def knobs(self, stencil: Stencil) -> Any: ...

    def columns(self, corners: Sequence[Array], knobs: Any) -> list[Array]:
        """Blocks (series, samples, components), from corners (samples, outputs)."""


def partners(series: int) -> np.ndarray:
    """For each series, the half of the others that follow it in a circle: every pair occurs."""
    return (np.arange(series)[:, None] + np.arange(1, series // 2 + 1)) % series


class Reduction:
    """The blocks for the difference and then, unless it is the same thing, for the finest corner.

    Without `features` there is one block, whose series are those two. With them, the series of a
    block are also multiplied in pairs.
    """

    def __init__(
        self, stencil: Stencil, outputs: int, features: Features | None, cache: Cache
    ) -> None:
        self.corners, self._features = len(stencil.offsets), features
        self.crossed = features is not None
        self.name: Any = self.corners, features and features.signature
        self.knobs: Any = ()
        self.shapes = [(min(self.corners, 2), outputs)]
        if features is not None:
            stencils = [stencil, Stencil.at(stencil.top, stencil.top)][: self.corners]
            self.knobs = jax.tree.map(_floats, [features.knobs(each) for each in stencils])
            # Tracing the blocks takes as long as a million cheap samples.
            name: Any = "shapes", self.name, outputs
            self.shapes = cache.get(name, lambda: self._shapes(outputs))

    def _shapes(self, outputs: int) -> list[tuple[int, int]]:
        one = jax.ShapeDtypeStruct((1, outputs), jnp.result_type(float))
        blocks = jax.eval_shape(self.blocks, [one] * self.corners, self.knobs)
        return [(block.shape[0], block.shape[2]) for block in blocks]

    @property
    def accumulators(self) -> int:
        """The numbers that one lane keeps."""
        return sum(
            series * (6 + series // 2 * self.crossed) * width for series, width in self.shapes
        )

    def unit_scales(self) -> list[np.ndarray]:
        return [_floats(np.ones(shape)) for shape in self.shapes]

    def blocks(self, corners: Sequence[Array], knobs: Any) -> list[Array]:
        if self._features is None:
            return [jnp.stack([mixed(corners), corners[0]][: self.corners])]
        first, *rest = (
            block
            for values, own in zip((corners, corners[:1]), knobs, strict=False)
            for block in self._features.columns(values, own)
        )
        # An indicator would turn a failed sample into a plausible 0.
        sound = jnp.isfinite(mixed(corners)).all(axis=-1, keepdims=True)
        return [jnp.where(sound, first, jnp.nan), *rest]

    def summary(self, blocks: Sequence[Moments]) -> Summary:
        if self._features is None:
            series = [blocks[0].series(k) for k in range(self.shapes[0][0])]
        else:
            each = len(blocks) // len(self.knobs)
            series = [Moments.join(blocks[k : k + each]) for k in range(0, len(blocks), each)]
        return Summary(series[0], series[-1])


def _floats(values: Any) -> np.ndarray:
    return np.asarray(values, jnp.result_type(float))
