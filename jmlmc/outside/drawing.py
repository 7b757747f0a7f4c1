"""The seeds or the inputs of an outside function's samples, from their addresses."""

from functools import lru_cache
from typing import Any

import jax
import numpy as np

from jmlmc._indices import Index, Level
from jmlmc.outside.scheduling import Track
from jmlmc.points.randomised import Randomised
from jmlmc.samplers.protocol import Sampler
from jmlmc.sampling import addresses, workers
from jmlmc.sampling.cache import Cache

_PAGE_NUMBERS, _MOST_PAGE_ROWS, _PAGES = 2**16, 2**12, 64


class Drawing:
    """`twin` declares the inputs, if there are any. They are those that `from_inputs` would get."""

    def __init__(self, twin: Sampler, by_level: bool, root: tuple[int, ...], cache: Cache) -> None:
        self._twin, self._by_level, self._root, self._cache = twin, by_level, root, cache
        self._page = lru_cache(_PAGES)(self._page_of)

    def __call__(self, track: Track, samples: range, attempt: int) -> list[np.ndarray]:
        # No index has a negative entry, so a replacement shares its address with no sample.
        index = (*track.index, -attempt) if attempt else track.index
        if not self._twin.takes_points:
            return [addresses.seeds(self._root, index, samples)] * len(track.levels)
        return [
            self._inputs(index, level if self._by_level else None, samples)
            for level in track.levels
        ]

    def _inputs(self, index: Index, level: Level, samples: range) -> np.ndarray:
        rows, _ = self._program(level)
        pages = range(samples.start // rows, (samples.stop - 1) // rows + 1)
        skipped = samples.start - pages.start * rows
        parts = [self._page(index, level, page) for page in pages]
        joined = parts[0] if len(parts) == 1 else np.concatenate(parts)
        return joined[skipped : skipped + len(samples)]

    def _page_of(self, index: Index, level: Level, page: int) -> np.ndarray:
        rows, program = self._program(level)
        first = addresses.address(self._root, index, page * rows, self._twin.groups > 1)
        return np.asarray(program(first))

    def _program(self, level: Level) -> tuple[int, Any]:
        twin = self._twin

        def one(key: jax.Array) -> jax.Array:
            return twin.evaluate(key, [level], ())[0]

        def build() -> tuple[int, Any]:
            n = (twin.inner if isinstance(twin, Randomised) else twin).declared(level, ()).n
            offsets = np.arange(np.clip(_PAGE_NUMBERS // n, 1, _MOST_PAGE_ROWS), dtype=np.int32)
            program = workers.compile_soon(
                lambda first: jax.vmap(one)(
                    addresses.keys_after(first, jax.numpy.asarray(offsets))
                ),
                np.zeros(2, np.uint32),
                hasty=True,
            )
            return len(offsets), program.result()

        return self._cache.get(("inputs", level), build)
