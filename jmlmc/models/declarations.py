"""What a user may pass as `inputs`."""

from collections.abc import Callable
from typing import Any

import numpy as np

from jmlmc._indices import Level
from jmlmc.models import laws
from jmlmc.models.distributions import CorrelatedNormal, Tabulated
from jmlmc.models.inputs import Inputs


def as_declared(given: Any) -> Any:
    """A distribution of SciPy as `Inputs`, and anything else as it is."""
    if not any(kind.__module__.startswith("scipy.stats") for kind in type(given).__mro__):
        return given
    from scipy import stats  # only now, since it takes a while

    if isinstance(given, stats.rv_continuous | stats.rv_discrete):
        if given.shapes:
            raise TypeError(
                f"The input {given.name} needs its parameters. Freeze it, as in"
                f" stats.{given.name}({given.shapes})."
            )
        given = given()
    if isinstance(getattr(given, "dist", None), stats.rv_continuous | stats.rv_discrete):
        return Tabulated(*laws.standardised(given))
    if isinstance(given, type(stats.multivariate_normal())):
        return CorrelatedNormal(given.mean, given.cov)
    if hasattr(given, "icdf") and np.ndim(given.support()[0]) == 0:
        return Tabulated(*laws.alone(given, str(given)))
    raise TypeError(
        f"SciPy's {type(given).__name__} cannot be an input. Give a distribution for each number,"
        " as in jmlmc.Joint(stats.beta(2, 5), stats.t(4), correlation=...)."
    )


def check_inputs(inputs: Any, name: str = "inputs") -> Inputs | Callable[[Level], Inputs]:
    """`inputs`, which must be a declaration or a function from level to one."""
    inputs = as_declared(inputs)
    if isinstance(inputs, Inputs) or (callable(inputs) and not isinstance(inputs, type)):
        return inputs
    given, several = repr(inputs), ""
    if isinstance(inputs, list | tuple | dict):
        given = f"a {type(inputs).__name__}"
        several = " Put several together with jmlmc.Joint(*parts), and read them as y[0], y[1], ..."
    raise TypeError(
        f"{name} must be jmlmc.Normal(n=...), jmlmc.Uniform(low, high, n=...) or the like, a"
        " frozen scipy.stats distribution, or a"
        f" function from level to one of them, not {given}.{several}"
    )


def inputs_at(inputs: Inputs | Callable[[Level], Inputs], level: Level) -> Inputs:
    """The inputs of one level."""
    if isinstance(inputs, Inputs):
        return inputs
    if level is None:
        raise ValueError("inputs is a function of the level, so pass level= to mc or qmc.")
    declared = as_declared(inputs(level))
    if not isinstance(declared, Inputs):
        raise TypeError(
            f"inputs({level}) must return jmlmc.Normal, Uniform or the like, not {declared!r}."
        )
    return declared
