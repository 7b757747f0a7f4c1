"""The variance and the CVaR at 0.95 of a share price, with Milstein: work, and time per sample."""

from functools import partial
from statistics import NormalDist
from typing import Any

import numpy as np

import jmlmc
from bench.common import best_time, command_line, machine, plot_work, slope, verdict, work_in_use
from bench.coverage.statistics import PRICE, SHARE, truth

TIGHTEST = {jmlmc.CentralMoment(2): 0.25, jmlmc.CVaR(0.95): 0.03}
KEYS = 3


def plain_work(result: jmlmc.Result, variance: float, tol: float) -> float:
    """Plain Monte Carlo's work on its best level, with the bias of level 4 halving from there."""
    bias = abs(sum(row.mean for row in result.levels if row.index > 4))
    levels, z = np.arange(30), NormalDist().inv_cdf(0.975)
    room = tol - bias * 2.0 ** (4 - levels)
    return float((variance * (z / room) ** 2 * 2.0**levels)[room > 0].min())


def variance_of(statistic: Any) -> float:
    """The variance of one sample of the statistic, from its influence function."""
    if isinstance(statistic, jmlmc.CVaR):
        excess = PRICE.ppf(statistic.tau)
        first, second = (PRICE.expect(lambda s, k=k: (s - excess) ** k, lb=excess) for k in (1, 2))
        return (second - first**2) / (1 - statistic.tau) ** 2
    return truth(jmlmc.CentralMoment(4), PRICE) - PRICE.var() ** 2


def main() -> None:
    looser, curves = 10 if command_line(__doc__).parse_args().quick else 1, {}
    machine()
    for statistic, tightest in TIGHTEST.items():
        tolerances = looser * tightest * 3.0 ** np.arange(4)[::-1]
        runs = [
            [jmlmc.mlmc(SHARE, statistic=statistic, tol=tol, key=key) for key in range(KEYS)]
            for tol in tolerances
        ]
        works = np.mean([list(map(work_in_use, row)) for row in runs], axis=1)
        plain = [plain_work(runs[-1][0], variance_of(statistic), tol) for tol in tolerances]
        print(f"{statistic}\n\n| tol | mlmc work | RMS error | mc work, predicted |")
        print("|" + " ---: |" * 4)
        for tol, work, row, single in zip(tolerances, works, runs, plain, strict=True):
            errors = np.array([run.value for run in row]) - truth(statistic, PRICE)
            print(f"| {tol:g} | {work:.1e} | {np.sqrt((errors**2).mean()):.1e} | {single:.1e} |")
        curves |= {f"{statistic}": (tolerances, works), f"{statistic}, mc": (tolerances, plain)}
        print()
        verdict(f"slope for {statistic}", slope(tolerances, works), low=-2.3, high=-1.7)
        verdict("plain Monte Carlo's work over ours", plain[-1] / works[-1], low=10)
        print()

    plot_work("statistics", curves)
    plan = runs[-1][0].plan
    run = partial(jmlmc.mlmc, SHARE, samples=plan.samples, min_level=plan.coarsest)
    (mean, _), (cvar, _) = best_time(run), best_time(partial(run, statistic=statistic))
    print(f"With the counts of the last run: mean {mean:.2f} s, CVaR {cvar:.2f} s")
    verdict("CVaR's time over the mean's", cvar / mean, high=3)


if __name__ == "__main__":
    main()
