"""The rule for a routine, such as a linear solve, which takes one of its shortcuts."""

import math
from collections.abc import Callable, Sequence
from concurrent.futures import Future
from functools import cache, partial
from typing import Any

import numpy as np
from numpy import ndarray

from jmlmc._jax.interpreter.control import Rule
from jmlmc._jax.interpreter.effort import Effort, Unsupported
from jmlmc._jax.interpreter.shapes import widened
from jmlmc_kernels import routines

Compiler = Callable[[Callable[..., Any], Sequence[Any]], Future[Any]]
"""(a hashable function, examples of its arguments) -> the compiled program."""

_CALLS = 200  # of NumPy, in a shortcut


def best(
    equation: Any, compiler: Compiler | None, needs: Callable[[Any], None]
) -> tuple[Rule, Effort]:
    """By the fastest shortcut. If it takes a program, `needs` gets a function to compile that."""
    routine, mapped = equation.params["routine"], equation.params["mapped"]
    operands, batch = routines.single([atom.aval for atom in equation.invars], mapped)
    offered = [each for each in routine.shortcuts(*operands) if compiler or not each.program]
    if not offered:
        raise Unsupported(routine)
    operations, run, program = min(offered, key=lambda each: each.operations)
    if compiler and program:
        needs(compiled := cache(partial(compiler, *program)))

    def rule(*inputs: ndarray) -> list[ndarray]:
        lanes = max(x.shape[-1] for x in inputs)
        own = (tuple(flags[k] for flags in reversed(mapped)) for k in range(len(inputs)))
        given = [_into_lanes(x, flags, batch, lanes) for x, flags in zip(inputs, own, strict=True)]
        *outputs, trusted = run(compiled().result(), *given) if program else run(*given)
        if not trusted.all():
            *outputs, trusted = map(np.array, widened([*outputs, trusted]))
            for lane in np.flatnonzero(~trusted):  # rare, so JAX may compile the routine for them
                alone = routines.call(routine, *(x[..., lane % x.shape[-1]] for x in given))
                for output, value in zip(outputs, alone, strict=True):
                    output[..., lane] = value
        return [_out_of_lanes(x, batch, lanes) if batch else x for x in outputs]

    return rule, Effort(_CALLS, operations * math.prod(batch))


def _into_lanes(x: ndarray, mapped: Sequence[bool], batch: Sequence[int], lanes: int) -> ndarray:
    """`x`, whose first axes are the `mapped` ones of a `batch`, with that batch among its lanes."""
    if not batch or not (any(mapped) or x.shape[-1] > 1):
        return x
    x = np.expand_dims(x, tuple(axis for axis, flag in enumerate(mapped) if not flag))
    shape, calls = x.shape[len(batch) : -1], math.prod(batch)
    x = np.broadcast_to(x, (*batch, *shape, lanes)).reshape(calls, *shape, lanes)
    return np.moveaxis(x, 0, -2).reshape(*shape, calls * lanes)


def _out_of_lanes(x: ndarray, batch: Sequence[int], lanes: int) -> ndarray:
    shape = x.shape[:-1]
    x = np.broadcast_to(x, (*shape, math.prod(batch) * lanes)).reshape(*shape, -1, lanes)
    return np.moveaxis(x, -2, 0).reshape(*batch, *shape, lanes)
