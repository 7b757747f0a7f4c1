"""Rare events, posteriors, nested means and Sobol' indices with known values, and their work."""

import math
from collections.abc import Callable
from statistics import NormalDist
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

import jmlmc
from bench.common import command_line, machine, verdict

_NORMAL = NormalDist()
HEADER = (
    "| problem | value | true error | effective samples | work | seconds | converged |\n| --- |"
)
HEADER += " ---: |" * 6


class Known(NamedTuple):
    sampler: Any
    value: Any


def four_branches(y: Any) -> Any:
    along, across = (y[0] + y[1]) / 2**0.5, y[0] - y[1]
    return jnp.minimum(3 + 0.1 * across**2 - abs(along), 7 / 2**0.5 - abs(across))


def plane(count: int, distance: float) -> Known:
    margin = jmlmc.from_inputs(lambda y: distance - y.sum() / count**0.5, jmlmc.Normal(n=count))
    return Known(margin, _NORMAL.cdf(-distance))


def rare_events() -> dict[str, Known]:
    """The values of the first and the third are by quadrature."""
    two = jmlmc.Normal(n=2)
    return {
        "four branches": Known(jmlmc.from_inputs(four_branches, two), 2.2227951e-3),
        "a sum of 10": plane(10, 5),
        "four corners": Known(jmlmc.from_inputs(lambda y: 12.5 - abs(y[0] * y[1]), two), 8.0351e-7),
        "a sum of 200": plane(200, -_NORMAL.inv_cdf(1e-6)),
    }


def large_loss() -> Known:
    """Giles and Haji-Ali's model of a portfolio. The conditional mean is τ (y² − 1)."""
    tau = 0.02

    def loss(key: Any, y: Any) -> Any:
        other, z = jmlmc.normal(key, 2)
        return tau * (y**2 - other**2) + 2 * (tau * (1 - tau)) ** 0.5 * y * z

    return Known(jmlmc.nested(jmlmc.normal, loss, lambda y, mean: mean > 0.0804777), 0.025)


def value_of_learning() -> Known:
    gain: Callable[..., Any] = lambda key, x: x + jmlmc.normal(key)  # noqa: E731
    sampler = jmlmc.nested(jmlmc.normal, gain, lambda x, mean: jnp.maximum(mean, 0))
    return Known(sampler, (2 * math.pi) ** -0.5)


def information_gain() -> Any:
    """Of y = aθ + ε, where `a` is its one argument: ½ log(1 + a²)."""

    def outer(key: Any, a: Any) -> Any:
        theta, noise = jmlmc.normal(key, 2)
        return a * theta + noise, -(noise**2) / 2

    def ratio(key: Any, x: Any, a: Any) -> Any:
        return jnp.exp(-((x[0] - a * jmlmc.normal(key)) ** 2) / 2 - x[1])

    return jmlmc.nested(outer, ratio, lambda x, mean, a: -jnp.log(mean))


def ishigami() -> Known:
    def f(y: Any) -> Any:
        return jnp.sin(y[0]) * (1 + 0.1 * y[2] ** 4) + 7 * jnp.sin(y[1]) ** 2

    alone = np.array([(1 + 0.1 * math.pi**4 / 5) ** 2 / 2, 49 / 8, 0])
    together = 0.08 * math.pi**8 / 225
    variance = alone.sum() + together
    value = {
        "first": alone / variance,
        "total": (alone + together * np.array([1, 0, 1])) / variance,
    }
    return Known(jmlmc.from_inputs(f, jmlmc.Uniform(-math.pi, math.pi, n=3)), value)


def linear_residuals(y: Any, matrix: Any, data: Any, noise: Any, weights: Any) -> Any:
    return weights @ y, (matrix @ y - data) / noise


def linear_likelihood(y: Any, *args: Any) -> Any:
    quantity, residuals = linear_residuals(y, *args)
    return quantity, -(residuals**2).sum() / 2


def linear_gaussian(
    generator: np.random.Generator, inputs: int = 20, observed: int = 10, noise: float = 0.01
) -> tuple[tuple[Any, ...], float, float]:
    """The `args` of those two models, the posterior mean, and the log-evidence. The signal is 1."""
    matrix = generator.normal(size=(observed, inputs)) / inputs**0.5
    data = matrix @ generator.normal(size=inputs) + noise * generator.normal(size=observed)
    weights = generator.normal(size=inputs) / inputs**0.5
    covariance = matrix @ matrix.T + noise**2 * np.eye(observed)
    solved = np.linalg.solve(covariance, data)
    evidence = -(data @ solved + np.linalg.slogdet(covariance / noise**2)[1]) / 2
    return (matrix, data, noise, weights), weights @ matrix.T @ solved, evidence


def show(name: str, result: jmlmc.Result, truth: Any = None) -> None:
    error = "" if truth is None else f"{abs(result.value / truth - 1):.1%}"
    effective = (
        ""
        if result.effective_samples is None
        else f"{result.effective_samples / result.levels[0].n:.0%}"
    )
    print(
        f"| {name} | {result.value:.5g} ± {result.error:.2g} | {error} | {effective}"
        f" | {result.work:.3g} | {result.seconds:.1f} | {result.converged} |",
        flush=True,
    )


def main() -> None:
    quick = command_line(__doc__).parse_args().quick
    machine()
    print(HEADER)
    calls = {}
    for name, (sampler, value) in list(rare_events().items())[: 1 if quick else None]:
        rare = jmlmc.rare_event(sampler)
        runs = [
            jmlmc.mc(rare, rtol=0.1, cost=lambda _: 1, key=key) for key in range(1 if quick else 20)
        ]
        show(name, runs[0], value)
        calls[name] = max(run.work for run in runs)
    if not quick:
        show("large loss", jmlmc.mlmc(large_loss().sampler, rtol=0.1), 0.025)
    print()
    for name, most in calls.items():
        verdict(f"{name}, most calls", most, high=50_000 if "200" in name else 25_000)


if __name__ == "__main__":
    main()
