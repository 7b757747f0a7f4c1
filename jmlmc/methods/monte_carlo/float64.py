"""Samples of a float32 run's model in float64, which show whether rounding matters."""

from dataclasses import replace
from typing import Any

import jax
import numpy as np

from jmlmc._indices import Stencil
from jmlmc._moments import Summary
from jmlmc.execution.source import Source
from jmlmc.execution.sums import Features
from jmlmc.execution.waiting import Stop


def widened(args: Any) -> Any:
    """`args` with its float32 arrays in float64."""

    def wide(leaf: Any) -> Any:
        is_array = isinstance(leaf, np.ndarray | np.generic | jax.Array)
        return np.asarray(leaf, np.float64) if is_array and leaf.dtype == np.float32 else leaf

    return jax.tree.map(wide, args)


def draw(
    source: Source, features: Features | None, stop: Stop, counts: dict[Stencil, int]
) -> dict[Stencil, Summary] | None:
    """The first samples of each stencil, or None if the model insists on float32."""
    found: dict[Stencil, Summary] = {}
    with jax.enable_x64(True):
        try:
            source = replace(source, args=widened(source.args))
            if max(source.layout.epsilons) > np.finfo(np.float64).eps:
                return None
            if features is not None:
                source.measure(features)
            for stencil, summary in source.draw({s: range(n) for s, n in counts.items()}, stop):
                found[stencil] = found[stencil].merge(summary) if stencil in found else summary
        except Exception:  # the user wrote the model for float32, and it may mix the two types
            return None
    return found
