"""The statistics of one run, as columns for the device and as a table of means for the planner.

Near its estimate, every statistic varies as a weighted sum of its columns. The planner gets the
moments of that sum, so allocation and stopping serve the statistic's own error.
"""

import zlib
from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jmlmc._indices import Stencil
from jmlmc._layout import Layout
from jmlmc._moments import Groups, Moments, Summary
from jmlmc.planning.assessment import Slack
from jmlmc.planning.settings import CostModel, Settings
from jmlmc.planning.store import SampleStore
from jmlmc.planning.table import Table, supported
from jmlmc.samplers.protocol import Sampler
from jmlmc.statistics import curves, kinds, norms, parametric, powers, quantile, tails
from jmlmc.statistics.blocks import Block, Rows
from jmlmc.statistics.meter import Goal, Meter, Reading, State, Term, slack_of

_METERS: dict[type, Callable[[Any, Layout], Meter]] = {
    kinds.Mean: Meter,
    kinds.CentralMoment: lambda moment, output: powers.Powers(moment, output, moment.p),
    kinds.StandardDeviation: lambda statistic, output: powers.Deviation(statistic, output, 2),
    kinds.Skewness: lambda statistic, output: powers.Skew(statistic, output, 2, 3),
    kinds.Covariance: powers.Products,
    kinds.CDF: curves.Cumulative,
    kinds.Density: curves.Derivative,
    kinds.Quantile: quantile.QuantileEstimator,
    kinds.CVaR: tails.CVaREstimator,
    kinds.Parametric: parametric.Splines,
}

# A test of τ against a step of the CDF gets this many samples, which tell 0.95 from 0.95 ± 0.0001,
# or this many operations, which take about half a minute.
_PATIENT_SAMPLES, _PATIENT_OPERATIONS = 2**27, 2**38


def _side_by_side(parts: Sequence[Moments]) -> Moments:
    fields = [np.concatenate(field) for field in zip(*(part[1:5] for part in parts), strict=True)]
    if groups := parts[0].groups:
        groups = Groups(groups.n, np.hstack([part.groups.sums for part in parts if part.groups]))
    return Moments(parts[0].n, *fields, groups)  # type: ignore[call-arg,arg-type]


class Estimand:
    """`layout` is that of the planner's components: the value's, or with a norm one per array.

    A summary has a block for each statistic, and with a norm that has edges, one more after each.
    """

    def __init__(self, statistic: Any, norm: Any, sampler: Sampler, output: Layout) -> None:
        self._structure: Any
        statistics, self._structure = jax.tree.flatten(statistic)
        if not statistics or any(type(each) not in _METERS for each in statistics):
            raise TypeError(
                "statistic must be jmlmc.Mean(), jmlmc.CentralMoment(2), jmlmc.Quantile(0.95) or"
                f" the like, or a tuple or dict of them, not {statistic!r}."
            )
        if sampler.only_mean and set(statistics) != {kinds.MEAN}:
            raise ValueError(f"statistic must be Mean() for this sampler. {sampler.only_mean}")
        self._meters = [_METERS[type(each)](each, output) for each in statistics]
        self._extent, self._norms = sampler.extent, []
        if norm is not None:
            if not all(meter.pointwise for meter in self._meters):
                raise ValueError(
                    "norm goes with Mean, CentralMoment, StandardDeviation and Skewness. Leave it"
                    " out, and the tolerance holds in every component."
                )
            self._norms = [norms.parse(norm, meter.layout, self._extent) for meter in self._meters]
        self.norm_name = self._norms[0].name if self._norms else None
        self._edges = self._norms[0].edges if self._norms and self._norms[0].edges.size else None
        self._values = Layout.nested(self._structure, [meter.layout for meter in self._meters])
        self.layout = self._values
        if self._norms:
            self.layout = replace(self._values, shapes=((),) * len(self._values.shapes))
        sizes = [len(m.layout.shapes) if self._norms else m.layout.size for m in self._meters]
        self._cuts = np.cumsum(sizes)[:-1]
        self._readings: list[Reading] = []
        self._blocks: list[list[Block]] = []
        self._cross: list[Any] = []

    @classmethod
    def of(cls, statistic: Any, norm: Any, sampler: Sampler, output: Layout) -> "Estimand | None":
        """None for the plain mean, which needs no columns."""
        plain = isinstance(statistic, kinds.Mean | None) and norm is None
        return (
            None
            if plain
            else cls(kinds.MEAN if statistic is None else statistic, norm, sampler, output)
        )

    def prepare(self, settings: Settings, pilot: Callable[[int], np.ndarray]) -> None:
        """Check the given counts, and let each statistic look at a pilot that they share."""
        least = max(meter.least_samples for meter in self._meters)
        if min((settings.counts or {(): least}).values()) < least:
            raise ValueError(f"samples must be at least {least} on every level for this statistic.")
        if self._norms and not settings.accuracy.rmse and settings.accuracy.confidence < 0.8:
            raise ValueError("With norm, confidence must be at least 0.8.")
        drawn = np.zeros(0)

        def shared(count: int) -> np.ndarray:
            nonlocal drawn
            drawn = drawn if len(drawn) >= count else pilot(count)
            return drawn

        for meter in self._meters:
            meter.prepare(shared, settings.expensive)

    @property
    def states(self) -> list[State]:
        """What the columns depend on. Summaries can be merged only under the same states."""
        return [meter.state for meter in self._meters]

    @states.setter
    def states(self, states: Sequence[State]) -> None:
        for meter, state in zip(self._meters, states, strict=True):
            meter.state = state

    @property
    def signature(self) -> Hashable:
        edges = self._edges is not None and zlib.crc32(self._edges.tobytes())
        return (*(meter.signature for meter in self._meters), edges)

    def knobs(self, stencil: Stencil) -> list[Any]:
        return [meter.knobs(stencil) for meter in self._meters]

    def columns(self, corners: Sequence[Array], knobs: Any) -> list[Array]:
        blocks = []
        for meter, own in zip(self._meters, knobs, strict=True):
            blocks.append(block := meter.columns(corners, own))
            if self._edges is not None:
                first, second = block[..., self._edges[0]], block[..., self._edges[1]]
                blocks.append(jnp.concatenate([first, second - first]))
        return blocks

    def _goals(self, store: SampleStore, settings: Settings, may_refit: bool) -> Iterator[Goal]:
        accuracy, counts = settings.accuracy, settings.counts
        z = 1.0 if accuracy.rmse else accuracy.normal_quantile
        progress = counts and min(store.count(store.base) / counts[store.base], 1)
        samples = store.count(store.base)
        spent = max(samples / _PATIENT_SAMPLES, store.operations / _PATIENT_OPERATIONS)
        gives_up = spent >= 1 and not settings.patient and not counts
        may_deepen = settings.ceiling not in store.summaries
        tols, rtols = np.split(accuracy.tol, self._cuts), np.split(accuracy.rtol, self._cuts)
        for meter, tol, rtol in zip(self._meters, tols, rtols, strict=True):
            if self._norms:
                tol, rtol = np.repeat(tol, meter.layout.sizes), np.repeat(rtol, meter.layout.sizes)
            own = replace(accuracy, tol=tol, rtol=rtol)
            yield Goal(
                own, z, progress or None, may_refit, settings.exact, may_deepen, spent, gives_up
            )

    def _moments(self, blocks: Sequence[Block], terms: Sequence[Term]) -> Moments:
        """The planner's components for one row, from each statistic's term."""
        parts, stride = [], len(blocks) // len(terms)
        for k, term in enumerate(terms):
            own = [blocks[stride * k].moments(*term)]
            if self._edges is not None:
                block, (first, second) = blocks[stride * k + 1], self._edges
                later = term.weights[:, second]
                weights = np.concatenate([later - term.weights[:, first], later])
                change = term.mean[second] - term.mean[first]
                own.append(block.moments(weights, change, block.variance(weights), term.kurtosis))
            parts.append(self._norms[k].moments(own) if self._norms else own[0])
        return _side_by_side(parts)

    def read(
        self, store: SampleStore, costs: CostModel, settings: Settings, may_refit: bool
    ) -> tuple[Table, Slack]:
        """The statistics by row. `refit`, `final`, `deviation` and `panels` refer to this."""
        indices, epsilon = list(supported(store)), float(jnp.finfo(jnp.result_type(float)).eps)
        stencils = [store.stencil(index) for index in indices]
        cost = np.array([costs.cost(stencil) for stencil in stencils])
        differences, fine = (
            [Block.all_of(store.summaries[index][side], epsilon) for index in indices]
            for side in (0, 1)
        )
        stride, self._blocks = len(fine[0]) // len(self._meters), differences
        self._cross = [store.summaries[index].difference.cross for index in indices]
        self._readings = [
            meter.read(
                Rows(stencils, cost, [b[k] for b in differences], [b[k] for b in fine]), goal
            )
            for k, meter, goal in zip(
                range(0, len(fine[0]), stride),
                self._meters,
                self._goals(store, settings, may_refit),
                strict=True,
            )
        ]
        summaries = {
            index: Summary(
                self._moments(differences[row], [r.differences[row] for r in self._readings]),
                self._moments(fine[row], [r.fine[row] for r in self._readings]),
            )
            for row, index in enumerate(indices)
        }
        slacks = [reading.slack for reading in self._readings]
        if self._norms:
            slacks = list(map(_in_norm, slacks, self._norms))
        slack = Slack(*map(np.concatenate, zip(*slacks, strict=True)))
        return Table.of(replace(store, summaries=summaries), costs), slack

    def refit(self) -> bool:
        """Take any better states, and say whether there were some."""
        better = [reading.better for reading in self._readings]
        self.states = [new or old for new, old in zip(better, self.states, strict=True)]
        return any(better)

    def deviation(self, row: int, mean: np.ndarray) -> np.ndarray:
        """How far a part of a row's samples, with this `mean`, moves the row's statistics."""
        parts = zip(self._readings, self._cross[row].split(mean), self._blocks[row], strict=True)
        return np.concatenate(
            [
                (r.differences[row].weights * (own - block.mean)).sum(axis=0)
                for r, own, block in parts
            ]
        )

    def _finals(self, error: np.ndarray) -> list[tuple[np.ndarray, np.ndarray]]:
        parts = zip(self._meters, self._readings, np.split(error, self._cuts), strict=True)
        return [
            meter.final(
                reading.slack.value, reading.bracket.around(own) if reading.bracket else own
            )
            for meter, reading, own in parts
        ]

    def final(self, error: np.ndarray) -> tuple[Any, np.ndarray]:
        """The result's value, and the flat error that holds for it."""
        values, errors = zip(*self._finals(error), strict=True)
        return self._values.unflatten(np.concatenate(values)), np.concatenate(errors)

    def panels(self, error: np.ndarray) -> Iterator[tuple[Any, ...]]:
        """The fields of a `Panel` for each array of the value that has a picture."""
        for meter, (value, own) in zip(self._meters, self._finals(error), strict=True):
            kind, layout = type(meter.statistic).__name__, meter.layout
            if self._norms:
                for (inner, array), radius in zip(
                    jax.tree.leaves_with_path(layout.unflatten(value)), own, strict=True
                ):
                    label = f"{meter.statistic!r} {jax.tree_util.keystr(inner)}"
                    box = np.array(self._extent or (1.0,) * array.ndim)
                    yield "field", label, box, np.asarray(array), np.asarray(radius)
            elif not meter.pointwise and not isinstance(meter, powers.Powers):
                shape = (-1, len(meter.at))
                lines = zip(
                    meter.output.names(), value.reshape(shape), own.reshape(shape), strict=True
                )
                yield from (
                    (kind, name, meter.at, values, errors) for name, values, errors in lines
                )


def _in_norm(slack: Slack, norm: norms.Norm) -> Slack:
    """A node whose statistic is unknown only adds to `second_order`: the norm has its noise."""
    return slack_of(
        norm.of(slack.value),
        second_order=norm.of(slack.second_order),
        rounding=norm.of(slack.rounding),
    )
