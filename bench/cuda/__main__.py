"""Compile each kind of program for a T4 and an A100 with XLA's CUDA compiler, which needs no GPU.

It runs nothing on a card. It fails if a program does not compile or fit, rounds a matrix product or
waits too often for the host, or if a run pads too much or gives up.
"""

import multiprocessing
import os
from concurrent.futures import ProcessPoolExecutor
from itertools import chain

import jax

from bench.common import command_line, machine, verdict
from bench.cuda import cases
from bench.cuda.tables import COMPILING, LIMITS, TIMED, attempted, tables


def main() -> int:
    parser = command_line(__doc__)
    parser.add_argument("names", nargs="*", help="compile the calls whose names hold one of these")
    given = parser.parse_args()
    names = [n for n in (*cases.RUNS, *cases.PURE) if any(p in n for p in given.names or [""])]
    if not names:
        parser.error("no call has such a name")
    # The workers leave any real GPU alone, and compile each program in earnest.
    os.environ |= {"JAX_PLATFORMS": "cpu", "JAX_ENABLE_COMPILATION_CACHE": "0", "XLA_FLAGS": ""}
    os.environ["TF_CPP_MIN_LOG_LEVEL"] = "2"  # the plugin would say at length that it has no GPU
    jax.config.update("jax_platforms", "cpu")
    machine("jax-cuda12-pjrt")
    worst = dict.fromkeys(LIMITS, 0.0)
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
        for title, tasks in tables(names, given.quick).items():
            print(f"| {title} |\n| --- |" + " ---: |" * title.count("|"))
            if title == TIMED and not given.quick:  # a busy neighbour can double a time
                found = (pool.submit(attempted, task).result() for task in tasks)
            else:
                found = pool.map(attempted, tasks)
            for line, figures in chain.from_iterable(found):
                print(line, flush=True)
                worst |= {what: max(worst[what], value) for what, value in figures.items()}
            print()
    # Toy runs share the machine, so they judge no time.
    limits = {what: most for what, most in LIMITS.items() if not given.quick or what != COMPILING}
    for what, most in limits.items():
        verdict(what, worst[what], high=most)
    return any(worst[what] > most for what, most in limits.items())


if __name__ == "__main__":
    raise SystemExit(main())
