"""The time that `import jmlmc` adds to `import jax`, with bytecode as pip leaves it."""

import compileall
import statistics
import subprocess
import sys
from importlib.util import find_spec

from bench.common import command_line, machine, verdict

_TIMED = "import time{}; t = time.perf_counter(); import {}; print(time.perf_counter() - t)"


def seconds(module: str, before: str, repeats: int) -> float:
    """The median over fresh processes."""
    command = [sys.executable, "-c", _TIMED.format(before, module)]
    return statistics.median(float(subprocess.check_output(command)) for _ in range(repeats))


def main() -> None:
    repeats = 1 if command_line(__doc__).parse_args().quick else 7
    machine()
    for package in ("jmlmc", "jmlmc_kernels"):
        compileall.compile_dir(find_spec(package).submodule_search_locations[0], quiet=1)
    print(f"import jax: {seconds('jax', '', repeats):.2f} s")
    verdict("seconds that jmlmc adds", seconds("jmlmc", ", jax", repeats), high=0.3)


if __name__ == "__main__":
    main()
