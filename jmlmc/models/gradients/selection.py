"""What both kinds of derivative share, above all the part of `args` that they are taken in."""

from typing import Any

import numpy as np

from jmlmc import _checks
from jmlmc._arguments import Args, Split, is_number
from jmlmc.models.protocol import Sampler

ONLY_MEAN = (
    "Its samples are derivatives, and a statistic of a derivative is not the derivative of that"
    " statistic. Use jax.grad of jmlmc.expectation(sampler, plan, statistic)."
)


def require_untuned(sampler: Sampler) -> None:
    if sampler.traits.is_tuned:
        raise TypeError(
            "sampler fits coefficients before a run, and the fit has no derivative. Take the"
            " derivative first: control_variates(grad(sampler), means), where means is the"
            " derivative of the controls' mean."
        )


class Selection:
    """`args[argnums]`, or a tuple of entries if `argnums` is a tuple."""

    def __init__(self, argnums: Any) -> None:
        self._many = isinstance(argnums, tuple | list | range)
        given = argnums if self._many else [argnums]
        if any(isinstance(position, str) for position in given):
            raise TypeError(
                f"argnums holds positions in args, not names such as {argnums!r}. Differentiate in"
                " the whole dict and read its entry from the result, or pass it as an argument."
            )
        self._positions = tuple(_checks.integer("argnums", position) for position in given)
        if not given or len(set(self._positions)) < len(given):
            raise ValueError(f"argnums must name distinct positions in args, not {argnums!r}.")
        self.argnums = self._positions if self._many else self._positions[0]

    def check(self, args: Args) -> None:
        if max(self._positions) >= len(args):
            raise ValueError(
                f"argnums={self.argnums} is past the end of args, which holds {len(args)} value(s)."
                " Pass the parameters as args=(...,). The key and the level are not counted."
            )
        if not any(map(np.size, self.numbers(args).arrays)):
            raise TypeError(f"argnums={self.argnums} picks no real number from args.")

    def _picked(self, args: Args) -> Any:
        picked = tuple(args[position] for position in self._positions)
        return picked if self._many else picked[0]

    def numbers(self, args: Args) -> Split:
        """The parameters as they were given, on no device."""
        return Split.of(self._picked(args), is_number)

    def parameters(self, args: Args) -> Split:
        return Split.parameters(self._picked(args))

    def replace(self, args: Args, picked: Any) -> Args:
        new = dict(zip(self._positions, picked if self._many else [picked], strict=True))
        return tuple(new.get(position, value) for position, value in enumerate(args))
