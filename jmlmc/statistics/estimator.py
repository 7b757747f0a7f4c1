"""The estimator of a statistic: columns for the device, and a linearisation on the host."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jmlmc._indices import Stencil, mixed
from jmlmc._layout import Layout
from jmlmc.planning.accuracy import Accuracy
from jmlmc.planning.assessment import Slack
from jmlmc.statistics.blocks import Block, Rows

State = dict[str, np.ndarray]


class Term(NamedTuple):
    """One row's part in a statistic: its `mean`, and the `weights` and `variance` of the sum of
    columns that varies as that does. Its `kurtosis` is at least the one given."""

    weights: np.ndarray
    mean: np.ndarray
    variance: np.ndarray
    kurtosis: float = 1.0

    @classmethod
    def linear(cls, block: Block, weights: np.ndarray, offset: Any = 0.0) -> "Term":
        return cls(weights, block.average(weights) + offset, block.variance(weights))


class Bracket(NamedTuple):
    """The half-width of an interval that comes from tests. It is `tested` if the planner's error
    is at most `passed`, and `sure` otherwise."""

    passed: np.ndarray
    tested: np.ndarray
    sure: np.ndarray

    def around(self, error: np.ndarray) -> np.ndarray:
        return np.maximum(error, np.where(error <= self.passed, self.tested, self.sure))


class Linearisation(NamedTuple):
    """A statistic from the samples so far. `better` is a state with which to start again."""

    differences: list[Term]
    fine: list[Term]
    slack: Slack
    better: State | None = None
    bracket: Bracket | None = None

    @classmethod
    def linear(cls, rows: Rows, weights: np.ndarray, slack: Slack) -> "Linearisation":
        """The same `weights` on every row, and a constant that makes the sum `slack.value`."""
        offset = slack.value - rows.total(weights)
        first, *rest = rows.differences
        return cls(
            [Term.linear(first, weights, offset), *(Term.linear(block, weights) for block in rest)],
            [Term.linear(block, weights, offset) for block in rows.fine],
            slack,
        )

    def inherited(self, rows: Rows) -> "Linearisation":
        """A fine level's few samples may all miss a tail. A smoothed statistic's differences do
        not grow with the level, so such a row takes the variance of the differences below it."""
        terms = {rows.stencils[0].top: self.differences[0]}
        for stencil, term in zip(rows.stencils[1:], self.differences[1:], strict=True):
            steps = zip(stencil.corners, stencil.offsets, strict=True)
            below = [c for c, offset in steps if sum(offset) == 1 and c != rows.stencils[0].top]
            lower = np.max([term.variance, *(terms[corner].variance for corner in below)], axis=0)
            terms[stencil.top] = term._replace(
                variance=np.where(term.variance, term.variance, lower)
            )
        return self._replace(differences=list(terms.values()))


def slack_of(value: np.ndarray, **given: Any) -> Slack:
    """A `Slack` that adds nothing, but for the `given` fields."""
    none = {"bias": 0.0, "second_order": 0.0, "rounding": 0.0, "scale": np.nan}
    fields = none | dict.fromkeys(("unknown", "abandoned", "bounded"), False) | given
    return Slack(value, **{name: np.broadcast_to(x, value.shape) for name, x in fields.items()})


class Goal(NamedTuple):
    """The `accuracy` of one statistic's components. In a run to given counts or a budget,
    `progress` is the share that is done. `may_refit` says that the limits allow a new start.

    `exact` says that the finest level is the truth, and `may_deepen` that a finer one may follow.
    `patience_spent` reaches 1 when a test that is still open has had its samples, and a run to a
    tolerance then `gives_up` unless the user has set `max_work` or `max_seconds`.
    """

    accuracy: Accuracy
    z: float
    progress: float | None
    may_refit: bool | np.ndarray
    exact: bool = False
    may_deepen: bool = False
    patience_spent: float = 0.0
    gives_up: bool = False

    @property
    def most_interpolation(self) -> float:
        """The share of the allowed error beyond which interpolation's makes a grid finer.

        Once given counts are all drawn, only a large gain is worth drawing them again.
        """
        return 1.0 if self.progress == 1 else 0.35

    def is_late(self, stderr: np.ndarray, allowed: np.ndarray) -> np.ndarray:
        """Whether this is the last round after which starting again costs little."""
        return self.z * stderr < (3 if self.progress is None else 6) * allowed

    def allowed(self, value: np.ndarray, stderr: np.ndarray) -> np.ndarray:
        """The error that the run will end with."""
        if self.progress is not None:
            return np.maximum(self.z * stderr * np.sqrt(self.progress), 1e-6 * abs(value)) + 1e-300
        # Under rtol, a value that is still lost in noise must not ask for a needlessly fine grid.
        return self.accuracy.allowed(abs(value) + stderr) + 1e-300


def representable(values: np.ndarray) -> np.ndarray:
    """`values` as the device will see them."""
    return values.astype(jnp.result_type(float)).astype(np.float64)


class Estimator:
    """The mean. Other statistics are subclasses.

    Attributes:
        layout: That of the value. Each output component gives `len(at)` of its components.
        state: Everything that `prepare` and refits have chosen, as arrays.
    """

    pointwise = True
    """It is one smooth function of each output component's moments, so a field of it has a norm."""

    unknown = (
        "The samples do not pin the statistic down{where}, so its error is unknown. Either too few"
        " of them reach it, or the distribution has a gap or its CDF a step at that tau. Draw more"
        " samples, or ask for another tau.",
        "unresolved",
    )
    """The text and the code of the warning for a component whose error is unknown."""

    def __init__(self, statistic: Any, output: Layout, at: Any = 0.0) -> None:
        self.statistic, self.output, self.at = statistic, output, np.atleast_1d(at)
        shapes = tuple(shape + np.shape(at) for shape in output.shapes)
        self.layout = Layout(output.structure, shapes, output.epsilons)
        self.epsilon = self.layout.rounding
        self.state: State = {}

    def prepare(self, pilot: Callable[[int], np.ndarray], expensive: bool) -> None:
        """Choose the first state. `pilot(count)` gives that many outputs of the coarsest level."""

    def parameters(self, stencil: Stencil) -> Any:
        return ()

    def features(self, q: Array, parameters: Any) -> list[Array]:
        """The series (samples, components) for one corner's outputs."""
        return [q]

    def columns(self, corners: Sequence[Array], parameters: Any) -> Array:
        each = zip(*(self.features(q, parameters) for q in corners), strict=True)
        return jnp.stack([mixed(series) for series in each])

    def read(self, rows: Rows, goal: Goal) -> Linearisation:
        weights = np.ones((1, self.layout.size))
        value = rows.total(weights)
        return Linearisation.linear(
            rows, weights, slack_of(value, rounding=self.epsilon * abs(value))
        )

    def final(self, value: np.ndarray, error: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The value within the statistic's own bounds, and an error that still holds."""
        return value, error

    def extras(self, rows: Rows, goal: Goal) -> dict[str, Any]:
        """What else it gives a result, by name."""
        return {}

    def panels(self, value: np.ndarray, error: np.ndarray) -> Iterator[tuple[Any, ...]]:
        """The fields of a `Panel` for each picture. By default, a curve over `at` per output."""
        shape, kind = (-1, len(self.at)), type(self.statistic).__name__
        if hasattr(self.statistic, "points") or hasattr(self.statistic, "tau"):
            lines = zip(
                self.output.names(), value.reshape(shape), error.reshape(shape), strict=True
            )
            yield from ((kind, name, self.at, values, errors) for name, values, errors in lines)

    def spread(self, values: Any) -> Any:
        """A last axis of output components, repeated for each entry of `at`."""
        xp = jnp if isinstance(values, jax.Array) else np
        return xp.repeat(values, len(self.at), axis=-1)

    def tiled(self) -> np.ndarray:
        """The entry of `at` for each component."""
        return np.tile(self.at, self.output.size)
