"""Declared random inputs."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import ndtr, ndtri

from jmlmc import _checks
from jmlmc_kernels.bits import Stream, words
from jmlmc_kernels.normals import to_normal, to_uniform

MOST_INPUTS = 10**8


class Inputs:
    """`n` random inputs, made from 32 random bits each."""

    n: int

    def from_bits(self, bits: Array) -> Array:
        """The inputs that `n` uint32 words stand for.

        It hands JAX copies of its arrays. The traceback of a failed trace keeps JAX's conversion
        of an array alive, and JAX would reuse that in the other precision, as for `external`.
        """
        raise NotImplementedError

    def from_normal(self, z: Array) -> Array:
        """The inputs that have as much probability below them as the standard normals `z`."""
        raise NotImplementedError

    def from_standard(self, z: Array) -> Array:
        """The inputs that independent standard normals `z` stand for."""
        return self.from_normal(z)

    def log_density(self, y: Array) -> Array:
        """The logarithm of the joint density at `y`."""
        raise NotImplementedError

    def support(self) -> np.ndarray:
        """The ends of each input, with shape (2, n). Raises if there is no density."""
        raise NotImplementedError

    def draw(self, key: Array) -> Array:
        """One sample. Fewer inputs with the same key use a prefix of the same bits."""
        return self.from_bits(words(key, Stream.UNIFORM, self.n))

    def _broadcast(self, n: int | None, **parameters: Any) -> list[np.ndarray]:
        """Set `n`, and return the parameters with that length."""
        arrays = {name: _checks.finite(name, value) for name, value in parameters.items()}
        lengths = [len(array) for array in arrays.values() if array.ndim == 1]
        self.n = _checks.integer("n", max([1, *lengths]) if n is None else n, 1, MOST_INPUTS)
        for name, array in arrays.items():
            if array.shape not in ((), (self.n,)) or not array.size:
                raise ValueError(
                    f"{name} has shape {array.shape}, but there are n={self.n} inputs. Give one"
                    " number, or one for each input."
                )
        return [np.broadcast_to(array, self.n) for array in arrays.values()]

    def __repr__(self) -> str:
        return f"{type(self).__name__}(n={self.n})"


def pair(kind: str, names: str, first: Any, second: Any) -> tuple[Any, Any]:
    if first is not None and second is None:
        raise TypeError(
            f"{kind}({first!r}) is ambiguous. Write {kind}(n=...) for a number of standard"
            f" inputs, or {kind}({names}, n=...)."
        )
    return 0.0 if first is None else first, 1.0 if second is None else second


def normal_cdf(z: Array) -> Array:
    """Never 0 or 1."""
    limits = jnp.finfo(z.dtype)
    return jnp.clip(ndtr(z), limits.tiny, 1 - limits.epsneg)


def _distinct(parameter: np.ndarray) -> np.ndarray:
    """One number, where that was given for all inputs."""
    return parameter if parameter.strides[0] else parameter[:1]


def _require_density(widths: np.ndarray) -> None:
    if not widths.all():
        raise ValueError("A constant input has no density. Move it from the inputs into args.")


class Normal(Inputs):
    """Independent normal inputs: `Normal(n=3)` or `Normal(mean, std, n=3)`.

    `mean` and `std` are numbers or vectors. `n` defaults to their length, or to 1.
    """

    def __init__(self, mean: Any = None, std: Any = None, *, n: int | None = None) -> None:
        mean, std = pair("Normal", "mean, std", mean, std)
        self.mean, self.std = self._broadcast(n, mean=mean, std=std)
        if (self.std < 0).any():
            raise ValueError(f"std must not be negative, but is {std!r}.")

    def from_bits(self, bits: Array) -> Array:
        wide = jnp.result_type(float) == jnp.float64
        return self.from_normal(ndtri(to_uniform(bits)) if wide else to_normal(bits))

    def from_normal(self, z: Array) -> Array:
        _checks.in_range("The mean of an input", _distinct(self.mean))
        _checks.in_range("The std of an input", _distinct(self.std), may_vanish=False)
        return self.mean.copy() + self.std.copy() * z

    def log_density(self, y: Array) -> Array:
        constant = np.log(self.std * np.sqrt(2 * np.pi)).sum()
        return -0.5 * (((y - self.mean) / self.std) ** 2).sum() - constant

    def support(self) -> np.ndarray:
        _require_density(self.std)
        return np.repeat([[-np.inf], [np.inf]], self.n, axis=1)


class Uniform(Inputs):
    """Independent uniform inputs: `Uniform(low, high, n=3)`, or `Uniform(n=3)` on (0, 1).

    `low` and `high` are numbers or vectors. `n` defaults to their length, or to 1.
    """

    def __init__(self, low: Any = None, high: Any = None, *, n: int | None = None) -> None:
        low, high = pair("Uniform", "low, high", low, high)
        self.low, self.high = self._broadcast(n, low=low, high=high)
        if (self.low > self.high).any():
            raise ValueError(f"low must not exceed high, but low={low!r} and high={high!r}.")

    def from_bits(self, bits: Array) -> Array:
        return self._at(to_uniform(bits))

    def from_normal(self, z: Array) -> Array:
        return self._at(normal_cdf(z))

    def _at(self, share: Array) -> Array:
        low, high = _distinct(self.low), _distinct(self.high)
        _checks.in_range("An end of an input", np.append(low, high))
        _checks.in_range("The width of an input", high - low, may_vanish=False)
        return self.low.copy() + (self.high - self.low) * share

    def log_density(self, y: Array) -> Array:
        # As wide as rounding can carry `from_bits`, whose own values must have a density.
        slack = 4 * jnp.finfo(y.dtype).eps * np.maximum(abs(self.low), abs(self.high))
        inside = ((self.low - slack <= y) & (y <= self.high + slack)).all()
        return jnp.where(inside, -np.log(self.high - self.low).sum(), -jnp.inf)

    def support(self) -> np.ndarray:
        _require_density(self.high - self.low)
        return np.stack([self.low, self.high])
