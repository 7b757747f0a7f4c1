"""The model as a fit sees it: scores at chosen standard normal inputs, on any level.

Its values are logged. A fit follows from its key and those values, so one that was interrupted is
made again from the log without running the model.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jmlmc import _addresses
from jmlmc._arguments import Args
from jmlmc._indices import Index, Level, Stencil
from jmlmc._jax import fingerprints
from jmlmc._jax.rows import on_rows
from jmlmc.execution.source import Source
from jmlmc.execution.waiting import never
from jmlmc.models.external.sampler import External
from jmlmc.models.fields import dropped
from jmlmc.models.inputs import Inputs, Normal
from jmlmc.models.protocol import Levels, Point, Sampler
from jmlmc.models.questions.proposed import after
from jmlmc.models.questions.subjects import Asking, AskingOutside
from jmlmc.run.supervisor import Supervisor

Log = list[tuple[np.ndarray, np.ndarray]]
"""For each batch: a few sums that tell its inputs, and the rows that the model has given so far."""

WORST = 1e15
"""The residual, or minus the log-likelihood, that a search sees where the model has failed."""

_MOST_INPUTS = 1024  # later ones keep their own law
_SEEDS = 2**24
_GRADIENT_CALLS = 3  # about what reverse mode takes


class Spent(Exception):
    """The fit has had its share of the work."""

    remedy = "It may take half of the budget or of max_work, so raise that."


def _scored(xp: Any, target: Any, output: Any, axes: int) -> Any:
    score = target.score(xp, output, axes)
    if target.name == "rare_event":
        return score
    worst = WORST if target.residuals else -WORST
    return xp.clip(xp.where(xp.isnan(score), worst, score), -WORST, WORST)


@dataclass(frozen=True, eq=False, repr=False)
class _Scoring(Asking):
    """Its inputs are a seed for any random numbers that the model has not declared, and then z.

    If it `completes`, it adds the terms that default fields drop, as the run will.
    """

    target: Any
    with_gradient: bool
    completes: bool = False

    def changes(self) -> dict[str, Any]:
        return {"repeats": _GRADIENT_CALLS if self.with_gradient else 1}

    def declared(self, level: Level, args: Args) -> Inputs:
        return Normal(n=1 + self.inner.declared(level, args).n)

    def explain(self, key: Array, drawn: Any, levels: Levels, args: Args) -> str:
        inputs = self.inner.declared(levels[0], args)
        (y,) = (inputs.from_standard(row[1:]) for row in drawn(levels[0]))
        told = self.inner.explain(key, lambda _: [y], levels, args)
        return f"The model's own inputs are {y}. {told}"

    def evaluate_given(self, y: Array, point: Point, levels: Levels, args: Args) -> list[Any]:
        key = _addresses.as_key(jnp.full(2, y[0].astype(jnp.uint32)))
        rest, inputs = after(self.point(key), 1), self.inner.declared(levels[0], args)
        request = dropped.Request(key, [], dropped.standard_normal(inputs), (1.0, 0.0))

        def score(z: Array) -> Array:
            with dropped.request(request if self.completes else None):
                (output,) = self.at(inputs.from_standard(z), rest, levels, args)
            return _scored(jnp, self.target, output, 0)

        if not self.with_gradient:
            return [score(y[1:])]
        value, gradient = jax.value_and_grad(lambda z: score(z)[0])(y[1:])
        return [jnp.append(value, jnp.where(jnp.isfinite(gradient), gradient, 0))]


@dataclass(frozen=True)
class _ScoringOutside:
    f: Callable[..., Any]
    target: Any

    def __call__(self, y: np.ndarray, *rest: Any) -> Any:
        return _scored(np, self.target, self.f(y, *rest), y.ndim - 1)


class Model:
    """The subject of a question. `open(sampler)` gives a source at nodes.

    Attributes:
        generator: Of all the random numbers that the fit draws.
        work: That of all rows so far, which may not pass the `allowance`.
    """

    def __init__(
        self,
        sampler: Sampler,
        open: Callable[[Sampler], Source],
        supervisor: Supervisor,
        log: Log,
        allowance: float,
    ) -> None:
        self.subject, self.target = sampler.subject, sampler.traits.question
        self._open, self._supervisor, self._log, self.allowance = open, supervisor, log, allowance
        self.generator = np.random.default_rng(_addresses.subkey(supervisor.options.key, -2))
        self.is_outside, self.work, self._batches = isinstance(self.subject, External), 0.0, 0
        self._totals: dict[tuple[Source, Index], int] = {}
        self._charts: dict[Index, Callable[[np.ndarray], np.ndarray]] = {}
        if isinstance(subject := self.subject, External):
            scoring = AskingOutside(
                subject, _ScoringOutside(subject.f, self.target), lambda x: x, {}
            )
            scoring.skip_failed = False  # a row has no stand-in
        self.source = open(scoring if self.is_outside else _Scoring(subject, self.target, False))
        fields = self.source.truncations()
        self.completes = not self.is_outside and not all(field.chosen for field in fields)
        self._drawing = self.source
        self._differentiating: Source | None = None
        if self.completes:
            self._drawing = open(_Scoring(subject, self.target, False, True))

    def has_gradient(self) -> bool:
        """Whether JAX can give that of the first score."""
        if not self.is_outside and self._differentiating is None:
            with suppress(ValueError, NotImplementedError):  # a while loop, or a callback
                self._differentiating = self._open(_Scoring(self.subject, self.target, True))
        return self._differentiating is not None

    def inputs(self, index: Index) -> Inputs:
        return self.subject.declared(self.source.to_level(index), self.source.args)

    def width(self, index: Index) -> int:
        """The leading inputs that a proposal may move."""
        return min(self.inputs(index).n, _MOST_INPUTS)

    def operations(self, index: Index) -> float:
        """Of one row. They are endless for a model that is known to be dear."""
        is_dear = self.is_outside or self._supervisor.cost is not None
        return np.inf if is_dear else self.source.operations(Stencil.at(index, index))

    def affordable(self, index: Index) -> float:
        """How many more rows."""
        if self.is_outside and self._supervisor.cost is None:  # its work is in seconds
            return np.inf
        return (self.allowance - self.work) / self.source.cost(Stencil.at(index, index))

    def _nodes(self, index: Index, z: np.ndarray, rest: int | None) -> np.ndarray:
        inputs, draws = self.inputs(index), np.random.default_rng(rest)
        seeds = draws.integers(_SEEDS, size=(len(z), 1)) * (rest is not None)
        later = draws.normal(size=(max(inputs.n - z.shape[1], 0), len(z))).T * (rest is not None)
        z = np.hstack([z[:, : inputs.n], later])
        if not self.is_outside:
            return np.hstack([seeds, z])
        if index not in self._charts:
            self._charts[index] = on_rows(inputs.from_standard, inputs.n)
        return np.array(self._charts[index](z))

    def _logged(self, source: Source, index: Index, nodes: np.ndarray) -> np.ndarray:
        """The rows that the log has of this batch. The first row of all is made again, to see that
        the model is the same."""
        mark = np.array(
            [*index, *nodes.shape, *np.ravel([nodes[0, -1], nodes[-1, -1], abs(nodes).sum()])]
        )
        then, rows = (
            self._log[self._batches] if self._batches < len(self._log) else (mark + 1, nodes[:0])
        )
        is_same = then.shape == mark.shape and np.allclose(then, mark, rtol=1e-9, atol=1e-9)
        if is_same and len(rows) and not self._batches:
            ((_, again),) = source.solve({index: nodes[:1]}, never, {index: 1})
            is_same = fingerprints.agree(rows[:1], again, 1e-5)
        if not is_same:
            self._log[self._batches :] = [(mark, nodes[:0, :0])]
        return self._log[self._batches][1]

    def __call__(
        self, index: Index, z: np.ndarray, rest: int | None = None, gradient: bool = False
    ) -> np.ndarray:
        """The scores at the rows of `z`, with any `gradient` after them. The inputs beyond those
        are drawn from the seed `rest`, or are 0 without one."""
        source = (gradient and self._differentiating) or (self._drawing if rest else self.source)
        nodes = self._nodes(index, z, rest)
        if len(z) * (_GRADIENT_CALLS if gradient else 1) > self.affordable(index):
            raise Spent
        total = self._totals[source, index] = self._totals.get((source, index), 0) + len(z)
        rows = self._logged(source, index, nodes)
        missing = {index: nodes[len(rows) :]} if len(rows) < len(z) else {}
        for _, part in source.solve(missing, self._supervisor.pause, {index: total}):
            rows = np.vstack([rows, part]) if len(rows) else np.array(part)
            self._log[self._batches] = self._log[self._batches][0], rows
        self._batches += 1
        self.work += len(z) * source.spent_on(index)
        return rows

    def seed(self) -> int:
        return int(self.generator.integers(1, 2**62))
