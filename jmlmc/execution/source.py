"""The one protocol through which a method runs a model, on devices or on an executor."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from jmlmc import _addresses, _checks
from jmlmc._arguments import Args, as_tuple
from jmlmc._indices import Index, Level, Stencil
from jmlmc._layout import Layout
from jmlmc._moments import Summary
from jmlmc.execution.processes import ProcessGroup
from jmlmc.execution.sums import Features
from jmlmc.execution.tracing import Traces
from jmlmc.execution.waiting import Stop
from jmlmc.models.fields.dropped import Truncation
from jmlmc.models.protocol import Levels, Sampler
from jmlmc.planning.settings import Hierarchy
from jmlmc.results.result import Result


class Context(Protocol):
    """What a source needs of the call that it serves. See `run.supervisor.Supervisor`."""

    cost: Callable[[Level], float] | None
    batch_size: int | None
    deadline: float
    repeats: float
    traces: Traces
    group: ProcessGroup

    def arrived(self) -> None: ...
    def compiling(self, is_waiting: bool) -> None: ...
    def at_end(self, task: Callable[[], None]) -> None: ...
    def check_time(self, is_waiting: bool = False) -> None: ...
    def pause(self) -> bool: ...


@dataclass(eq=False)
class Source(ABC):
    """A sampler, bound to a `key` and `args`. `to_level` gives what it gets for an index, and it is
    checked on the coarsest, `first`. A source `at_nodes` is asked to `solve`, and any other to
    draw.

    Attributes:
        layout: That of the sampler's output.
        sampling_seconds: The time that the samples took, from which that of more is predicted.
        cost_is_traced: Whether `cost` is the library's own estimate.
    """

    sampler: Sampler
    to_level: Callable[[Index], Level]
    first: Index
    key: Any
    args: Args
    context: Context
    at_nodes: bool = False

    def __post_init__(self) -> None:
        self.args, self.root = as_tuple(self.args), _addresses.root(self.key)
        self.level = self.to_level(self.first)
        self.first_stencil = Stencil.at(self.first, self.first)
        self.sampler.check(self.level, self.args)
        self.sampler = self.sampler.specialised(self.level, self.args)
        self.sampling_seconds, self.cost_is_traced = 0.0, self.context.cost is None

    def given_cost(self, levels: Levels) -> float | None:
        """The user's `cost` of a sample's calls on `levels`, if there is one."""
        if (cost := self.context.cost) is None:
            return None
        traits = self.sampler.traits

        def once(level: Level) -> float:
            own = self.sampler.own_level(level) or 0
            return _checks.positive(f"cost({own})", cost(own))

        side_level, side_calls = traits.side_calls
        beside = side_calls and side_calls * once(side_level)
        return (
            sum(map(once, levels[:1] if traits.priced_once else levels)) * traits.repeats + beside
        )

    def spent_on(self, index: Index) -> float:
        """The work that one call on `index` has taken."""
        return self.cost(Stencil.at(index, index))

    @property
    @abstractmethod
    def layout(self) -> Layout: ...

    @abstractmethod
    def cost(self, stencil: Stencil) -> float:
        """The relative cost of one sample of the difference."""

    @abstractmethod
    def operations(self, stencil: Stencil) -> float:
        """The elementary operations of one sample, as far as they are known."""

    @abstractmethod
    def draw(
        self, ranges: Mapping[Stencil, range], stop: Stop
    ) -> Iterator[tuple[Stencil, Summary]]:
        """Summaries that cover each stencil's range of samples, in order, until `stop()`.

        They do not depend on the number of workers.
        """

    @abstractmethod
    def identity(self) -> dict[str, Any]:
        """What names the problem on this side, apart from the model."""

    @abstractmethod
    def memo(self, stencils: Iterable[Stencil]) -> Any:
        """What `recall` needs to recognise the model that has run on `stencils`."""

    # A table of finished runs can do none of the next four, and a model can do all.

    def measure(self, features: Features) -> None:
        """From now on, summarise `features` with their present parameters, not the output."""
        raise NotImplementedError

    def outputs(
        self, ranges: Mapping[Stencil, range], stop: Stop
    ) -> Iterator[list[tuple[Stencil, np.ndarray]]]:
        """As `draw`, but the samples themselves, of stencils with one corner. It yields what has
        come in after each moment of waiting, so that a caller can serve several sources."""
        raise NotImplementedError

    def values(self, stencil: Stencil, count: int) -> np.ndarray:
        """The first `count` samples of a stencil with one corner, shaped (samples, components)."""
        raise NotImplementedError

    def solve(
        self, nodes: Mapping[Index, np.ndarray], stop: Stop, totals: Mapping[Index, int]
    ) -> Iterator[tuple[Index, Any]]:
        """Flat outputs that cover each index's rows of inputs, in order, until `stop()`. With them
        and its earlier solves, each index is to have as many as `totals` says."""
        raise NotImplementedError

    def truncations(self) -> list[Truncation]:
        """Of the random fields in the model."""
        return []

    def recall(self, memo: Any) -> bool | None:
        """Whether this is the model of `memo`, or None if only its samples can tell."""
        return None

    def hierarchy(self, scan: bool) -> Hierarchy | None:
        """What the checks need, or None if every further level would take seconds to try.

        With `scan`, the coefficients are scanned in time.
        """
        return None

    def foresee(self, counts: Callable[[], dict[Stencil, int]]) -> None:  # noqa: B027
        """Learn the counts that later rounds are likely to reach, for workers that would idle."""

    def noted_in(self, result: Result) -> Result:
        """`result` with anything that only the source knows of its samples."""
        return result

    def close(self) -> None:  # noqa: B027
        """Give up any work that is under way."""
