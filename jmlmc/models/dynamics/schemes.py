"""Whatever `scheme=` may be, as the kernel's one kind of step."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jmlmc import _checks
from jmlmc._jax.inspection import dependence
from jmlmc.models.dynamics import solvers
from jmlmc.models.dynamics.equation import Posed
from jmlmc.models.tracking import Setting
from jmlmc_kernels.sde.implicit import implicit
from jmlmc_kernels.sde.schemes import Equation, Increment, Scheme, euler, milstein, tamed


def _implicit(equation: Equation, x0: Array) -> Any:
    drift = partial(equation.drift, jnp.zeros((), x0.dtype))
    curves, _ = dependence(lambda x: jax.jvp(drift, (x,), (jnp.ones_like(x),))[1], x0)
    return partial(implicit, not curves, dependence(drift, x0)[1])


_NAMED = {
    "euler": lambda equation, x0: euler,
    "milstein": lambda equation, x0: milstein,
    "tamed": lambda equation, x0: partial(tamed, x0),
    "implicit": _implicit,
}


def checked(scheme: Any) -> Any:
    if solvers.is_of_diffrax(scheme):
        return solvers.checked(scheme)
    if callable(scheme) or (isinstance(scheme, str) and scheme in _NAMED):
        return scheme
    raise ValueError(
        f"scheme must be one of {', '.join(map(repr, _NAMED))}, a function"
        f" step(t, dt, x, dw, *args) or a diffrax solver, not {scheme!r}."
    )


def build(scheme: Any, posed: Posed, setting: Setting) -> Scheme:
    if isinstance(scheme, str):
        return Scheme(_NAMED[scheme](posed.equation, setting.x0), idles=scheme != "implicit")
    if solvers.is_of_diffrax(scheme):
        return solvers.build(scheme, posed)
    _checks.accepts("scheme", scheme, ["t", "dt", "x", "dw"], setting.args)

    def step(_: Equation, x: Array, increment: Increment) -> Array:
        given = increment.t, increment.dt, setting.form.outward(x), posed.motions(increment.dw)
        return setting.form.next_state("scheme", scheme(*given, *setting.args), x)

    return Scheme(step)
