"""Kuramoto oscillators: `mimc` against `mlmc` in wall time, and its work against tolerance."""

import numpy as np

import jmlmc
from bench.common import command_line, machine, plot_work, slope, verdict, work_in_use


def plain_work(result: jmlmc.Result, tol: float) -> float:
    """Plain Monte Carlo's work, predicted: bias a/P + b/N, variance v/P and cost c P² N."""
    rows = {row.index: row for row in result.levels}
    first = rows[result.plan.coarsest]
    i, j = result.plan.coarsest
    a, b = (4 * abs(rows[index].mean) for index in ((i + 2, j), (i, j + 2)))
    # A quarter of the tolerance for each bias and half for the noise is optimal.
    particles, steps = a / (tol / 4), b / (tol / 4)
    return first.cost * particles**2 * steps * first.variance / particles * (1.96 / (tol / 2)) ** 2


def main() -> None:
    parser = command_line(__doc__)
    parser.add_argument("--tol", type=float, default=2e-4, help="the tightest tolerance")
    given = parser.parse_args()
    tolerances = np.array([0.05, 0.1]) if given.quick else given.tol * 2.0 ** np.arange(6)
    machine()
    problem = jmlmc.problems.kuramoto()
    print("| method | tol | seconds | work | in use | indices | error |\n| --- |" + " ---: |" * 6)

    def show(name: str, tol: float, result: jmlmc.Result) -> jmlmc.Result:
        print(
            f"| {name} | {tol:g} | {result.seconds:.1f} | {result.work:.2e}"
            f" | {work_in_use(result):.2e} | {len(result.levels)}"
            f" | {result.value - problem.value:+.1e} |",
            flush=True,
        )
        return result

    # The tightest runs come first, so that they pay for all their compilation.
    multilevel = show("mlmc", tolerances[0], jmlmc.mlmc(problem.sampler, tol=tolerances[0]))
    runs = [show("mimc", tol, jmlmc.mimc(problem.sampler, axes=2, tol=tol)) for tol in tolerances]
    print(f"\nrates: {runs[0].rates}")
    verdict("mlmc's time over mimc's", multilevel.seconds / runs[0].seconds, low=1)
    expected = slope(tolerances, (np.log(tolerances) / tolerances) ** 2)
    works = list(map(work_in_use, runs))
    print(f"slope of mimc: {slope(tolerances, works):.2f}")
    print(f"with its checks: {slope(tolerances, [run.work for run in runs]):.2f}")
    print(f"slope of tol^-2 log² over this range: {expected:.2f}")
    plain = [plain_work(runs[0], tol) for tol in tolerances]
    plot_work("kuramoto", {"mimc": (tolerances, works), "mc": (tolerances, plain)})
    print(
        f"plain Monte Carlo, predicted: slope {slope(tolerances, plain):.0f}, work {plain[0]:.1e}"
    )


if __name__ == "__main__":
    main()
