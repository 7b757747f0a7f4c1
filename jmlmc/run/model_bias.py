"""Measure what the terms that a default field drops do to the mean.

With Q₀ the model on its truncated fields, and Q₊ and Q₋ the model with the dropped terms added and
subtracted, D = (Q₊ + Q₋) / 2 − Q₀ has the mean that truncation takes away. It lacks the part that
is linear in the dropped terms, so a few samples tell its size.
"""

import math
from dataclasses import replace

import numpy as np

from jmlmc._errors import SampleError
from jmlmc.execution.device_source import DeviceSource
from jmlmc.execution.source import Source
from jmlmc.models.fields.truncation import ModelBias, Signed
from jmlmc.models.points.randomised import Randomised
from jmlmc.models.protocol import Pilots
from jmlmc.models.wrapper import one_by_one

_SAMPLES, _DEAR_SAMPLES = 32, 4  # the latter take a quarter of the 64 solves of the shortest run
_SOLVES = 4  # for each sample: Q₀, Q₊, Q₋, and one that shows whether the model can be completed


def model_bias(
    source: Source, pilots: Pilots, allowance: float, dear: bool, refines: bool
) -> ModelBias | None:
    """Measure it on the first level within an `allowance` of work, or return None without any
    default field. A run that `refines` goes on to finer levels."""
    if not (defaults := [field for field in source.truncations() if not field.chosen]):
        return None
    unknown = ModelBias(min(defaults, key=lambda field: field.share), np.zeros(source.layout.size))
    sampler = source.sampler
    level = source.level
    args = source.args
    cost = source.cost(source.first_stencil)
    counts = (_DEAR_SAMPLES,) if dear else (_SAMPLES, _DEAR_SAMPLES)
    samples = next((n for n in counts if _SOLVES * n * cost <= allowance), 0)
    if not (samples and isinstance(source, DeviceSource)):
        return replace(unknown, was_tried=False)
    if isinstance(sampler, Randomised):  # a pilot's samples are independent
        sampler = sampler.inner
    signed = Signed(one_by_one(sampler))

    def values(*signs: float) -> np.ndarray:
        return pilots(signed, level, (*args, np.array(signs))).draw(samples)

    try:
        plain, plus, minus = values(0.0, 0.0), values(1.0, 1.0), values(-1.0, -1.0)
    except SampleError:  # the run itself says so if the truncated model fails
        return unknown
    change = (plus + minus) / 2 - plain
    # Within a fifth of Student's quantile at 99%, from 4 samples on.
    reach = (2.5 + 14 / samples) / math.sqrt(samples)
    # A coarse grid sees the dropped terms as noise from cell to cell, whose effects of either sign
    # partly cancel where on a fine grid they do not. So their sizes count, and twice.
    typical = 2 * abs(change).mean(axis=0) if refines else abs(change.mean(axis=0))
    return ModelBias(
        unknown.field,
        typical + reach * change.std(axis=0, ddof=1),
        True,
        change.mean(axis=0),
        np.maximum(abs(plain.mean(axis=0)) - reach * plain.std(axis=0, ddof=1), 0),
        bool((((plus != plain) | (minus != plain)).mean(axis=0) > 0.5).all()),
        lambda: sampler.model.traits.takes_points and np.array_equal(values(1.0, 0.0), plus),
    )
