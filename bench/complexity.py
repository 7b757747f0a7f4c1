"""Work against tolerance over two decades, for the European call with Euler steps."""

import numpy as np

import jmlmc
from bench.common import command_line, machine, plot_work, slope, verdict, work_in_use
from bench.coverage.oracle import measured

TOLERANCES = np.geomspace(0.2, 0.002, 5)
KEYS = 3
MOST_PLAIN_WORK = 2e9


def main() -> None:
    quick = command_line(__doc__).parse_args().quick
    tolerances = TOLERANCES[:2] if quick else TOLERANCES
    machine()
    call = jmlmc.problems.european_call()
    bias, _, variance, cost = map(
        np.ravel, measured(call.sampler, alpha=1, beta=1, n=10**4 if quick else 10**7)
    )
    print("| tol | mlmc work | RMS error | mc work, predicted | mc work, run | error |")
    print("|" + " ---: |" * 6)
    multilevel, plain = [], []
    for tol in tolerances:
        runs = [jmlmc.mlmc(call.sampler, tol=tol, key=key) for key in range(KEYS)]
        error = np.sqrt(np.mean([(run.value - call.value) ** 2 for run in runs]))
        multilevel.append(np.median(list(map(work_in_use, runs))))
        fits = bias < tol
        plain.append((variance * cost * (1.96 / (tol - bias)) ** 2)[fits].min())
        ran = " | "
        if plain[-1] < MOST_PLAIN_WORK:
            single = jmlmc.mc(call.sampler, tol=tol)
            ran = f"{work_in_use(single):.2e} | {single.value - call.value:+.1e}"
        print(f"| {tol:.2g} | {multilevel[-1]:.2e} | {error:.1e} | {plain[-1]:.2e} | {ran} |")
    print()
    plot_work("complexity", {"mlmc": (tolerances, multilevel), "mc": (tolerances, plain)})
    verdict("slope of mlmc", slope(tolerances, multilevel), -2.45, -2)
    verdict("slope of plain Monte Carlo", slope(tolerances, plain), -3.2, -2.8)


if __name__ == "__main__":
    main()
