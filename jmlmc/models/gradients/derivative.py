"""The samplers of a gradient, by either method."""

from collections.abc import Sequence
from typing import Any

from jmlmc import _checks
from jmlmc.models.external.sampler import External
from jmlmc.models.functions import as_sampler
from jmlmc.models.gradients.difference import Difference
from jmlmc.models.gradients.outside import Differenced, OutsideDifference
from jmlmc.models.gradients.pathwise import Pathwise, Steady
from jmlmc.models.gradients.selection import Selection
from jmlmc.models.protocol import Sampler, SamplerLike
from jmlmc.models.wrapper import require_no_question


def _derivative(sampler: SamplerLike, argnums: Any, with_value: bool, method: str) -> Sampler:
    sampler, selection = as_sampler(sampler), Selection(argnums)
    require_no_question(sampler)
    if _checks.choice("method", method, ("pathwise", "difference")) == "pathwise":
        return Pathwise(Steady(sampler), selection, with_value)
    if isinstance(sampler, External):
        return OutsideDifference(sampler, Differenced(sampler.f, selection, with_value))
    return Difference(sampler, selection, with_value)


def grad(
    sampler: SamplerLike, argnums: int | Sequence[int] = 0, *, method: str = "pathwise"
) -> Sampler:
    """A sampler whose mean is the gradient of `sampler`'s mean.

    Each leaf of the output becomes a tree like `args[argnums]`, as in `jax.jacobian`. Integers in
    that tree count as floats, and a leaf that is not a number has the derivative None.

    Args:
        sampler: Any sampler. The pathwise method needs one that JAX traces.
        argnums: The position of a pytree in `args`, or a tuple of positions.
        method: `"pathwise"` differentiates each sample, in forward or reverse mode by the numbers
            of parameters and outputs. That misses a jump in the quantity: a run looks for one, and
            warns. `"difference"` takes central differences on common random numbers, with two calls
            for each parameter. Its step is 10% of the parameter on level 0 and halves every second
            level, so its bias is in the error bar.
    """
    return _derivative(sampler, argnums, False, method)


def value_and_grad(
    sampler: SamplerLike, argnums: int | Sequence[int] = 0, *, method: str = "pathwise"
) -> Sampler:
    """A sampler of the pair (value, `grad`), both from the same samples."""
    return _derivative(sampler, argnums, True, method)
