"""What a run does about the terms that a field drops: measure them, add them, or warn.

With Q₀ the model on its truncated fields, and Q₊ and Q₋ the model with the dropped terms added and
subtracted, D = (Q₊ + Q₋) / 2 − Q₀ has the mean that truncation takes away. It lacks the part that
is linear in the dropped terms, so a few samples tell its size.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from jax import Array

from jmlmc._errors import SampleError
from jmlmc._indices import Level
from jmlmc._warnings import Message
from jmlmc.fields import dropped
from jmlmc.fields.dropped import Truncation
from jmlmc.samplers.adapters import Adapter, Args, OneByOne
from jmlmc.samplers.protocol import Pilot, Sampler
from jmlmc.samplers.wrapper import Wrapper

NEGLIGIBLE = 0.25
"""The share of the tolerance up to which a bias is only added to the error. It then raises the
work by less than 1 / (1 − 0.25)², and the bound is usually several times the bias."""

_SAMPLES, _DEAR_SAMPLES = 32, 4  # the latter take a quarter of the 64 solves of the shortest run
_SOLVES = 4  # for each sample: Q₀, Q₊, Q₋, and one that shows whether the model can be completed
_NOTICEABLE = 0.01  # a change in a share: some multiples of the error in computing it


def _drawn(sampler: Sampler, key: Array, level: Level, args: Args) -> list[Array]:
    """The declared inputs at which `sampler.evaluate` runs the model."""
    if isinstance(sampler, Adapter):
        return _drawn(sampler.inner, key, level, sampler.inward(args))
    if isinstance(sampler, Wrapper):
        return sampler.drawn(sampler.point(key), level, args)
    return [sampler.declared(level, args).draw(key)]


def _model(sampler: Sampler) -> Sampler:
    return _model(sampler.inner) if isinstance(sampler, Wrapper) else sampler


class Completed(Wrapper):
    """`inner` with the dropped terms of its default fields, which a sample draws from its key.

    The declared inputs of a sample are those that it has without them.
    """

    def __init__(self, inner: Sampler) -> None:
        super().__init__(OneByOne(inner) if inner.fused else inner)
        self.groups, self.shared_owner, self.takes_points = inner.groups, inner.owner, False

    @property
    def points(self) -> Any:
        return getattr(self.inner, "points", None)

    def _with(self, signs: Any, key: Array, levels: Sequence[Level], args: Args) -> list[Any]:
        model, drawn, standard = _model(self), [], np.zeros(1, bool)
        if model.takes_points and not model.fused:
            drawn = _drawn(self.inner, key, levels[0], args)
            standard = dropped.standard_normal(model.declared(levels[0], args))
        with dropped.request(dropped.Request(key, drawn, standard, signs)):
            return self.inner.evaluate(key, levels, args)

    def evaluate(self, key: Array, levels: Sequence[Level], args: Args) -> list[Any]:
        return self._with((1.0, 0.0), key, levels, args)

    def explain(self, key: Array, levels: Sequence[Level], args: Args) -> str:
        return self.inner.explain(key, levels, args) + (
            " The sample includes the terms that a default KarhunenLoeve drops. To leave them"
            " out, give the field terms= or captured=."
        )


class _Signed(Completed):
    """The last of its `args` is the `signs` of the request, so one program serves them all."""

    def check(self, level: Level, args: Args) -> None:
        pass

    def suited(self, level: Level, args: Args) -> Sampler:
        return self

    def evaluate(self, key: Array, levels: Sequence[Level], args: Args) -> list[Any]:
        return self._with(args[-1], key, levels, args[:-1])

    def explain(self, key: Array, levels: Sequence[Level], args: Args) -> str:
        return ""


def _holds(field: Truncation) -> str:
    after = " after conditioning" * (field.share != field.prior_share)
    return (
        f"A KarhunenLoeve field's {field.terms} terms hold {field.share:.1%} of its variance{after}"
    )


def changed_shares(fields: Sequence[Truncation]) -> Iterator[Message]:
    """A warning for each chosen truncation that conditioning has made worse."""
    for field in fields:
        if field.chosen and field.share < field.prior_share - _NOTICEABLE:
            yield Message(
                f"{_holds(field)}, and {field.prior_share:.1%} before. The error does not cover the"
                " dropped terms. Raise captured or terms, or leave both out, so that a run"
                " accounts for the dropped terms.",
                "truncation",
            )


@dataclass(frozen=True)
class ModelBias:
    """What the dropped terms of default fields do to the mean of each flat output component.

    Attributes:
        field: The one with the smallest share.
        bound: On the size of the bias. It is 0 if there was no measurement.
        shift: The measured change, or None.
        size: Less than the size of the mean, by the same samples.
        seen: Whether most samples felt the dropped terms. A rare event's bias stays unknown.
        can_complete: Tells, for a few more solves, whether `Completed` reaches every field.
    """

    field: Truncation
    bound: np.ndarray
    shift: np.ndarray | None = None
    size: np.ndarray | None = None
    seen: bool = False
    can_complete: Callable[[], bool] = lambda: False

    def is_negligible(self, allowed: Callable[[np.ndarray], np.ndarray]) -> bool:
        """Beside the error that is `allowed` for a value."""
        if self.size is None or not self.seen:
            return False
        return bool((self.bound <= NEGLIGIBLE * allowed(self.size)).all())

    def reserved(self, allowed: np.ndarray) -> np.ndarray:
        """What a run sets aside of the `allowed` error: the bound, where that leaves half."""
        return np.where(self.bound <= allowed / 2, self.bound, 0)

    def message(self, allowed: np.ndarray | None, instead: str) -> Message:
        """For a bound that the error includes and that is large beside `allowed`, or with None for
        one that it does not include. `instead` is a remedy that this kind of run has."""
        share, choose = self.field.share, "raise captured"
        if self.shift is None:
            effect = "The error does not cover the rest, whose effect this run could not measure."
        elif allowed is None:
            effect = (
                f"The rest moves the mean by about {self.shift[abs(self.shift).argmax()]:.2g}."
                " The error does not cover what it does to this statistic."
            )
        else:
            excess = self.bound / np.maximum(allowed, 1e-100)
            k = int(excess.argmax())
            effect = (
                f"The rest moves the mean by about {self.shift[k]:.2g} on the coarsest level, and"
                f" the error includes {self.bound[k]:.2g} for it."
            )
            lost = (1 - self.field.prior_share) * NEGLIGIBLE / max(excess[k], 1)
            digits = min(math.ceil(-math.log10(max(lost, 1e-9))), 9)
            share = 1 - max(math.floor(lost * 10**digits), 1) / 10**digits
            choose = f"give it captured={share:.{digits}f}"
        return Message(
            f"{_holds(self.field)}. {effect} {instead} Or {choose}, which makes the truncated"
            " field the model.",
            "truncation",
        )


def samples_within(allowance: float, cost: float, dear: bool) -> int:
    """The samples of a measurement whose solves have this `cost` each, or 0 if none fits."""
    counts = (_DEAR_SAMPLES,) if dear else (_SAMPLES, _DEAR_SAMPLES)
    return next((n for n in counts if _SOLVES * n * cost <= allowance), 0)


def model_bias(
    sampler: Sampler,
    fields: Sequence[Truncation],
    level: Level,
    args: Args,
    pilot: Pilot,
    *,
    size: int,
    samples: int,
    refines: bool,
) -> ModelBias | None:
    """Measure on `level` what the default ones among `fields` drop, or return None without any.

    `size` is the number of output components. A run that `refines` goes on to finer levels.
    """
    if not (defaults := [field for field in fields if not field.chosen]):
        return None
    unknown = ModelBias(min(defaults, key=lambda field: field.share), np.zeros(size))
    if not samples:
        return unknown
    while sampler.groups > 1 and isinstance(sampler, Wrapper):  # a pilot's samples are independent
        sampler = sampler.inner
    signed = _Signed(sampler.suited(level, args))

    def values(*signs: float) -> np.ndarray:
        return pilot(signed, level, (*args, np.array(signs)))[1](samples)

    try:
        plain, plus, minus = values(0.0, 0.0), values(1.0, 1.0), values(-1.0, -1.0)
    except SampleError:  # the run itself says so if the truncated model fails
        return unknown
    change = (plus + minus) / 2 - plain
    # Within a fifth of Student's quantile at 99%, from 4 samples on.
    reach = (2.5 + 14 / samples) / math.sqrt(samples)
    # A coarse grid sees the dropped terms as noise from cell to cell, whose effects of either sign
    # partly cancel where on a fine grid they do not. So their sizes count, and twice.
    typical = 2 * abs(change).mean(axis=0) if refines else abs(change.mean(axis=0))
    return ModelBias(
        unknown.field,
        typical + reach * change.std(axis=0, ddof=1),
        change.mean(axis=0),
        np.maximum(abs(plain.mean(axis=0)) - reach * plain.std(axis=0, ddof=1), 0),
        bool((((plus != plain) | (minus != plain)).mean(axis=0) > 0.5).all()),
        lambda: _model(sampler).takes_points and np.array_equal(values(1.0, 0.0), plus),
    )
