"""Rules for the equations that hold programs. Each is made once, and comes with its effort."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy import ndarray

from jmlmc._jax import jaxprs
from jmlmc._jax.interpreter.effort import Effort, Unsupported, added
from jmlmc._jax.interpreter.elementwise import select
from jmlmc._jax.interpreter.shapes import widened

Rule = Callable[..., list[ndarray]]
Interpret = Callable[[Any], Any]
"""Makes the `Program` of an inner jaxpr."""

CALLS = {
    **dict.fromkeys(("jit", "remat2", "checkpoint"), "jaxpr"),
    **dict.fromkeys(("closed_call", "eval_jaxpr"), "call_jaxpr"),
    **dict.fromkeys(("custom_jvp_call", "custom_vjp_call"), "call_jaxpr"),
    "custom_vmap_call": "call",
}
"""The primitives that merely run a program, and the parameter that holds it."""


def _scan(params: dict[str, Any], interpret: Interpret) -> tuple[Rule, Effort]:
    program, length = interpret(params["jaxpr"]), params["length"]
    body = program.given()
    order = slice(None, None, -1 if params["reverse"] else 1)
    if not length:
        raise Unsupported("scan")

    def rule(*inputs: ndarray) -> list[ndarray]:
        (fixed, carry, sliced), rows = jaxprs.scan_inputs(params, inputs), []
        for trip in range(length)[order]:
            outputs = body(*fixed, *carry, *(x[trip] for x in sliced))
            carry = outputs[: len(carry)]
            rows.append(outputs[len(carry) :])
        return carry + [np.stack(widened(own[order])) for own in zip(*rows, strict=True)]

    return rule, added([program.effort, Effort(calls=4)]).times(length)


def _cond(params: dict[str, Any], interpret: Interpret) -> tuple[Rule, Effort]:
    programs = list(map(interpret, params["branches"]))
    branches = [program.given() for program in programs]

    def rule(index: ndarray, *inputs: ndarray) -> list[ndarray]:
        if len(index) == 1:
            return branches[index.item()](*inputs)
        each = (branch(*inputs) for branch in branches)
        return [select(index, *cases) for cases in zip(*each, strict=True)]

    return rule, added(program.effort for program in programs)


RULES = {"cond": _cond, "scan": _scan}
