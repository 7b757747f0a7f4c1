"""The study's command line."""

import argparse
import time

from bench.coverage import gradients, multi_index, multilevel, quasi, statistics
from bench.coverage.study import CHEAP, faults, run_case

GROUPS = (multilevel, multi_index, quasi, statistics, gradients)


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m bench.coverage", description=__doc__)
    parser.add_argument("names", nargs="*", help="run the cases whose names contain one of these")
    parser.add_argument("--keys", type=int, default=CHEAP, help="the most keys per cell")
    given = parser.parse_args()
    cases = [case for group in GROUPS for case in group.cases()]
    cases = [case for case in cases if any(name in case.name for name in given.names or [""])]
    if not cases:
        parser.error("no case has such a name")

    print(
        "| problem | tolerance | nominal | keys | converged | warned | coverage | work / oracle |"
    )
    print("| --- |" + " ---: |" * 7)
    cells, started = [], time.monotonic()
    for case in cases:
        for cell in run_case(case, given.keys):
            cells.append(cell)
            print(
                f"| {cell.case}{' (hard)' * cell.hard} | {cell.tolerance} | {cell.confidence:.0%}"
                f" | {cell.runs} | {cell.converged} | {cell.warned}"
                f" | {cell.covered / max(cell.converged, 1):.1%}"
                f" | {f'{cell.work:.2f}' if cell.work else ''} |",
                flush=True,
            )
    print(f"\n{len(cells)} cells in {(time.monotonic() - started) / 60:.1f} minutes")
    print("\n".join(found) if (found := faults(cells)) else "passed")
    return bool(found)


if __name__ == "__main__":
    raise SystemExit(main())
