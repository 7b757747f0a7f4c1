"""What the quantity of an `sde` with `smooth=True` gets in place of the last state."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jmlmc._arguments import as_real
from jmlmc.models.dynamics.state import Form
from jmlmc_kernels.arithmetic import root
from jmlmc_kernels.sde.schemes import Equation
from jmlmc_kernels.sde.trackers import variance_rate

Of = Callable[[Array], Any] | None


@dataclass(frozen=True, repr=False)
class LastStep:
    """The law of X(t1) given the path before its last increment, under an Euler step.

    A coarse path knows all but the last fine increment of its last step, which keeps it close to
    the fine path (Giles). The levels then telescope only for a quantity that is linear in the
    methods below. `of(x)` picks a function of the state, which is linearised over the step.
    """

    _equation: Equation
    _form: Form
    _t: Array
    _dt: Array
    _x: Array
    _known: Array
    _left: Array

    def _normal(self, of: Of) -> tuple[Array, Array]:
        """The mean and standard deviation of `of(X(t1))`."""
        centre = self._x + self._equation.drift(self._t, self._x) * self._dt
        first, linear = jax.linearize(
            lambda x: x if of is None else as_real("of", of(self._form.outward(x))), centre
        )

        def response(dw: Array) -> Array:
            return linear(self._equation.noise(self._t, self._x, dw))

        variance = variance_rate(response, self._known) * self._left
        return first + response(self._known), root(variance)

    def _tail(self, level: Any, of: Of) -> tuple[Array, Array]:
        mean, std = self._normal(of)
        gap, still = mean - jnp.asarray(level), std == 0
        z = gap / jnp.where(still, 1, std)
        above = jnp.where(still, gap > 0, lax.erfc(-z / math.sqrt(2)) / 2)
        return above, gap * above + std * jnp.exp(-z * z / 2) / math.sqrt(2 * math.pi)

    def _outward(self, value: Array, of: Of) -> Any:
        return self._form.outward(value) if of is None else value

    def mean(self, of: Of = None) -> Array:
        """The expectation of `of(X(t1))`, for a smooth `of`."""
        return self._outward(self._normal(of)[0], of)

    def above(self, level: Any, of: Of = None) -> Array:
        """The probability that `of(X(t1))` exceeds `level`: a digital option."""
        return self._outward(self._tail(level, of)[0], of)

    def excess(self, level: Any, of: Of = None) -> Array:
        """The expectation of max(`of(X(t1))` - `level`, 0): a call."""
        return self._outward(self._tail(level, of)[1], of)

    def __repr__(self) -> str:
        return "the law of the last state (use its above, excess or mean)"
