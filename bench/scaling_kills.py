"""Kill a run with SIGKILL at random moments, resume it, and compare it with an unbroken run.

The children write their checkpoint after every batch, so that kills also fall into writes.
Then one child runs with a file size limit, as on a full disk. Unix only.
"""

import argparse
import resource
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path
from typing import Any

import numpy as np

import jmlmc
from bench.common import command_line, verdict
from jmlmc.run import checkpoints


def _solver(seed: int, level: int) -> float:
    z = np.random.default_rng(seed).normal(size=2)
    return 1 + z[0] + (0.5 + 0.5 * z[1]) * 2.0**-level


def run(case: str, tol: float, **keywords: Any) -> jmlmc.Result:
    if case == "outside":
        return jmlmc.mlmc(jmlmc.external(_solver), tol=tol, cost=lambda level: 2**level, **keywords)
    return jmlmc.mlmc(jmlmc.problems.european_call().sampler, tol=tol, **keywords)


def _child(case: str, tol: float, path: str, most_bytes: int) -> None:
    checkpoints._SHORTEST_WAIT = checkpoints._LONGEST_WAIT = 0.0
    if most_bytes:
        resource.setrlimit(resource.RLIMIT_FSIZE, (most_bytes, most_bytes))
        warnings.simplefilter("ignore")
        sys.exit("could not be written" not in run(case, tol, checkpoint=path).warnings[-1])
    write = checkpoints.Checkpoint.write

    def announced(checkpoint: checkpoints.Checkpoint, content: Any) -> bool:
        print(flush=True)
        return write(checkpoint, content)

    checkpoints.Checkpoint.write = announced  # type: ignore[method-assign]
    run(case, tol, checkpoint=path)


def _start(*arguments: Any) -> subprocess.Popen[bytes]:
    command = [sys.executable, "-m", "bench.scaling_kills", "--child", *map(str, arguments)]
    return subprocess.Popen(command, stdout=subprocess.PIPE, cwd=Path(__file__).parent.parent)


def study(case: str, path: Path, kills: int, tol: float) -> tuple[int, jmlmc.Result, jmlmc.Result]:
    """The number of kills that hit an unfinished run, the resumed result and the unbroken one."""
    rng, hits = np.random.default_rng(0), 0
    for _ in range(kills):
        with _start(case, tol, path, 0) as child:
            assert child.stdout is not None
            for _ in range(rng.integers(2, 9)):
                child.stdout.readline()
            time.sleep(rng.uniform(0, 0.01))
            child.kill()
        kept = checkpoints.Checkpoint(path).read()
        hits += child.returncode < 0 and not getattr(kept, "converged", False)
    return hits, run(case, tol, checkpoint=path), run(case, tol)


def main() -> None:
    parser = command_line(__doc__)
    parser.add_argument("--child", nargs=4, help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.child:
        case, tol, path, most_bytes = options.child
        return _child(case, float(tol), path, int(most_bytes))
    kills, cases = (1, {"outside": 0.1}) if options.quick else (20, {"sde": 0.002, "outside": 0.01})
    with tempfile.TemporaryDirectory() as folder:
        for case, tol in cases.items():
            path = Path(folder, case)
            hits, resumed, unbroken = study(case, path, kills, tol)
            verdict(f"{case}: kills in mid-run", hits, low=kills)
            differences = [
                getattr(resumed, name) != getattr(unbroken, name)
                for name in ("value", "error", "work", "plan")
            ]
            verdict(f"{case}: fields that differ from the unbroken run's", sum(differences), high=0)
        good = path.read_bytes()
        with _start(case, 0.9 * tol, path, len(good) // 2) as child:
            warned = child.wait() == 0
        verdict(
            "full disk: run warned, checkpoint intact", warned and path.read_bytes() == good, low=1
        )
    return None


if __name__ == "__main__":
    main()
