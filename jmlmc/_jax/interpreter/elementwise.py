"""Rules that act on each number alone. Where NumPy and XLA differ, they do as XLA does."""

import operator
from collections.abc import Callable
from functools import reduce
from typing import Any

import numpy as np
from jax import lax
from numpy import ndarray


def _special(name: str) -> Callable[[ndarray], ndarray]:
    def rule(x: ndarray) -> ndarray:
        import scipy.special

        return getattr(scipy.special, name)(x)

    return rule


def _divide(x: ndarray, y: ndarray) -> ndarray:
    if x.dtype.kind == "c":
        return x / y
    return np.where(y == 0, ~np.zeros_like(x), (x - np.fmod(x, y)) // y)  # toward zero


def _remainder(x: ndarray, y: ndarray) -> ndarray:
    return np.fmod(x, y) if x.dtype.kind == "f" else np.where(y == 0, x, np.fmod(x, y))


def _integer_power(x: ndarray, *, y: int) -> ndarray:
    """By squaring, which is many times faster than `np.power`."""
    factors = [x] * (y % 2)
    for bit in range(1, abs(y).bit_length()):
        x = x * x
        factors += [x] * (abs(y) >> bit & 1)
    product = reduce(operator.mul, factors) if factors else np.ones_like(x)
    return 1 / product if y < 0 else product


def _power(x: ndarray, y: ndarray) -> ndarray:
    return np.power(x, y.astype(x.dtype))


def _polynomial(x: ndarray, *coefficients: ndarray) -> ndarray:
    """By Horner's rule. The constant term comes first."""
    return reduce(lambda total, coefficient: total * x + coefficient, coefficients[::-1])


def _round(x: ndarray, *, rounding_method: Any) -> ndarray:
    if rounding_method == lax.RoundingMethod.TO_NEAREST_EVEN:
        return np.rint(x)
    whole = np.trunc(x)
    return np.where(abs(x - whole) >= 0.5, whole + np.sign(x), whole)


def _shift_right(kind: str) -> Callable[[ndarray, ndarray], ndarray]:
    """It fills with zeros if `kind` is "u", and with the highest bit if it is "i"."""

    def rule(x: ndarray, by: ndarray) -> ndarray:
        other = f"{kind}{x.itemsize}"
        return (x.view(other) >> by.view(other)).view(x.dtype)

    return rule


def select(which: ndarray, *cases: ndarray) -> ndarray:
    """The case with the number `which`."""
    chosen = cases[0]
    for number, case in enumerate(cases[1:], start=1):
        chosen = np.where(which if which.dtype == bool else which >= number, case, chosen)
    return chosen


def _convert(x: ndarray, *, new_dtype: np.dtype) -> ndarray:
    if x.dtype.kind == "c" and new_dtype.kind not in "bc":
        x = x.real
    if x.dtype.kind != "f" or new_dtype.kind not in "iu":
        return x.astype(new_dtype, copy=False)
    # A float past the range becomes the nearest integer in it, and NaN becomes 0.
    limits = np.iinfo(new_dtype)
    above, below = x >= limits.max, x <= limits.min
    inside = np.where(above | below | np.isnan(x), 0, x).astype(new_dtype)
    return np.where(above, new_dtype.type(limits.max), np.where(below, limits.min, inside))


def _bitcast(x: ndarray, *, new_dtype: np.dtype) -> ndarray:
    if x.itemsize == new_dtype.itemsize:
        return x.view(new_dtype)
    if x.itemsize > new_dtype.itemsize:  # the parts of a number get an axis of their own
        return x[..., None].copy().view(new_dtype).swapaxes(-1, -2)
    return x.swapaxes(-1, -2).copy().view(new_dtype)[..., 0]


def _in_total_order(compare: np.ufunc) -> Callable[[ndarray, ndarray], ndarray]:
    """Floats compare as their bits do, once those of the negative ones are turned around."""

    def ranks(x: ndarray) -> ndarray:
        if x.dtype.kind != "f":
            return x
        bits = x.view(f"i{x.itemsize}")
        return np.where(bits < 0, bits ^ np.iinfo(bits.dtype).max, bits)

    return lambda x, y: compare(ranks(x), ranks(y))


def _complex(real: ndarray, imaginary: ndarray) -> ndarray:
    # Arithmetic would not keep the bits of a NaN, or an infinite part apart from the other.
    shape = np.broadcast_shapes(real.shape, imaginary.shape)
    both = np.empty(shape, np.result_type(real, np.complex64))
    both.real, both.imag = real, imaginary
    return both


_SAME_NAME = (
    "abs acos acosh add asin asinh atan atan2 atanh cbrt ceil conj cos cosh exp exp2 expm1 floor"
    " log log1p nextafter sign sin sinh sqrt square tan tanh"
)
RULES: dict[str, Callable[..., Any]] = {
    **{name: getattr(np, name) for name in _SAME_NAME.split()},
    "eq": np.equal,
    "ge": np.greater_equal,
    "gt": np.greater,
    "le": np.less_equal,
    "lt": np.less,
    "mul": np.multiply,
    "ne": np.not_equal,
    "neg": np.negative,
    "sub": np.subtract,
    "xor": np.bitwise_xor,
    "add_any": np.add,
    "and": np.bitwise_and,
    "bitcast_convert_type": _bitcast,
    "clamp": lambda low, x, high: np.minimum(np.maximum(x, low), high),
    "complex": _complex,
    "convert_element_type": _convert,
    "digamma": _special("digamma"),
    "div": _divide,
    "erf": _special("erf"),
    "erf_inv": _special("erfinv"),
    "erfc": _special("erfc"),
    "imag": np.imag,
    "integer_pow": _integer_power,
    "is_finite": np.isfinite,
    "le_to": _in_total_order(np.less_equal),
    "lgamma": _special("gammaln"),
    "logistic": lambda x: 1 / (1 + np.exp(-x)),
    "lt_to": _in_total_order(np.less),
    "max": np.maximum,
    "min": np.minimum,
    "not": np.invert,
    "or": np.bitwise_or,
    "population_count": lambda x: np.bitwise_count(x.view(f"u{x.itemsize}")),
    "pow": _power,
    "real": np.real,
    "rem": _remainder,
    "round": _round,
    "rsqrt": lambda x: 1 / np.sqrt(x),
    "select_n": select,
    "shift_left": np.left_shift,
    "shift_right_arithmetic": _shift_right("i"),
    "shift_right_logical": _shift_right("u"),
}
# Newer versions of JAX build `ndtr`, `log2` and the derivative of `tanh` from these.
_NEWER: dict[str, Callable[..., Any]] = {
    "log2": np.log2,
    "one_minus_square": lambda x: (1 + x) * (1 - x),
    "polynomial": _polynomial,
}
RULES |= {name: rule for name, rule in _NEWER.items() if hasattr(lax, name)}


FOR_KIND: dict[tuple[str, ...], Callable[..., Any]] = {
    ("div", "f"): np.divide,
    ("shift_right_logical", "u"): np.right_shift,
}
"""Ufuncs for some kinds of first operand. Unlike other rules, they can overwrite an operand."""
