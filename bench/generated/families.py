"""The families by name, and the model that a seed gives."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple
from zlib import crc32

import numpy as np

from bench.generated import boundaries, collocation, discrete, fields, linear, nested, offsets
from bench.generated.greeks import greeks
from bench.generated.jumps import jumps
from bench.generated.model import Model
from bench.generated.superlinear import superlinear, tamed

FIRST_FINAL_SEED = 1_000_000
"""Seeds from here on are kept for the final count, so that nothing is ever fitted to them."""


class Family(NamedTuple):
    """`causes` are the codes of the warnings that name what is hard about the family, and `seeds`
    is its share of a full count. If it is `beyond` the method, any run may warn."""

    draw: Callable[[np.random.Generator], Model]
    causes: frozenset[str]
    seeds: int = 150
    beyond: str = ""


_BIAS = frozenset({"no_decay", "unchecked", "unresolved"})
_UNSTABLE = _BIAS | {"unstable"}
_ROUNDING = frozenset({"rounding", "unchecked"})

FAMILIES = {
    "regular": Family(linear.regular, frozenset()),
    "step": Family(linear.step, _BIAS),
    "pulse": Family(linear.pulse, _BIAS),
    "oscillating": Family(linear.oscillating, _BIAS),
    "growing": Family(linear.growing, _UNSTABLE),
    "stiff": Family(linear.stiff, _UNSTABLE),
    "superlinear": Family(superlinear, _UNSTABLE),
    "tamed": Family(tamed, _UNSTABLE),
    "jumps": Family(jumps, _BIAS),
    "greeks": Family(greeks, _BIAS),
    "stopped": Family(partial(boundaries.exit_time, build=boundaries.stopped_sampler), _BIAS),
    "exit": Family(boundaries.exit_time, _BIAS),
    "barrier": Family(boundaries.barrier, _BIAS),
    "nested": Family(nested.nested, _BIAS),
    "float32_sde": Family(offsets.float32_sde, _ROUNDING, 100),
    "float32_sum": Family(offsets.float32_sum, _ROUNDING, 100),
    "discrete": Family(discrete.discrete, frozenset({"unresolved"})),
    "field": Family(fields.field, frozenset({"truncation"}), 100),
    "misc": Family(collocation.misc, frozenset({"not_smooth", "unresolved"}), 100, "the method"),
}


def generate(family: str, seed: int) -> Model:
    return FAMILIES[family].draw(np.random.default_rng([crc32(family.encode()), seed]))
