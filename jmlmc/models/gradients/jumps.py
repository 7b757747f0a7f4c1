"""Check a pathwise derivative against a finite difference with the same key.

The two also differ, harmlessly, where the quantity has a kink or curves. So each sample halves its
interval again and again, toward where they differ most. Around a kink or a curve, the slope across
the last interval lies between the derivatives at its ends. Around a jump it does not. A warning
needs such samples, and also a mean difference that stands out from their noise, since the jumps of
a rejection sampler cancel. Jumps that leave this open get a second look, with more samples.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jmlmc._arguments import Args, Split, as_float
from jmlmc._indices import Level
from jmlmc._warnings import Message
from jmlmc.models.gradients.jacobian import jacobian
from jmlmc.models.gradients.selection import Selection
from jmlmc.models.protocol import Pilot, Pilots, Sampler
from jmlmc.models.wrapper import Outcome, Wrapper, one_by_one
from jmlmc_kernels.arithmetic import either

_STEP = 0.05  # of each parameter: wide, so that a few thousand samples meet a jump
_HALVINGS = 10
_ROUNDING_UNITS = 64
_STANDARD_ERRORS = 3.5
_NEGLIGIBLE = 1e-3  # of a typical finite difference
_OPERATIONS = 2**28
_FEWEST, _MOST, _MOST_STORED = 64, 4096, 2**20
_SECOND_OPERATIONS, _SECOND_MOST = 2**34, 2**16


class _Point(NamedTuple):
    """The flat output and its derivative, at `t` times the step."""

    t: Array
    value: Array
    slope: Array


def _defect(a: _Point, b: _Point) -> Array:
    """The change from `a` to `b` that the derivatives at the two do not explain."""
    return b.value - a.value - (b.t - a.t) * (a.slope + b.slope) / 2


@dataclass(frozen=True, repr=False)
class _Probe(Wrapper):
    """Per component, the finite difference along the step that ends `args`, and the part of it
    that jumps hide from the derivative."""

    selection: Selection

    def changes(self) -> dict[str, Any]:
        return {"repeats": (_HALVINGS + 2) * self.inner.traits.repeats}

    def inward(self, args: Args) -> Args:
        return args[:-1]

    def around(self, outcome: Outcome, args: Args) -> list[Any]:
        args, step = args[:-1], args[-1]
        parameters = self.selection.parameters(args)

        def flat(t: list[Array]) -> Array:
            moved = [
                (x + t[0] * h).astype(x.dtype) for x, h in zip(parameters.arrays, step, strict=True)
            ]
            output = outcome(self.selection.replace(args, parameters.rebuild(moved)))
            return jnp.concatenate([as_float(leaf).ravel() for leaf in jax.tree.leaves(output)])

        # The two ends are the loop's first trips, so that the model is compiled once.
        def trip(number: Array, state: tuple[_Point, ...]) -> tuple[_Point, ...]:
            low, high, a, b = state
            t = jnp.where(number < 2, 2.0 * number - 1, (a.t + b.t) / 2).astype(a.t.dtype)
            value, (slope,) = jacobian(flat, [t], reverse=False)
            new = _Point(t, value, slope.astype(value.dtype))
            low, high = either(number == 0, new, low), either(number == 1, new, high)
            size = abs(low.value) + abs(high.value) + abs(low.slope) + abs(high.slope)
            unit = abs(_defect(low, high)) + _NEGLIGIBLE * size + jnp.finfo(size.dtype).tiny
            left, right = ((abs(_defect(*half)) / unit).max() for half in ((a, new), (new, b)))
            leftward = jnp.where(number < 2, number == 1, left > right)
            return low, high, *either(leftward, (a, new), (new, b))

        zeros = jnp.zeros_like(jax.eval_shape(flat, [jnp.zeros(())]))
        blank = _Point(jnp.zeros(()), zeros, zeros)
        low, high, a, b = lax.fori_loop(0, _HALVINGS + 2, trip, (blank,) * 4)
        bound = (b.t - a.t) * (abs(a.slope - b.slope) + (abs(a.slope) + abs(b.slope)) / 10)
        bound += _ROUNDING_UNITS * jnp.finfo(zeros.dtype).eps * (abs(a.value) + abs(b.value))
        hidden = jnp.where(abs(_defect(a, b)) > bound, _defect(low, high), 0)
        rows = jnp.stack([high.value - low.value, hidden])
        # A step out of the model's domain says nothing about the run.
        return [jnp.where(jnp.isfinite(rows).all(axis=0), rows, 0)]


def _steps(parameters: Split) -> list[list[np.ndarray]]:
    """One direction, or two: the jumps of several parameters can cancel along one."""
    rng, steps = np.random.default_rng(0), []
    sizes = [np.where(x == 0, 1, abs(x)) for x in map(np.asarray, parameters.arrays)]
    for turn in range(min(parameters.size, 2)):
        shares = rng.uniform(0.5, 1, parameters.size) * (-1) ** (turn * np.arange(parameters.size))
        parts = np.split(_STEP * shares, np.cumsum([size.size for size in sizes])[:-1])
        steps.append([size * p.reshape(size.shape) for size, p in zip(sizes, parts, strict=True)])
    return steps


def _counts(pilot: Pilot) -> list[int]:
    """As many samples as take a fraction of a second, and those of a second look."""
    storable = _MOST_STORED / pilot.layout.size
    first = int(np.clip(min(_OPERATIONS / pilot.operations, storable), _FEWEST, _MOST))
    second = int(min(_SECOND_OPERATIONS / pilot.operations, storable, _SECOND_MOST))
    return [first, second] if second > 2 * first else [first]


def warnings(
    sampler: Sampler, selection: Selection, level: Level, args: Args, pilots: Pilots
) -> Iterator[Message]:
    """A warning if the pathwise derivative of `sampler` misses part of its mean's."""
    probe = _Probe(one_by_one(sampler), selection)
    for step in _steps(selection.parameters(args)):
        pilot = pilots(probe, level, (*args, step))
        for count in _counts(pilot):
            change, hidden = np.split(pilot.draw(count), 2, axis=1)
            noise, missed = np.sqrt((hidden**2).sum(axis=0)), abs(hidden.sum(axis=0))
            negligible = _NEGLIGIBLE * abs(change).sum(axis=0)
            wrong = (missed > _STANDARD_ERRORS * noise) & (missed > negligible)
            if wrong.any() or (missed + _STANDARD_ERRORS * noise <= negligible).all():
                break
        if wrong.any():
            k = int(np.argmax(wrong))
            whole, seen = change[:, k].mean(), (change - hidden)[:, k].mean()
            where = f" of output {k}" * (len(wrong) > 1)
            yield Message(
                f"The pathwise derivative{where} is wrong: over a small step in the parameters it"
                f" predicts a change of {seen:.2g}, but samples with the same key change by"
                f" {whole:.2g}. The quantity jumps, as a digital payoff does, or its gradient is"
                ' stopped. jmlmc.grad(sampler, method="difference") needs no smoothness, and has'
                " its bias in the error bar. For a pathwise derivative, which takes fewer samples:"
                f" {sampler.traits.remedies.gradient_jump}",
                "gradient_jump",
            )
            return
