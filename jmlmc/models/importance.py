"""Importance sampling."""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jmlmc import _checks
from jmlmc._arguments import Args, as_real, is_traced
from jmlmc._checks import resolve
from jmlmc._indices import Level
from jmlmc.models.declarations import check_inputs, inputs_at
from jmlmc.models.inputs import Inputs
from jmlmc.models.protocol import Levels, Point, Sampler, SamplerLike
from jmlmc.models.wrapper import OnPoints, Wrapper, with_inputs


class _Shifted(Inputs):
    """`inputs` plus `shift`, which may be traced. Only the first `len(shift)` inputs move."""

    def __init__(self, inputs: Inputs, shift: Any) -> None:
        self.inputs, self.n = inputs, inputs.n
        shift = as_real("shift", shift)
        shift = jnp.full(self.n, shift) if shift.ndim == 0 else shift[: self.n]
        self.shift = jnp.pad(shift, (0, self.n - len(shift)))

    def from_bits(self, bits: Array) -> Array:
        return self.inputs.from_bits(bits) + self.shift

    def log_density(self, y: Array) -> Array:
        return self.inputs.log_density(y - self.shift)

    def support(self) -> np.ndarray:
        return self.inputs.support() + np.asarray(self.shift)


@dataclass(frozen=True, eq=False, repr=False)
class Weighted(OnPoints):
    """See `importance_sampling`."""

    shift: Any
    proposal: Any
    partial: bool

    def changes(self) -> dict[str, Any]:
        only_mean = (
            "importance_sampling weights the quantity, which keeps its mean but not its"
            " distribution. For a probability, let the sampler return the event's indicator."
        )
        return {"only_mean": only_mean, "weighted": True}

    def _laws(self, level: Level, args: Args) -> tuple[Inputs, Inputs]:
        """The declared inputs, and those that are drawn in their place."""
        target = self.inner.declared(level, args)
        if self.proposal is None:
            return target, _Shifted(target, resolve("shift", self.shift, args))
        proposal = inputs_at(self.proposal, level)
        if proposal.n != target.n:
            raise ValueError(f"proposal has {proposal.n} inputs, but needs the same n={target.n}.")
        self._require_cover("proposal", target, proposal)
        return target, proposal

    def _require_cover(self, name: str, target: Inputs, proposal: Inputs) -> None:
        (low, high), (drawn_low, drawn_high) = target.support(), proposal.support()
        if (missed := (drawn_low > low) | (drawn_high < high)).any() and not self.partial:
            i = int(missed.argmax())
            raise ValueError(
                f"With this {name}, input {i} is drawn from [{drawn_low[i]:g}, {drawn_high[i]:g}]"
                f" only, but it ranges over [{low[i]:g}, {high[i]:g}], so the mean would be biased."
                " Use a proposal that covers it, or pass partial=True if the quantity is zero on"
                " the rest."
            )

    def check(self, level: Level, args: Args) -> None:
        self.inner.check(level, args)
        if self.shift is None or is_traced(args):
            return
        with jax.ensure_compile_time_eval():
            shift = _check_shift(resolve("shift", self.shift, args))
            target, proposal = self._laws(level, args)
            self._require_cover("shift", target, proposal)
        grows = callable(getattr(self.inner, "inputs", None))  # with the level
        if shift.size > target.n and not grows:
            raise ValueError(f"shift has {shift.size} entries, but there are {target.n} inputs.")

    def inputs_at(self, point: Point, level: Level, args: Args) -> list[Array]:
        _, proposal = self._laws(level, args)
        return [self.each_sample(proposal.from_bits)(point(0, proposal.n))]

    def evaluate_at(self, point: Point, levels: Levels, args: Args) -> list[Any]:
        target, proposal = self._laws(levels[0], args)
        (y,) = self.inputs_at(point, levels[0], args)
        ratio = self.each_sample(lambda y: target.log_density(y) - proposal.log_density(y))(y)

        def weigh(leaf: Any) -> Array:
            leaf = jnp.asarray(leaf)
            log_weight = ratio.reshape(ratio.shape + (1,) * (leaf.ndim - ratio.ndim))
            # The model need not be defined where the declared inputs never fall.
            return jnp.where(log_weight == -jnp.inf, 0, leaf * jnp.exp(log_weight))

        return jax.tree.map(weigh, self.inner.evaluate_given(y, point, levels, args))


def _check_shift(shift: Any) -> np.ndarray:
    array = _checks.finite("shift", shift)
    if array.ndim > 1 or not array.size:
        raise ValueError(f"shift must be a number or a list of numbers, not {shift!r}.")
    return array


def importance_sampling(
    sampler: SamplerLike, *, shift: Any = None, proposal: Any = None, partial: bool = False
) -> Sampler:
    """`sampler` with its inputs drawn from another law q, times the ratio of densities p / q.

    The mean stays the same. The variance falls if q favours the inputs where the quantity is
    large, such as a rare event. The result of a run reports its `effective_samples`.

    Args:
        sampler: One with declared inputs, such as `from_inputs`, `elliptic` or `sde`. Those of an
            `sde` are the standard normals W(t1) / √t1, so a shift gives each Brownian motion a
            constant drift.
        shift: Added to the inputs: one number for all, a list for the first few, or a function
            of `args` that gives either.
        proposal: In place of `shift`: inputs such as `Normal(6, 1)`, as many as are declared, or
            a function from level to them.
        partial: Allow a q that never draws some possible inputs. The mean is right only if the
            quantity is zero there.

    Example:
        >>> import jmlmc
        >>> tail = jmlmc.from_inputs(lambda z: z[0] > 6, jmlmc.Normal(n=1))
        >>> result = jmlmc.mc(jmlmc.importance_sampling(tail, shift=6), rtol=0.01)
        >>> bool(abs(result.value / 9.8659e-10 - 1) < 0.02)
        True
    """
    sampler = with_inputs(sampler, "importance_sampling")
    if isinstance(sampler, Wrapper):
        raise TypeError(
            "sampler is already wrapped. Apply importance_sampling first, as in"
            " antithetic(importance_sampling(sampler, ...))."
        )
    if (shift is None) == (proposal is None):
        raise ValueError("Give either shift or proposal, to say where the inputs are drawn.")
    if proposal is not None:
        proposal = check_inputs(proposal, "proposal")
        if sampler.traits.fused and not isinstance(proposal, Inputs):
            raise TypeError("An sde has the same inputs on all levels. Give one proposal for all.")
    elif not callable(shift):
        shift = _check_shift(shift)
    return Weighted(sampler, shift, proposal, _checks.choice("partial", partial, (True, False)))
