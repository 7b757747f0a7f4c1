"""A coupled step with jumps against a numba loop, and a diffrax solver against its own coupling.

Each contender estimates E[S_fine - S_coarse] with 256 and 128 steps on one core. Each first call on
a ready problem has a fresh process, and all cores.
"""

import argparse
import json
import math
import time
import warnings
from typing import Any

import diffrax
import numba
import numpy as np

import jmlmc
from bench import step
from bench.common import command_line, fresh, machine, pin, verdict
from bench.step import DT, STEPS, Contender
from jmlmc import problems

SPREAD = 0.125  # of one jump a year, whose factor has the mean 1
FIRST_CALLS = {
    "Merton": problems.merton,
    "Kou": problems.kou,
    "Heston, case 1": problems.heston,
    "Heston, case 2": lambda: problems.heston(2),
    "Heston, case 3": lambda: problems.heston(3),
    "exit from a cube": problems.exit_time,
    "exit from a disc": lambda: problems.exit_time("disc"),
    "double well": problems.double_well,
    "autocallable": problems.autocallable,
}


@numba.njit(fastmath=True)
def _jumping_loop(rng: np.random.Generator, paths: int) -> tuple[float, float]:
    """Euler steps on the same grid as jmlmc's, which holds the times of the jumps."""
    total = squares = 0.0
    for _ in range(paths):
        fine = coarse = 100.0
        wait = rng.exponential()
        for _ in range(STEPS // 2):
            span = motion = 0.0
            for _ in range(2):
                left = DT
                while wait < left:
                    dw = math.sqrt(wait) * rng.standard_normal()
                    factor = math.exp(SPREAD * rng.standard_normal() - SPREAD**2 / 2)
                    fine *= (1 + 0.05 * wait + 0.2 * dw) * factor
                    coarse *= (1 + 0.05 * (span + wait) + 0.2 * (motion + dw)) * factor
                    left, wait, span, motion = left - wait, rng.exponential(), 0.0, 0.0
                dw = (math.sqrt(DT) if left == DT else math.sqrt(left)) * rng.standard_normal()
                fine *= 1 + 0.05 * left + 0.2 * dw
                wait, span, motion = wait - left, span + left, motion + dw
            coarse *= 1 + 0.05 * span + 0.2 * motion
        total += fine - coarse
        squares += (fine - coarse) ** 2
    return total / paths, squares / paths - (total / paths) ** 2


def _first_call(name: str, tol: float) -> dict[str, float]:
    warnings.simplefilter("ignore", jmlmc.ConvergenceWarning)
    started, problem = time.perf_counter(), FIRST_CALLS[name]()
    accuracy: dict[str, Any] = {"tol": tol} if tol else {"rtol": 0.01}
    result = jmlmc.mlmc(problem.sampler, progress=False, **accuracy)
    seconds = time.perf_counter() - started
    return {"seconds": seconds, "bar": result.error, "error": result.value - problem.value}


def _first_calls(quick: bool) -> None:
    print("| first call | tolerance | seconds | error bar | error |\n| --- |" + " ---: |" * 4)
    calls, seconds = [*((name, 0.0) for name in FIRST_CALLS), ("Heston, case 1", 0.05)], []
    for name, tol in [("double well", 0.5)] if quick else calls:
        own = fresh("bench.schemes", "--once", name, tol)
        seconds.append(own["seconds"])
        figures = f"{seconds[-1]:.1f} | {own['bar']:.2g} | {own['error']:+.2g}"
        print(f"| {name} | {tol or '1%'} | {figures} |")
    print()
    verdict("most seconds at 1%", max(seconds[:-1] or seconds), high=5)
    verdict("seconds for the last", seconds[-1], high=30)


def main() -> None:
    parser = command_line(__doc__)
    parser.add_argument("--once", nargs=2, help=argparse.SUPPRESS)
    parser.add_argument("--steps", action="store_true", help="leave out the first calls")
    given = parser.parse_args()
    if given.once:
        print(json.dumps(_first_call(given.once[0], float(given.once[1])), default=float))
        return
    if not given.steps:
        _first_calls(given.quick)
    pin(1)
    machine("numba", "diffrax")
    few, inputs = 2**10 if given.quick else 1, jmlmc.LogNormal(-(SPREAD**2) / 2, SPREAD)
    jumps = jmlmc.Jumps(1.0, inputs, lambda t, s, y: s * y[0])

    def looped(paths: int) -> tuple[float, float]:
        return _jumping_loop(np.random.default_rng(0), paths)

    contenders: dict[str, tuple[Contender, int]] = {
        "jumps, jmlmc": (step.ours(jumps=jumps), 2**21),
        "jumps, numba": (looped, 2**19),
        "Heun, through sde": (step.ours(scheme=diffrax.Heun(), calculus="stratonovich"), 2**19),
        "Heun, on its Brownian tree": (step.brownian_tree(1024, diffrax.Heun()), 2**12),
    }
    print("| way | ns per fine step | mean | standard error |\n| --- | ---: | ---: | ---: |")
    ours, loop, through, tree = (
        step.measure(name, run, paths // few, 0) for name, (run, paths) in contenders.items()
    )
    print()
    verdict("times faster than numba", loop / ours, low=2)
    verdict("times faster than the Brownian tree", tree / through, low=20)


if __name__ == "__main__":
    main()
