"""`mlqmc` against QMCPy's multilevel methods, on the Euler European call at RMSE 0.001.

Both sides must achieve at most 1.4 times that RMSE over 20 keys. The peer's tolerance is tightened
until it does. Times are CPU seconds, or for us on an accelerator wall time. Ours is that of the
first call in a new process, so it counts tracing and compilation.
"""

import argparse
import json
import math
import signal
import time
from itertools import product
from typing import Any

import numpy as np

import jmlmc
from bench.common import command_line, fresh, machine, pin, stopwatch, verdict

RMSE, SLACK, KEYS, LEAST_SPEEDUP = 1e-3, 1.4, 20, 5
CALL = jmlmc.problems.european_call("euler")

# Method, points, order of the path and randomisations. The likeliest winners come first, since
# the best time so far cuts the others short.
PEERS = [
    *product(["CubMLQMC", "CubMLQMCCont"], ["DigitalNetB2", "Lattice"], ["Bridge"], [8, 32]),
    *product(["CubMLQMC", "CubMLQMCCont"], ["DigitalNetB2"], ["PCA"], [8]),
    *product(["CubMLMC", "CubMLMCCont"], ["IIDStdUniform"], ["Bridge"], [None]),
]
_TIGHTER = 2**-0.5
_FRESH_PROCESSES, _PATIENCE = 3, 30.0


def ours(keys: range) -> list[tuple[float, float]]:
    """The error and the time of a run for each key."""
    runs = []
    for key in keys:
        seconds = stopwatch()
        result = jmlmc.mlqmc(CALL.sampler, rmse=RMSE, key=key, progress=False)
        runs.append((float(result.value - CALL.value), seconds()))
    return runs


def _integrand(points: Any, order: str) -> Any:
    import qmcpy

    def payoff(w: np.ndarray) -> np.ndarray:
        growth = 1 + 0.05 / w.shape[-1] + 0.2 * np.diff(w, prepend=0)
        return math.exp(-0.05) * np.maximum(100 * growth.prod(axis=-1) - 100, 0)

    class EulerCall(qmcpy.AbstractIntegrand):
        def __init__(self, sampler: Any, level: int | None = None) -> None:
            self.sampler, self.level = sampler, level
            self.true_measure = qmcpy.BrownianMotion(sampler, decomp_type=order)
            self.multilevel, self.cost = level is not None, 2 ** (level or 0)
            shape = (2,) * self.multilevel
            super().__init__(shape, shape, parallel=False)

        def g(self, w: np.ndarray) -> np.ndarray:
            fine = payoff(w)
            return np.stack([payoff(w[..., 1::2]) if self.level else 0 * fine, fine])

        def dimension_at_level(self, level: int) -> int:
            return 2**level

        def _spawn(self, level: int, sampler: Any) -> "EulerCall":
            return EulerCall(sampler, level)

    return EulerCall(points)


def _give_up(*_: Any) -> None:
    raise TimeoutError


def theirs(peer: tuple[Any, ...], rmse: float, key: int, patience: float) -> tuple[float, float]:
    """The error and the time of one run. The error is NaN if it took `patience` seconds."""
    import qmcpy

    method, points, order, randomisations = peer
    integrand = _integrand(getattr(qmcpy, points)(1, replications=randomisations, seed=key), order)
    signal.signal(signal.SIGPROF, _give_up)
    signal.setitimer(signal.ITIMER_PROF, patience)
    started = time.process_time()
    try:
        value, _ = getattr(qmcpy, method)(integrand, rmse_tol=rmse).integrate()
    except (TimeoutError, MemoryError):
        value = math.nan
    finally:
        signal.setitimer(signal.ITIMER_PROF, 0)
    return float(value - CALL.value), time.process_time() - started


def search(peer: tuple[Any, ...], best: float) -> float:
    """The mean time at the loosest tolerance that is accurate enough, unless it exceeds `best`."""
    rmse = RMSE
    while True:
        squares = seconds = 0.0
        for count in range(1, KEYS + 1):
            error, took = theirs(peer, rmse, count - 1, 3 * best)
            squares, seconds = squares + error**2, seconds + took
            # Two runs' grace, so that one slow key does not rule a method out.
            if (slow := math.isnan(error) or seconds > (count + 2) * best) or (
                squares > KEYS * (SLACK * RMSE) ** 2
            ):
                break
        else:
            row = f"{math.sqrt(squares / KEYS):.2e} | {seconds / KEYS:.1f}"
            print(f"| {peer} | {rmse:.2e} | {row} |", flush=True)
            return seconds / KEYS
        if slow:
            print(f"| {peer} | {rmse:.2e} | | over {seconds / count:.0f} |", flush=True)
            return math.inf
        rmse *= _TIGHTER


def main() -> None:
    parser = command_line(__doc__)
    parser.add_argument("--only", choices=["ours", "theirs"], help="run one side")
    parser.add_argument("--first", type=int, help=argparse.SUPPRESS)
    parser.add_argument("--best-peer", action="store_true", help=argparse.SUPPRESS)
    given = parser.parse_args()
    if given.best_peer:
        print(json.dumps({"seconds": search(PEERS[0], _PATIENCE)}))
        return
    if given.first is not None:
        print(json.dumps({"seconds": ours(range(given.first, given.first + 1))[0][1]}))
        return

    if given.quick:
        print(ours(range(1)), theirs(PEERS[0], 100 * RMSE, 0, patience=30))
        return

    pin(1)
    machine("qmcpy")
    print("| method | asked RMSE | achieved | seconds |\n| --- | ---: | ---: | ---: |")
    if given.only != "theirs":
        firsts = [fresh("bench.quasi_peer", "--first", key) for key in range(_FRESH_PROCESSES)]
        cold = float(np.mean([first["seconds"] for first in firsts]))
        errors, times = np.array(ours(range(KEYS))).T
        achieved = math.sqrt((errors**2).mean())
        seconds = f"{cold:.2f} ({times[1:].mean():.2f} once compiled)"
        print(f"| jmlmc.mlqmc | {RMSE:.2e} | {achieved:.2e} | {seconds} |", flush=True)
    best = _PATIENCE
    for peer in PEERS * (given.only != "ours"):
        best = min(best, search(peer, best))
    if not given.only:
        print()
        verdict("our RMSE over the asked one", achieved / RMSE, high=SLACK)
        verdict("the peer's time over ours", best / cold, low=LEAST_SPEEDUP)


if __name__ == "__main__":
    main()
