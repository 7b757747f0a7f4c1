"""A posterior and a rare event of Darcy flow, each beside an estimate that shares only the solver.

Those are a Markov chain, and importance sampling about the design point. Both need a field with a
fixed number of terms and one grid.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy import optimize

import jmlmc
from bench.common import command_line, machine, verdict
from bench.questions import HEADER, show
from jmlmc.models.protocol import no_point

WELLS = np.array([[0.2, 0.2], [0.2, 0.8], [0.5, 0.5], [0.8, 0.2], [0.8, 0.8]])
HEADS, NOISE = np.array([0.85, 0.74, 0.42, 0.25, 0.12]), 0.01
BOUNDARY = {(0, "low"): jmlmc.Dirichlet(1.0), 1: jmlmc.Neumann(0.0)}
MOST_OUTFLOW, RTOL = 10.2, 0.1
_CHAIN_TERMS, _CHAINS, _STRIDE = 128, 64, 0.35


def aquifer(quantity: Callable[..., Any], **truncation: Any) -> Any:
    field = jmlmc.KarhunenLoeve(jmlmc.Matern(1.5, 0.3), dim=2, **truncation)
    return jmlmc.elliptic(field.lognormal, field.inputs, quantity, 2, 0.0, 8, boundary=BOUNDARY)


def with_residuals(u: Any) -> Any:
    return u.flux(0, "high"), (jnp.stack([u.at(well) for well in WELLS]) - HEADS) / NOISE


def with_likelihood(u: Any) -> Any:
    outflow, residuals = with_residuals(u)
    return outflow, -(residuals**2).sum() / 2


def _on_level(sampler: Any, level: int) -> Callable[[Any], Any]:
    return lambda y: sampler.evaluate_given(y, no_point, [level], ())[0]


def markov_chain(steps: int) -> tuple[float, float]:
    """The posterior mean on 16² cells and its standard error, by the generalised preconditioned
    Crank-Nicolson method of Rudolf and Sprungk. The first quarter of each chain is left out."""
    model = _on_level(aquifer(with_residuals, terms=_CHAIN_TERMS), 1)
    residuals = jax.jit(lambda y: jnp.append(model(y)[1], y))
    mode = optimize.least_squares(
        residuals, np.zeros(_CHAIN_TERMS), jax.jit(jax.jacrev(lambda y: jnp.append(model(y)[1], y)))
    )
    precisions, axes = np.linalg.eigh(mode.jac.T @ mode.jac)
    moved = _STRIDE / np.sqrt(precisions)
    many, generator = jax.jit(jax.vmap(model)), np.random.default_rng(0)

    def at(coordinates: np.ndarray) -> np.ndarray:
        outflow, misfits = many(coordinates @ axes.T)
        return np.column_stack([outflow, (np.asarray(misfits) ** 2).sum(axis=1) / 2, coordinates])

    state, sums = at(np.tile(mode.x @ axes, (_CHAINS, 1))), np.zeros(_CHAINS)
    for step in range(steps):
        noise = generator.normal(size=(_CHAINS, _CHAIN_TERMS))
        proposal = at(np.sqrt(1 - moved**2) * state[:, 2:] + moved * noise)
        accepted = np.log(generator.random(_CHAINS)) < state[:, 1] - proposal[:, 1]
        state[accepted] = proposal[accepted]
        sums += state[:, 0] * (step >= steps // 4) / (steps - steps // 4)
    return sums.mean(), sums.std(ddof=1) / _CHAINS**0.5


def about_the_design_point(sampler: Any, count: int) -> tuple[float, float]:
    """P(margin < 0) on 64² cells and its standard error."""
    coarse, size = jax.jit(_on_level(sampler, 0)), sampler.inputs.n
    fails = {
        "type": "eq",
        "fun": lambda y: float(coarse(y)),
        "jac": lambda y: np.asarray(slope(y), float),
    }
    slope = jax.jit(jax.grad(_on_level(sampler, 0)))
    point = optimize.minimize(lambda y: y @ y, np.eye(size)[0], constraints=fails, tol=1e-3).x
    y = point + np.random.default_rng(0).normal(size=(count, size))
    margins = jax.lax.map(_on_level(sampler, 3), jnp.asarray(y), batch_size=16)
    values = (np.asarray(margins) < 0) * np.exp(point @ point / 2 - y @ point)
    return values.mean(), values.std() / count**0.5


def _compare(what: str, result: jmlmc.Result, other: tuple[float, float]) -> None:
    print(f"\n{what}: {other[0]:.4g}, with a standard error of {other[1]:.2g}")
    gap = abs(result.value - other[0]) / np.hypot(result.error, 1.96 * other[1])
    verdict(f"distance from {what}, over the joint error", gap, high=1)


def main() -> None:
    quick = command_line(__doc__).parse_args().quick
    machine()
    print(HEADER)
    margin = aquifer(lambda u: MOST_OUTFLOW - u.flux(0, "high"), terms=23)
    if quick:
        show("failure on 8² cells", jmlmc.mc(jmlmc.rare_event(margin), level=0, rtol=0.5))
        return
    show("failure", rare := jmlmc.mlmc(jmlmc.rare_event(margin), rtol=RTOL))
    posteriors = {
        "posterior, by residuals": jmlmc.posterior(aquifer(with_residuals), residuals=True),
        "posterior, by its log-likelihood": jmlmc.posterior(aquifer(with_likelihood)),
    }
    results = {}
    for name, sampler in posteriors.items():
        results[name] = jmlmc.mlmc(sampler, rtol=0.02, max_seconds=300)
        show(name, results[name])
    print()
    verdict("failure, relative error", rare.error / rare.value, high=RTOL)
    # Brute force gets the coarsest grid, and all of the tolerance for its noise.
    brute_force = (1.96 / RTOL) ** 2 / rare.value * margin.cost([0])
    verdict("brute force's work over that of rare_event", brute_force / rare.work, low=100)
    _compare("importance sampling", rare, about_the_design_point(margin, 16384))
    chain = markov_chain(6000)
    for name, result in results.items():
        _compare(f"the chain, for the {name}", result, chain)
        verdict(f"{name}, seconds", result.seconds, high=120)


if __name__ == "__main__":
    main()
