"""A sampler, bound to its key and `args`, as the loop sees it: costs and summaries by stencil."""

import time
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from functools import cache
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jmlmc import _checks
from jmlmc._errors import SampleError
from jmlmc._indices import Index, Level, Stencil
from jmlmc._moments import Summary
from jmlmc._version import __version__
from jmlmc.planning.settings import Hierarchy
from jmlmc.samplers import scanning
from jmlmc.samplers.protocol import Sampler
from jmlmc.sampling import addresses, dispatch, fingerprints, workers
from jmlmc.sampling.arguments import Arguments
from jmlmc.sampling.building import Builder
from jmlmc.sampling.jobs import Failure, Job
from jmlmc.sampling.reductions import Features
from jmlmc.sampling.team import Team

_SOFTWARE = __version__, jax.__version__


def given_cost(cost: Callable[[Level], float], levels: Sequence[Level]) -> float:
    """The user's `cost` of one call on each of `levels`."""
    named = [0 if level is None else level for level in levels]
    return sum(_checks.positive(f"cost({level})", cost(level)) for level in named)


class Source:
    """The device half of a run.

    Args:
        sampler: The model.
        to_level: What the sampler gets for an index.
        first: The coarsest index, on which the sampler is checked.
        key, args, cost, batch_size: As the estimators take them.

    Attributes:
        sampling_seconds: The time that the samples took, from which that of more is predicted.
        arrivals: A count that grows whenever samples have come in.
        cost_is_hidden: Whether the cost is read from a trace that has a loop of unknown length or
            a callback, on any level so far. `cost` and `operations` may then be far too low.
    """

    def __init__(
        self,
        sampler: Sampler,
        to_level: Callable[[Index], Level],
        first: Index,
        key: Any,
        args: Any,
        cost: Callable[[Level], float] | None,
        batch_size: int | None,
    ) -> None:
        self.sampler, self.to_level, self._cost = sampler, to_level, cost
        self._first, root = Stencil.at(first, first), addresses.root(key)
        self._arguments = Arguments(args)
        sampler.check(to_level(first), self._arguments.given)
        self.sampler = sampler = sampler.suited(to_level(first), self._arguments.given)
        self.builder = Builder(sampler, to_level, first, root, self._arguments, batch_size)
        self._dispatcher, self.team = dispatch.Dispatcher(self.builder), Team.present()
        self._counted: dict[Stencil, tuple[float, float]] = {}
        self.layout = self.builder.layout
        self.cost_is_traced = cost is None and sampler.cost([to_level(first)]) is None
        self.cost_is_hidden = self.cost_is_traced and self.builder.hides_cost([to_level(first)])
        self.sampling_seconds, self.arrivals = 0.0, 0

    def close(self) -> None:
        self.builder.close()

    def measure(self, features: Features) -> None:
        """From now on, summarise `features` with their present knobs in place of the output."""
        self.builder.measure(features)

    def cost(self, stencil: Stencil) -> float:
        """The relative cost of one sample of the difference."""
        return self._count(stencil)[0]

    def operations(self, stencil: Stencil) -> float:
        """The elementary operations of one sample, as far as its trace tells."""
        return self._count(stencil)[1]

    def _count(self, stencil: Stencil) -> tuple[float, float]:
        if stencil not in self._counted:
            cost = operations = 0.0
            for levels in self.builder.pieces(stencil):
                operations += (traced := self.builder.operations(levels))
                self.cost_is_hidden |= self.cost_is_traced and self.builder.hides_cost(levels)
                if self._cost is None:
                    cost += self.sampler.cost(levels) or traced
                else:
                    cost += given_cost(self._cost, self.sampler.calls(levels))
            self._counted[stencil] = cost, operations
        return self._counted[stencil]

    def hierarchy(self, scan: bool) -> Hierarchy | None:
        """What the checks need, or None if every further level would take seconds to compile.

        With `scan`, the coefficients are scanned in time.
        """
        sampler, builder = self.sampler, self.builder
        if sampler.compiles_slowly or self.to_level(self._first.top) is None:
            return None
        series = builder.over_time() if scan else None
        return Hierarchy(
            sampler.fused,
            sampler.separable,
            cache(lambda stencil: builder.cpu_lanes(builder.pieces(stencil))),
            lambda index: builder.size([self.to_level(index)]),
            np.zeros(0) if series is None else scanning.variation_seen(series, self._steps),
        )

    def _steps(self, level: int) -> float:
        return self.sampler.cost([level]) or 0

    def identity(self) -> dict[str, Any]:
        """What names the problem on this side, apart from the model."""
        args = self._arguments.rebuild(self._arguments.arrays)
        precision = jnp.result_type(float).name
        return {"sampler": "traced", "precision": precision, "args": fingerprints.digest(args)}

    def memo(self, stencils: Iterable[Stencil]) -> dict[str, Any]:
        """What `recall` needs to recognise the model that was sampled on `stencils`."""
        pieces = {tuple(p): None for s in (self._first, *stencils) for p in self.builder.pieces(s)}
        return {
            "software": _SOFTWARE,
            "programs": {p: self.builder.fingerprint(p) for p in pieces},
        }

    def recall(self, memo: dict[str, Any]) -> bool | None:
        """Whether this is the model of `memo`. None if other versions may trace it differently."""
        if all(self.builder.fingerprint(piece) == it for piece, it in memo["programs"].items()):
            return True
        return False if memo["software"] == _SOFTWARE else None

    def values(self, stencil: Stencil, count: int) -> np.ndarray:
        """The first `count` samples of a stencil with one corner, shaped (samples, components)."""
        while True:
            run, lanes = self.builder.storing(stencil, count)
            try:
                values = np.asarray(run(), np.float64)
                break
            except Exception as error:
                if not dispatch.is_out_of_memory(error):
                    raise
                self.builder.halve(stencil, lanes)
        if (failed := ~np.isfinite(values).all(axis=1)).any():
            raise self._error(stencil, int(failed.argmax()))
        return values

    def draw(
        self, ranges: Mapping[Stencil, range], stop: Callable[[], bool]
    ) -> Iterator[tuple[Stencil, Summary]]:
        """Summaries that cover each stencil's range of samples, in order, until `stop()`.

        The order of the summaries does not depend on the number of workers.
        """
        jobs = {stencil: self.builder.job(stencil) for stencil in ranges}
        useful = self._useful_share(ranges, jobs)
        try:
            for summaries, seconds in self._waves(ranges, jobs, stop):
                self.sampling_seconds += useful * seconds
                self.arrivals += 1
                yield from summaries
        except Failure as failure:
            raise self._error(failure.stencil, failure.sample) from None

    def _useful_share(self, ranges: Mapping[Stencil, range], jobs: Mapping[Stencil, Job]) -> float:
        """The share of a draw's operations that is not the padding of its batches.

        An accelerator's batch can be thousands of times as wide as a pilot. Later rounds fill it,
        so the time of the padding says nothing about theirs.
        """
        if workers.device().platform == "cpu":
            return 1.0
        useful = padded = 0.0
        for stencil, samples in ranges.items():
            lanes = jobs[stencil].lanes
            useful += self.operations(stencil) * len(samples)
            padded += self.operations(stencil) * lanes * -(-len(samples) // lanes)
        return useful / padded if padded else 1.0

    def _waves(
        self, ranges: Mapping[Stencil, range], jobs: Mapping[Stencil, Job], stop: Callable[[], bool]
    ) -> Iterator[tuple[list[tuple[Stencil, Summary]], float]]:
        if self.team.size > 1:
            yield from self.team.draw(ranges, jobs, self._dispatcher, stop)
        elif self._dispatcher.is_ready(stop):
            calls = dispatch.in_turn(ranges, {s: job.per_call for s, job in jobs.items()})
            started = time.perf_counter()
            for found in self._dispatcher.run(calls, stop):
                yield [found], time.perf_counter() - started
                started = time.perf_counter()

    def _error(self, stencil: Stencil, sample: int) -> SampleError:
        data = self.builder.address(stencil, sample)
        key = jax.random.wrap_key_data(jnp.asarray(data), impl="threefry2x32")
        levels, args = self.builder.levels(stencil), self._arguments.rebuild(self._arguments.arrays)
        x64 = jax.config.jax_enable_x64  # type: ignore[attr-defined]

        def replay() -> Any:
            with jax.enable_x64(x64):
                outputs = self.sampler.sample(key, levels, args)
            return outputs[0] if len(outputs) == 1 else tuple(outputs)

        level = 0 if levels[0] is None else levels[0]
        message = (
            f"Sample {sample} of level {level} gave a NaN or an infinity."
            f" {self.sampler.explain(key, levels, args)} This error's replay() runs the sample"
            " again."
        )
        error = SampleError(message, level, sample, key, replay)
        error._stencil = stencil
        return error
