"""Run the benchmarks, and write their tables and plots to bench/out/.

It runs on JAX's default device, so on a GPU it needs no change. Peers that are not written in
JAX run on the CPU.
"""

import os
import re
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from importlib.util import find_spec
from pathlib import Path
from typing import NamedTuple

from bench.common import OUT, command_line, description


class Benchmark(NamedTuple):
    """A `timed` one has the machine to itself. The others count work, and run side by side."""

    timed: bool
    peers: tuple[str, ...] = ()


BENCHMARKS = {
    "imports": Benchmark(True),
    "first_answer": Benchmark(True, ("qmcpy",)),
    "cuda": Benchmark(True, ("jax_cuda12_plugin",)),
    "step": Benchmark(True, ("numba", "diffrax")),
    "schemes": Benchmark(True, ("numba", "diffrax")),
    "european": Benchmark(True, ("qmcpy",)),
    "poisson": Benchmark(True, ("pyamg",)),
    "sizes": Benchmark(True),
    "kuramoto": Benchmark(True),
    "quasi_peer": Benchmark(True, ("qmcpy",)),
    "collocation_speed": Benchmark(True),
    "statistics": Benchmark(True),
    "gradients": Benchmark(True),
    "mesh_speed": Benchmark(True, ("pyamg", "skfem")),
    "scaling": Benchmark(True),
    "multifidelity": Benchmark(True),
    "questions": Benchmark(True),
    "questions_darcy": Benchmark(True),
    # The longest come first, so that no core waits long at the end.
    "index_sets": Benchmark(False),
    "four_dimensions": Benchmark(False),
    "collocation": Benchmark(False),
    "quasi_darcy": Benchmark(False),
    "collocation_accuracy": Benchmark(False),
    "mesh_accuracy": Benchmark(False, ("pyamg",)),
    "gradients_descent": Benchmark(False),
    "scaling_cluster": Benchmark(False),
    "scaling_kills": Benchmark(False),
    "collocation_reference": Benchmark(False),
    "quasi_asian": Benchmark(False),
    "complexity": Benchmark(False),
}
_SIDE_BY_SIDE = 2
_VERDICT = re.compile(r"^(.+): (\S+) \(target (.+): (met|MISSED)\)$", re.MULTILINE)
_FAILED = "FAILED"


def _environment(quick: bool, folder: Path) -> dict[str, str]:
    # JAX would claim most of a GPU for the first process, and leave none for the next.
    given = {"XLA_PYTHON_CLIENT_PREALLOCATE": "false", **os.environ, "JMLMC_BENCH_OUT": str(folder)}
    if quick:  # toy sizes are all compilation
        given["XLA_FLAGS"] = f"{given.get('XLA_FLAGS', '')} --xla_backend_optimization_level=0"
    return given


def run(name: str, quick: bool, folder: Path) -> bool:
    """Write the benchmark's output to `folder`, and say whether it ran to its end."""
    path, started = folder / f"{name}.txt", time.monotonic()
    with path.open("w", encoding="utf-8") as file:
        if missing := [peer for peer in BENCHMARKS[name].peers if find_spec(peer) is None]:
            status = f"skipped: needs {' and '.join(missing)}"
        else:
            command = [sys.executable, "-u", "-m", f"bench.{name}", *["--quick"] * quick]
            done = subprocess.run(
                command, stdout=file, stderr=file, env=_environment(quick, folder), check=False
            )
            status = _FAILED if done.returncode else f"{time.monotonic() - started:.0f} s"
        print(f"\n{status}", file=file)
    shown = path.read_text(encoding="utf-8") if status == _FAILED else status
    print(f"{name}: {shown}", flush=True)
    return status != _FAILED


def report(folder: Path) -> str:
    """Write report.md from the last output of each benchmark, and return its table of targets."""
    paths = {name: folder / f"{name}.txt" for name in BENCHMARKS}
    outputs = {name: p.read_text(encoding="utf-8") for name, p in paths.items() if p.exists()}
    lines = ["| benchmark | figure | measured | target | |", "| --- | --- | ---: | --- | --- |"]
    for name, output in outputs.items():
        found, status = _VERDICT.findall(output), output.rstrip().rpartition("\n")[2]
        found += [(status, "", "", "")] * (not found or status == _FAILED)
        lines += [f"| {name} | {' | '.join(cells)} |" for cells in found]
    table, sections = "\n".join(lines), (f"## {name}\n\n{text}" for name, text in outputs.items())
    parts = ["# Benchmarks", description(), table, *sections]
    (folder / "report.md").write_text("\n\n".join(parts), encoding="utf-8")
    return table


def run_all(names: list[str], quick: bool, folder: Path) -> tuple[bool, str]:
    """Whether all ran to their ends, and the table of targets."""
    alone = [name for name in names if BENCHMARKS[name].timed and not quick]
    ended = [run(name, quick, folder) for name in alone]
    with ThreadPoolExecutor(_SIDE_BY_SIDE) as pool:
        ended += pool.map(lambda n: run(n, quick, folder), [n for n in names if n not in alone])
    return all(ended), report(folder)


def main() -> int:
    parser = command_line(__doc__)
    parser.add_argument("names", nargs="*", help=f"some of {', '.join(BENCHMARKS)}")
    given = parser.parse_args()
    if unknown := set(given.names) - set(BENCHMARKS):
        parser.error(f"no benchmark is called {', '.join(sorted(unknown))}")
    names = given.names or list(BENCHMARKS)
    if given.quick:  # its figures mean nothing, and must not replace those of a full run
        with tempfile.TemporaryDirectory() as folder:
            return not run_all(names, True, Path(folder))[0]
    OUT.mkdir(exist_ok=True)
    ended, table = run_all(names, False, OUT)
    print(f"\n{table}\n\nThe tables are in {OUT / 'report.md'}.")
    return not ended


if __name__ == "__main__":
    raise SystemExit(main())
