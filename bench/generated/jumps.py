"""Jump diffusions whose law is a mixture of normal or lognormal ones.

The number of jumps is Poisson if their rate is constant or seasonal. It is binomial if each of a
few sources jumps once, which makes the rate depend on the state.
"""

from functools import cache, partial
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from numpy.random import Generator
from scipy import stats

import jmlmc
from bench.generated.model import Method, Model, first_feasible, log_uniform, pick, rounded
from bench.generated.quantities import Law, mean_and_spread
from bench.generated.tolerances import STEPS, accuracy, draw_tolerance, draw_work, least_tolerance

_METHODS = {Method(): 5, Method(scheme="milstein"): 3, Method("mc"): 1, Method("mlqmc"): 1}


class Share(NamedTuple):
    """A geometric motion whose logarithm jumps by a normal with this `shift` and `spread`.

    The rate is `intensity` times 1 + `season` sin(7 t / t1), or with `sources` times the share of
    them that has not jumped yet.
    """

    x0: Any
    t1: Any
    rate: Any
    volatility: Any
    intensity: Any
    season: Any
    sources: Any
    shift: Any
    spread: Any


def rate_of_jumps(t: Any, count: Any, p: Share) -> Any:
    left = 1 - count * (p.sources > 0) / (p.sources + (p.sources == 0))
    return p.intensity * (1 + p.season * jnp.sin(7 * t / p.t1)) * left


@cache
def sampler(scheme: str) -> Any:
    jumps = jmlmc.Jumps(
        lambda t, x, p, _: rate_of_jumps(t, x[1], p),
        jmlmc.Normal(n=1),
        lambda t, x, y, p, _: jnp.stack([x[0] * jnp.exp(p.shift + p.spread * y[0]), x[1] + 1]),
        bound=lambda p, _: p.intensity * (1 + p.season),
    )
    return jmlmc.sde(
        lambda t, x, p, _: p.rate * x * np.array([1, 0]),
        lambda t, x, p, _: (p.volatility * x * np.array([1, 0]))[:, None],
        lambda p, _: [p.x0, 0],
        lambda p, _: p.t1,
        lambda x, _, q: q.of(x[0], jnp),
        scheme,
        jumps=jumps,
    )


def _mixture(p: Share) -> list[tuple[float, Law]]:
    mean, counts = p.intensity * p.t1 * (1 + p.season * (1 - np.cos(7)) / 7), np.arange(120)
    chances = stats.poisson.pmf(counts, mean)
    if p.sources:
        chances = stats.binom.pmf(counts, p.sources, -np.expm1(-mean / p.sources))
    centre = np.log(p.x0) + (p.rate - p.volatility**2 / 2) * p.t1
    spreads = np.sqrt(p.volatility**2 * p.t1 + counts * p.spread**2)
    return [
        (chances[n], Law(centre + n * p.shift, spreads[n], True)) for n in counts[chances > 1e-16]
    ]


def _model(method: Method, rng: Generator) -> Model | None:
    t1, mean = log_uniform(rng, 0.2, 5), log_uniform(rng, 0.03, 20)
    size = log_uniform(rng, 0.1, 0.5) / max(mean, 1) ** 0.5
    p = Share(
        log_uniform(rng, 0.1, 1000),
        t1,
        rng.uniform(-0.3, 0.5) / t1,
        log_uniform(rng, 0.05, 0.5) / t1**0.5,
        mean / t1,
        pick(rng, {0.0: 2, rng.uniform(0, 1): 1}),
        pick(rng, {0: 2, int(rng.integers(1, 8)): 1}),
        size * rng.uniform(-1, 0.5),
        size * rng.uniform(0, 1),
    )
    mixture = _mixture(p := rounded(p))
    chances = np.array([chance for chance, _ in mixture])
    quantity = mixture[rng.choice(len(mixture), p=chances / chances.sum())][1].draw_quantity(rng)
    nodes = [law.nodes(quantity.centre) for _, law in mixture]
    weights = np.concatenate(
        [chance * own for chance, (_, own) in zip(chances, nodes, strict=True)]
    )
    truth, spread = mean_and_spread(quantity.of(np.concatenate([x for x, _ in nodes])), weights)
    noise = p.volatility * p.t1**0.5
    biases = spread * ((p.rate * p.t1) ** 2 / noise + noise) / 2 / STEPS
    work, steps = draw_work(rng, method.estimator), STEPS + 3 * mean + 6
    differences = quantity.difference(noise / np.sqrt(STEPS))
    least = least_tolerance(
        work, spread, biases, differences, steps=steps, multilevel=method.estimator != "mc"
    )
    if (tolerance := draw_tolerance(rng, spread, least)) is None:
        return None
    asked, about = accuracy(rng, tolerance, truth), f"{quantity.name} of a share that jumps"
    return Model(sampler, (method.scheme,), (p, quantity), method, asked, truth, about)


def jumps(rng: Generator) -> Model:
    return first_feasible(partial(_model, pick(rng, _METHODS), rng))
