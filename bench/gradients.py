"""The time of `jax.value_and_grad` of an `expectation` with 1,000 parameters, over its own."""

import time
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import jmlmc
from bench.common import best_time, command_line, machine, pin, verdict

MOST = 5


def neural_volatility(width: int) -> tuple[Any, Any]:
    """A call whose local volatility is a network of (t, S) with two hidden layers."""
    rng, sizes = np.random.default_rng(0), [(2, width), (width, width), (width, 1)]
    layers = [(rng.normal(size=s) / s[0] ** 0.5, np.zeros(s[1])) for s in sizes]

    def diffusion(t: Array, s: Array, layers: Any) -> Array:
        h = jnp.stack([t, s / 100 - 1])
        for weights, bias in layers:
            h = jnp.tanh(h @ weights + bias)
        return (0.2 + 0.1 * h[0]) * s

    def payoff(s: Array, layers: Any) -> Array:
        return jnp.maximum(s - 100, 0)

    return jmlmc.sde(lambda t, s, layers: 0.05 * s, diffusion, 100.0, 1.0, payoff), layers


def term_structure(knots: int) -> tuple[Any, Any]:
    """A call whose volatility is a table over time. Its steps are the cheapest there are."""

    def diffusion(t: Array, s: Array, table: Array) -> Array:
        return table[(t * knots).astype(int)] * s

    def payoff(s: Array, table: Array) -> Array:
        return jnp.maximum(s - 100, 0)

    sampler = jmlmc.sde(lambda t, s, table: 0.05 * s, diffusion, 100.0, 1.0, payoff, steps=4)
    return sampler, np.full(knots, 0.2)


def controlled_source(side: int) -> tuple[Any, Any]:
    """Darcy flow with a lognormal coefficient, whose source is a table over the square."""
    field = jmlmc.KarhunenLoeve(jmlmc.Matern(smoothness=1.5, length=0.3), dim=2, captured=0.95)

    def source(x: Array, y: Array, table: Array) -> Array:
        return jax.scipy.ndimage.map_coordinates(table, list(x * (side - 1)), order=1)

    sampler = jmlmc.elliptic(
        lambda x, y, table: field.lognormal(x, y),
        field.inputs,
        lambda u, table: jnp.mean((u.values - 0.05) ** 2),
        dim=2,
        source=source,
        cells=8,
    )
    return sampler, np.ones((side, side))


def compare(name: str, model: tuple[Any, Any], counts: list[int]) -> None:
    sampler, parameters = model
    given = jax.random.key(0), jax.tree.map(jnp.asarray, parameters)
    estimate, seconds = jmlmc.expectation(sampler, counts), []
    print(
        f"{name}: {sum(p.size for p in jax.tree.leaves(parameters)):,} parameters, counts {counts}"
    )
    for label, f in (("value", estimate), ("value and gradient", jax.value_and_grad(estimate, 1))):
        started = time.perf_counter()
        program = jax.jit(f).lower(*given).compile()
        compiling = time.perf_counter() - started
        seconds.append(best_time(lambda p=program: jax.block_until_ready(p(*given)), 5)[0])
        memory = program.memory_analysis().temp_size_in_bytes / 2**20
        print(
            f"  {label}: {1e3 * seconds[-1]:.1f} ms, {memory:.1f} MB, {compiling:.0f} s to compile"
        )
    verdict(f"{name}, value and gradient over value", seconds[1] / seconds[0], high=MOST)


def main() -> None:
    parser = command_line(__doc__)
    parser.add_argument("names", nargs="*", help="neural, table or pde; by default all")
    given = parser.parse_args()
    pin(1)
    machine()
    paths = [65536, 8192, 4096, 2048, 1024, 512, 256]
    cases = {
        "neural": ("SDE, neural volatility", lambda: neural_volatility(30), paths),
        "table": (
            "SDE, tabulated volatility",
            lambda: term_structure(1000),
            [8 * n for n in paths],
        ),
        "pde": ("PDE, tabulated source", lambda: controlled_source(32), [4096, 512, 64, 16]),
    }
    for key in given.names or (["table"] if given.quick else cases):
        name, model, counts = cases[key]
        compare(name, model(), counts[:1] if given.quick else counts)


if __name__ == "__main__":
    main()
