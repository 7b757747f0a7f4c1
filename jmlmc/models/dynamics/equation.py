"""The user's drift and diffusion as the kernel's equation."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jmlmc._jax.inspection import dependence
from jmlmc.models import correlations
from jmlmc.models.dynamics.state import Form
from jmlmc_kernels.arithmetic import matmul
from jmlmc_kernels.sde.schemes import Equation, induced_drift


def _times(matrix: Array, vector: Array) -> Array:
    """A product over the last axis. A small one is written out, so that it fuses into the step."""
    if len(vector) > 8:
        return matmul(matrix, vector)
    terms = [matrix[..., j] * vector[j] for j in range(len(vector))]
    return sum(terms[1:], terms[0])


class Posed(NamedTuple):
    """An `equation`, and what its trace shows of the noise. `motions(dw)` gives the user's own
    motions for the kernel's independent ones."""

    equation: Equation
    motions: Callable[[Array], Any]
    commutes: bool
    is_additive: bool


def pose(
    given_drift: Callable[[Array, Any], Any],
    given_diffusion: Callable[[Array, Any], Any],
    form: Form,
    x0: Array,
    correlation: Any,
    calculus: str,
) -> Posed:
    def drift(t: Array, x: Array) -> Array:
        value = form.inward("drift", given_drift(t, form.outward(x)))
        if value.shape not in ((), x0.shape):
            raise ValueError(f"drift must return x0's shape {x0.shape}, not {value.shape}.")
        return value

    def diffusion(t: Array, x: Array) -> Array:
        return form.inward("diffusion", given_diffusion(t, form.outward(x)), may_be_matrix=True)

    start = jnp.zeros((), x0.dtype)
    shape = jax.eval_shape(diffusion, start, x0).shape
    diagonal = shape in ((), x0.shape)
    if not diagonal and shape[:-1] != x0.shape:
        raise ValueError(
            f"diffusion must return x0's shape {x0.shape} for diagonal noise, or that shape"
            f" and one more axis for a matrix, not {shape}."
        )
    noise_shape = x0.shape if diagonal else shape[-1:]
    factor = None
    if correlation is not None:
        factor = jnp.asarray(correlations.lower_factor(correlation), x0.dtype)
        if factor.shape[:1] != noise_shape:
            raise ValueError(
                f"correlation has shape {factor.shape}, but the noise has shape {noise_shape}."
                " It needs one row for each Brownian motion."
            )

    def correlated(dw: Array) -> Array:
        return dw if factor is None else _times(factor, dw)

    def noise(t: Array, x: Array, dw: Array) -> Array:
        dw = correlated(dw)
        return diffusion(t, x) * dw if diagonal else _times(diffusion(t, x), dw)

    def spread(t: Array, x: Array) -> Array:
        return jnp.broadcast_to(diffusion(t, x), x.shape)

    def motions(dw: Array) -> Any:
        return form.outward(correlated(dw)) if diagonal else correlated(dw)

    varies, elementwise = dependence(lambda x: diffusion(start, x), x0)
    elementwise &= diagonal
    equation = given = Equation(drift, noise, noise_shape, spread if elementwise else None)
    if calculus == "stratonovich" and varies:
        equation = given._replace(
            drift=lambda t, x: drift(t, x) + induced_drift(given, t, x), stratonovich=drift
        )
    commutes = elementwise or not varies or math.prod(noise_shape) == 1
    return Posed(equation, motions, commutes, not varies)
