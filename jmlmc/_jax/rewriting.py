"""Replace some equations of a trace, at any depth, and keep its custom derivatives."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
from jax.extend.core import ClosedJaxpr, Jaxpr, jaxpr_as_fun

from jmlmc._jax import jaxprs

# Their derivatives do not come from the programs that they hold.
_OWN_RULES = ("custom_jvp", "custom_vjp", "custom_linear_solve", "scatter", "reduce", "Custom")


def _call_of(f: Callable[..., Any], equation: Any) -> Any:
    """An equation that calls `f` in place of `equation`."""
    inputs = [jax.ShapeDtypeStruct(v.aval.shape, v.aval.dtype) for v in equation.invars]
    (call,) = jax.make_jaxpr(jax.jit(f))(*inputs).eqns
    return call.replace(invars=equation.invars, outvars=equation.outvars)


def _same(old: Any, new: Any) -> bool:
    return all(a is b for a, b in zip(old, new, strict=True))


@dataclass(frozen=True)
class Rewriter:
    """Calls `replacement(equation)` in place of each equation that is `chosen`, unless all its
    inputs have had their gradient stopped. `task` says what for, should one be out of reach."""

    task: str
    chosen: Callable[[Any], bool]
    replacement: Callable[[Any], Callable[..., Any]]

    def __call__(self, f: Callable[[], Any]) -> Any:
        """`f()`, rewritten."""
        jaxpr, shapes = jax.make_jaxpr(f, return_shape=True)()
        return jax.tree.unflatten(jax.tree.structure(shapes), jaxpr_as_fun(self._value(jaxpr))())

    def _value(self, value: Any) -> Any:
        """A primitive's parameter. If nothing in it is chosen it stays, and keeps its caches."""
        if isinstance(value, Jaxpr):
            stopped = {e.outvars[0] for e in value.eqns if e.primitive.name == "stop_gradient"}
            equations = [
                each
                if self.chosen(each) and jaxprs.variables(each.invars) <= stopped
                else self._equation(value, each)
                for each in value.eqns
            ]
            return value if _same(value.eqns, equations) else value.replace(eqns=equations)
        if isinstance(value, ClosedJaxpr):
            inner = self._value(value.jaxpr)
            return value if inner is value.jaxpr else ClosedJaxpr(inner, value.consts)
        if isinstance(value, tuple) and not _same(value, parts := tuple(map(self._value, value))):
            return getattr(type(value), "_make", tuple)(parts)
        return value

    def _equation(self, jaxpr: Any, equation: Any) -> Any:
        name, params, wrapped = equation.primitive.name, equation.params, jaxprs.wrapped(equation)
        has_own_rule = (name if wrapped is None else type(wrapped).__name__).startswith(_OWN_RULES)
        if wrapped is None and not has_own_rule:
            new = {key: self._value(value) for key, value in params.items()}
            if not _same(params.values(), new.values()):
                equation = equation.replace(params=new)
        if self.chosen(equation):
            return _call_of(self.replacement(equation), equation)
        if wrapped is None or has_own_rule:
            return equation
        if hasattr(wrapped, "policy"):  # jax.checkpoint under the flag jax_remat3
            inner = jaxpr_as_fun(self._value(wrapped.jaxpr))
            return _call_of(jax.checkpoint(inner, policy=wrapped.policy), equation)
        alone = jaxprs.expanded(jaxprs.alone(jaxpr, equation)).jaxpr
        if any(map(self.chosen, jaxprs.equations(alone))):
            raise jaxprs.UnknownProgram(self.task, equation)
        return equation
