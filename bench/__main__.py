"""Run the benchmarks one after another, and write their tables and plots to bench/out/.

It runs on JAX's default device, so on a GPU it needs no change. The peers run on the CPU.
"""

import re
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from importlib.util import find_spec
from typing import NamedTuple

from bench.common import OUT, command_line, description

# Each benchmark, and the peers without which it cannot run.
BENCHMARKS = {
    "step": ("numba", "diffrax"),
    "european": ("qmcpy",),
    "complexity": (),
    "poisson": ("pyamg",),
    "cube": (),
    "index_sets": (),
    "kuramoto": (),
    "quasi_asian": (),
    "quasi_darcy": (),
    "quasi_peer": ("qmcpy",),
    "collocation": (),
    "collocation_accuracy": (),
    "collocation_speed": (),
    "statistics": (),
    "scaling": (),
    "scaling_cluster": (),
    "scaling_kills": (),
    "mesh_accuracy": ("pyamg",),
    "mesh_speed": ("pyamg",),
    "gradients": (),
    "gradients_descent": (),
}
_VERDICT = re.compile(r"^(.+): (\S+) \(target (.+): (met|MISSED)\)$", re.MULTILINE)


class Outcome(NamedTuple):
    name: str
    status: str
    output: str = ""


def run(name: str, quick: bool) -> Outcome:
    if missing := [peer for peer in BENCHMARKS[name] if find_spec(peer) is None]:
        outcome = Outcome(name, f"skipped: needs {' and '.join(missing)}")
    else:
        started = time.monotonic()
        command = [sys.executable, "-m", f"bench.{name}", *["--quick"] * quick]
        done = subprocess.run(command, capture_output=True, text=True, check=False)
        status = "FAILED" if done.returncode else f"{time.monotonic() - started:.0f} s"
        outcome = Outcome(name, status, done.stdout + done.stderr * bool(done.returncode))
    print(f"{name}: {outcome.status}", flush=True)
    return outcome


def summary(outcomes: list[Outcome]) -> str:
    lines = ["| benchmark | figure | measured | target | |", "| --- | --- | ---: | --- | --- |"]
    for name, status, output in outcomes:
        found = _VERDICT.findall(output) or [(status, "", "", "")]
        lines += [f"| {name} | {' | '.join(cells)} |" for cells in found]
    return "\n".join(lines)


def main() -> int:
    parser = command_line(__doc__)
    parser.add_argument("names", nargs="*", help=f"some of {', '.join(BENCHMARKS)}")
    given = parser.parse_args()
    if unknown := set(given.names) - set(BENCHMARKS):
        parser.error(f"no benchmark is called {', '.join(sorted(unknown))}")
    # Toy sizes time nothing, so they may share the machine.
    with ThreadPoolExecutor(2 if given.quick else 1) as pool:
        outcomes = list(pool.map(lambda name: run(name, given.quick), given.names or BENCHMARKS))
    failed = [outcome for outcome in outcomes if outcome.status == "FAILED"]
    for outcome in failed:
        print(f"\n{outcome.name}:\n{outcome.output}")
    if not given.quick:
        sections = (f"## {name}\n\n{output or status}" for name, status, output in outcomes)
        parts = ["# Benchmarks", description(), summary(outcomes), *sections]
        OUT.mkdir(exist_ok=True)
        (OUT / "report.md").write_text("\n\n".join(parts), encoding="utf-8")
        print(f"\n{summary(outcomes)}\n\nThe tables are in {OUT / 'report.md'}.")
    return bool(failed)


if __name__ == "__main__":
    raise SystemExit(main())
