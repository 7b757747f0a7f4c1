"""The statistics of one run, as columns for the device and as a table of means for the planner.

Near its estimate, every statistic varies as a weighted sum of its columns. The planner gets the
moments of that sum, so allocation and stopping serve the statistic's own error.
"""

from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jmlmc._arguments import Split
from jmlmc._indices import Stencil
from jmlmc._jax.fingerprints import Fingerprint
from jmlmc._layout import Layout
from jmlmc._moments import Moments, Summary
from jmlmc.models.protocol import Sampler
from jmlmc.planning.assessment import Slack
from jmlmc.planning.settings import CostModel, Settings
from jmlmc.planning.store import SampleStore
from jmlmc.planning.table import Table, supported
from jmlmc.statistics import (
    curves,
    functions,
    kinds,
    norms,
    parametric,
    powers,
    quantile,
    ratios,
    tails,
)
from jmlmc.statistics.blocks import Block, Rows
from jmlmc.statistics.estimator import Estimator, Goal, Linearisation, State, Term, slack_of

_ESTIMATORS: dict[type, Callable[[Any, Layout], Estimator]] = {
    kinds.Mean: Estimator,
    kinds.CentralMoment: powers.Powers,
    kinds.StandardDeviation: powers.Powers,
    kinds.MeanPlusStd: powers.Powers,
    kinds.Skewness: powers.Powers,
    kinds.Covariance: powers.Products,
    kinds.CDF: curves.Cumulative,
    kinds.Density: curves.Derivative,
    kinds.Quantile: quantile.QuantileEstimator,
    kinds.CVaR: tails.CVaREstimator,
    kinds.Parametric: parametric.Splines,
    kinds.FunctionOfMeans: functions.OfMeans,
    ratios.PosteriorMean: ratios.WeightedMean,
    ratios.Indices: ratios.Shares,
}

# A test of τ against a step of the CDF gets this many samples, which tell 0.95 from 0.95 ± 0.0001,
# or this many operations, which take about half a minute.
_PATIENT_SAMPLES, _PATIENT_OPERATIONS = 2**27, 2**38


def serving(sampler: Sampler, statistic: Any) -> Sampler:
    """The form of `sampler` whose samples have the distribution that these statistics need."""
    statistics = [kinds.MEAN] if statistic is None else jax.tree.leaves(statistic)
    if not statistics or any(type(each) not in _ESTIMATORS for each in statistics):
        raise TypeError(
            "statistic must be jmlmc.Mean(), jmlmc.CentralMoment(2), jmlmc.Quantile(0.95) or the"
            f" like, or a tuple or dict of them, not {statistic!r}."
        )
    if sampler.traits.ratio is not None and statistic not in (None, kinds.MEAN):
        raise ValueError(
            f"statistic must be left out for {sampler.traits.ratio[0]}, which has its own. For"
            " another moment or a probability, let the model return the power or the indicator too."
        )
    if all(isinstance(each, kinds.Mean | kinds.FunctionOfMeans) for each in statistics):
        return sampler
    if reason := (sampler := sampler.plain()).traits.only_mean:
        raise ValueError(f"statistic must be Mean() for this sampler. {reason}")
    return sampler


class Estimand:
    """`layout` is that of the planner's components: the value's, or with a norm one per array.

    A summary has a block for each statistic, and with a norm that has edges, one more after each.
    """

    def __init__(self, statistic: Any, norm: Any, sampler: Sampler, output: Layout) -> None:
        self._structure: Any
        statistics, self._structure = jax.tree.flatten(statistic)
        self._estimators = [_ESTIMATORS[type(each)](each, output) for each in statistics]
        self._extent, self._norms = sampler.traits.extent, []
        if norm is not None:
            if not all(estimator.pointwise for estimator in self._estimators):
                raise ValueError(
                    "norm goes with Mean, CentralMoment, StandardDeviation, Skewness and"
                    " MeanPlusStd. Leave it out, and the tolerance holds in every component."
                )
            self._norms = [
                norms.parse(norm, estimator.layout, self._extent) for estimator in self._estimators
            ]
        self.name: Hashable = Split.of((statistic, norm)).signature
        self.norm_name = self._norms[0].name if self._norms else None
        self._edges = self._norms[0].edges if self._norms and self._norms[0].edges.size else None
        self._values = Layout.nested(
            self._structure, [estimator.layout for estimator in self._estimators]
        )
        self.layout = self._values
        if self._norms:
            self.layout = replace(self._values, shapes=((),) * len(self._values.shapes))
        sizes = [len(m.layout.shapes) if self._norms else m.layout.size for m in self._estimators]
        self._cuts = np.cumsum(sizes)[:-1]
        self._linearised: list[Linearisation] = []
        self._blocks: list[list[Block]] = []
        self._cross: list[Any] = []
        self.extras: dict[str, Any] = {}

    @classmethod
    def of(cls, statistic: Any, norm: Any, sampler: Sampler, output: Layout) -> "Estimand | None":
        """None for the plain mean, which needs no columns."""
        statistic = kinds.MEAN if statistic is None else statistic
        if (ratio := sampler.traits.ratio) is not None:
            statistic = {"posterior": ratios.PosteriorMean, "sensitivity": ratios.Indices}[
                ratio[0]
            ](ratio[1])
        is_plain = isinstance(statistic, kinds.Mean) and norm is None
        return None if is_plain else cls(statistic, norm, sampler, output)

    def functions(self) -> list[Fingerprint]:
        """Of the user's functions in the statistics."""
        splines = (each for each in self._estimators if isinstance(each, parametric.Splines))
        return [each.trace().fingerprint for each in splines]

    def prepare(self, settings: Settings, pilot: Callable[[int], np.ndarray]) -> None:
        """Check the given counts, and let each statistic look at a pilot that they share."""
        least = max(estimator.statistic.least_samples for estimator in self._estimators)
        if min((settings.counts or {(): least}).values()) < least:
            raise ValueError(f"samples must be at least {least} on every level for this statistic.")
        if self._norms and not settings.accuracy.rmse and settings.accuracy.confidence < 0.8:
            raise ValueError("With norm, confidence must be at least 0.8.")
        drawn = np.zeros(0)

        def shared(count: int) -> np.ndarray:
            nonlocal drawn
            drawn = drawn if len(drawn) >= count else pilot(count)
            return drawn

        for estimator in self._estimators:
            estimator.prepare(shared, settings.expensive)

    @property
    def states(self) -> list[State]:
        """What the columns depend on. Summaries can be merged only under the same states."""
        return [estimator.state for estimator in self._estimators]

    @states.setter
    def states(self, states: Sequence[State]) -> None:
        for estimator, state in zip(self._estimators, states, strict=True):
            estimator.state = state

    def parameters(self, stencil: Stencil) -> list[Any]:
        return [estimator.parameters(stencil) for estimator in self._estimators]

    def columns(self, corners: Sequence[Array], parameters: Any) -> list[Array]:
        blocks = []
        for estimator, own in zip(self._estimators, parameters, strict=True):
            blocks.append(block := estimator.columns(corners, own))
            if self._edges is not None:
                first, second = block[..., self._edges[0]], block[..., self._edges[1]]
                blocks.append(jnp.concatenate([first, second - first]))
        return blocks

    def _goals(self, store: SampleStore, settings: Settings, may_refit: bool) -> Iterator[Goal]:
        accuracy, counts = settings.accuracy, settings.counts
        z = 1.0 if accuracy.rmse else accuracy.normal_quantile
        progress = counts and min(store.count(store.base) / counts[store.base], 1)
        progress = progress or (settings.budget and min(store.work / settings.budget, 1))
        samples = store.count(store.base)
        spent = max(samples / _PATIENT_SAMPLES, store.operations / _PATIENT_OPERATIONS)
        gives_up = spent >= 1 and not settings.patient and settings.has_tolerance
        may_deepen = settings.ceiling not in store.summaries
        tols, rtols = np.split(accuracy.tol, self._cuts), np.split(accuracy.rtol, self._cuts)
        for estimator, tol, rtol in zip(self._estimators, tols, rtols, strict=True):
            if self._norms:
                tol = np.repeat(tol, estimator.layout.sizes)
                rtol = np.repeat(rtol, estimator.layout.sizes)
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
        return Moments.join(parts)

    def read(
        self, store: SampleStore, costs: CostModel, settings: Settings, may_refit: bool
    ) -> tuple[Table, Slack]:
        """The statistics by row. `refit`, `final`, `deviation`, `panels` and `extras` use it."""
        indices, epsilon = list(supported(store)), float(jnp.finfo(jnp.result_type(float)).eps)
        stencils = [store.stencil(index) for index in indices]
        cost = np.array([costs.cost(stencil) for stencil in stencils])
        differences, fine = (
            [Block.all_of(store.summaries[index][side], epsilon) for index in indices]
            for side in (0, 1)
        )
        stride, self._blocks = len(fine[0]) // len(self._estimators), differences
        self._cross = [store.summaries[index].difference.cross for index in indices]
        self._linearised, self.extras = [], {}
        goals = self._goals(store, settings, may_refit)
        for k, estimator, goal in zip(
            range(0, len(fine[0]), stride), self._estimators, goals, strict=True
        ):
            rows = Rows(stencils, cost, [b[k] for b in differences], [b[k] for b in fine])
            self._linearised.append(estimator.read(rows, goal))
            self.extras |= estimator.extras(rows, goal)
        summaries = {
            index: Summary(
                self._moments(differences[row], [r.differences[row] for r in self._linearised]),
                self._moments(fine[row], [r.fine[row] for r in self._linearised]),
            )
            for row, index in enumerate(indices)
        }
        slacks = [linearised.slack for linearised in self._linearised]
        if self._norms:
            slacks = list(map(_in_norm, slacks, self._norms))
        slack = Slack(*map(np.concatenate, zip(*slacks, strict=True)))
        return Table.of(replace(store, summaries=summaries), costs), slack

    def refit(self) -> bool:
        """Take any better states, and say whether there were some."""
        better = [linearised.better for linearised in self._linearised]
        self.states = [new or old for new, old in zip(better, self.states, strict=True)]
        return any(better)

    def deviation(self, row: int, mean: np.ndarray) -> np.ndarray:
        """How far a part of a row's samples, with this `mean`, moves the row's statistics."""
        parts = zip(self._linearised, self._cross[row].split(mean), self._blocks[row], strict=True)
        return np.concatenate(
            [
                (r.differences[row].weights * (own - block.mean)).sum(axis=0)
                for r, own, block in parts
            ]
        )

    def _finals(self, error: np.ndarray) -> list[tuple[np.ndarray, np.ndarray]]:
        parts = zip(self._estimators, self._linearised, np.split(error, self._cuts), strict=True)
        return [
            estimator.final(
                linearised.slack.value,
                linearised.bracket.around(own) if linearised.bracket else own,
            )
            for estimator, linearised, own in parts
        ]

    def final(self, error: np.ndarray) -> tuple[Any, np.ndarray]:
        """The result's value, and the flat error that holds for it."""
        values, errors = zip(*self._finals(error), strict=True)
        return self._values.unflatten(np.concatenate(values)), np.concatenate(errors)

    def panels(self, error: np.ndarray) -> Iterator[tuple[Any, ...]]:
        """The fields of a `Panel` for each array of the value that has a picture."""
        for estimator, (value, own) in zip(self._estimators, self._finals(error), strict=True):
            if self._norms:
                for (inner, array), radius in zip(
                    jax.tree.leaves_with_path(estimator.layout.unflatten(value)), own, strict=True
                ):
                    label = f"{estimator.statistic!r} {jax.tree_util.keystr(inner)}"
                    box = np.array(self._extent or (1.0,) * array.ndim)
                    yield "field", label, box, np.asarray(array), np.asarray(radius)
            else:
                yield from estimator.panels(value, own)

    def unknown(self, k: int) -> tuple[str, str]:
        """`Estimator.unknown` for a component."""
        return self._estimators[np.searchsorted(self._cuts, k, side="right")].unknown


def _in_norm(slack: Slack, norm: norms.Norm) -> Slack:
    """A node whose statistic is unknown only adds to `second_order`: the norm has its noise."""
    return slack_of(
        norm.of(slack.value),
        second_order=norm.of(slack.second_order),
        rounding=norm.of(slack.rounding),
    )
