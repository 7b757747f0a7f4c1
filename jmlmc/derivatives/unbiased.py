"""An estimator without discretisation bias."""

import time
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import jax
import numpy as np

from jmlmc._indices import Level, first_entry
from jmlmc._options import Options
from jmlmc._remedies import finer_level
from jmlmc._warnings import LIMITS, Message, warn
from jmlmc.derivatives.profile import Profile
from jmlmc.estimators.monte_carlo import mlmc
from jmlmc.estimators.subruns import fell_short, flat, quietly, subkey
from jmlmc.planning.accuracy import Accuracy
from jmlmc.results.result import Result
from jmlmc.samplers.functions import as_sampler

_PILOT = 3.0  # times the tolerance
_PILOT_WORK = 0.25  # of `max_work`
_AIM = 0.9  # a second round would repeat all the work
_MOST_ROUNDS = 6
_FEWEST = 32  # on each of the first three levels, for the rates


def _noise(profile: Profile, expected: np.ndarray, accuracy: Accuracy) -> tuple[np.ndarray, ...]:
    """The standard error, and the factor that allows for its own uncertainty."""
    parts = profile.parts(expected)
    variance = parts.sum(axis=0)
    unsure = (parts / np.maximum(variance, 1e-300)) ** 2 * profile.relative_variance
    # The differences are taken to have heavy tails, as those of a kinked payoff do.
    margin = accuracy.margin(unsure.sum(axis=0), unsure[1:].sum(axis=0))
    # Thin levels mostly show too small a variance, all at once, and no bias term covers for that.
    hidden = 3 * (parts * np.sqrt(np.minimum(profile.relative_variance, 1)))[1:].sum(axis=0)
    return np.sqrt(variance), margin * np.sqrt(1 + hidden / np.maximum(variance, 1e-300))


def _expected(profile: Profile, stderr: np.ndarray, most_work: float) -> np.ndarray:
    """Mean counts that reach `stderr`. Those of one or more are whole, so they are not random."""
    shares = profile.shares(stderr)
    expected = shares * (least := _FEWEST / shares[:3].min())
    for _ in range(8):  # the variance falls nearly as one over the counts
        excess = (profile.parts(expected).sum(axis=0) / stderr**2).max()
        expected = shares * max(expected[0] * excess, least)
    expected *= min(1, max(most_work / (expected @ profile.cost), 2 / expected[0]))
    return np.where(expected > 1, np.round(expected), expected)


def _with_unseen(profile: Profile, pilot: Result) -> Profile:
    """Where nothing has varied, take over the pilot's allowance for a rare event."""
    variance = profile.variance.copy()
    variance[0] += ~variance.any(axis=0) * flat(pilot.stderr) ** 2 * pilot.levels[0].n
    return replace(profile, variance=variance)


def unbiased(
    sampler: Any,
    *,
    tol: Any = None,
    rtol: Any = None,
    rmse: Any = None,
    confidence: float = 0.95,
    key: Any = 0,
    args: Sequence[Any] = (),
    cost: Callable[[Level], float] | None = None,
    rates: Any = None,
    scale: Any = None,
    min_level: int | None = None,
    max_level: int | None = None,
    max_work: float | None = None,
    batch_size: int | None = None,
    progress: bool | None = None,
) -> Result:
    """The mean of a sampler's limit, with a randomised finest level (Rhee and Glynn).

    A pilot of `mlmc` gives each of the endless levels a mean count m. Where m < 1, the level gets
    one sample with probability m, weighted by 1 / m. So the estimate has no discretisation bias.
    Its variance and its cost are both finite only if β > γ and 2α > γ, and it warns otherwise.

    The keywords are those of `mlmc`. `max_work` limits the mean work. `bias` in the result is what
    lies beyond `max_level` or the sampler's own last level, and 0 without either.
    """
    started, sampler = time.monotonic(), as_sampler(sampler)
    sizes = {"tol": tol, "rtol": rtol, "rmse": rmse}
    shared = {"args": args, "cost": cost, "rates": rates, "batch_size": batch_size}
    shared |= {"confidence": confidence, "progress": progress}
    limits = {"min_level": min_level, "max_level": max_level, "scale": scale}
    asked = Options(max_work=max_work, **sizes, **shared, **limits)
    (last,) = asked.ceiling(1, sampler.last_level)
    if last < asked.base(1)[0] + 2:
        raise ValueError("max_level must be at least min_level + 2: a rate needs two differences.")
    last_level = None if max_level is None and sampler.last_level is None else last
    budget = asked.max_work or np.inf

    loose = jax.tree.map(lambda size: _PILOT * np.asarray(size), sizes)
    limits["max_work"] = max_work and _PILOT_WORK * budget
    run = pilot = quietly(mlmc, sampler, key=subkey(key, 0), **loose, **shared, **limits)
    layout, work = pilot._record.layout, pilot.work
    accuracy = asked.settings(1, None, layout, first_entry).accuracy
    z = 1.0 if accuracy.rmse else accuracy.normal_quantile
    profile, value = _with_unseen(Profile.of(pilot, last_level), pilot), flat(pilot.value)
    margin, converged = np.ones_like(value), False

    # A pilot that gave up says that the tolerance is out of reach, so the run only repeats it.
    in_reach = not fell_short(pilot) or max_work
    for number in range(1, _MOST_ROUNDS + 1 if in_reach else 2):
        allowed = accuracy.allowed(value) if in_reach else flat(pilot.error)
        room = np.maximum(accuracy.room(allowed, profile.bias, 0 * value), 0.1 * allowed)
        expected = _expected(profile, np.maximum(_AIM * room / (z * margin), 1e-150), budget - work)
        dice = np.random.default_rng(subkey(key, number, 1)).random()
        counts = np.where(expected < 1, dice < expected, expected).astype(int)
        run = quietly(
            mlmc,
            sampler,
            samples=counts[counts > 0].tolist(),
            key=subkey(key, number),
            min_level=pilot.plan.coarsest,
            **shared,
        )
        work += run.work
        value = (counts / expected)[counts > 0] @ np.array([flat(row.mean) for row in run.levels])
        # Whether to go on depends on the variances, and never on which rare levels were drawn.
        profile = _with_unseen(Profile.of(run, last_level), pilot)
        stderr, margin = _noise(profile, expected, accuracy)
        achieved = accuracy.combine(profile.bias, 0 * value, z * margin * stderr)
        converged = bool((achieved <= accuracy.allowed(value)).all())
        if converged or 2 * work > budget or (profile.bias > accuracy.allowed(value)).any():
            break

    # The pilot had a tolerance and limits of its own, which the caller never saw.
    found = [w for w in pilot.warnings if w.code not in {*LIMITS, "too_long"}]
    instead = f"Use jmlmc.mlmc, whose error counts its bias. {sampler.remedies.infinite_variance}"
    found += profile.warnings(instead.strip()) if max_level is None else []
    if not converged:
        k = int(np.argmax(achieved - accuracy.allowed(value)))
        code, remedy = "too_long", "Ask for less, or set max_work to insist"
        if (profile.bias > accuracy.allowed(value) / 2).any():
            code, remedy = (
                "max_level",
                f"{finer_level(last == sampler.last_level)}, or ask for less",
            )
        elif 2 * work > budget:
            code, remedy = "max_work", "Raise max_work, or ask for less"
        text = (
            f"The run stopped with an error of {achieved[k]:.2g} where"
            f" {accuracy.allowed(value)[k]:.2g} was asked, and a bias of {profile.bias[k]:.2g}."
            f" {remedy}."
        )
        found.append(Message(text, code))
    warn(found, stacklevel=2)
    return replace(
        run,
        value=layout.unflatten(value),
        error=layout.unflatten(profile.bias + accuracy.normal_quantile * margin * stderr),
        bias=layout.unflatten(profile.bias),
        stderr=layout.unflatten(stderr),
        converged=converged,
        work=work,
        seconds=time.monotonic() - started,
        warnings=tuple(found),
        _record=run._record._replace(values=value),
    )
