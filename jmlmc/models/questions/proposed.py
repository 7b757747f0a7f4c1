"""Importance sampling from a proposal that a run fits beforehand, in standard normal space."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple, Protocol, cast

import jax.numpy as jnp
import numpy as np
from jax import Array

from jmlmc._arguments import Args
from jmlmc._indices import Index, Level
from jmlmc._warnings import Message
from jmlmc.models.external.sampler import External
from jmlmc.models.inputs import Inputs, Normal
from jmlmc.models.protocol import Levels, Pilots, Point, Sampler
from jmlmc.models.questions.subjects import Asking, AskingOutside
from jmlmc_kernels import implicit_sampling
from jmlmc_kernels.mixtures import Mixture


class Fit(NamedTuple):
    """A proposal, fitted on `level` at `index` with this `work`.

    With Newton `steps`, its first two components are fitted again for each sample. `shift` is taken
    from the logarithms of the weights, and `trouble` is the warning of a poor fit. A survey has
    put a rare event's probability at `chance`, and bounded the `biases` from `index` on.
    `rounding` is the relative error that the rounding of its inputs may give that probability.
    """

    mixture: Mixture
    index: Index = ()  # type: ignore[assignment]
    level: Level = None
    steps: int = 0
    shift: float = 0.0
    work: float = 0.0
    trouble: Message | None = None
    chance: float = 0.0
    biases: tuple[float, ...] = ()
    rounding: float = 0.0


class Target(Protocol):
    """What the weights are for. It travels to workers, and takes NumPy or JAX as `xp`.

    An output has `axes` leading axes for the samples.
    """

    @property
    def name(self) -> str: ...

    def changes(self, fit: Fit) -> dict[str, Any]:
        """The traits that it gives a sampler."""

    def score(self, xp: Any, output: Any, axes: int) -> Any:
        """What a fit reads of an `output`, along a last axis."""

    def weigh(self, xp: Any, output: Any, log_weight: Any, axes: int) -> Any:
        """What is averaged."""


def _changes(target: Target, fit: Fit | None) -> dict[str, Any]:
    own = target.changes(fit or Fit(Mixture.standard()))
    return {"question": target, "needs_fit": fit is None, "weighted": True, **own}


def after(point: Point, used: int) -> Point:
    """`point`, with later blocks that lie beyond its first `used` coordinates."""
    return lambda block, width: point(block + -(-used // width), width)


@dataclass(frozen=True, eq=False, repr=False)
class Proposed(Asking):
    """A traced sampler under a proposal, or under its own law until it has a `fit`."""

    target: Any
    fit: Fit | None = None

    @property
    def _fit(self) -> Fit:
        return self.fit or Fit(Mixture.standard())

    def changes(self) -> dict[str, Any]:
        changes, fit = _changes(self.target, self.fit), self._fit
        if fit.steps:  # all corners share them
            points = implicit_sampling.stencil(fit.mixture.width - 1, self.target.residuals)
            changes |= {"separable": False, "side_calls": (fit.level, fit.steps * len(points))}
        return changes

    def fitted(self, fit: Any) -> Sampler:
        return replace(self, fit=fit)

    def cost(self, levels: Levels) -> float | None:
        level, calls = self.traits.side_calls
        own = self.inner.cost(levels)
        return own and own + (calls and calls * (self.inner.cost([level]) or 0))

    def warnings(self, level: Level, args: Args, pilots: Pilots) -> Iterator[Message]:
        yield from super().warnings(level, args, pilots)
        yield from filter(None, [self._fit.trouble])

    def _declared(self, z: Array, level: Level, args: Args) -> Array:
        inputs = self.inner.declared(level, args)
        return inputs.from_standard(z[: inputs.n])

    def _local(self, z: Array, point: Point, args: Args) -> Mixture:
        """The proposal, given the part of `z` that the data do not inform."""
        fit, mixture = self._fit, self._fit.mixture
        across = mixture.split(jnp, z)[1]

        def misfit(along: Array) -> Array:
            y = self._declared(mixture.joined(jnp, along, across, z), fit.level, args)
            (output,) = self.at(y, point, [fit.level], args)
            score = self.target.score(jnp, output, 0)
            return score if self.target.residuals else -score[0]

        given = mixture.means[0], mixture.factors[0], fit.steps, self.target.residuals
        mean, factor, inverse, volume = implicit_sampling.local_gaussian(misfit, *given)
        wider = mixture.factors[1, 0, 0] / mixture.factors[0, 0, 0]
        pairs = {
            "means": (mean, mean),
            "factors": (factor, wider * factor),
            "inverses": (inverse, inverse / wider),
            "volumes": (volume, volume + len(mean) * np.log(wider)),
        }
        return mixture._replace(
            **{name: jnp.stack([*own, *getattr(mixture, name)[2:]]) for name, own in pairs.items()}
        )

    def _drawn(self, point: Point, level: Level, args: Args) -> tuple[Array, Array, Point]:
        """The standard inputs, the logarithm of their weight, and the rest of the `point`."""
        fit, mixture = self._fit, self._fit.mixture
        levels = [level, *[fit.level] * bool(fit.steps)]
        count = max(len(mixture.basis), *(self.inner.declared(own, args).n for own in levels))
        normals = Normal(n=mixture.width + count).from_bits(point(0, mixture.width + count))
        rest = after(point, len(normals))
        if fit.steps:
            mixture = self._local(normals[mixture.width :], rest, args)
        z = mixture.draw(jnp, normals)
        return z, mixture.log_weight(jnp, z) - fit.shift, rest

    def inputs_at(self, point: Point, level: Level, args: Args) -> list[Array]:
        return [self._declared(self._drawn(point, level, args)[0], level, args)]

    def evaluate_at(self, point: Point, levels: Levels, args: Args) -> list[Any]:
        z, log_weight, rest = self._drawn(point, levels[0], args)
        pieces = [[level] for level in levels] if self.inner.traits.separable else [levels]
        return [
            self.target.weigh(jnp, output, log_weight, 0)
            for piece in pieces
            for output in self.at(self._declared(z, piece[0], args), rest, piece, args)
        ]


class _WithWeight(Inputs):
    """The logarithm of a weight, some padding, and then the `declared` inputs under a proposal."""

    def __init__(self, fit: Fit, declared: Inputs) -> None:
        self._fit, self.declared = fit, declared
        self.n = fit.mixture.width + max(declared.n, len(fit.mixture.basis))

    def from_bits(self, bits: Array) -> Array:
        mixture, count = self._fit.mixture, self.declared.n
        z = mixture.draw(jnp, Normal(n=self.n).from_bits(bits))
        head = jnp.stack([mixture.log_weight(jnp, z) - self._fit.shift, count])
        padding = jnp.zeros(self.n - count - len(head))
        return jnp.concatenate([head, self.declared.from_standard(z[:count]), padding])


@dataclass(frozen=True)
class _Weighing:
    f: Callable[..., Any]
    target: Target

    def __call__(self, given: np.ndarray, *rest: Any) -> Any:
        y = given[..., 2 : 2 + int(given[..., 1].max())].copy()
        return self.target.weigh(np, self.f(y, *rest), given[..., 0], given.ndim - 1)


class ProposedOutside(AskingOutside):
    """As `Proposed`, for an outside solver."""

    def __init__(self, subject: Sampler, target: Target, fit: Fit | None = None) -> None:
        self._target, self._trouble = target, fit and fit.trouble
        f = _Weighing(cast(External, subject).f, target)
        widened = partial(_WithWeight, fit or Fit(Mixture.standard()))
        super().__init__(subject, f, widened, _changes(target, fit))

    def fitted(self, fit: Any) -> Sampler:
        return ProposedOutside(self.subject, self._target, fit)

    def warnings(self, level: Level, args: Args, pilots: Pilots) -> Iterator[Message]:
        yield from filter(None, [self._trouble])


def proposed(subject: Sampler, target: Target) -> Sampler:
    return (ProposedOutside if isinstance(subject, External) else Proposed)(subject, target)
