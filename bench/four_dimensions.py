"""MLMC against MIMC on a diffusion problem in four dimensions, after Haji-Ali, Nobile and Tempone.

Their slides give no constants for it. Here −∇·(a∇u) = 4π² Π sin πxᵢ on the unit box, with u = 0 on
its boundary, log a = y₁ cos πx₁ sin πx₂ + y₂ cos πx₃ cos πx₄ and y ~ U[−1, 1]². The quantity is u
at the centre.

As in `index_sets`, each method is planned and charged for a solver whose cost is the unknowns to
the power γ: theirs had γ = 2, and ours has γ = 1. Level 0 has two cells along each axis.
"""

import math
from functools import partial
from typing import Any

import jax.numpy as jnp
import numpy as np

import jmlmc
from bench.common import command_line, machine, plot_work, slope

# Below these, MLMC needs a grid of 64⁴ cells.
TOLERANCES = {
    "MLMC": (0.32, 0.16, 0.08, 0.04),
    "total degree": (0.32, 0.16, 0.08, 0.04, 0.02, 0.01),
}
METHODS = {
    "MLMC": jmlmc.mlmc,
    "total degree": partial(jmlmc.mimc, index_set=jmlmc.TotalDegree((1, 1, 1, 1))),
}


def coefficient(x: Any, y: Any) -> Any:
    waves = jnp.cos(np.pi * x)
    return jnp.exp(y[0] * waves[0] * jnp.sin(np.pi * x[1]) + y[1] * waves[2] * waves[3])


def source(x: Any, y: Any) -> Any:
    return 4 * np.pi**2 * jnp.sin(np.pi * x).prod(axis=0)


def unknowns(level: Any) -> int:
    return math.prod(2 * 2 ** int(i) for i in np.broadcast_to(level, 4))


def main() -> None:
    given, curves = command_line(__doc__).parse_args(), {}
    limits = {"finest": 0} if given.quick else {}
    machine()
    inputs = jmlmc.Uniform(-1, 1, n=2)
    sampler = jmlmc.elliptic(coefficient, inputs, lambda u: u.at([0.5] * 4), 4, source, cells=2)
    print("| γ | method | tol | work | slope (theory) | largest grid | last value |")
    print("|" + " --- |" * 7)
    for gamma in (1, 2):
        for name, method in METHODS.items():
            asked = TOLERANCES[name][: 2 if given.quick else None]
            options = {"min_level": 0, "cost": lambda i, g=gamma: unknowns(i) ** g, **limits}
            runs = [method(sampler, tol=tol, max_work=math.inf, **options) for tol in asked]
            works = [run.work for run in runs]
            curves[f"{name}, γ = {gamma}"] = asked, works
            print(
                f"| {gamma} | {name} | {asked[0]} to {asked[-1]}"
                f" | {', '.join(f'{work:.1e}' for work in works)}"
                f" | {slope(asked, works):.2f} ({-2 * gamma if name == 'MLMC' else -2})"
                f" | {max(map(unknowns, runs[-1].plan.indices))}"
                f" | {runs[-1].value:.4f} ± {runs[-1].error:.4f} |",
                flush=True,
            )
    plot_work("four_dimensions", curves)


if __name__ == "__main__":
    main()
