"""A rare event that lies further into an input's tail than float32 can draw.

`Uniform` and `InverseCDF` are made from a number in (0, 1). Near 1 that moves in steps of 6·10⁻⁸,
so the probability beyond a threshold there may be off by half of a step.
"""

import jax.numpy as jnp
import numpy as np

from jmlmc.methods.proposals.adaptation import normalised
from jmlmc.methods.proposals.survey import Pool
from jmlmc.models.distributions import InverseCDF
from jmlmc.models.inputs import Inputs, Uniform
from jmlmc.models.joint import Joint


def _stepped(inputs: Inputs, z: np.ndarray) -> np.ndarray:
    """Of the leading standard inputs `z`, as rows, the normals that become numbers in (0, 1)."""
    z = z[:, : inputs.n]
    if not isinstance(inputs, Joint):
        return z if isinstance(inputs, Uniform | InverseCDF) else z[:, :0]
    if inputs.factor is not None:
        z = z @ inputs.factor.T[: z.shape[1]]
    pieces = np.split(z, np.cumsum([part.n for part in inputs.parts])[:-1], axis=1)
    return np.hstack([_stepped(*pair) for pair in zip(inputs.parts, pieces, strict=True)])


def relative_error(inputs: Inputs, pool: Pool) -> float:
    """How far the steps may move the probability of the `pool`'s failures."""
    fails = pool.margins < 0
    if not (stepped := _stepped(inputs, pool.z[fails])).size:
        return 0.0
    from scipy.special import ndtr  # only now, since it takes a while

    tails = ndtr(-stepped.max(axis=1))
    order, step = np.argsort(tails), float(jnp.finfo(jnp.result_type(float)).epsneg)
    # Were the failures beyond some threshold a region of their own, they would be this far off.
    shares = normalised(pool.log_weights[fails])[order].cumsum()
    return float((shares * step / np.maximum(2 * tails[order], step)).max())
