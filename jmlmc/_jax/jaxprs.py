"""Walking a jaxpr. Inner programs are found by their type, since primitives change their names."""

from collections.abc import Callable, Iterator, Sequence
from functools import wraps
from typing import Any, TypeVar
from weakref import WeakKeyDictionary

import jax
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal, jaxpr_as_fun

T = TypeVar("T")

_PROGRAMS, _SEQUENCES = (ClosedJaxpr, Jaxpr), (tuple, list)


class UnknownProgram(NotImplementedError):
    """A pass has met an equation on which it could only guess."""

    def __init__(self, task: str, equation: Any) -> None:
        super().__init__(
            f"jmlmc cannot {task} inside the primitive {equation.primitive.name!r} of JAX"
            f" {jax.__version__}. Turn JAX's upgrade flags off, or upgrade jmlmc."
        )


def remembered(f: Callable[..., T]) -> Callable[..., T]:
    """A function of a jaxpr that is computed once for as long as the jaxpr lives.

    Every call traces its model anew, but most equations are in jitted functions that stay the same.
    """
    known: WeakKeyDictionary[Any, dict[Any, T]] = WeakKeyDictionary()

    @wraps(f)
    def once(jaxpr: Any, *rest: Any) -> T:
        if rest not in (own := known.setdefault(jaxpr, {})):
            own[rest] = f(jaxpr, *rest)
        return own[rest]

    return once


def expanded(closed: Any) -> Any:
    """`closed` without the primitives that keep their program in a Python object.

    JAX makes those for some functions from 0.12 on, and under upgrade flags such as `jax_remat3`.
    The result has the same values, but no custom derivatives.
    """
    if not closed.jaxpr.is_high:
        return closed
    return jax.jit(jaxpr_as_fun(closed)).trace(*shapes(closed.jaxpr.invars)).lojax.jaxpr


def shapes(atoms: Any) -> list[jax.ShapeDtypeStruct]:
    return [
        jax.ShapeDtypeStruct(a.aval.shape, a.aval.dtype, weak_type=a.aval.weak_type) for a in atoms
    ]


def programs_in(value: Any) -> Iterator[Any]:
    """The open jaxprs in a parameter of an equation, or in a list of parameters."""
    if isinstance(value, _PROGRAMS):
        yield getattr(value, "jaxpr", value)
    elif isinstance(value, _SEQUENCES):
        for part in value:
            yield from programs_in(part)


def opened(jaxpr: Any) -> Any:
    """An inner program, `expanded`. JAX overlooks some when it expands the outer one, such as those
    of a linear solve."""
    return _opened(jaxpr) if jaxpr.is_high else jaxpr


@remembered
def _opened(jaxpr: Any) -> Any:
    return expanded(ClosedJaxpr(jaxpr, getattr(jaxpr, "consts", []))).jaxpr


def wrapped(equation: Any) -> Any:
    """The Python object in which an equation keeps its program, if it is not `expanded`."""
    return next((each for each in equation.params.values() if hasattr(each, "expand")), None)


def inner(equation: Any) -> list[Any]:
    """The programs that an equation holds."""
    if not equation.params:
        return []
    if wrapped(equation) is not None:
        raise UnknownProgram("look", equation)
    return list(map(opened, programs_in(list(equation.params.values()))))


def called(equation: Any) -> Any:
    """The program of an equation that merely runs it once on its own inputs, or else None."""
    if len(programs := inner(equation)) != 1 or equation.primitive.name == "scan":
        return None
    inside, outside = (
        [atom.aval.shape for atom in (*each.invars, *each.outvars)]
        for each in (*programs, equation)
    )
    return programs[0] if inside == outside else None


def scan_inputs(params: dict[str, Any], inputs: Sequence[T]) -> tuple[list[T], list[T], list[T]]:
    """The inputs of a scan: the fixed ones, those that it carries, and those that it slices."""
    if "ft_in" in params:  # from JAX 0.11 on, one tree holds the three kinds
        fixed, carried, _ = (len(list(part)) for part in params["ft_in"].unpack())
    else:
        fixed, carried = params["num_consts"], params["num_carry"]
    end = fixed + carried
    return list(inputs[:fixed]), list(inputs[fixed:end]), list(inputs[end:])


def linear_solve(params: dict[str, Any], inputs: list[T]) -> tuple[Any, list[T]]:
    """The closed jaxpr that a `custom_linear_solve` runs, and its own among the `inputs`."""
    lengths = params["const_lengths"]
    own = inputs[lengths.matvec + lengths.vecmat :][: lengths.solve]
    return expanded(params["jaxprs"].solve), own + inputs[sum(lengths) :]


@remembered
def _holding(jaxpr: Any) -> dict[int, list[Any]]:
    """The programs in each equation that has any, by its position."""
    return {k: programs for k, each in enumerate(jaxpr.eqns) if (programs := inner(each))}


def equations(jaxpr: Any, opens: Callable[[Any], bool] = lambda _: True) -> Iterator[Any]:
    """All equations of `jaxpr`, with those of the programs inside the ones that it `opens`."""
    holding = _holding(jaxpr)
    for position, equation in enumerate(jaxpr.eqns):
        yield equation
        for program in holding[position] if position in holding and opens(equation) else ():
            yield from equations(program, opens)


def variables(atoms: Any) -> set[Any]:
    return {atom for atom in atoms if not isinstance(atom, Literal)}


def depending(jaxpr: Any, inputs: Any) -> Iterator[tuple[int, Any]]:
    """The equations that depend on the variables `inputs`, with their positions."""
    dependent = set(inputs)
    for position, equation in enumerate(jaxpr.eqns):
        if variables(equation.invars) & dependent:
            dependent.update(equation.outvars)
            yield position, equation


def alone(jaxpr: Any, equation: Any) -> Any:
    """One equation of `jaxpr` as a closed jaxpr of its distinct variables."""
    inputs = list(dict.fromkeys(v for v in equation.invars if not isinstance(v, Literal)))
    parts = {"invars": inputs, "outvars": equation.outvars, "eqns": [equation]}
    return ClosedJaxpr(jaxpr.replace(constvars=[], **parts), [])
