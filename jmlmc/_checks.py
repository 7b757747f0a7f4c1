"""Checks of single arguments. Each error names the argument and the remedy."""

import inspect
import math
from collections.abc import Callable, Collection, Sequence
from typing import Any

import jax
import numpy as np

from jmlmc._arguments import is_out_of_range
from jmlmc._warnings import FLOAT64


def floats(name: str, value: Any) -> np.ndarray:
    """`value` as a float64 array."""
    try:
        array = np.asarray(value)
    except (TypeError, ValueError):
        array = np.asarray(None)
    if array.dtype.kind not in "iuf":
        raise TypeError(f"{name} must be made of real numbers, not {value!r}.")
    return array.astype(np.float64)


def finite(name: str, value: Any) -> np.ndarray:
    """`value` as a float64 array without NaN or infinity."""
    array = floats(name, value)
    if not np.isfinite(array).all():
        raise ValueError(f"{name} must be finite, not {value!r}.")
    return array


def in_range(name: str, value: Any, *, may_vanish: bool = True) -> None:
    """Raise if the floats in use take `value` for infinite, or for 0 unless it `may_vanish`."""
    sizes = abs(np.ravel(value))
    if (lost := sizes[is_out_of_range(sizes) & ((sizes > 1) | (not may_vanish))]).size:
        raise ValueError(
            f"{name} has the size {lost[0]:.3g}, which is outside the range of float32. Choose"
            f" other units, or use {FLOAT64}."
        )


def number(name: str, value: Any) -> float:
    """`value` as one float."""
    array = floats(name, value)
    if array.ndim:
        raise TypeError(f"{name} must be one number, not an array of shape {array.shape}.")
    return float(array)


def finite_number(name: str, value: Any) -> float:
    return number(name, finite(name, value))


def positive(name: str, value: Any, *, infinite: bool = False) -> float:
    """`value` as one float above zero."""
    result = number(name, value)
    if not result > 0 or (result == math.inf and not infinite):
        raise ValueError(f"{name} must be a positive number, not {result}.")
    return result


def integer(name: str, value: Any, minimum: int = 0, maximum: float = 10**300) -> int:
    """`value` as an int. A whole float such as 1e6 will do."""
    if isinstance(value, bool) or not isinstance(value, int | np.integer):
        value = number(name, value)
        if not value.is_integer():
            raise ValueError(f"{name} must be a whole number, not {value}.")
    if value < minimum:
        raise ValueError(f"{name} must be at least {minimum}, not {int(value)}.")
    if value > maximum:
        raise ValueError(f"{name} must be at most {maximum:,.10g}. Ask for less.")
    return int(value)


def choice(name: str, value: Any, options: Collection[Any]) -> Any:
    """`value`, which must be one of `options`."""
    if np.ndim(value) or value not in tuple(options):
        raise ValueError(f"{name} must be one of {', '.join(map(repr, options))}, not {value!r}.")
    return value


def function(name: str, value: Any, signature: str) -> Callable[..., Any]:
    """`value`, which must be callable."""
    if not callable(value):
        raise TypeError(f"{name} must be a function {signature}, not {value!r}.")
    return value


def accepts(
    name: str, f: Callable[..., Any], leading: Sequence[str], args: Sequence[Any], hint: str = ""
) -> None:
    """Raise unless `f` can be called with the `leading` arguments and then `args`."""
    try:
        signature = inspect.signature(f)
    except (TypeError, ValueError):  # a builtin: the call itself will tell
        return
    try:
        signature.bind(*leading, *args)
    except TypeError as error:
        raise TypeError(
            f"{name} is called as f({', '.join([*leading, '*args'])}) with {len(args)} value(s) in"
            f" args, but its parameters are ({', '.join(signature.parameters)}): {error}."
            f" Change its signature, or args=. {hint}".rstrip()
        ) from None


def resolve(name: str, value: Any, args: tuple[Any, ...]) -> Any:
    """A parameter that is a value or a function of `args`."""
    if not callable(value):
        return value
    accepts(name, value, [], args)
    return value(*args)


def pair(output: Any, second: str, user: str) -> tuple[Any, Any]:
    """A sampler's `output`, which `user` needs as a quantity and some `second` part."""
    if not isinstance(output, tuple | list) or len(output) != 2 or not jax.tree.leaves(output[1]):
        raise TypeError(
            f"sampler must return a pair (quantity, {second}) for {user}, but it returned"
            f" {jax.tree.map(lambda _: '...', output)!r}."
        )
    return output[0], output[1]
