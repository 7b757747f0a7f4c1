"""An expectation of a function of a conditional expectation."""

from statistics import NormalDist
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jmlmc import _checks
from jmlmc.models.functions import coupled
from jmlmc.models.noise import normal
from jmlmc.problems._problem import Problem


def nested_expectation(quantity: str = "excess") -> Problem:
    """With X ~ N(0, 1) and Y ~ N(X, 4): the `"excess"` E[max(E[Y|X] - 0.5, 0)], or the
    `"probability"` P(E[Y|X] > 1).

    Level `l` has `4 * 2**l` inner samples. The coarse value is antithetic: the mean of the
    values that the two halves of those samples give.
    """
    excess = _checks.choice("quantity", quantity, ("excess", "probability")) == "excess"

    def outer(inner: Array) -> Array:
        return jnp.maximum(inner - 0.5, 0) if excess else (inner > 1).astype(float)

    def sampler(key: Array, level: Any) -> Any:
        z = normal(key, 1 + 4 * 2 ** np.ravel(level)[0].item())
        halves = z[0] + 2 * z[1:].reshape(2, -1).mean(axis=1)
        fine, coarse = outer(halves.mean()), outer(halves).mean()
        return {(0,): fine, (1,): coarse} if isinstance(level, tuple) else (fine, coarse)

    law = NormalDist()
    value = law.pdf(0.5) - 0.5 * law.cdf(-0.5) if excess else law.cdf(-1)
    return Problem(f"nested {quantity}", coupled(sampler), value)
