"""The first call of everyday jobs in fresh processes, beside release 0.1 and beside other scripts.

Release 0.1 is read from this clone's history. Times include building the model, and leave out
importing jmlmc, JAX and NumPy. Each is the median of some runs, which take turns.
"""

import io
import json
import os
import subprocess
import tarfile
import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

from bench.common import command_line, fresh, machine, verdict
from bench.first_answer.jobs import JOBS
from bench.first_answer.peers import PEERS

RELEASE, ROOT = "0e254da", Path(__file__).parents[2]
_CALL = 10.4505835722
_OUTFLOW = 1.1640  # ± 0.0005, by `mlqmc` at that tolerance
TRUTHS = {"energy": 2.0, "darcy": _OUTFLOW, "cube": 1.76189369, "european": _CALL}
SPEEDUPS = {"energy": 5, "cube": 4, "plate": 2.5, "gradient": 2}
SPEEDUPS |= {f"darcy-{name}": 4 for name in ("mlmc", "mimc", "mlqmc", "misc")}
OVER_PEERS = {"darcy-mlmc": 3, "european-mlmc": 10, "european-mlqmc": 1.5}
_SLOW = ("darcy-misc", "cube")  # release 0.1 takes minutes, so these run once

Figures = dict[str, Any]


def unpack_release(folder: Path) -> bool:
    """Whether the history has it."""
    command = ["git", "archive", RELEASE, "jmlmc", "kernels"]
    archive = subprocess.run(command, cwd=ROOT, capture_output=True, check=False)
    if archive.returncode == 0:
        with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as tar:
            tar.extractall(folder, filter="data")
    return archive.returncode == 0


def by_jmlmc(source: Path, job: str, scale: float) -> Figures:
    paths = os.pathsep.join(map(str, (source, source / "kernels", ROOT)))
    # The safe path keeps the working directory, with today's jmlmc, from coming first.
    environment = {"PYTHONPATH": paths, "PYTHONSAFEPATH": "1", "JAX_ENABLE_COMPILATION_CACHE": "0"}
    return fresh("bench.first_answer.jobs", job, scale, environment=environment)


def by_peer(job: str, scale: float, ours: Figures) -> Figures | None:
    """QMCPy runs in the fastest settings that `bench.european` and `bench.quasi_peer` found."""
    if job in PEERS:
        return fresh("bench.first_answer.peers", job, json.dumps(ours["levels"]))
    if job == "european-mlmc":
        found = fresh("bench.european_once", "CubMLMCCont", 0.002 * scale, 1, 2)
        return {**found, "value": _CALL + found["error"]}
    # This is the mean over 20 keys, at the loosest tolerance that achieves the error asked for.
    return fresh("bench.quasi_peer", "--best-peer") if job == "european-mlqmc" else None


def compare(
    job: str, scale: float, release: Path | None, runs: int, peer: bool
) -> dict[str, Figures]:
    """Print a row for each way, and return their figures."""
    found: dict[str, list[Figures]] = {}
    ways: dict[str, Callable[[], Figures | None]] = {
        "jmlmc": partial(by_jmlmc, ROOT, job, scale),
        "release 0.1": lambda: release and by_jmlmc(release, job, scale),
        "peer": lambda: by_peer(job, scale, found["jmlmc"][0]) if peer else None,
    }
    for _ in range(runs):
        for way, run in ways.items():
            if figures := run():
                found.setdefault(way, []).append(figures)
    medians = {w: sorted(own, key=lambda f: f["seconds"])[runs // 2] for w, own in found.items()}
    for way, own in medians.items():
        truth = TRUTHS.get(job.partition("-")[0])
        error = "" if truth is None or "value" not in own else f"{own['value'] - truth:+.1e}"
        value = f"{own['value']:.4f}" if "value" in own else ""
        size = f"{own['megabytes']:.0f}" if "megabytes" in own else ""
        print(
            f"| {job} | {way} | {own['seconds']:.2f} | {own.get('programs', '')} | {size}"
            f" | {value}{'' if own.get('converged', True) else ', gave up'} | {error} |",
            flush=True,
        )
    return medians


def judge(found: dict[str, dict[str, Figures]], is_long: bool) -> None:
    for job, ways in found.items():
        ours = ways["jmlmc"]
        if "release 0.1" in ways and (least := 1 / 1.1 if is_long else SPEEDUPS.get(job)):
            speedup = ways["release 0.1"]["seconds"] / ours["seconds"]
            verdict(f"{job}, times faster than release 0.1", speedup, low=round(least, 2))
        if is_long:
            continue
        if job in OVER_PEERS:
            speedup = ways["peer"]["seconds"] / ours["seconds"]
            verdict(f"{job}, times faster than its peer", speedup, low=OVER_PEERS[job])
        if job == "darcy-edited" and "darcy-mlmc" in found:
            first = found["darcy-mlmc"]["jmlmc"]["seconds"]
            verdict(f"{job}, over the first call", ours["seconds"] / first, high=0.25)
        if job == "cube":
            verdict("cube, programs", ours["programs"], high=10)
            verdict("cube, peak MB", ours["megabytes"], high=1024)


def main() -> None:
    parser = command_line(__doc__)
    parser.add_argument("jobs", nargs="*", help=f"some of {', '.join(JOBS)}")
    parser.add_argument("--long", action="store_true", help="at a tenth of the tolerances")
    parser.add_argument("--runs", type=int, default=3, help="of each way")
    given = parser.parse_args()
    if unknown := set(given.jobs) - set(JOBS):
        parser.error(f"no job is called {', '.join(sorted(unknown))}")
    machine("scipy", "qmcpy")
    print(
        "| job | way | seconds | programs | peak MB | value | error |\n| --- | --- |"
        + " ---: |" * 5
    )
    scale, found = 30 if given.quick else 0.1 if given.long else 1, {}
    with tempfile.TemporaryDirectory() as folder:
        release = None if given.quick or not unpack_release(Path(folder)) else Path(folder)
        for job in given.jobs or (PEERS if given.quick else JOBS):
            runs = 1 if given.quick or given.long or job in _SLOW else given.runs
            found[job] = compare(job, scale, release, runs, peer=not given.long)
    print("" if release or given.quick else f"\nThis clone's history has no commit {RELEASE}.")
    judge(found, given.long)


if __name__ == "__main__":
    main()
