"""`misc` against PyApprox and amisc to the same true error, and the share of its bookkeeping.

The model is the paper's test in one dimension with 10 inputs, as one function that the peers call
with NumPy and we with JAX. It is also timed through `elliptic`. Times against the peers are CPU
seconds, or for us on an accelerator wall time. Ours is that of the first call in a new process, so
it counts compilation. A peer is cut off at `--cap` times our slower one. `--python` names an
interpreter that has the peers.
"""

import argparse
import json
import subprocess
import sys
from dataclasses import replace
from functools import partial
from itertools import product

import jax
import numpy as np

import jmlmc
from bench import collocation_peers
from bench.common import command_line, fresh, machine, stopwatch, verdict

MODULE, LEAST_SPEEDUP, TERMS = "bench.collocation_speed", 10, 2000
COARSEST = 5  # the level from which `elliptic` starts by itself, and from which the peers do best


def as_function() -> jmlmc.problems.Problem:
    model = partial(collocation_peers.model, xp=jax.numpy)
    sampler = jmlmc.from_inputs(model, jmlmc.Uniform(-1, 1, n=10))
    return replace(jmlmc.problems.log_uniform(), sampler=sampler)


PROBLEMS = {
    "function": as_function,
    "elliptic": jmlmc.problems.log_uniform,
    "field": jmlmc.problems.log_uniform_field,
}


def ours(name: str, tol: float) -> dict[str, float]:
    problem, figures = PROBLEMS[name](), {}
    first = COARSEST if name == "function" else None
    for state in ("cold", "warm"):
        seconds = stopwatch()
        result = jmlmc.misc(problem.sampler, tol=tol, min_level=first, progress=False)
        figures[state], figures[f"{state} wall"] = seconds(), result.seconds
        figures[f"{state} host"] = result.seconds - result.model_seconds
    error = abs(result.value - (problem.value or np.nan))
    return {**figures, "error": error, "terms": len(result.terms), "solves": result.solves}


def race(python: str, tol: float, cap: float) -> None:
    problem, y = jmlmc.problems.log_uniform(), np.linspace(-1, 0.9, 10)
    same = problem.sampler.quantity(problem.sampler.solve(y, 2))
    np.testing.assert_allclose(collocation_peers.model(y[None], 2), same, rtol=1e-9)
    runs = {name: fresh(MODULE, "--once", name, tol) for name in ("elliptic", "function")}
    for name, own in runs.items():
        print(
            f"{name}, tol {tol:g}: error {own['error']:.1e} from {own['solves']} solves in"
            f" {own['cold']:.2f} s, or {own['warm']:.2f} s once compiled"
        )
    best = cap * max(run["cold"] for run in runs.values())
    # The likeliest winners come first, since the best time so far cuts the others short.
    peers = [
        *product(["pyapprox"], ["mean"], [COARSEST, 0]),
        ("pyapprox", "default", COARSEST),
        ("amisc", "default", COARSEST),
    ]
    found = False
    for peer in peers:
        given = map(str, (*peer, problem.value, own["error"], best))
        command = [python, "-m", collocation_peers.__name__, *given]
        output = subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True).stdout
        if (run := json.loads(output.splitlines()[-1])) is None:
            print(f"  {peer[0]} is not installed")
            continue
        found, best = True, min(best, run["seconds"]) if run["reached"] else best
        print(
            f"  {peer[0]}, {peer[1]} indicator, from level {peer[2]}: error {run['error']:.1e}"
            f" after {run['seconds']:.1f} s{'' if run['reached'] else ', cut off'}",
            flush=True,
        )
    if found:
        print("If every peer was cut off, these are lower bounds.")
        for (name, own), state in product(runs.items(), ("cold", "warm")):
            verdict(f"speed-up, {name}, {state}", best / own[state], low=LEAST_SPEEDUP)
    print()


def bookkeeping(tol: float) -> None:
    own = fresh(MODULE, "--once", "field", tol)
    verdict("terms", own["terms"], low=TERMS)
    for state in ("cold", "warm"):
        host, wall = own[f"{state} host"], own[f"{state} wall"]
        verdict(f"{state}: the host's share, {host:.2f} of {wall:.2f} s", host / wall, high=0.2)


def main() -> None:
    parser = command_line(__doc__)
    parser.add_argument("--python", default=sys.executable)
    parser.add_argument("--cap", type=float, default=20)
    parser.add_argument("--tol", type=float, nargs="*", default=[1e-8])
    parser.add_argument("--once", nargs=2, help=argparse.SUPPRESS)
    given = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    if given.once:
        print(json.dumps(ours(given.once[0], float(given.once[1]))))
        return
    machine()
    for tol in [1e-3] if given.quick else given.tol:
        race(given.python, tol, 0.1 if given.quick else given.cap)
    bookkeeping(1e-2 if given.quick else 5e-8)


if __name__ == "__main__":
    main()
