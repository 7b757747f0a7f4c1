"""The work of `mlqmc` against that of `mlmc`, on the Asian call with Milstein.

Work is counted in time steps, so it is the same on any machine: `python -m bench.quasi_asian`.
"""

import numpy as np

import jmlmc
from bench.common import command_line, machine, verdict, work_in_use

TOLERANCES, KEYS = (1e-2, 1e-3), 5
LEAST_GAIN = 20  # at the tightest tolerance, with the default points


def main() -> None:
    quick = command_line(__doc__).parse_args().quick
    machine()
    call = jmlmc.problems.asian_call("milstein")
    methods = {
        "mlmc": (jmlmc.mlmc, {}),
        "mlqmc, lattice": (jmlmc.mlqmc, {}),
        "mlqmc, sobol": (jmlmc.mlqmc, {"points": "sobol"}),
    }
    print(f"| method | tol | median work of {KEYS} keys | gain | largest error |")
    print("| --- |" + " ---: |" * 4)
    works = {}
    for tol in (0.1,) if quick else TOLERANCES:
        for name, (estimator, options) in methods.items():
            results = [
                estimator(call.sampler, tol=tol, key=key, progress=False, **options)
                for key in range(KEYS)
            ]
            works[name] = np.median(list(map(work_in_use, results)))
            error = max(abs(result.value - call.value) for result in results)
            gain = works["mlmc"] / works[name]
            print(
                f"| {name} | {tol:g} | {works[name]:.2e} | {gain:.0f} | {error:.1e} |", flush=True
            )
    print()
    verdict("mlmc's work over mlqmc's", works["mlmc"] / works["mlqmc, lattice"], low=LEAST_GAIN)


if __name__ == "__main__":
    main()
