"""The part of `args` that a derivative is taken in."""

from typing import Any

from jmlmc import _checks
from jmlmc._arguments import Args, Split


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
        if not self.parameters(args).size:
            raise TypeError(f"argnums={self.argnums} picks no real number from args.")

    def parameters(self, args: Args) -> Split:
        picked = tuple(args[position] for position in self._positions)
        return Split.parameters(picked if self._many else picked[0])

    def replace(self, args: Args, picked: Any) -> Args:
        new = dict(zip(self._positions, picked if self._many else [picked], strict=True))
        return tuple(new.get(position, value) for position, value in enumerate(args))
