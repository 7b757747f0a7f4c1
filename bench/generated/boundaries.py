"""Exit times and barriers that are watched on the grid alone, so that the bias falls as √dt, and
the same exits by `ExitTime`."""

from functools import cache, partial
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from numpy.random import Generator
from scipy.special import jn_zeros, jv

import jmlmc
from bench.generated.model import Method, Model, first_feasible, log_uniform, pick, rounded, sign
from bench.generated.quantities import Law, Quantity, mean_and_spread
from bench.generated.tolerances import STEPS, accuracy, draw_tolerance, draw_work, least_tolerance

_SHIFT = 0.5826  # watching on a grid moves a boundary out by this times volatility √dt
_MODES = np.arange(1, 41)
_BESSEL_ZEROS = {1: (_MODES - 0.5) * np.pi, 2: jn_zeros(0, len(_MODES)), 3: _MODES * np.pi}


class Ball(NamedTuple):
    """Brownian motion from `start` off the centre. The quantity is the time until it leaves or
    `t1` comes, or with `survival` whether it is still inside then."""

    radius: Any
    start: Any
    volatility: Any
    t1: Any
    survival: Any


@cache
def exit_sampler(dim: int, steps: int) -> Any:
    def update(state: Any, t: Any, dt: Any, x: Any, x_next: Any, p: Ball) -> Any:
        inside, time = state
        return inside * ((x_next**2).sum(axis=-1) < p.radius**2), time + inside * dt

    return jmlmc.sde(
        lambda t, x, p: 0.0,
        lambda t, x, p: p.volatility,
        lambda p: p.start * jnp.eye(dim)[0],
        lambda p: p.t1,
        lambda x, state, p: jnp.where(p.survival, *state),
        steps=steps,
        track=jmlmc.Running((1.0, 0.0), update),
    )


@cache
def stopped_sampler(dim: int, steps: int) -> Any:
    # One distance is the true one, and the other only has its sign.
    def distance(x: Any, p: Ball) -> Any:
        return p.radius - jnp.linalg.norm(x) if steps == 1 else p.radius**2 - x @ x

    return jmlmc.sde(
        lambda t, x, p: 0.0,
        lambda t, x, p: p.volatility,
        lambda p: p.start * jnp.eye(dim)[0],
        lambda p: p.t1,
        lambda x, time, p: jnp.where(p.survival, time >= p.t1, time),
        steps=steps,
        track=jmlmc.ExitTime(distance),
    )


def _exit_answer(dim: int, p: Ball) -> float:
    """From the Bessel series of the probability of being inside."""
    order, zeros, r = dim / 2 - 1, _BESSEL_ZEROS[dim], max(p.start / p.radius, 1e-9)
    rates = (zeros * p.volatility / p.radius) ** 2 / 2
    terms = 2 * jv(order, zeros * r) / (r**order * zeros * jv(order + 1, zeros))
    terms *= np.exp(-rates * p.t1)
    whole = (p.radius**2 - p.start**2) / (dim * p.volatility**2)
    return float(terms.sum() if p.survival else whole - (terms / rates).sum())


def _exit_model(build: Any, dim: int, steps: int, method: Method, rng: Generator) -> Model | None:
    radius, volatility = log_uniform(rng, 0.3, 10), log_uniform(rng, 0.2, 3)
    start, survival = radius * pick(rng, {0.0: 1, rng.uniform(0, 0.8): 2}), rng.random() < 0.25
    typical = radius**2 / (dim * volatility**2)
    t1 = typical * (log_uniform(rng, 0.3, 2) if survival else log_uniform(rng, 1.5, 10))
    p = rounded(Ball(radius, start, volatility, t1, survival))
    truth = _exit_answer(dim, p)
    spread = np.sqrt(truth * (1 - truth)) if survival else 0.7 * np.sqrt(truth * min(typical, t1))
    shifts = _SHIFT * volatility * np.sqrt(t1 / STEPS)
    if build is stopped_sampler:  # as if the boundary had moved by the order of the step
        shifts = np.minimum(shifts, 2 * shifts**2 / radius)
    values = np.array([_exit_answer(dim, p._replace(radius=radius + shift)) for shift in shifts])
    work, multilevel = draw_work(rng, method.estimator), method.estimator != "mc"
    least = least_tolerance(
        work, spread, values - truth, 2 * shifts / radius, multilevel=multilevel
    )
    if (tolerance := draw_tolerance(rng, spread, least)) is None:
        return None
    about = f"{'survival in' if survival else 'exit time from'} a ball in {dim}D"
    asked = accuracy(rng, tolerance, truth)
    return Model(build, (dim, steps), (p,), method, asked, truth, about)


def exit_time(rng: Generator, build: Any = exit_sampler) -> Model:
    method = pick(rng, {Method(): 17, Method("mc"): 2, Method("mlqmc"): 1})
    # Each structure has to be compiled, so the rarer estimators keep to the disc.
    dim, steps = (
        (int(rng.integers(1, 4)), pick(rng, {1: 1, 16: 1})) if method == Method() else (2, 1)
    )
    return first_feasible(partial(_exit_model, build, dim, steps, method, rng))


class Option(NamedTuple):
    """A geometric Brownian motion, knocked out above `barrier` if `side` is 1, or else below."""

    x0: Any
    t1: Any
    rate: Any
    volatility: Any
    side: Any
    barrier: Any


@cache
def barrier_sampler(scheme: str) -> Any:
    return jmlmc.sde(
        lambda t, x, p, _: p.rate * x,
        lambda t, x, p, _: p.volatility * x,
        lambda p, _: p.x0,
        lambda p, _: p.t1,
        lambda x, alive, _, q: alive * q.of(x, jnp),
        scheme,
        track=jmlmc.Barrier(
            upper=lambda p, _: p.side * p.barrier, of=lambda x, p, _: p.side * x, bridge=False
        ),
    )


def _free_law(p: Option) -> Law:
    drift = (p.rate - p.volatility**2 / 2) * p.t1
    return Law(np.log(p.x0) + drift, p.volatility * np.sqrt(p.t1), log=True)


def _barrier_answer(p: Option, quantity: Quantity) -> tuple[float, float]:
    """The mean and the spread, from the chance that a Brownian bridge stays clear."""
    law = _free_law(p)
    x, weights = law.nodes(p.barrier, quantity.centre)
    gaps = np.maximum(np.log(p.barrier / p.x0) * np.log(p.barrier / x), 0)
    alive = -weights * np.expm1(-2 * gaps / law.std**2)
    return mean_and_spread(np.append(quantity.of(x), 0), np.append(alive, 1 - alive.sum()))


def _barrier_model(method: Method, rng: Generator) -> Model | None:
    x0, t1, side = log_uniform(rng, 1, 200), log_uniform(rng, 0.25, 10), sign(rng)
    std = log_uniform(rng, 0.1, 0.8)
    barrier = x0 * np.exp(side * std * rng.uniform(0.2, 2.5))
    p = rounded(Option(x0, t1, rng.uniform(-0.5, 1) * std / t1, std / t1**0.5, side, barrier))
    quantity = _free_law(p).draw_quantity(rng)
    truth, spread = _barrier_answer(p, quantity)
    if truth <= spread / 8:  # it all but never pays, and rare events are another subject
        return None
    moved = p.barrier * np.exp(side * _SHIFT * std / np.sqrt(STEPS))
    answers = np.array([_barrier_answer(p._replace(barrier=each), quantity) for each in moved])
    differences = abs(answers[:, 1] ** 2 / spread**2 - 1) / 2 + 0.5 / np.sqrt(STEPS)
    work, multilevel = draw_work(rng, method.estimator), method.estimator != "mc"
    biases = abs(answers[:, 0] - truth) + spread * std / STEPS
    least = least_tolerance(work, spread, biases, differences, multilevel=multilevel)
    if (tolerance := draw_tolerance(rng, spread, least)) is None:
        return None
    about = f"{quantity.name}, {'up' if side > 0 else 'down'} and out"
    asked = accuracy(rng, tolerance, truth)
    return Model(barrier_sampler, (method.scheme,), (p, quantity), method, asked, truth, about)


def barrier(rng: Generator) -> Model:
    methods = {Method(): 12, Method(scheme="milstein"): 5, Method("mc"): 2, Method("mlqmc"): 1}
    return first_feasible(partial(_barrier_model, pick(rng, methods), rng))
