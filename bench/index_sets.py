"""MLMC, full tensor and total degree on the three-dimensional test of Haji-Ali, Nobile and Tempone.

Their solver's cost was the square of the unknowns (γ = 2) and ours is linear (γ = 1), so each
method is planned and charged under both models. The rates per axis are w = 2 and s = 4.
"""

import math
from functools import partial
from typing import Any

import numpy as np

import jmlmc
from bench.common import command_line, machine, plot_work, slope

TOLERANCES = (0.04, 0.02, 0.01, 0.005)
METHODS = {
    "MLMC": jmlmc.mlmc,
    "full tensor": partial(jmlmc.mimc, index_set="full_tensor"),
    "total degree": partial(jmlmc.mimc, index_set=jmlmc.TotalDegree((1, 1, 1))),
}


def unknowns(level: Any) -> int:
    return math.prod(4 * 2 ** int(i) for i in np.broadcast_to(level, 3))


def theory(method: str, gamma: int) -> tuple[float, float]:
    """The slopes of the work and of the largest grid. MLMC and boxes need tol^(-3/2) unknowns."""
    return (-2, -0.5) if method == "total degree" else (-max(2, 1.5 * gamma), -1.5)


def main() -> None:
    parser = command_line(__doc__)
    parser.add_argument("--gammas", type=int, nargs="+", default=[1, 2])
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=list(METHODS))
    given, curves = parser.parse_args(), {}
    asked, limits = ((0.2, 0.1), {"finest": 0}) if given.quick else (TOLERANCES, {})
    machine()
    problem = jmlmc.problems.diffusion_3d()
    print(f"Work, largest grid and error at tol = {', '.join(map(str, asked))}\n")
    print("| γ | method | work | slope (theory) | largest grid | slope (theory) | errors |")
    print("|" + " --- |" * 7)
    for gamma in given.gammas:
        for name in given.methods:
            # Charged so, a box would need more samples of its dearest grids than is practical.
            tolerances = asked[:3] if (name, gamma) == ("full tensor", 2) else asked
            runs = [
                METHODS[name](
                    problem.sampler,
                    tol=tol,
                    min_level=0,
                    cost=lambda i, g=gamma: unknowns(i) ** g,
                    **limits,
                )
                for tol in tolerances
            ]
            works = [run.work for run in runs]
            grids = [max(map(unknowns, run.plan.indices)) for run in runs]
            curves[f"{name}, γ = {gamma}"] = tolerances, works
            expected = theory(name, gamma)
            print(
                f"| {gamma} | {name} | {', '.join(f'{work:.1e}' for work in works)}"
                f" | {slope(tolerances, works):.2f} ({expected[0]:g})"
                f" | {', '.join(map(str, grids))}"
                f" | {slope(tolerances, grids):.2f} ({expected[1]:g})"
                f" | {', '.join(f'{run.value - problem.value:+.0e}' for run in runs)} |",
                flush=True,
            )
    plot_work("index_sets", curves)
    print(f"\nrates of the last run: {runs[-1].rates}")


if __name__ == "__main__":
    main()
