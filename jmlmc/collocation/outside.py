"""An outside sampler as a collocation `Model`."""

import time
from collections.abc import Callable
from concurrent.futures import Future
from functools import partial
from typing import Any

import numpy as np

from jmlmc._errors import SampleError
from jmlmc._indices import Level
from jmlmc.collocation.coordinates import Coordinates
from jmlmc.fields import dropped
from jmlmc.outside.sampler import External
from jmlmc.samplers.inputs import Inputs
from jmlmc.sampling import fingerprints
from jmlmc.sampling.arguments import as_tuple
from jmlmc.sampling.source import given_cost

_CHUNK_SECONDS = 10.0  # of one worker, between two looks at the clock and the checkpoint


class _Lazy(Future[np.ndarray]):
    """A call that is made when it is first waited for, in the waiting thread."""

    def __init__(self, call: Callable[[], np.ndarray]) -> None:
        super().__init__()
        self._call = call

    def done(self) -> bool:
        if not super().done():
            self.set_result(self._call())
        return True


class Outside:
    """The arguments are those of `Traced`. Making it solves at the centre, to see the output."""

    setup = 0.0

    def __init__(
        self, sampler: External, first: Level, args: Any, cost: Callable[[Level], float] | None
    ) -> None:
        if sampler.skip_failed:
            raise ValueError("misc needs every node of its grids, so leave out skip_failed.")
        self._sampler, self._args, self._cost, self._first = sampler, as_tuple(args), cost, first
        sampler.check(first, self._args)
        self.cost(first)
        code = fingerprints.of_function(sampler.f)
        inputs, started = self.inputs(first), time.monotonic()
        self.truncations = dropped.in_inputs(inputs)
        self._centre = Coordinates(inputs).declared(np.zeros((1, inputs.n)))
        self._at_centre, self.layout = sampler.evaluate_rows(first, self._centre, self._args)
        self._seconds = (time.monotonic() - started) / self.cost(first)
        shown = [f"{value:.4e}" for value in self._at_centre[0]]
        self.fingerprint = "outside", fingerprints.digest((code, self._args, shown))

    def close(self) -> None:
        pass

    def inputs(self, level: Level) -> Inputs:
        return self._sampler.declared(level, self._args)

    def cost(self, level: Level) -> float:
        if self._cost is None:
            return 2.0 ** np.sum(level or 0)
        return given_cost(self._cost, [level])

    def prepare(self, level: Level) -> None:
        pass

    def submit(self, level: Level, rows: np.ndarray) -> list[Future[np.ndarray]]:
        def solve(part: np.ndarray) -> np.ndarray:
            known = level == self._first and (part == self._centre).all(axis=1)
            new = ~np.broadcast_to(known, len(part))
            values = self._at_centre.repeat(len(part), axis=0)
            if new.any():
                values[new], _ = self._sampler.evaluate_rows(
                    level, part[new], self._args, self.layout
                )
            return values

        each = max(int(_CHUNK_SECONDS / max(self._seconds * self.cost(level), 1e-6)), 1)
        parts = np.split(rows, range(step := each * self._sampler.pool.workers, len(rows), step))
        return [_Lazy(partial(solve, part)) for part in parts]

    def failure(self, level: Level, number: int, y: np.ndarray) -> SampleError:
        return SampleError(f"Node {number} of level {level} is not finite.", level, number, y)
