"""One step of a diffrax solver, driven by the library's own Brownian increments."""

import dataclasses
import sys
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jmlmc.models.dynamics.equation import Posed
from jmlmc_kernels.sde.loop import few_trips
from jmlmc_kernels.sde.schemes import Equation, Increment, Scheme, induced_drift


def is_of_diffrax(scheme: Any) -> bool:
    """Whoever has a solver has imported diffrax, so no other user needs it."""
    if (diffrax := sys.modules.get("diffrax")) is None:
        return False
    return issubclass(scheme if isinstance(scheme, type) else type(scheme), diffrax.AbstractSolver)


def checked(solver: Any) -> Any:
    import diffrax

    if isinstance(solver, type):
        raise TypeError(f"scheme must be a solver, not its class. Write {solver.__name__}().")
    name = f"scheme={type(solver).__name__}()"
    if not isinstance(solver, diffrax.AbstractItoSolver | diffrax.AbstractStratonovichSolver):
        raise ValueError(
            f"{name} is not known to converge on an SDE. Use an SDE solver, such as diffrax.Heun(),"
            ' or for a stiff drift scheme="implicit".'
        )
    area = getattr(solver, "minimal_levy_area", object)
    is_langevin = isinstance(solver, diffrax.AbstractFosterLangevinSRK)
    if is_langevin or issubclass(area, diffrax.AbstractSpaceTimeTimeLevyArea):
        raise ValueError(
            f"{name} needs more than a drift, a diffusion and space-time areas. Use diffrax.ShARK()"
            " for additive noise, or diffrax.GeneralShARK()."
        )
    if not any(field.name == "scan_kind" and field.init for field in dataclasses.fields(solver)):
        return solver
    # By default its loop over the stages has no forward derivative.
    return dataclasses.replace(solver, scan_kind="lax")


def build(solver: Any, posed: Posed) -> Scheme:
    """The equation is rewritten in the solver's calculus, so the solver does not change its law."""
    import diffrax

    is_srk = isinstance(solver, diffrax.AbstractSRK)
    if is_srk and solver.tableau.is_additive_noise() and not posed.is_additive:
        raise ValueError(
            f"scheme={type(solver).__name__}() needs additive noise, but diffusion depends on x."
            " Use diffrax.GeneralShARK() or diffrax.Heun()."
        )
    is_ito = isinstance(solver, diffrax.AbstractItoSolver) or posed.is_additive

    def step(equation: Equation, x: Array, increment: Increment) -> Array:
        t, dt, dw, area = increment

        # The solver's clock starts at 0, since a difference of times would lose a short step.
        def drift(s: Array, y: Array, _: Any) -> Array:
            s, y = t + s, y.reshape(x.shape)
            if is_ito:
                value = equation.drift(s, y)
            elif equation.stratonovich:
                value = equation.stratonovich(s, y)
            else:
                value = equation.drift(s, y) - induced_drift(equation, s, y)
            return jnp.broadcast_to(value, x.shape).ravel()

        def noise(s: Array, y: Array, change: Array) -> Array:
            y = x if posed.is_additive else y.reshape(x.shape)
            return equation.noise(t + s, y, change.reshape(dw.shape)).ravel()

        class Diffusion(diffrax.AbstractTerm):
            def vf(self, s: Array, y: Array, _: Any) -> Array:
                return jax.jacfwd(noise, 2)(s, y, dw.ravel())

            def contr(self, start: Any, end: Any, use_levy: bool = False, **_: Any) -> Any:
                if not use_levy:
                    return dw.ravel()
                if area is None:
                    return diffrax.BrownianIncrement(dt, dw.ravel())
                return diffrax.SpaceTimeLevyArea(dt, dw.ravel(), area.ravel() / dt)

            def prod(self, matrix: Array, change: Array) -> Array:
                return (matrix * change).sum(axis=-1)

            def vf_prod(self, s: Array, y: Array, _: Any, change: Array) -> Array:
                return noise(s, y, change)

            def is_vf_expensive(self, *_: Any) -> bool:
                return True

        given = diffrax.MultiTerm(diffrax.ODETerm(drift), Diffusion()), 0 * dt, dt, x.ravel(), None
        return few_trips(lambda: solver.step(*given, solver.init(*given), False)[0]).reshape(
            x.shape
        )

    uses_area = is_srk and issubclass(solver.minimal_levy_area, diffrax.AbstractSpaceTimeLevyArea)
    return Scheme(step, uses_area)
