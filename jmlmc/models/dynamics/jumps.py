"""The jumps of an `sde`."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from jax import Array

from jmlmc import _checks
from jmlmc._arguments import as_real
from jmlmc._checks import resolve
from jmlmc.models.declarations import check_inputs
from jmlmc.models.inputs import Inputs
from jmlmc.models.tracking import Setting
from jmlmc_kernels.sde.jumps import Process


def _scalar(name: str, value: Any) -> Array:
    if (array := as_real(name, value)).size != 1:
        raise ValueError(
            f"{name} must give one number, not shape {array.shape}. For several processes, give"
            " jumps= a list."
        )
    return array.reshape(())


@dataclass(frozen=True)
class Jumps:
    """At the times of a Poisson process, the state becomes `effect(t, x, y, *args)`.

    The drift is not compensated: subtract the jumps' mean effect in `drift` if the model asks.

    Args:
        rate: The mean number of jumps per unit of time: a number, or `rate(t, x, *args)`.
        inputs: The law of the vector `y`, such as `Normal(n=1)`. Each jump draws it anew.
        effect: `effect(t, x, y, *args)`, the state after a jump from `x`.
        bound: What a function `rate` never exceeds: a number, or a function of `args`. The work
            grows with it. A path whose rate is above it raises `SampleError`.
    """

    rate: Any
    inputs: Any
    effect: Callable[..., Any]
    bound: Any = None

    def __post_init__(self) -> None:
        if callable(self.rate) and self.bound is None:
            raise ValueError("rate is a function, so give bound=, a number that it never exceeds.")
        object.__setattr__(self, "inputs", check_inputs(self.inputs))
        if not isinstance(self.inputs, Inputs):
            raise TypeError("inputs must be one law for all levels, such as jmlmc.Normal(n=1).")
        _checks.function("effect", self.effect, "effect(t, x, y, *args)")
        self.most(lambda name, value: None if callable(value) else value)

    def most(self, known: Callable[[str, Any], Any]) -> float | None:
        """The checked rate of the candidates, if `known` gives its value."""

        def checked(name: str, value: Any) -> float:
            if (number := _checks.number(name, value)) < 0:
                raise ValueError(f"{name} must not be negative, but is {number}.")
            return number

        bound = None if (given := known("bound", self.bound)) is None else checked("bound", given)
        if callable(self.rate):
            return bound
        if (rate := checked("rate", self.rate)) > (rate if bound is None else bound):
            raise ValueError(f"rate={rate} is above bound={bound}. Leave out bound.")
        return rate

    def build(self, setting: Setting) -> Process:
        form, args = setting.form, setting.args
        _checks.accepts("effect", self.effect, ["t", "x", "y"], args)

        def effect(t: Array, x: Array, words: Array) -> Array:
            y = self.inputs.from_bits(words)
            return form.next_state("effect", self.effect(t, form.outward(x), y, *args), x)

        def rate(t: Array, x: Array) -> Array:
            return _scalar("rate", self.rate(t, form.outward(x), *args))

        if not callable(self.rate):
            return Process(_scalar("rate", self.rate), None, effect, self.inputs.n)
        _checks.accepts("rate", self.rate, ["t", "x"], args)
        bound = _scalar("bound", resolve("bound", self.bound, args))
        return Process(bound, rate, effect, self.inputs.n)


def checked(jumps: Any) -> tuple[Jumps, ...]:
    listed = jumps if isinstance(jumps, list | tuple) else [] if jumps is None else [jumps]
    if not all(isinstance(each, Jumps) for each in listed):
        raise TypeError(
            f"jumps must be jmlmc.Jumps(rate, inputs, effect) or a list of them, not {jumps!r}."
        )
    return tuple(listed)
