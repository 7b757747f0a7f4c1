"""The estimators' keywords: checked, and put into the planner's terms."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cache
from itertools import product
from typing import Any

import jax
import numpy as np

from jmlmc import _checks
from jmlmc._indices import Index, Level, shifted, shown
from jmlmc._layout import Layout
from jmlmc.planning import index_sets
from jmlmc.planning.accuracy import Accuracy
from jmlmc.planning.settings import Rates, Settings
from jmlmc.statistics.kinds import MEAN

_MOST_AXES, _MOST_LEVELS, _MOST_INDICES, _MOST_LANES = 6, 1000, 10**5, 2**27
_LARGEST = 2**62  # of a level or a count, which are kept in 64 bits
_DEEPEST = 40  # levels above the coarsest, when nothing else limits them


def as_index(name: str, level: Any, axes: int) -> Index:
    """A level, or one level for all axes, as an index."""
    levels = tuple(level) if np.ndim(level) == 1 else (level,) * axes
    if len(levels) != axes:
        raise ValueError(f"{name} must be an int or have {axes} entries, not {level!r}.")
    return tuple(_checks.integer(name, entry, 0, _LARGEST) for entry in levels)


def count_axes(axes: Any, known: int | None) -> int:
    """The length of the multi-index, from the keyword or from the sampler."""
    if axes is None and known is None:
        raise ValueError("Pass axes=, the length of the sampler's multi-index.")
    axes = _checks.integer("axes", known if axes is None else axes, 1)
    if known not in (None, axes):
        raise ValueError(f"axes={axes}, but the sampler has {known}. Leave axes out.")
    if axes > _MOST_AXES:
        raise ValueError(
            f"axes={axes} is too many: one mixed difference takes 2**axes evaluations. Refine"
            f" some axes together, so that there are at most {_MOST_AXES}."
        )
    return axes


def _sizes(name: str, tree: Any) -> None:
    for leaf in jax.tree.leaves(tree):
        if (_checks.finite(name, leaf) < 0).any():
            raise ValueError(f"{name} must be positive, not {tree!r}.")


@dataclass(kw_only=True)
class Options:
    """The keywords of one call. See `mlmc` for their meanings."""

    tol: Any = None
    rtol: Any = None
    rmse: Any = None
    confidence: float = 0.95
    samples: Any = None
    budget: float | None = None
    key: Any = 0
    args: Any = ()
    statistic: Any = MEAN
    norm: Any = None
    cost: Callable[[Level], float] | None = None
    rates: Any = None
    bias: Callable[[Level], Any] | None = None
    scale: Any = None
    method: str = "continuation"
    interval: str = "normal"
    index_set: Any = "adaptive"
    min_level: Any = None
    max_level: Any = None
    finest: Any = None
    max_work: float | None = None
    max_seconds: float | None = None
    batch_size: int | None = None
    checkpoint: Any = None
    resume: Any = None
    progress: bool | None = None

    def __post_init__(self) -> None:
        names = ("tol", "rtol", "rmse", "samples", "budget")
        given = [name for name in names if getattr(self, name) is not None]
        if not given:
            raise ValueError(
                "Say how accurate the result must be, with tol, rtol, rmse or samples, or what it"
                " may cost, with budget."
            )
        if len(given) > 1 and given != ["tol", "rtol"]:
            raise ValueError(f"Give one kind of accuracy, not both {given[0]} and {given[-1]}.")
        for name in ("tol", "rtol", "rmse", "scale"):
            _sizes(name, getattr(self, name))
        if self.tolerances and not any(map(np.any, jax.tree.leaves(self.tolerances))):
            raise self._not_positive()
        self.confidence = _checks.number("confidence", self.confidence)
        if not 0 < self.confidence < 1:
            raise ValueError(
                f"confidence must lie between 0 and 1, such as 0.95, not {self.confidence:g}."
            )
        _checks.choice("method", self.method, ("continuation", "classical"))
        _checks.choice("interval", self.interval, ("normal", "berry-esseen", "chebyshev"))
        _checks.choice("progress", self.progress, (None, True, False))
        for name in ("cost", "bias"):
            if (f := getattr(self, name)) is not None:
                _checks.accepts(name, _checks.function(name, f, "of the level"), ["level"], ())
        for name in ("max_work", "max_seconds"):
            if (limit := getattr(self, name)) is not None:
                setattr(self, name, _checks.positive(name, limit, infinite=True))
        if self.budget is not None:
            self.budget = min(_checks.positive("budget", self.budget), self.max_work or math.inf)
            if self.method == "classical":
                raise ValueError('method="classical" needs a tolerance. Leave it out with budget.')
        if self.batch_size is not None:
            self.batch_size = _checks.integer("batch_size", self.batch_size, 1, _MOST_LANES)
        if self.bias is not None and self.finest is not None:
            raise ValueError("With finest there is no bias, so leave out bias or finest.")

    @property
    def tolerances(self) -> dict[str, Any]:
        return {n: x for n in ("tol", "rmse", "rtol") if (x := getattr(self, n)) is not None}

    @property
    def most_work(self) -> float:
        return self.budget or self.max_work or math.inf

    def _not_positive(self) -> ValueError:
        return ValueError(f"{' or '.join(self.tolerances)} must be positive in every component.")

    def check(self, axes: int, last_level: int | None) -> None:
        """Check what can be checked without knowing the output, which may take a sample."""
        self.counts(self.base(axes), self.ceiling(axes, last_level))
        self._rates(axes)
        index_sets.parse(self.index_set, axes)

    def base(self, axes: int) -> Index:
        return as_index("min_level", 0 if self.min_level is None else self.min_level, axes)

    def ceiling(self, axes: int, last_level: int | None) -> Index:
        base = self.base(axes)
        ceiling = tuple(level + _DEEPEST for level in base)
        for name in ("max_level", "finest"):
            if (limit := getattr(self, name)) is None:
                continue
            index = as_index(name, limit, axes)
            if np.less(index, base).any():
                raise ValueError(f"{name}={limit!r} must not be below min_level={self.min_level}.")
            if name == "finest" and self.max_level is not None and np.less(ceiling, index).any():
                raise ValueError(f"finest={limit!r} must not be above max_level={self.max_level}.")
            if name == "finest":
                _checks.integer(
                    "finest - min_level", max(np.subtract(index, base)), 0, _MOST_LEVELS
                )
            ceiling = index
        if last_level is None:
            return ceiling
        if max(base if self.finest is None else ceiling) > last_level:
            raise ValueError(f"The sampler has no level above {last_level}. Ask for a lower level.")
        return tuple(min(level, last_level) for level in ceiling)

    def counts(self, base: Index, ceiling: Index) -> dict[Index, int] | None:
        samples, axes = self.samples, len(base)
        if samples is None:
            return None
        if isinstance(samples, Mapping):
            counts = {as_index("samples", index, axes): n for index, n in samples.items()}
        elif np.ndim(samples) == 1 and axes == 1:
            counts = {(level,): n for level, n in enumerate(samples, start=base[0])}
        elif np.ndim(samples) == 0 and (self.finest, self.max_level) != (None, None):
            _checks.integer(
                "The number of levels that samples names",
                math.prod(high + 1 - low for low, high in zip(base, ceiling, strict=True)),
                maximum=_MOST_INDICES,
            )
            box = (range(low, high + 1) for low, high in zip(base, ceiling, strict=True))
            counts = dict.fromkeys(product(*box), samples)
        else:
            raise ValueError(
                "samples must be a list with a count for each level, a dict from index to count,"
                f" or one count together with max_level or finest, not {samples!r}."
            )
        needed = {base, *([ceiling] if self.finest is not None else [])}
        for index in counts:
            if np.less(index, base).any() or np.greater(index, ceiling).any():
                raise ValueError(
                    f"samples has a count for level {shown(index)}, outside"
                    " min_level and max_level or finest."
                )
            needed.update(shifted(index, a, -1) for a in range(axes) if index[a] > base[a])
        if gaps := needed - set(counts):
            raise ValueError(f"samples needs a count for level {shown(min(gaps))} too.")
        return {
            index: _checks.integer("samples", n, 1, _LARGEST) for index, n in sorted(counts.items())
        }

    def _rates(self, axes: int) -> Rates:
        given = () if self.rates is None else self.rates
        try:
            rates = Rates(**given) if isinstance(given, Mapping) else Rates(*given)
        except TypeError:
            raise TypeError(
                "rates must be (alpha, beta, gamma), or a dict with some of those names,"
                f" not {given!r}."
            ) from None
        checked = {}
        for name, rate in rates._asdict().items():
            if rate is None:
                continue
            array = _checks.finite(f"rates.{name}", rate)
            if array.shape not in ((), (axes,)) or (array < (0.01 if name == "alpha" else 0)).any():
                raise ValueError(f"rates.{name} must be a positive number per axis, not {rate!r}.")
            checked[name] = np.broadcast_to(array, axes)
        return Rates(**checked)

    def _accuracy(self, layout: Layout) -> Accuracy:
        name = "tol" if self.rmse is None else "rmse"
        tol, rtol = (
            layout.flatten(n, 0 if (value := getattr(self, n)) is None else value)
            for n in (name, "rtol")
        )
        if self.tolerances and not (tol + rtol).all():
            raise self._not_positive()
        return Accuracy(tol, rtol, self.confidence, self.rmse is not None, self.interval)

    def settings(
        self, axes: int, last_level: int | None, layout: Layout, to_level: Callable[[Index], Level]
    ) -> Settings:
        """These options for a sampler with the given hierarchy and output."""
        base, ceiling, estimate = self.base(axes), self.ceiling(axes, last_level), self.bias

        @cache
        def bias(index: Index) -> np.ndarray:
            assert estimate is not None
            name = f"bias({to_level(index)})"
            return abs(_checks.finite(name, layout.flatten(name, estimate(to_level(index)))))

        if estimate is not None:
            bias(base)
        return Settings(
            self._accuracy(layout),
            base,
            ceiling,
            exact=self.finest is not None,
            choose_base=self.min_level is None,
            classical=self.method == "classical",
            index_set=index_sets.parse(self.index_set, axes),
            counts=self.counts(base, ceiling),
            rates=self._rates(axes),
            bias=None if estimate is None else bias,
            scale=None if self.scale is None else layout.flatten("scale", self.scale),
            rounding=layout.rounding,
            expensive=self.cost is not None,
            max_work=self.most_work,
            budget=self.budget,
            patient=(self.max_work, self.max_seconds) != (None, None),
        )
