"""Run newly generated models with exact answers, and count the intervals that miss in silence."""

import argparse
import multiprocessing
import os
import time
from collections.abc import Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from statistics import median

import jmlmc
from bench.common import OUT, description
from bench.generated.count import PATIENCE, Outcome, grouped, run_group, verdicts
from bench.generated.families import FAMILIES, FIRST_FINAL_SEED

_COLUMNS = (
    "runs | converged | misses | silent misses | warned or failed | not converged | raised"
    " | abandoned | median work | CPU seconds"
)


def _row(name: str, runs: Sequence[Outcome]) -> str:
    converged, silent = sum(r.converged for r in runs), sum(r.silent_miss for r in runs)
    troubled, abandoned = sum(r.troubled for r in runs), sum(r.raised == "Abandoned" for r in runs)
    raised, works = sum(bool(r.raised) for r in runs), [r.work for r in runs if r.work is not None]
    misses = sum(r.converged and r.missed for r in runs)
    beyond = f" (beyond {FAMILIES[name].beyond})" if FAMILIES[name].beyond else ""
    return (
        f"| {name}{beyond} | {len(runs)} | {converged} | {misses}"
        f" | {silent} ({silent / max(converged, 1):.1%})"
        f" | {troubled} ({troubled / len(runs):.1%}) | {len(runs) - converged - raised}"
        f" | {raised - abandoned} | {abandoned} | {f'{median(works):.1e}' if works else ''}"
        f" | {sum(r.seconds for r in runs):.1f} |"
    )


def _arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="python -m bench.generated", description=__doc__)
    add = parser.add_argument
    add("families", nargs="*", help=f"by default all: {', '.join(FAMILIES)}")
    add("--seeds", type=int, help="models per family, by default 100 or 150")
    add("--first", type=int, default=0, help="the first seed")
    add("--final", action="store_true", help=f"add {FIRST_FINAL_SEED:,} to each seed")
    add("--jobs", type=int, default=2, help="processes")
    add("--patience", type=float, default=PATIENCE, help="CPU seconds until a run is abandoned")
    add("-v", "--verbose", action="count", default=0, help="list misses and warnings; twice, all")
    given = parser.parse_args()
    if unknown := set(given.families) - set(FAMILIES):
        parser.error(f"no family is named {min(unknown)}. Choose from {', '.join(FAMILIES)}")
    for name in ("seeds", "jobs", "patience"):
        if getattr(given, name) is not None and getattr(given, name) <= 0:
            parser.error(f"--{name} must be positive")
    most = given.seeds or max(family.seeds for family in FAMILIES.values())
    if not 0 <= given.first <= FIRST_FINAL_SEED - most:
        parser.error(f"--first must keep the seeds within 0 to {FIRST_FINAL_SEED - 1}. See --final")
    return given


def _outcomes(seeds: list[tuple[str, int]], jobs: int, patience: float) -> Iterator[list[Outcome]]:
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")  # the processes share a GPU
    # On busy cores, idle BLAS threads spin for several times as long as a field takes to build.
    # Only a new process reads this setting, so even the models are drawn in one.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    with ProcessPoolExecutor(jobs, multiprocessing.get_context("spawn")) as pool:
        yield from pool.map(partial(run_group, patience), pool.submit(grouped, seeds).result())


def main() -> int:
    given, started = _arguments(), time.monotonic()
    names = list(dict.fromkeys(given.families or FAMILIES))
    first = given.first + FIRST_FINAL_SEED * given.final
    seeds = [
        (name, first + i) for name in names for i in range(given.seeds or FAMILIES[name].seeds)
    ]
    outcomes: list[Outcome] = []
    for found in _outcomes(seeds, given.jobs, given.patience):
        outcomes += found
        for r in found:
            label = (
                "SILENT MISS" if r.silent_miss else "warned or failed" if r.troubled else "sound"
            )
            if given.verbose > (label == "sound"):
                print(f"{r.family} {r.seed}, {label}, {r.seconds:.2f} s: {r.text}\n", flush=True)
    wrong = verdicts(outcomes)
    lines = [
        f"{description()}; jmlmc {jmlmc.__version__}; seeds from {first}\n",
        f"| family | {_COLUMNS} |\n| --- |" + " ---: |" * (_COLUMNS.count("|") + 1),
        *(_row(name, [r for r in outcomes if r.family == name]) for name in names),
        f"\n{len(outcomes)} models in {(time.monotonic() - started) / 60:.1f} minutes",
        *(wrong or ["passed"]),
    ]
    print(table := "\n".join(lines))
    OUT.mkdir(exist_ok=True)
    (OUT / f"generated{'-final' * given.final}.md").write_text(table + "\n", encoding="utf-8")
    return bool(wrong)


if __name__ == "__main__":
    raise SystemExit(main())
