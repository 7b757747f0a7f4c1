"""Linear SDEs whose coefficients are constant, or step, pulse, oscillate or grow in time.

With additive noise, dX = (rate X + force) dt + volatility dW has a normal law. With geometric
noise, dX = rate X dt + volatility X dW has a lognormal one. Each coefficient is a constant plus a
multiple of one profile in time.
"""

from collections.abc import Callable
from functools import cache, partial
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from numpy.random import Generator

import jmlmc
from bench.generated.model import Method, Model, first_feasible, log_uniform, pick, rounded, sign
from bench.generated.quantities import Law, Quantity, gauss_legendre
from bench.generated.tolerances import STEPS, accuracy, draw_tolerance, draw_work, least_tolerance

METHODS = {
    Method(): 56,
    Method(scheme="milstein"): 16,
    Method("mlqmc"): 8,
    Method("mc"): 8,
    Method(statistic="CentralMoment", parameters=(2,)): 4,
    Method(statistic="Quantile", parameters=(0.9,)): 4,
    Method(statistic="CVaR", parameters=(0.9,)): 4,
}


class Equation(NamedTuple):
    """`start` and `end` bound a window. A wave has a `frequency` and a `phase`, and a ramp has a
    rate of `growth`. `aside` is the volatility of a second component, added to the quantity."""

    x0: Any
    t1: Any
    geometric: Any
    rate: Any
    force: Any
    volatility: Any
    rate_change: Any = 0.0
    force_change: Any = 0.0
    volatility_change: Any = 0.0
    start: Any = 0.0
    end: Any = 0.0
    frequency: Any = 0.0
    phase: Any = 0.0
    growth: Any = 0.0
    aside: Any = 0.0


def _coefficients(profile: str, t: Any, p: Equation, xp: Any) -> tuple[Any, Any, Any]:
    """The rate, the force and the volatility at time `t`."""
    if profile == "constant":
        return p.rate, p.force, p.volatility
    if profile == "window":
        value = xp.where((t > p.start) & (t < p.end), 1.0, 0.0)
    elif profile == "wave":
        value = xp.cos(2 * np.pi * p.frequency * t + p.phase)
    else:
        value = xp.exp(p.growth * (t - p.t1))
    return (
        p.rate + p.rate_change * value,
        p.force + p.force_change * value,
        p.volatility + p.volatility_change * value,
    )


def _profile_integral(profile: str, t: Any, p: Equation) -> Any:
    """An antiderivative of the profile."""
    if profile == "window":
        return np.clip(t, p.start, p.end)
    if profile == "wave":
        return np.sin(2 * np.pi * p.frequency * t + p.phase) / (2 * np.pi * p.frequency)
    return np.exp(p.growth * (t - p.t1)) / p.growth if profile == "ramp" else 0.0


@cache
def sampler(profile: str, scheme: str, components: int) -> Any:
    """Its `args` are an `Equation` and a `Quantity`."""

    def drift(t: Any, x: Any, p: Equation, _: Quantity) -> Any:
        rate, force, _ = _coefficients(profile, t, p, jnp)
        return rate * x + force

    def diffusion(t: Any, x: Any, p: Equation, _: Quantity) -> Any:
        return _coefficients(profile, t, p, jnp)[2] * jnp.where(p.geometric, x, 1.0)

    if components == 1:
        return jmlmc.sde(
            drift,
            diffusion,
            lambda p, _: p.x0,
            lambda p, _: p.t1,
            lambda x, _, q: q.of(x, jnp),
            scheme,
        )
    return jmlmc.sde(
        lambda t, x, p, q: jnp.stack([drift(t, x[0], p, q), jnp.zeros_like(x[1])]),
        lambda t, x, p, q: jnp.stack([diffusion(t, x[0], p, q), jnp.full_like(x[1], p.aside)]),
        lambda p, _: jnp.stack([p.x0, 0 * p.x0]),
        lambda p, _: p.t1,
        lambda x, _, q: q.of(x[0], jnp) + x[1],
        scheme,
    )


def exact_law(profile: str, p: Equation) -> Law:
    """The law at `t1`, by variation of constants."""
    # A panel holds at most half a period of a wave, or four relaxation times.
    edges = np.union1d(np.linspace(0, p.t1, 513), np.clip([p.start, p.end], 0, p.t1))
    t, weights = gauss_legendre(edges)
    _, force, volatility = _coefficients(profile, t, p, np)

    def log_gain(t: Any) -> Any:
        varying = _profile_integral(profile, p.t1, p) - _profile_integral(profile, t, p)
        return p.rate * (p.t1 - t) + p.rate_change * varying

    if p.geometric:
        variance = (weights * volatility**2).sum()
        return Law(np.log(p.x0) + log_gain(0.0) - variance / 2, np.sqrt(variance), log=True)
    gain = np.exp(log_gain(t))
    mean = p.x0 * np.exp(log_gain(0.0)) + weights @ (gain * force)
    return Law(mean, np.sqrt(weights @ (gain * volatility) ** 2))


def _euler(profile: str, p: Equation, steps: int) -> tuple[Law, np.ndarray]:
    """The law of Euler's scheme, and the weight of each Brownian increment in its last state.

    With geometric noise they are those of the logarithm, to first order in the noise.
    """
    dt = p.t1 / steps
    t = dt * np.arange(steps)
    rate, force, volatility, _ = np.broadcast_arrays(*_coefficients(profile, t, p, np), t)
    factors = 1 + rate * dt
    if p.geometric:
        weights = volatility / factors
        variance = np.log1p(weights**2 * dt).sum()
        mean = np.log(p.x0) + np.log(factors).sum() - variance / 2
        return Law(mean, np.sqrt(variance), log=True), weights
    gains = np.append(np.cumprod(factors[::-1])[::-1], 1)
    weights = gains[1:] * volatility
    mean = p.x0 * gains[0] + gains[1:] @ force * dt
    return Law(mean, np.sqrt(weights @ weights * dt)), weights


def _levels(
    profile: str, p: Equation, law: Law, quantity: Quantity, method: Method
) -> tuple[np.ndarray, np.ndarray]:
    """Each level's value, and the variance of its difference as `least_tolerance` takes it."""
    with np.errstate(all="ignore"):  # coarse levels may overflow
        laws, weights = zip(*(_euler(profile, p, steps) for steps in STEPS), strict=True)
        values = np.array([each.answer(quantity, method)[0] for each in laws])
        squares = np.full(len(STEPS), np.inf)
        for level in range(1, len(STEPS)):
            fine, dt = weights[level], p.t1 / STEPS[level]
            squares[level] = ((fine - weights[level - 1].repeat(2)) ** 2).sum() * dt
            squares[level] += (laws[level].mean - laws[level - 1].mean) ** 2
            if p.geometric and method.scheme == "euler":
                squares[level] += (fine**4).sum() * dt**2 / 2
        distance = np.sqrt(squares) / law.std
        return values, 2 * distance if method.statistic == "Quantile" else quantity.difference(
            distance
        )


def _constant(rng: Generator, t1: float) -> Equation:
    """An equation that changes by a moderate amount over the horizon, however long that is."""
    x0 = log_uniform(rng, 0.1, 100)
    if rng.random() < 0.5:
        return Equation(x0, t1, 1, rng.uniform(-1, 1) / t1, 0, log_uniform(rng, 0.1, 0.8) / t1**0.5)
    rate = pick(rng, {0.0: 1, rng.uniform(-3, 1) / t1: 2})
    volatility = x0 * log_uniform(rng, 0.1, 2) / t1**0.5
    return Equation(x0 * rng.uniform(-1, 1), t1, 0, rate, x0 * rng.normal() / t1, volatility)


def _horizon(rng: Generator) -> float:
    t1 = log_uniform(rng, 1, 100)
    return pick(rng, {1.0: 1, float(round(t1)): 2, t1: 1})


def _changed(rng: Generator, p: Equation, duration: float) -> Equation:
    """One coefficient changes, by enough to matter if the change lasts for `duration`."""
    size, std = log_uniform(rng, 0.2, 3), p.volatility * p.t1**0.5
    which = pick(rng, {"rate": 1, "force": 1 - p.geometric, "volatility": 1})
    if which == "rate":
        return p._replace(rate_change=sign(rng) * size * (std if p.geometric else 0.5) / duration)
    if which == "force":
        return p._replace(force_change=sign(rng) * size * std / duration)
    return p._replace(volatility_change=p.volatility * (np.sqrt(1 + size * p.t1 / duration) - 1))


def _regular(rng: Generator) -> tuple[str, Equation]:
    return "constant", _constant(rng, _horizon(rng))


def _step(rng: Generator) -> tuple[str, Equation]:
    p, share = _constant(rng, _horizon(rng)), rng.uniform(0.02, 0.98)
    share = pick(rng, {share: 2, round(share, 2): 1, np.clip(round(share, 1), 0.1, 0.9): 1})
    if rng.random() < 0.3:  # the coefficient falls back at that time
        return "window", _changed(rng, p._replace(start=-1, end=share * p.t1), share * p.t1)
    p = p._replace(start=share * p.t1, end=2 * p.t1)
    return "window", _changed(rng, p, max(1 - share, 0.2) * p.t1)


def _pulse(rng: Generator) -> tuple[str, Equation]:
    p = _constant(rng, _horizon(rng))
    duration = p.t1 * pick(rng, {1e-3: 1, log_uniform(rng, 1e-3, 0.1): 6})
    start = rng.uniform(0, p.t1 - duration)
    return "window", _changed(rng, p._replace(start=start, end=start + duration), duration)


def _oscillating(rng: Generator) -> tuple[str, Equation]:
    periods = log_uniform(rng, 1, 128)
    periods = pick(rng, {periods: 1, round(periods): 2, 2 ** round(np.log2(periods)): 2})
    p = _constant(rng, periods if rng.random() < 0.6 else _horizon(rng))
    phase = pick(rng, {0.0: 1, -np.pi / 2: 1, rng.uniform(0, 2 * np.pi): 1})
    p = _changed(
        rng, p._replace(frequency=periods / p.t1, phase=phase), p.t1 / periods ** rng.random()
    )
    if p.volatility_change:
        p = p._replace(volatility_change=p.volatility * rng.uniform(0.3, 1))
    return "wave", p


def _growing(rng: Generator) -> tuple[str, Equation]:
    p = _constant(rng, _horizon(rng))
    if rng.random() < 0.5:  # the solution grows, by a factor of up to e¹⁰
        return "constant", p._replace(rate=rng.uniform(2, 10) / p.t1)
    growth = log_uniform(rng, 2, 50) / p.t1
    return "ramp", _changed(rng, p._replace(growth=growth), 1 / growth)


def _stiff(rng: Generator) -> tuple[str, Equation]:
    p = _constant(rng, _horizon(rng))
    if p.geometric and rng.random() < 0.4:  # it has nothing to settle at, so it must not vanish
        return "constant", p._replace(rate=-rng.uniform(3, 12) / p.t1)
    rate, std = log_uniform(rng, 5, 1000) / p.t1, log_uniform(rng, 0.1, 10)
    x0, target = std * rng.normal(0, 3), std * pick(rng, {0.0: 1, rng.normal(0, 3): 1})
    return "constant", Equation(x0, p.t1, 0, -rate, rate * target, std * np.sqrt(2 * rate))


def _model(
    draw: Callable[[Generator], tuple[str, Equation]], method: Method, rng: Generator
) -> Model | None:
    profile, p = draw(rng)
    p = rounded(p)
    law = exact_law(profile, p)
    if law.log and law.std > 1.2:  # a heavy tail is another subject than the time steps
        return None
    quantity = law.draw_quantity(rng) if method.statistic == "Mean" else Quantity()
    truth, spread = law.answer(quantity, method)
    values, differences = _levels(profile, p, law, quantity, method)
    if method == Method() and draw in (_growing, _stiff) and rng.random() < 0.3:
        # Coarse levels on which the quantity is constant then still vary, and look sound.
        share = log_uniform(rng, 0.3, 2)
        p = rounded(p._replace(aside=share * spread / p.t1**0.5))
        spread, differences = spread * np.hypot(1, share), differences / (1 + share**2)
    work, multilevel = draw_work(rng, method.estimator), method.estimator != "mc"
    least = least_tolerance(work, spread, values - truth, differences, multilevel=multilevel)
    if (tolerance := draw_tolerance(rng, spread, least)) is None:
        return None
    if profile == "window":
        without = exact_law("constant", p).answer(quantity, method)[0]
        if abs(truth - without) < 1.5 * tolerance:
            return None
    structure = (profile, method.scheme, 2 if p.aside else 1)
    about = f"{quantity.name} of a {'lognormal' if law.log else 'normal'} state"
    args = (p, rounded(quantity))
    return Model(sampler, structure, args, method, accuracy(rng, tolerance, truth), truth, about)


def _family(draw: Callable[[Generator], tuple[str, Equation]], rng: Generator) -> Model:
    return first_feasible(partial(_model, draw, pick(rng, METHODS), rng))


regular = partial(_family, _regular)
step = partial(_family, _step)
pulse = partial(_family, _pulse)
oscillating = partial(_family, _oscillating)
growing = partial(_family, _growing)
stiff = partial(_family, _stiff)
