"""MLMC, MIMC, MLQMC and MIQMC on a smooth and a rough Darcy problem, after Robbe et al.

The flow is that of `problems.darcy` on the unit square or cube, and the quantity is its outflow.
The logarithm of the permeability has variance 1, and is cut to the Karhunen–Loève terms below.
Work counts grid cells, so it is the same on any machine. The slope is that of log work against
log tolerance: -2 for Monte Carlo at its best, and -1 for QMC. Run: `python -m bench.quasi_darcy`.
"""

import time
from dataclasses import replace
from itertools import product

import numpy as np

import jmlmc
from bench.common import command_line, machine, plot_work, slope, verdict

FIELDS = {
    "smooth": (jmlmc.Matern(smoothness=2.5, length=1.0), 16),
    "rough": (jmlmc.Matern(smoothness=0.5, length=0.3), 128),
}
TOLERANCES = {
    (2, "smooth"): (0.04, 0.02, 0.01, 0.005, 0.0025),
    (2, "rough"): (0.04, 0.02, 0.01),
    (3, "smooth"): (0.04, 0.02, 0.01, 0.005),
    (3, "rough"): (0.04, 0.02, 0.01),
}
METHODS = {"mlmc": jmlmc.mlmc, "mimc": jmlmc.mimc, "mlqmc": jmlmc.mlqmc, "miqmc": jmlmc.miqmc}
STEEPEST_SLOPE = -1.4  # of miqmc on the smooth problem


def compare(dim: int, name: str, methods: list[str], keys: int, quick: bool) -> None:
    covariance, terms = FIELDS[name]
    field, tolerances = jmlmc.KarhunenLoeve(covariance, dim, terms=terms), TOLERANCES[dim, name]
    tolerances, limits = (tolerances[:2], {"finest": 0}) if quick else (tolerances, {})
    sampler = replace(jmlmc.problems.darcy(field).sampler, quantity=lambda u: u.flux(0, "high"))
    print(f"{name}: {field}. Mean work over {keys} keys, by tolerance.\n")
    header = ["method", *(f"{tol:g}" for tol in tolerances), "slope", "last value", "seconds"]
    print(f"| {' | '.join(header)} |\n| --- |" + " ---: |" * (len(header) - 1))
    slopes, curves = {}, {}
    for method in methods:
        started = time.process_time()
        results = [
            [
                METHODS[method](sampler, tol=tol, key=key, progress=False, **limits)
                for key in range(keys)
            ]
            for tol in tolerances
        ]
        works = np.mean([[result.work for result in row] for row in results], axis=1)
        slopes[method] = slope(tolerances, works)
        curves[method] = tolerances, works
        value = np.mean([result.value for result in results[-1]])
        cells = [method, *(f"{w:.1e}" for w in works), f"{slopes[method]:.2f}", f"{value:.4f}"]
        print(f"| {' | '.join(cells)} | {time.process_time() - started:.0f} |", flush=True)
    print()
    plot_work(f"darcy_{name}_{dim}d", curves)
    if name == "smooth" and "miqmc" in slopes:
        verdict(f"slope of miqmc in {dim}D", slopes["miqmc"], low=STEEPEST_SLOPE)


def main() -> None:
    parser = command_line(__doc__)
    parser.add_argument("--fields", nargs="+", choices=FIELDS, default=list(FIELDS))
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=list(METHODS))
    parser.add_argument("--dims", nargs="+", type=int, choices=(2, 3), default=[2, 3])
    parser.add_argument("--keys", type=int, default=2)
    given = parser.parse_args()
    machine()
    for dim, name in list(product(given.dims, given.fields))[: 1 if given.quick else None]:
        compare(dim, name, given.methods, given.keys, given.quick)


if __name__ == "__main__":
    main()
