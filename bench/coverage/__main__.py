"""Run problems with known answers under many keys, and test how often their intervals hold."""

import argparse
import multiprocessing
import os
import time
from concurrent.futures import ProcessPoolExecutor
from functools import partial

from bench.common import OUT, description
from bench.coverage.cases import by_name, cells_of
from bench.coverage.study import CHEAP, Cell, faults


def _row(cell: Cell, seconds: float) -> str:
    return (
        f"| {cell.case}{' (hard)' * cell.hard} | {cell.tolerance} | {cell.confidence:.0%}"
        f" | {cell.runs} | {cell.converged} | {cell.warned}"
        f" | {cell.covered / max(cell.converged, 1):.1%}"
        f" | {f'{cell.work:.2f}' if cell.work else ''} | {seconds:.0f} |"
    )


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m bench.coverage", description=__doc__)
    parser.add_argument("names", nargs="*", help="run the cases whose names contain one of these")
    parser.add_argument("--keys", type=int, default=CHEAP, help="the most keys per cell")
    parser.add_argument("--jobs", type=int, default=2, help="processes; no figure depends on them")
    given = parser.parse_args()
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")  # the processes share a GPU
    names = [name for name in by_name() if any(part in name for part in given.names or [""])]
    if not names:
        parser.error("no case has such a name")

    lines, cells, started = [], [], time.monotonic()

    def show(line: str) -> None:
        lines.append(line)
        print(line, flush=True)

    show(f"{description()}\n")
    columns = "tolerance, nominal, keys, converged, warned, coverage, work / oracle, case's seconds"
    show(f"| problem | {columns.replace(',', ' |')} |\n| --- |" + " ---: |" * 8)
    with ProcessPoolExecutor(given.jobs, multiprocessing.get_context("spawn")) as pool:
        for found, seconds in pool.map(partial(cells_of, given.keys), names):
            cells += found
            show("\n".join(_row(cell, seconds) for cell in found))
    show(f"\n{len(cells)} cells in {(time.monotonic() - started) / 60:.1f} minutes")
    show("\n".join(wrong) if (wrong := faults(cells)) else "passed")
    OUT.mkdir(exist_ok=True)
    (OUT / "coverage.md").write_text("\n".join(lines) + "\n", encoding="utf-8")
    return bool(wrong)


if __name__ == "__main__":
    raise SystemExit(main())
