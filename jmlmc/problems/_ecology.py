"""An ordinary differential equation with a random start."""

from jax import Array, lax

from jmlmc.models.functions import from_inputs
from jmlmc.models.inputs import Uniform
from jmlmc.problems._problem import Problem

_MEAN = 1.4922004727  # by Gauss–Legendre quadrature over a high-order ODE solver


def predator_prey() -> Problem:
    """The prey at time 6 in u' = u(1 - v), v' = v(u - 1), from (0.5, 2) + U[-0.2, 0.2]².

    Level `l` takes `16 * 2**l` steps of Heun's method.
    """

    def prey(start: Array, level: int) -> Array:
        steps = 16 * 2**level
        dt = 6 / steps

        def heun(_: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
            u, v = state
            du, dv = dt * u * (1 - v), dt * v * (u - 1)
            u1, v1 = u + du, v + dv
            return u + (du + dt * u1 * (1 - v1)) / 2, v + (dv + dt * v1 * (u1 - 1)) / 2

        return lax.fori_loop(0, steps, heun, (start[0], start[1]))[0]

    inputs = Uniform([0.3, 1.8], [0.7, 2.2])
    return Problem("predator and prey", from_inputs(prey, inputs), _MEAN)
