"""Declared random inputs."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import ndtri

from jmlmc import _checks
from jmlmc._indices import Level
from jmlmc_kernels.bits import Stream, words
from jmlmc_kernels.normals import to_normal, to_uniform


class Inputs:
    """`n` independent random inputs, each a function of 32 random bits."""

    n: int

    def from_bits(self, bits: Array) -> Array:
        """The inputs that `n` uint32 words stand for."""
        raise NotImplementedError

    def draw(self, key: Array) -> Array:
        """One sample. Fewer inputs with the same key use a prefix of the same bits."""
        return self.from_bits(words(key, Stream.UNIFORM, self.n))

    def _broadcast(self, n: int | None, **parameters: Any) -> list[np.ndarray]:
        """Set `n`, and return the parameters with that length."""
        arrays = {name: _checks.finite(name, value) for name, value in parameters.items()}
        lengths = [len(array) for array in arrays.values() if array.ndim == 1]
        self.n = max(lengths, default=1) if n is None else _checks.integer("n", n, 1)
        for name, array in arrays.items():
            if array.shape not in ((), (self.n,)) or not array.size:
                raise ValueError(
                    f"{name} has shape {array.shape}, but there are n={self.n} inputs. Give one"
                    " number, or one for each input."
                )
        return [np.broadcast_to(array, self.n) for array in arrays.values()]

    def __repr__(self) -> str:
        return f"{type(self).__name__}(n={self.n})"


def _pair(kind: str, names: str, first: Any, second: Any) -> tuple[Any, Any]:
    if first is not None and second is None:
        raise TypeError(
            f"{kind}({first!r}) is ambiguous. Write {kind}(n=...) for a number of standard"
            f" inputs, or {kind}({names}, n=...)."
        )
    return 0.0 if first is None else first, 1.0 if second is None else second


class Normal(Inputs):
    """Independent normal inputs: `Normal(n=3)` or `Normal(mean, std, n=3)`.

    `mean` and `std` are numbers or vectors. `n` defaults to their length, or to 1.
    """

    def __init__(self, mean: Any = None, std: Any = None, *, n: int | None = None) -> None:
        mean, std = _pair("Normal", "mean, std", mean, std)
        self.mean, self.std = self._broadcast(n, mean=mean, std=std)
        if (self.std < 0).any():
            raise ValueError(f"std must not be negative, but is {std!r}.")

    def from_bits(self, bits: Array) -> Array:
        wide = jnp.result_type(float) == jnp.float64
        return self.mean + self.std * (ndtri(to_uniform(bits)) if wide else to_normal(bits))


class Uniform(Inputs):
    """Independent uniform inputs: `Uniform(low, high, n=3)`, or `Uniform(n=3)` on (0, 1).

    `low` and `high` are numbers or vectors. `n` defaults to their length, or to 1.
    """

    def __init__(self, low: Any = None, high: Any = None, *, n: int | None = None) -> None:
        low, high = _pair("Uniform", "low, high", low, high)
        self.low, self.high = self._broadcast(n, low=low, high=high)
        if (self.low > self.high).any():
            raise ValueError(f"low must not exceed high, but low={low!r} and high={high!r}.")

    def from_bits(self, bits: Array) -> Array:
        return self.low + (self.high - self.low) * to_uniform(bits)


def check_inputs(inputs: Any) -> Inputs | Callable[[Level], Inputs]:
    """`inputs`, which must be a declaration or a function from level to one."""
    if isinstance(inputs, Inputs) or (callable(inputs) and not isinstance(inputs, type)):
        return inputs
    raise TypeError(
        "inputs must be jmlmc.Normal(n=...), jmlmc.Uniform(low, high, n=...) or a function from"
        f" level to one of them, not {inputs!r}."
    )


def inputs_at(inputs: Inputs | Callable[[Level], Inputs], level: Level) -> Inputs:
    """The inputs of one level."""
    if isinstance(inputs, Inputs):
        return inputs
    if level is None:
        raise ValueError("inputs is a function of the level, so pass level= to mc.")
    declared = inputs(level)
    if not isinstance(declared, Inputs):
        raise TypeError(
            f"inputs({level}) must return jmlmc.Normal or jmlmc.Uniform, not {declared!r}."
        )
    return declared
