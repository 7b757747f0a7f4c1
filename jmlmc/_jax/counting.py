"""The operations of a traced program whose loops have no fixed length, counted as it runs."""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import Literal, jaxpr_as_fun

from jmlmc._jax import cost, jaxprs

Counted = tuple[list[Any], Array]
"""A program's outputs, and its operations. They are NaN if it has run code that has no trace."""


def run(program: Any, inputs: Sequence[Any]) -> Counted:
    """Evaluate a jaxpr, with each loop's trips and each branch counted as they are taken."""
    jaxpr, constants = getattr(program, "jaxpr", program), getattr(program, "consts", ())
    values = dict(zip((*jaxpr.constvars, *jaxpr.invars), (*constants, *inputs), strict=True))

    def read(atoms: Any) -> list[Any]:
        return [atom.val if isinstance(atom, Literal) else values[atom] for atom in atoms]

    total = jnp.zeros(())
    for equation in jaxpr.eqns:
        alone = jaxprs.alone(jaxpr, equation)
        hides = cost.hides_cost(alone.jaxpr)
        if not (hides and (counted := _opened(equation, read(equation.invars)))):
            outputs = jaxpr_as_fun(alone)(*read(alone.jaxpr.invars))
            counted = outputs, jnp.asarray(jnp.nan if hides else cost.operations(alone.jaxpr))
        values.update(zip(equation.outvars, counted[0], strict=True))
        total += counted[1]
    return read(jaxpr.outvars), total


def _opened(equation: Any, inputs: list[Any]) -> Counted | None:
    """Run the programs inside `equation`, if it is of a known kind."""
    name, params = equation.primitive.name, equation.params
    if jaxprs.called(equation):
        return run(next(each for each in params.values() if any(jaxprs.programs_in(each))), inputs)
    if name == "cond":
        branches = [lambda given, each=each: run(each, given) for each in params["branches"]]
        return lax.switch(inputs[0], branches, inputs[1:])
    if name == "custom_linear_solve":
        return run(*jaxprs.linear_solve(params, inputs))
    return {"while": _while, "scan": _scan}.get(name, lambda *_: None)(params, inputs)


def _while(params: dict[str, Any], inputs: list[Any]) -> Counted:
    tested, fixed = params["cond_nconsts"], params["cond_nconsts"] + params["body_nconsts"]

    def goes_on(state: Counted) -> Array:
        # Under the model's own vmap there is a flag for each lane.
        return jnp.any(flags(state))

    def flags(state: Counted) -> Array:
        return jaxpr_as_fun(params["cond_jaxpr"])(*inputs[:tested], *state[0])[0]

    def trip(state: Counted) -> Counted:
        carry, operations = run(params["body_jaxpr"], inputs[tested:fixed] + state[0])
        if (live := flags(state)).ndim:
            carry = [
                lax.select(lax.broadcast_in_dim(live, new.shape, range(live.ndim)), new, old)
                for new, old in zip(carry, state[0], strict=True)
            ]
        return carry, state[1] + operations

    return lax.while_loop(goes_on, trip, (inputs[fixed:], jnp.zeros(())))


def _scan(params: dict[str, Any], inputs: list[Any]) -> Counted:
    fixed, start, sliced = jaxprs.scan_inputs(params, inputs)

    def trip(state: Counted, sliced: list[Any]) -> tuple[Counted, list[Any]]:
        outputs, operations = run(params["jaxpr"], fixed + state[0] + sliced)
        return (outputs[: len(start)], state[1] + operations), outputs[len(start) :]

    how = params["length"], params["reverse"]
    (carry, total), stacked = lax.scan(trip, (start, jnp.zeros(())), sliced, *how)
    return carry + stacked, total
