"""One coupled Euler step of geometric Brownian motion on one core, against three peers.

Each contender estimates E[S_fine - S_coarse] with 256 and 128 steps, which is known exactly. On an
accelerator all but numba run there, with more paths and wider batches, so that each can fill it.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import diffrax
import jax
import numba
import numpy as np

import jmlmc
from bench.common import best_time, command_line, machine, on_accelerator, pin, verdict

LEVEL = 8
STEPS = 2**LEVEL
DT = 1 / STEPS
TRUTH = 100 * ((1 + 0.05 * DT) ** STEPS - (1 + 0.1 * DT) ** (STEPS // 2))
CPU_BATCHES = (8, 16, 32, 64, 256, 4096)

Contender = Callable[[int], tuple[float, float]]
"""From a number of paths to the mean and the variance of their differences."""


def ours(**options: Any) -> Contender:
    sampler = jmlmc.sde(
        lambda t, s: 0.05 * s, lambda t, s: 0.2 * s, 100.0, 1.0, lambda s: s, **options
    )

    def run(paths: int) -> tuple[float, float]:
        row = jmlmc.mlmc(sampler, samples=[64, paths], min_level=LEVEL - 1).levels[1]
        return row.mean, row.variance

    return run


def _in_batches(difference: Callable[[jax.Array], jax.Array], batch: int) -> Contender:
    @partial(jax.jit, static_argnums=1)
    def moments(key: jax.Array, paths: int) -> tuple[jax.Array, jax.Array]:
        values = jax.lax.map(difference, jax.random.split(key, paths), batch_size=batch)
        return values.mean(), values.var()

    return lambda paths: tuple(map(float, moments(jax.random.key(0), paths)))


def plain_jax(batch: int) -> Contender:
    def step(state: tuple[jax.Array, jax.Array], dw: jax.Array) -> tuple[tuple, None]:
        fine, coarse = state
        fine += 0.05 * fine * DT + 0.2 * fine * dw[0]
        fine += 0.05 * fine * DT + 0.2 * fine * dw[1]
        return (fine, coarse + 0.1 * coarse * DT + 0.2 * coarse * (dw[0] + dw[1])), None

    def difference(key: jax.Array) -> jax.Array:
        increments = math.sqrt(DT) * jax.random.normal(key, (STEPS // 2, 2))
        fine, coarse = jax.lax.scan(step, (100.0, 100.0), increments)[0]
        return fine - coarse

    return _in_batches(difference, batch)


def brownian_tree(batch: int, solver: Any) -> Contender:
    def difference(key: jax.Array) -> jax.Array:
        tree = diffrax.VirtualBrownianTree(0.0, 1.0, tol=DT, shape=(), key=key)
        terms = diffrax.MultiTerm(
            diffrax.ODETerm(lambda t, s, _: 0.05 * s),
            diffrax.ControlTerm(lambda t, s, _: 0.2 * s, tree),
        )
        fine, coarse = (
            diffrax.diffeqsolve(terms, solver, 0.0, 1.0, dt, 100.0, max_steps=STEPS).ys[0]
            for dt in (DT, 2 * DT)
        )
        return fine - coarse

    return _in_batches(difference, batch)


@numba.njit(fastmath=True)
def _scalar_loop(rng: np.random.Generator, paths: int) -> tuple[float, float]:
    total = squares = 0.0
    for _ in range(paths):
        fine = coarse = 100.0
        for _ in range(STEPS // 2):
            a, b = math.sqrt(DT) * rng.standard_normal(), math.sqrt(DT) * rng.standard_normal()
            fine += 0.05 * fine * DT + 0.2 * fine * a
            fine += 0.05 * fine * DT + 0.2 * fine * b
            coarse += 0.1 * coarse * DT + 0.2 * coarse * (a + b)
        total += fine - coarse
        squares += (fine - coarse) ** 2
    return total / paths, squares / paths - (total / paths) ** 2


def measure(name: str, run: Contender, paths: int, truth: float = TRUTH) -> float:
    seconds, (mean, variance) = best_time(lambda: run(paths))
    nanoseconds = 1e9 * seconds / (paths * STEPS)
    print(
        f"| {name} | {nanoseconds:.4g} | {mean - truth:+.1e} | {math.sqrt(variance / paths):.1e} |"
    )
    return nanoseconds


def main() -> None:
    quick = command_line(__doc__).parse_args().quick
    few = 2**8 if quick else 1
    pin(1)
    more, batches = (64, (2**16, 2**18, 2**20)) if on_accelerator() else (1, CPU_BATCHES)
    more, batches = (1, (16,)) if quick else (more, batches)
    machine("numba", "diffrax")
    print("| way | ns per fine step | error | standard error |\n| --- | ---: | ---: | ---: |")
    single = measure("jmlmc, float32", ours(), more * 2**20 // few)
    with jax.enable_x64(True):
        double = measure("jmlmc, float64 state", ours(), more * 2**20 // few)
    plain = min(
        measure(f"plain JAX, batch {b}", plain_jax(b), more * 2**16 // few) for b in batches
    )
    loop = measure(
        "numba, float64", lambda n: _scalar_loop(np.random.default_rng(0), n), 2**18 // few
    )
    widest = 1024 if more == 1 else more * 2**12
    tree = measure(
        "diffrax, Brownian tree", brownian_tree(widest, diffrax.Euler()), more * 2**12 // few
    )
    print()
    verdict("times faster than plain JAX", plain / single, low=2.5)
    verdict("times faster than numba", loop / single, low=2)
    verdict("times faster than numba, with a float64 state", loop / double, low=2)
    verdict("times faster than diffrax", tree / single, low=50)


if __name__ == "__main__":
    main()
