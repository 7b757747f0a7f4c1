"""The cost of a jaxpr in operations and memory, read without running it."""

import math
from typing import Any

from jax.extend.core import Literal

from jmlmc._jax import fingerprints
from jmlmc._jax.jaxprs import called, depending, equations, inner, opened, remembered, variables
from jmlmc_kernels import routines
from jmlmc_kernels.sde.loop import FEW_TRIPS, few_trips

_UNKNOWN_TRIPS = 64
_CALLBACK = 2.0**24  # Python code of unknown cost is taken to be expensive
_CALLS_OUT = ("pure_callback", "io_callback", "ffi_call")
_COMBINING = ("scatter", "reduce", "select_and")  # their program only combines two numbers
_SHORT_LOOP = "_poisson"  # JAX's rejection sampler takes a few trips, whatever its rate

# Operations per output element, where that is far from one.
_WEIGHTS = {
    **dict.fromkeys(("random_bits", "threefry2x32", "erf_inv"), 100),
    **dict.fromkeys(("random_split", "random_fold_in", "random_seed"), 200),
    **dict.fromkeys(("random_gamma", "igamma", "igammac", "regularized_incomplete_beta"), 1000),
    **dict.fromkeys(("exp", "log", "log1p", "expm1", "erf", "erfc", "tanh", "logistic"), 20),
    **dict.fromkeys(("sin", "cos", "tan", "pow", "atan2", "lgamma", "digamma"), 50),
    **dict.fromkeys(("reshape", "squeeze", "broadcast_in_dim", "bitcast_convert_type"), 0),
    **dict.fromkeys(("random_wrap", "random_unwrap", "optimization_barrier"), 0),
}
_CUBIC = {"cholesky": 0.3, "lu": 0.7, "qr": 2, "eigh": 9, "svd": 20, "eig": 25}
_FACTORISATIONS = {name: 2 * max(weight, 1) for name, weight in _CUBIC.items()}
_FACTORISATIONS |= dict.fromkeys(("triangular_solve", "hessenberg", "tridiagonal"), 2)
_FACTORISATIONS |= {"schur": 50, "householder_product": 4}


def _is_guessed(equation: Any) -> bool:
    """Whether it is untraced code, a loop of unknown length, or a primitive that is not known."""
    name = equation.primitive.name
    if name in ("scan", "cond", "custom_linear_solve") or name.startswith(_COMBINING):
        return False
    return name in _CALLS_OUT or bool(inner(equation) and not called(equation))


def _hiding(jaxpr: Any) -> list[Any]:
    found = equations(jaxpr, lambda equation: equation.params.get("name") != _SHORT_LOOP)
    return list(filter(_is_guessed, found))


@remembered
def hides_cost(jaxpr: Any) -> bool:
    """Whether `operations` has to guess. A run then warns, if the guess may matter."""
    opened = (each for each in jaxpr.eqns if each.params.get("name") != _SHORT_LOOP)
    inside = (program for equation in opened for program in inner(equation))
    return any(map(_is_guessed, jaxpr.eqns)) or any(map(hides_cost, inside))


def always_calls_out(jaxpr: Any) -> bool:
    """Whether it runs code without a trace outside any branch, where checks of errors keep it."""
    found = equations(jaxpr, lambda equation: equation.primitive.name != "cond")
    return any(equation.primitive.name in _CALLS_OUT for equation in found)


def calls_out(closed: Any) -> list[Any] | None:
    """The untraced functions of a closed jaxpr and what they are given, to compare two levels by.

    A value that depends on the key or `args` counts by its shape. None if there is a loop of
    unknown length, or an input that is computed from constants, such as the level.
    """
    jaxpr, found = closed.jaxpr, list[Any]()
    constants = dict(zip(jaxpr.constvars, closed.consts, strict=True))
    varying = {
        *jaxpr.invars,
        *(v for _, each in depending(jaxpr, jaxpr.invars) for v in each.outvars),
    }

    def given(atom: Any) -> Any:
        value = atom.val if isinstance(atom, Literal) else constants.get(atom)
        return atom.aval, fingerprints.digest(value)

    for outer in jaxpr.eqns:
        for call in _hiding(jaxpr.replace(eqns=[outer])):
            computed = variables(outer.invars) - varying - set(constants)
            if computed or call.primitive.name not in _CALLS_OUT:
                return None
            found.append([call.params.get(name) for name in ("callback", "attributes")])
            found.extend(map(given, (*outer.invars, *call.invars)))
    return found


def _size(variable: Any) -> int:
    return math.prod(getattr(variable.aval, "shape", ()))


def of_primitive(equation: Any) -> float:
    """The operations of an equation that runs no inner program."""
    name, inputs = equation.primitive.name, equation.invars
    produced = max(map(_size, equation.outvars), default=0)
    if name in _CALLS_OUT:
        return _CALLBACK
    if equation.primitive is routines.PRIMITIVE:
        return routines.size_of(equation).operations
    if name == "dot_general":
        (contracted, _), _ = equation.params["dimension_numbers"]
        return produced * math.prod(inputs[0].aval.shape[axis] for axis in contracted)
    if name == "conv_general_dilated":
        features = inputs[1].aval.shape[equation.params["dimension_numbers"].rhs_spec[0]]
        return produced * _size(inputs[1]) / max(features, 1)
    if name == "triangular_solve":
        return produced * inputs[0].aval.shape[-1]
    if name in _CUBIC:
        return _CUBIC[name] * _size(inputs[0]) * min(inputs[0].aval.shape[-2:])
    if name in ("fft", "sort"):
        return 5 * produced * math.log2(produced + 1)
    if name == "polynomial":
        return 2 * produced * (len(inputs) - 1)
    if name == "dynamic_update_slice":
        return _size(inputs[1])
    if name.startswith("scatter"):
        return _size(inputs[2])
    if name.startswith(("reduce", "arg")):
        return _size(inputs[0])
    return produced * _WEIGHTS.get(name, 1)


@remembered
def operations(jaxpr: Any, trips: int = _UNKNOWN_TRIPS) -> float:
    """Roughly how many elementary operations a run of `jaxpr` takes.

    XLA's own `cost_analysis` counts a loop's body once. Here a scan counts once per trip, and
    an outermost `while_loop`, whose length cannot be read, counts `trips` times.
    """
    total = 0.0
    for equation in jaxpr.eqns:
        name, parts = equation.primitive.name, inner(equation)
        if name == "while":
            total += trips * sum(operations(part) for part in parts)
        elif name == "scan":
            total += equation.params["length"] * operations(parts[0], trips)
        elif name == "custom_linear_solve":
            total += operations(opened(equation.params["jaxprs"].solve.jaxpr))
        elif equation.params.get("name") == few_trips.__name__:
            total += operations(parts[0], FEW_TRIPS)
        elif parts and not name.startswith(_COMBINING):
            total += max(operations(part, trips) for part in parts)
        else:
            total += of_primitive(equation)
    return total


def _factorised(equation: Any) -> float:
    name = equation.primitive.name
    if name == "tridiagonal_solve" or name in _FACTORISATIONS:
        last = equation.invars[-1]
        weight = 3 if last.aval.dtype.kind == "c" else 1
        if name == "tridiagonal_solve":
            return 5 * weight * _size(last)
        sizes = (_size(v) * max(v.aval.shape[-2:]) for v in equation.invars)
        return _FACTORISATIONS[name] * weight * max(sizes)
    return max(map(_most_factorised, inner(equation)), default=0)


@remembered
def _most_factorised(jaxpr: Any) -> float:
    return max(map(_factorised, jaxpr.eqns), default=0)


def largest_factorisation(jaxpr: Any) -> float:
    """A bound on the operations of any LAPACK call that depends on the first argument."""
    return max((_factorised(each) for _, each in depending(jaxpr, jaxpr.invars[:1])), default=0.0)


def size_in_bytes(variable: Any) -> int:
    return _size(variable) * getattr(getattr(variable.aval, "dtype", None), "itemsize", 8)


@remembered
def peak_bytes(jaxpr: Any, inputs: int | None = None) -> int:
    """The most memory alive at once, in values that depend on the first `inputs` arguments.

    The other values are shared by all samples of a batch. Fusion makes the true figure lower.
    """
    last_use = {v: i for i, equation in enumerate(jaxpr.eqns) for v in variables(equation.invars)}
    last_use.update(dict.fromkeys(variables(jaxpr.outvars), len(jaxpr.eqns)))
    alive, peak = dict[Any, int](), 0
    for i, equation in depending(jaxpr, jaxpr.invars[:inputs]):
        alive.update((v, size_in_bytes(v)) for v in equation.outvars)
        within = max(map(peak_bytes, inner(equation)), default=0)
        if equation.primitive is routines.PRIMITIVE:
            within = int(routines.size_of(equation).bytes)
        peak = max(peak, sum(alive.values()) + within)
        for variable in (*variables(equation.invars), *equation.outvars):
            if last_use.get(variable, i) == i:
                alive.pop(variable, None)
    return peak


@remembered
def routine_equations(jaxpr: Any) -> int:
    """The equations that its routines would add to it."""
    own = (each for each in equations(jaxpr) if each.primitive is routines.PRIMITIVE)
    return sum(routines.size_of(each).equations for each in own)
