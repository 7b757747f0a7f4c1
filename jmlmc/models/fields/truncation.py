"""The terms that a field drops: a sampler that adds them, and what is known of their effect."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from jax import Array

from jmlmc._arguments import Args
from jmlmc._indices import Level
from jmlmc._warnings import Message
from jmlmc.models.fields import dropped
from jmlmc.models.fields.dropped import Truncation
from jmlmc.models.protocol import Drawn, Levels, Sampler
from jmlmc.models.wrapper import Wrapper

NEGLIGIBLE = 0.25
"""The share of the tolerance up to which a bias is only added to the error. It then raises the
work by less than 1 / (1 − 0.25)², and the bound is usually several times the bias."""

_NOTICEABLE = 0.01  # a change in a share: some multiples of the error in computing it


@dataclass(frozen=True, repr=False)
class Completed(Wrapper):
    """`inner` with the dropped terms of its default fields, which a sample draws from its key.

    The declared inputs of a sample are those that it has without them. `inner` is not `fused`.
    """

    passes_questions = True

    def changes(self) -> dict[str, Any]:
        return {"takes_points": False}

    def _with(self, signs: Any, key: Array, levels: Levels, args: Args) -> list[Any]:
        model, drawn, standard = self.model, [], np.zeros(1, bool)
        if model.traits.takes_points and not model.traits.fused:
            # A question tells the fields itself at which inputs it runs the model.
            drawn = [] if self.traits.question else self.inner.inputs_of(key, levels[0], args)
            standard = dropped.standard_normal(model.declared(levels[0], args))
        with dropped.request(dropped.Request(key, drawn, standard, signs)):
            return self.inner.evaluate(key, levels, args)

    def evaluate(self, key: Array, levels: Levels, args: Args) -> list[Any]:
        return self._with((1.0, 0.0), key, levels, args)

    def explain(self, key: Array, drawn: Drawn, levels: Levels, args: Args) -> str:
        return self.inner.explain(key, drawn, levels, args) + (
            " The sample includes the terms that a default KarhunenLoeve drops. To leave them"
            " out, give the field terms= or captured=."
        )


class Signed(Completed):
    """The last of its `args` is the `signs` of the request, so one program serves them all."""

    def check(self, level: Level, args: Args) -> None:
        pass

    def specialised(self, level: Level, args: Args) -> Sampler:
        return self

    def evaluate(self, key: Array, levels: Levels, args: Args) -> list[Any]:
        return self._with(args[-1], key, levels, args[:-1])

    def explain(self, key: Array, drawn: Drawn, levels: Levels, args: Args) -> str:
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
        was_tried: Whether the run could afford a measurement.
        seen: Whether most samples felt the dropped terms. A rare event's bias stays unknown.
        can_complete: Tells, for a few more solves, whether `Completed` reaches every field.
    """

    field: Truncation
    bound: np.ndarray
    was_tried: bool = True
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

    def exceeds(self, allowed: np.ndarray) -> bool:
        """Whether it takes too much of the `allowed` error to be reserved."""
        return bool((self.reserved(allowed) < self.bound).any())

    def message(self, allowed: np.ndarray | None, instead: str) -> Message:
        """For a bound that the error includes and that is large beside `allowed`, or with None for
        one that it does not include. `instead` is a remedy that this kind of run has."""
        choose = "raise captured"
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
