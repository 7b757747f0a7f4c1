"""What a program's text says of its loops and its matrix products."""

import re
from typing import NamedTuple

_LAUNCH_NOTHING = {
    *("parameter", "get-tuple-element", "tuple", "bitcast", "constant", "opt-barrier", "after-all"),
}
_COMPUTATION = re.compile(r"^(ENTRY )?%(\S+) \([^\n]*\{\n(.*?)^\}", re.MULTILINE | re.DOTALL)
_OPERATION = re.compile(r" = .*?\s([a-z][a-z\-]*)\(")
_PRODUCT = re.compile(r"stablehlo\.(?:dot_general|convolution)\b.*(?:f32|f16)>+$", re.MULTILINE)


class Trip(NamedTuple):
    """One run of a computation. The `loops` of traced length in it are not in its other figures.

    Attributes:
        waits: For the host, at a branch. A loop's test adds one to those of its own trip.
        repeats: The length of the longest counted loop in it.
    """

    kernels: int
    waits: int
    repeats: int
    loops: list["Trip"]

    def innermost(self) -> list["Trip"]:
        """The loops of traced length that hold no other."""
        return [each for loop in self.loops for each in loop.innermost() or [loop]]


def structure(optimised: str) -> Trip:
    """That of the optimised HLO of a whole program."""
    found = _COMPUTATION.findall(optimised)
    bodies = {name: body.splitlines() for _, name, body in found}

    def read(name: str) -> Trip:
        kernels, waits, repeats, loops = 0, 0, 1, list[Trip]()
        for line in bodies[name]:
            operation = _OPERATION.findall(line)[0]
            if operation not in ("while", "call", "conditional"):
                kernels += operation not in _LAUNCH_NOTHING
                continue
            names = re.findall(
                r"%([\w.\-]+)", re.split("body=|to_apply=|_computations?=", line, maxsplit=1)[1]
            )
            inner = max((read(each) for each in names if each in bodies), key=lambda t: t.kernels)
            count = re.findall(r'known_trip_count"?:\{"?n"?:"(\d+)', line)
            if operation == "while" and not count:
                loops.append(inner._replace(waits=inner.waits + 1))
                continue
            times = int(count[0]) if count else 1
            kernels += times * inner.kernels
            waits += times * inner.waits + (operation == "conditional")
            repeats, loops = max(repeats, times if count else inner.repeats), loops + inner.loops
        return Trip(kernels, waits, repeats, loops)

    return read(next(name for is_entry, name, _ in found if is_entry))


def rounded_products(lowered: str) -> int:
    """The matrix products and convolutions in StableHLO that a GPU may take below float32."""
    return sum(line.count("HIGHEST") < 2 for line in _PRODUCT.findall(lowered))
