"""Sentences that several warnings and errors share."""

INSIST = "To insist, set max_work or max_seconds (math.inf will do)."
FLOAT64 = 'float64: jax.config.update("jax_enable_x64", True)'


def cut_short(limit: str | None, reached: str, needs: str = "") -> str:
    """For a run that met the keyword `limit`, or without one was interrupted."""
    if limit is None:
        return f"The run was interrupted {reached}."
    counted = ", which counts compilation," * (limit == "max_seconds")
    return f"The run met {limit} {reached}.{needs} Raise {limit}{counted or ','} or ask for less."


def precision(epsilon: float) -> tuple[str, str]:
    """The name of the type with this rounding unit, and a clause that offers a wider one."""
    return ("float32", f", or use {FLOAT64}") if epsilon > 1e-10 else ("float64", "")
