"""dX = (rate X − damping X³) dt + noise, on which Euler's scheme overflows if its steps are long.

The noise is additive, which gives a double well, or geometric, which gives the Ginzburg–Landau
equation. X or its logarithm is then a gradient flow with additive noise, whose law at any time
follows from the eigenfunctions of the Fokker–Planck equation.
"""

from functools import cache, partial
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from numpy.random import Generator
from scipy.linalg import eigh_tridiagonal

import jmlmc
from bench.generated.model import Method, Model, first_feasible, log_uniform, pick, rounded
from bench.generated.quantities import Quantity, draw_quantity, mean_and_spread
from bench.generated.tolerances import STEPS, accuracy, draw_tolerance, draw_work, least_tolerance

_METHODS = {Method(): 7, Method(scheme="milstein"): 2, Method("mc"): 1}
_NEGLIGIBLE = 40  # e⁻⁴⁰ of a density or of a mode is nothing


class Equation(NamedTuple):
    x0: Any
    t1: Any
    geometric: Any
    rate: Any
    damping: Any
    volatility: Any


@cache
def sampler(scheme: str) -> Any:
    return jmlmc.sde(
        lambda t, x, p, _: p.rate * x - p.damping * x**3,
        lambda t, x, p, _: p.volatility * jnp.where(p.geometric, x, 1.0),
        lambda p, _: p.x0,
        lambda p, _: p.t1,
        lambda x, _, q: q.of(x, jnp),
        scheme,
    )


def _energy(p: Equation, y: Any) -> Any:
    """Minus the logarithm of the stationary density of y, which is X or its logarithm."""
    if p.geometric:
        potential = p.damping * np.exp(2 * y) / 2 - (p.rate - p.volatility**2 / 2) * y
    else:
        potential = p.damping * y**4 / 4 - p.rate * y**2 / 2
    return 2 * potential / p.volatility**2


def exact_law(p: Equation, cells: int = 2000) -> tuple[np.ndarray, np.ndarray] | None:
    """Points and their probabilities at `t1`, with an error of second order in their spacing.

    It is None if `x0` is so unlikely a state that the expansion would lose its digits.
    """
    start = np.log(p.x0) if p.geometric else p.x0
    reach = 8 * p.volatility * p.t1**0.5 + 3 * max(abs(start), 1, (abs(p.rate) / p.damping) ** 0.5)
    wide = start + np.linspace(-reach, reach, 4001)
    energy = _energy(p, wide)
    if _energy(p, start) - energy.min() > _NEGLIGIBLE / 2:
        return None
    low, high = wide[energy < energy.min() + _NEGLIGIBLE][[0, -1]]
    spacing = (high - low) / cells
    origin = round((start - low) / spacing)
    y = start + spacing * (np.arange(cells + 1) - origin)
    energy = _energy(p, y)
    # A chain that hops between neighbours in detailed balance has a symmetric form.
    hops, tilt = p.volatility**2 / 2 / spacing**2, np.exp(-np.diff(energy) / 2)
    leaving = hops * (np.append(tilt, 0) + np.append(0, 1 / tilt))
    rates, modes = eigh_tridiagonal(
        leaving, np.full(cells, -hops), select="v", select_range=(-1, _NEGLIGIBLE / p.t1)
    )
    weights = modes @ (modes[origin] * np.exp(-rates * p.t1))
    return np.exp(y) if p.geometric else y, weights * np.exp((energy[origin] - energy) / 2)


def _model(method: Method, rng: Generator) -> Model | None:
    rate, well = log_uniform(rng, 0.3, 3), log_uniform(rng, 0.3, 3)
    damping, t1 = rate / well**2, log_uniform(rng, 1, 20)
    volatility = rate**0.5 * rng.uniform(0.3, 1.2)
    if rng.random() < 0.5:
        p = Equation(well * log_uniform(rng, 0.3, 3), t1, 1, rate, damping, volatility)
    else:
        linear = rate * pick(rng, {1: 3, 0: 1, -1: 1})
        p = Equation(well * rng.uniform(-2.5, 2.5), t1, 0, linear, damping, well * volatility)
    if (law := exact_law(p := rounded(p))) is None:
        return None
    x, weights = law
    # Midway between two points, a jump of the quantity keeps the second order.
    cell = np.searchsorted(weights.cumsum(), rng.uniform(0.05, 0.95))
    quantity: Quantity = draw_quantity(
        rng, x[cell : cell + 2].mean(), mean_and_spread(x, weights)[1]
    )
    truth, spread = mean_and_spread(quantity.of(x), weights)
    # The step, in units of the time in which the state relaxes.
    step = 3 * p.damping * max(weights @ x**2, p.x0**2 / 2) * p.t1 / STEPS
    differences = quantity.difference(np.sqrt(step) / 3 if p.geometric else step)
    work, multilevel = draw_work(rng, method.estimator), method.estimator != "mc"
    least = least_tolerance(work, spread, spread * step / 4, differences, multilevel=multilevel)
    if (tolerance := draw_tolerance(rng, spread, least)) is None:
        return None
    asked, about = accuracy(rng, tolerance, truth), f"{quantity.name} under a cubic drift"
    return Model(sampler, (method.scheme,), (p, quantity), method, asked, truth, about)


def superlinear(rng: Generator) -> Model:
    return first_feasible(partial(_model, pick(rng, _METHODS), rng))


def tamed(rng: Generator) -> Model:
    """The same equations, by the schemes that are meant for them."""
    methods = {Method(scheme="tamed"): 5, Method(scheme="implicit"): 4, Method("mc", "tamed"): 1}
    return first_feasible(partial(_model, pick(rng, methods), rng))
