"""The warnings with which any method says that it has fallen short."""

from collections.abc import Iterable

import jax.numpy as jnp

from jmlmc._indices import Level
from jmlmc._layout import Layout
from jmlmc._warnings import FELL_SHORT, FLOAT64, Message, codes, value_is_wrong
from jmlmc.planning.settings import Settings
from jmlmc.planning.stopping import Reason
from jmlmc.results.result import Result

INSIST = "To insist, set max_work or max_seconds (math.inf will do)."
CUT_SHORT = {
    Reason.MAX_WORK: "max_work",
    Reason.MAX_SECONDS: "max_seconds",
    Reason.INTERRUPTED: "interrupted",
    Reason.FAILED: "interrupted",
}
"""The reasons that come from outside a run, each with its code."""


def fell_short(result: Result) -> bool:
    """Whether a run ended before its tolerance. One that got there may still not be converged,
    if a warning says that its value is wrong."""
    if value_is_wrong(result.warnings):
        return not FELL_SHORT.isdisjoint(codes(result.warnings))
    return not result.converged


def in_component(layout: Layout, k: int) -> str:
    return f" in component {layout.names()[k]}" if layout.size > 1 else ""


def reached(error: float, allowed: float | None) -> str:
    """Where a run stands, for the other sentences here."""
    asked = "" if allowed is None else f" where {allowed:.2g} was asked"
    return f"with an error of {error:.2g}{asked}"


def more_samples(settings: Settings) -> str:
    """What would give this kind of run more samples."""
    if settings.has_tolerance:
        return "a tighter tolerance"
    return "larger samples=" if settings.budget is None else "a larger budget"


def stopped(reason: Reason, reached: str, more: str = "", has_budget: bool = False) -> Message:
    """For a run that was cut short or has given up. `more` holds further whole sentences."""
    code = CUT_SHORT.get(reason, "too_long")
    if code == "interrupted":
        return Message(f"The run was interrupted {reached}.", code)
    if code == "too_long":
        less = "Lower the budget" if has_budget else "Loosen the tolerance"
        return Message(f"The run gave up {reached}.{more} {less}. {INSIST}", code)
    if code == "max_work" and has_budget:
        return Message(f"The budget ended within a pilot, {reached}. Raise it.", code)
    counted = ", which counts compilation," if reason is Reason.MAX_SECONDS else ","
    return Message(
        f"The run met {code} {reached}.{more} Raise {code}{counted} or ask for less.", code
    )


def at_max_level(reached: str, is_last: bool, takes_finest: bool = True) -> Message:
    """For a run whose finest level is too coarse, and perhaps the sampler's last."""
    remedy = "The sampler has no finer level. Give it one" if is_last else "Raise max_level"
    exact = " Pass finest= if that level is the truth." * takes_finest
    text = f"The run met max_level {reached}. {remedy}, or loosen the tolerance.{exact}"
    return Message(text, "max_level")


def zero_mean(reached: str, more: str) -> Message:
    return Message(
        f"The mean cannot be told from zero, so rtol may never be met: the run stopped"
        f" {reached}.{more} Add tol= as an absolute floor. {INSIST}",
        "zero_mean",
    )


def no_variation(where: str, draws: int, remedy: str) -> Message:
    return Message(
        f"The samples show no variation{where} after {draws:,} draws, and a constant looks the same"
        " as a rare event. The error bar allows for an unseen event of size 1. Give the estimator"
        " scale= with the size that one could have, or scale=0 for a true constant. If the quantity"
        f" should vary, {remedy}.",
        "no_variation",
    )


def no_decay(level: Level, means: Iterable[float], where: str = "", more: str = "") -> Message:
    return Message(
        f"The differences do not decay{where}: their means up to level {level} are"
        f" {', '.join(f'{mean:.2g}' for mean in means)}, so the bias is unknown. Check that the"
        " model converges as the level grows, and that rounding does not dominate it, as it can in"
        f" float32. If it converges only later, raise min_level.{more}",
        "no_decay",
    )


def below_rounding(
    allowed: float, where: str, value: float, size: float, epsilon: float
) -> Message:
    """For an `allowed` error below the `size` of rounding, in a type with the unit `epsilon`."""
    name, remedy = "float64", ""
    if epsilon > 1e-10:
        # An external function runs with float64 enabled, so there too the model chooses its type.
        is_enabled = jnp.result_type(float) == jnp.float64
        name, remedy = "float32", f", or use {FLOAT64}"
        remedy = ", or let the model work in float64" if is_enabled else remedy
    if abs(value) <= size:
        remedy += ". The mean cannot be told from zero, so add tol= to any rtol"
    return Message(
        f"The tolerance {allowed:.2g}{where} is below what {name} can resolve in a value of"
        f" {value:.6g}, about {size:.2g}. Loosen it{remedy}.",
        "rounding",
    )
