"""The quantity of a PDE's solution, and what to say if the solve or a particle fails."""

from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jmlmc._arguments import Args
from jmlmc._warnings import FLOAT64
from jmlmc_kernels import particles
from jmlmc_kernels.particles import Fate
from jmlmc_kernels.poisson import Status

_FATES = {
    Fate.STAYS: (
        "never leaves: it ends in a sink, or starts where nothing flows, such as at a well that"
        " injects. Start it elsewhere, or cap the time with jnp.minimum."
    ),
    Fate.MOVING: (
        "has not left after a long way. If its path winds, raise travel_time's detour. If it starts"
        " where hardly anything flows, it may be circling: start it elsewhere."
    ),
    Fate.BAD_START: "starts outside the domain.",
    Fate.BAD_POROSITY: "meets a porosity that is not positive and finite in every cell.",
}


def failure(u: Any, remedies: Mapping[Status, str]) -> str | None:
    """Why the solution `u` has failed and what to do, or None if it is sound."""
    if (status := Status(int(u.status))) == Status.SOLVED:
        return None
    narrow = status in (Status.NOT_CONVERGED, Status.ROUNDING) and u.values.dtype == jnp.float32
    return f"{status.reason}.{remedies.get(status, '')}" + f" Use {FLOAT64}." * narrow


def measured(quantity: Callable[..., Any], u: Any, args: Args, is_solved: Array) -> Any:
    """The quantity of `u`, or NaN if the solve or a particle has failed. An indicator would turn
    either into a plausible 0."""
    with particles.watched() as fates:
        value = quantity(u, *args)
    for fate in fates:  # the time of one that stays is infinite, which compares rightly
        is_solved &= ((fate == Fate.ARRIVED.value) | (fate == Fate.STAYS.value)).all()
    spoilt = jnp.where(is_solved, 0.0, jnp.nan)
    return jax.tree.map(lambda leaf: jnp.add(leaf, spoilt), value)


def lost_particle(quantity: Callable[..., Any], u: Any, args: Args) -> str | None:
    """What became of the first particle that did not arrive, and what to do."""

    @jax.jit
    def fates(u: Any) -> list[Array]:
        with particles.watched() as found:
            quantity(u, *args)
        return found

    lost = (_FATES.get(Fate(int(fate))) for some in fates(u) for fate in np.unique(some))
    return next((f"the particle of travel_time {cause}" for cause in lost if cause), None)


def quantity_failed(domain: str) -> str:
    return (
        f"The solve succeeded, so look in quantity for a point outside the {domain}, a travel_time"
        " that never ends, a square root or logarithm of a negative number, or a division by zero."
    )
