"""Sentences that several warnings and errors share."""

import jax.numpy as jnp

from jmlmc._warnings import Message

INSIST = "To insist, set max_work or max_seconds (math.inf will do)."
FLOAT64 = 'float64: jax.config.update("jax_enable_x64", True)'


def cut_short(limit: str | None, reached: str, needs: str = "") -> Message:
    """For a run that met the keyword `limit`, or without one was interrupted."""
    if limit is None:
        return Message(f"The run was interrupted {reached}.", "interrupted")
    counted = ", which counts compilation," * (limit == "max_seconds")
    remedy = f"Raise {limit}{counted or ','} or ask for less."
    return Message(f"The run met {limit} {reached}.{needs} {remedy}", limit)


def finer_level(is_last: bool) -> str:
    """How to let a run go on beyond its finest level, which may be the sampler's last."""
    return "The sampler has no finer level. Give it one" if is_last else "Raise max_level"


def precision(epsilon: float) -> tuple[str, str]:
    """The name of the type with this rounding unit, and a clause that offers a wider one."""
    if epsilon <= 1e-10:
        return "float64", ""
    # An outside function runs with float64 enabled, so there too the model has chosen its type.
    is_enabled = jnp.result_type(float) == jnp.float64
    return "float32", f", or {'let the model work in float64' if is_enabled else f'use {FLOAT64}'}"
