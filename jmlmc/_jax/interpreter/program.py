"""A jaxpr as a flat list of NumPy calls, and what they will take."""

from collections.abc import Callable, Sequence
from concurrent.futures import Future
from functools import cache, cached_property
from typing import Any, NamedTuple

import numpy as np
from jax.extend.core import Literal
from numpy import ndarray

from jmlmc._jax import compiler, jaxprs
from jmlmc._jax.interpreter import control, shortcuts
from jmlmc._jax.interpreter.effort import Effort, Unsupported, added
from jmlmc._jax.interpreter.rules import RULES, as_shared, numpy_type, rule_for
from jmlmc._jax.interpreter.shortcuts import Compiler
from jmlmc_kernels import routines

_UNCHANGED = {"copy", "device_put", "name", "optimization_barrier", "stop_gradient"}

Types = list[tuple[tuple[int, ...], np.dtype]]


class _Step(NamedTuple):
    """`inputs` and `outputs` are places in the list of a program's values."""

    rule: Callable[..., Any]
    inputs: list[int]
    outputs: Sequence[int]
    types: Types
    effort: Effort


_Plan = list[tuple[_Step, list[int], int | None]]
"""Steps, each with the values that no later one reads, and one of those that it may overwrite."""


def _run(plan: _Plan, values: list[Any]) -> None:
    for (rule, inputs, outputs, types, _), spent, spare in plan:
        given = [values[place] for place in inputs]
        if spare is not None and values[spare].shape[-1] >= max(
            given[0].shape[-1], given[-1].shape[-1]
        ):
            values[outputs[0]] = rule(*given, out=values[spare])
        else:
            found = rule(*given)
            for k, (shape, dtype) in enumerate(types):
                value = found[k] if isinstance(found, list) else found
                if value.shape[:-1] != shape:
                    value = np.broadcast_to(value, (*shape, value.shape[-1]))
                values[outputs[k]] = value if value.dtype is dtype else value.astype(dtype)
        for place in spent:
            values[place] = None


def _plan(steps: Sequence[_Step], kept: set[int]) -> _Plan:
    """The steps on which the values `kept` depend."""
    # A ufunc makes a new array, and keeps no view of its inputs. Other rules may do neither.
    ufuncs = {step.outputs[0]: step.types for step in steps if isinstance(step.rule, np.ufunc)}
    for step in steps:
        for place in () if isinstance(step.rule, np.ufunc) else step.inputs:
            ufuncs.pop(place, None)
    needed, plan = set(kept), _Plan()
    for step in reversed(steps):
        if not needed.isdisjoint(step.outputs):
            spent = list({*step.inputs, *step.outputs} - needed)
            spare = (place for place in spent if ufuncs.get(place) == step.types)
            plan.append((step, spent, next(spare, None)))
            needed.update(step.inputs)
    return plan[::-1]


def _types(equation: Any) -> Types:
    return [(variable.aval.shape, numpy_type(variable.aval.dtype)) for variable in equation.outvars]


def _constant(value: Any, aval: Any) -> ndarray:
    return as_shared(value).astype(numpy_type(aval.dtype), copy=False)


@jaxprs.remembered
def _read(
    jaxpr: Any, *_settings: Any
) -> tuple[list[Any], list[tuple[Any, list[int], Any]], list[int]]:
    """A jaxpr whose values are numbered: its literals, its constants, its inputs, and then the
    outputs of each equation. It gives the literals, the equations with their inputs and any plain
    rule, and the outputs."""
    atoms = [*(atom for equation in jaxpr.eqns for atom in equation.invars), *jaxpr.outvars]
    literals = {id(atom): atom for atom in atoms if isinstance(atom, Literal)}
    made = (variable for equation in jaxpr.eqns for variable in equation.outvars)
    every = *literals.values(), *jaxpr.constvars, *jaxpr.invars, *made
    numbers, equations = {id(atom): number for number, atom in enumerate(every)}, []
    for equation in jaxpr.eqns:
        if equation.effects:
            raise Unsupported(equation.primitive.name)
        plain = (
            (*rule_for(equation), _types(equation)) if equation.primitive.name in RULES else None
        )
        equations.append((equation, [numbers[id(atom)] for atom in equation.invars], plain))
    constants = [_constant(atom.val, atom.aval) for atom in literals.values()]
    return constants, equations, [numbers[id(atom)] for atom in jaxpr.outvars]


class Program:
    """A jaxpr, open or closed, whose first `varying` inputs differ between lanes: by default all.

    A routine's shortcut may need a compiled program. It is taken only if there is a `compiler`.

    Attributes:
        needs: For each such program, a function that starts to compile it.

    Raises:
        Unsupported: Also for a loop of unknown length, whose effort nobody can predict.
    """

    def __init__(
        self, program: Any, varying: int | None = None, compiler: Compiler | None = None
    ) -> None:
        self._compiler, self._values, self._steps = compiler, list[Any](), list[_Step]()
        self.needs: list[Callable[[], Future[Any]]] = []
        given = self._places([None] * len(getattr(program, "jaxpr", program).invars))
        with np.errstate(all="ignore"):
            self._outputs = self._inline(program, given)
        self._varying = len(given[:varying])
        differing, shared, each_batch = set(given[:varying]), list[_Step](), list[_Step]()
        for step in self._steps:
            if varies := not differing.isdisjoint(step.inputs):
                differing.update(step.outputs)
            (each_batch if varies else shared).append(step)
        self._each_batch = _plan(each_batch, set(self._outputs))
        read = {place for step, *_ in self._each_batch for place in step.inputs}
        self._once = _plan(shared, {*read, *self._outputs} - differing)

    @cached_property
    def effort(self) -> Effort:
        return added(*([step.effort for step, *_ in own] for own in (self._each_batch, self._once)))

    def given(self, fixed: Sequence[Any] = ()) -> Callable[..., list[ndarray]]:
        """A function of the varying inputs, where the others are the `fixed` arrays. What depends
        only on those is computed once, in its first call."""

        @cache
        def shared() -> list[Any]:
            values = list(self._values)
            values[self._varying : self._varying + len(fixed)] = map(as_shared, fixed)
            _run(self._once, values)
            return values[self._varying :]

        def run(*inputs: ndarray) -> list[ndarray]:
            with np.errstate(all="ignore"):
                _run(self._each_batch, values := [*inputs, *shared()])
            return [values[place] for place in self._outputs]

        return run

    def _places(self, values: Sequence[ndarray | None]) -> range:
        self._values += values
        return range(len(self._values) - len(values), len(self._values))

    def _inner(self, program: Any) -> "Program":
        self.needs += (inner := Program(program, None, self._compiler)).needs
        return inner

    def _inline(self, program: Any, inputs: Sequence[int]) -> list[int]:
        if (jaxpr := getattr(program, "jaxpr", program)).is_high:
            return self._inline(jaxprs.opened(jaxpr), inputs)
        literals, equations, outputs = _read(jaxpr, compiler.settings())
        pairs = zip(getattr(program, "consts", ()), jaxpr.constvars, strict=True)
        places = [*self._places(literals + [_constant(x, v.aval) for x, v in pairs]), *inputs]
        for equation, numbers, plain in equations:
            own = [places[number] for number in numbers]
            places += self._step(own, *plain) if plain else self._holding(equation, own)
        return [places[number] for number in outputs]

    def _step(self, inputs: list[int], rule: Any, effort: Effort, types: Types) -> range:
        step = _Step(rule, inputs, outputs := self._places([None] * len(types)), types, effort)
        # A branch may depend on a constant, which is then known in time to choose it.
        if len(inputs) == 1 and self._values[inputs[0]] is not None and effort[:2] == (1, 1):
            _run([(step, [], None)], self._values)
        else:
            self._steps.append(step)
        return outputs

    def _holding(self, equation: Any, inputs: list[int]) -> Sequence[int]:
        """The places of the outputs of an equation that has no plain rule."""
        name, params = equation.primitive.name, equation.params
        if name in _UNCHANGED:
            return inputs
        if name == "platform_index":  # a branch for no platform in particular is for all the others
            chosen = (k for k, own in enumerate(params["platforms"]) if own is None or "cpu" in own)
            return self._places([_constant(next(chosen, 0), equation.outvars[0].aval)])
        if name == "cond" and (index := self._values[inputs[0]]) is not None:
            return self._inline(params["branches"][index.item()], inputs[1:])
        if name == "custom_linear_solve":
            return self._inline(*jaxprs.linear_solve(params, inputs))
        if name in control.CALLS:
            return self._inline(params[control.CALLS[name]], inputs)
        if equation.primitive is routines.PRIMITIVE:
            rule, effort = shortcuts.best(equation, self._compiler, self.needs.append)
        elif name in control.RULES:
            rule, effort = control.RULES[name](params, self._inner)
        else:
            raise Unsupported(name)
        return self._step(inputs, rule, effort, _types(equation))
