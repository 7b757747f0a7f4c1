"""How a run learns of a truncated field inside a model, and asks it for the dropped terms.

A model is a plain function, so neither can go through its arguments. The field labels its
operations in the trace, which changes no program. The run makes its request through a context
that is part of the key of JAX's caches, so that it reaches a field inside a `jax.jit` too.
"""

import re
import weakref
from collections.abc import Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jmlmc.models.inputs import Inputs, Normal
from jmlmc.models.joint import Joint
from jmlmc_kernels.bits import Stream, key_words, word_pair
from jmlmc_kernels.normals import to_normal
from jmlmc_kernels.target import stored_on_cpu

_LABEL = re.compile(r"jmlmc_(default|chosen)_field_(\d+)_([\d.]+)_([\d.]+)")


class Truncation(NamedTuple):
    """A field's `terms`, and the share of its variance that they hold, before conditioning as
    `prior_share`. It is `chosen` if the user gave `terms` or `captured`."""

    chosen: bool
    terms: int
    share: float
    prior_share: float

    @property
    def label(self) -> str:
        kind = "chosen" if self.chosen else "default"
        return f"jmlmc_{kind}_field_{self.terms}_{self.share:.9f}_{self.prior_share:.9f}"


def labelled(text: str) -> list[Truncation]:
    """The truncations whose labels are in `text`, each once."""
    return [
        Truncation(kind == "chosen", int(terms), float(share), float(prior))
        for kind, terms, share, prior in sorted(set(_LABEL.findall(text)))
    ]


LABELS_OF_INPUTS: weakref.WeakKeyDictionary[Inputs, str] = weakref.WeakKeyDictionary()


def in_inputs(inputs: Any) -> list[Truncation]:
    """Of the fields whose own `inputs` are declared, for a model that has no trace."""
    inputs = getattr(inputs, "declared", inputs)  # a question's own inputs hold its subject's
    if isinstance(inputs, Joint):
        return [each for part in inputs.parts for each in in_inputs(part)]
    return labelled(LABELS_OF_INPUTS.get(inputs, "")) if isinstance(inputs, Inputs) else []


def standard_normal(inputs: Inputs) -> np.ndarray:
    """Which of the `inputs` are independent standard normals."""
    if isinstance(inputs, Joint):
        own = np.concatenate(list(map(standard_normal, inputs.parts)))
        if (factor := inputs.factor) is None:
            return own
        return own & ((abs(factor @ factor.T) > 1e-9).sum(axis=1) == 1)
    if isinstance(inputs, Normal):
        return (inputs.mean == 0) & (inputs.std == 1)
    return np.zeros(inputs.n, bool)


@dataclass(frozen=True, eq=False)
class Request:
    """For the dropped terms of every default field in one sample.

    Attributes:
        key: The sample's key.
        drawn: The sample's declared inputs: one vector for each time that it runs the model.
        standard: Which of their entries are standard normal.
        signs: 1 or −1 to add or subtract the dropped terms, and 0 to leave the field truncated.
            The first is for a field whose `y` is a run of standard normal entries of `drawn`. The
            second is for any other `y`, which the user may have fixed or scaled on purpose.
    """

    key: Array
    drawn: Sequence[Array]
    standard: np.ndarray
    signs: Any

    def answer(self, y: Array, count: int) -> tuple[Array, Array]:
        """The sign for a field at `y`, and `count` more normal numbers. They are the same for the
        same `y` on every level, and independent for another."""
        y = jax.lax.stop_gradient(y)
        # The upper half of a float, so that rounding in the last place does not change it.
        tag = jax.lax.bitcast_convert_type(y[0].astype(jnp.float32), jnp.uint32) >> 16 | 1 << 24
        sign = jnp.where((y != 0).any(), self.signs[1], 0)  # at y = 0 the mean field is meant
        runs = np.convolve(self.standard, np.ones(len(y)))[len(y) - 1 : len(self.standard)]
        starts = np.flatnonzero(runs == len(y))
        for number, inputs in enumerate(self.drawn if len(starts) else ()):
            start = jnp.asarray(starts)[abs(inputs[starts] - y[0]).argmin()]
            found = (abs(jax.lax.dynamic_slice(inputs, (start,), y.shape) - y) < 1e-4).all()
            tag = jnp.where(found, (start * len(self.drawn) + number).astype(jnp.uint32), tag)
            sign = jnp.where(found, self.signs[0], sign)
        counter = jax.lax.iota(jnp.uint32, (count + 1) // 2)
        pair = word_pair(key_words(self.key), np.uint32(Stream.DROPPED) + tag, counter)
        # Without the barrier, the compiler repeats the quantile function for each of their uses.
        normals = stored_on_cpu(to_normal(jnp.concatenate(pair)[:count]))
        return sign.astype(y.dtype), normals.astype(y.dtype)


request = jax.make_user_context(None)
"""`with request(Request(...))` makes one, and `request.value` is the present one or None."""


def drawn_as(y: Array) -> AbstractContextManager[Any]:
    """Under this, any present request is for a sample with the declared inputs `y`."""
    return request(request.value and replace(request.value, drawn=[y]))
