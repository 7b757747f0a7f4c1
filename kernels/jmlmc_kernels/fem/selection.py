"""Picking cells or facets with a user's function of their centres, on the host."""

from typing import Any

import jax
import numpy as np


def label(name: str, where: Any, centres: np.ndarray) -> np.ndarray:
    """What the user's function `where` says of each of the rows of `centres`, on the host."""
    if not callable(where):
        raise TypeError(
            f"{name} must be a function of x, such as lambda x: x[0] < 1, not {where!r}."
        )
    with jax.ensure_compile_time_eval():
        answers = np.squeeze(np.asarray(where(centres.T.copy())))
    if answers.shape not in ((), (len(centres),)) or answers.dtype.kind not in "biuf":
        raise ValueError(
            f"{name} must return an array shaped like x[0], {(len(centres),)}, but returned"
            f" {answers.dtype} of shape {answers.shape}."
        )
    return np.broadcast_to(answers, len(centres))


def choose(name: str, where: Any, centres: np.ndarray, things: str) -> np.ndarray:
    """As `label`, for a function that must be true somewhere."""
    chosen = label(name, where, centres)
    if chosen.dtype != bool:
        raise TypeError(f"{name} must return booleans, such as x[0] < 1, not {chosen.dtype}.")
    if not chosen.any():
        raise ValueError(
            f"{name} holds at the centre of none of the {len(centres)} {things}. Allow for"
            " rounding: write x[0] < 1e-9 for x[0] == 0."
        )
    return chosen
