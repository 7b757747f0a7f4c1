"""The seeds or the inputs of an external function's samples, from their addresses."""

from functools import lru_cache
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jmlmc import _addresses
from jmlmc._arguments import Split
from jmlmc._indices import Index, Level
from jmlmc.execution import batching, cache
from jmlmc.execution.batching import Load
from jmlmc.execution.executors.scheduling import Track
from jmlmc.execution.tracing import Traces
from jmlmc.models.protocol import Sampler

_PAGES = 64
_BYTES_PER_INPUT = 64  # while its bits are hashed and transformed


class Drawing:
    """`input_sampler` returns the inputs that `from_inputs` would get, or is None for seeds.

    Inputs are computed a page of samples at a time.
    """

    def __init__(
        self, input_sampler: Sampler | None, root: tuple[int, ...], traces: Traces
    ) -> None:
        self._sampler: Any = input_sampler
        self._root, self._traces = root, traces
        self._page = lru_cache(_PAGES)(self._page_of)
        self._program = lru_cache(None)(self._compiled)

    def __call__(self, track: Track, samples: range, attempt: int) -> list[np.ndarray]:
        # No index has a negative entry, so a replacement shares its address with no sample.
        index = (*track.index, -attempt) if attempt else track.index
        if self._sampler is None:
            return [_addresses.seeds(self._root, index, samples)] * len(track.levels)
        by_level = callable(self._sampler.model.inputs)
        return [self._inputs(index, level if by_level else None, samples) for level in track.levels]

    def _inputs(self, index: Index, level: Level, samples: range) -> np.ndarray:
        rows, _ = self._program(level)
        pages = range(samples.start // rows, (samples.stop - 1) // rows + 1)
        parts = [self._page(index, level, page) for page in pages]
        joined = parts[0] if len(parts) == 1 else np.concatenate(parts)
        return joined[samples.start - pages.start * rows :][: len(samples)]

    def _page_of(self, index: Index, level: Level, page: int) -> np.ndarray:
        (rows, program), aligned = self._program(level), self._sampler.traits.replicates > 1
        return np.asarray(program(_addresses.address(self._root, index, page * rows, aligned)))

    def _compiled(self, level: Level) -> tuple[int, Any]:
        trace = self._traces.of_sampler(self._sampler, [level], Split.of(()))
        rows = batching.cpu_lanes(Load(bytes=_BYTES_PER_INPUT * trace.layout.size))

        def page(first: jax.Array) -> jax.Array:
            keys = _addresses.keys_after(first, jnp.arange(rows))
            return trace.batched(rows)(keys, jnp.zeros(0, int), [])[0]

        examples = (np.zeros(2, np.uint32),)
        return rows, cache.compiled("inputs", [trace], lambda: page, examples).result()
