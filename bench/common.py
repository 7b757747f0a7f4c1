"""What the benchmarks share: pinning, timing, fresh processes and the report's lines."""

import json
import os
import platform
import subprocess
import sys
import time
from collections.abc import Callable
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np


def pin(cores: int) -> None:
    """Keep this process on `cores` cores. Call it before JAX starts its threads. Linux only."""
    allowed = sorted(os.sched_getaffinity(0))
    if len(allowed) < cores:
        raise SystemExit(f"This benchmark needs {cores} cores.")
    os.sched_setaffinity(0, allowed[:cores])


def best_time(run: Callable[[], Any], repeats: int = 3) -> tuple[float, Any]:
    """The shortest of some timings after one run to warm up, and the last output."""
    output, seconds = run(), []
    for _ in range(repeats):
        started = time.perf_counter()
        output = run()
        seconds.append(time.perf_counter() - started)
    return min(seconds), output


def fresh(module: str, *arguments: Any) -> dict[str, Any]:
    """What `python -m module` prints as JSON on its last line, and the process's wall time."""
    started = time.perf_counter()
    command = [sys.executable, "-m", module, *map(str, arguments)]
    output = subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True).stdout
    return {**json.loads(output.splitlines()[-1]), "process": time.perf_counter() - started}


def slope(tolerances: Any, works: Any) -> float:
    """The exponent in work ∝ tolerance ** exponent."""
    return float(np.polyfit(np.log(tolerances), np.log(works), 1)[0])


def machine(*packages: str) -> None:
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    name = next((line.split(": ")[1] for line in lines if "model name" in line), platform.machine())
    versions = ", ".join(f"{package} {version(package)}" for package in ("jax", *packages))
    print(f"{name}, {os.cpu_count()} cores; Python {platform.python_version()}, {versions}\n")


def verdict(what: str, value: float, low: float = -np.inf, high: float = np.inf) -> None:
    """Print a figure beside its target."""
    target = f"≥ {low}" if high == np.inf else f"≤ {high}" if low == -np.inf else f"{low} to {high}"
    print(f"{what}: {value:.3g} (target {target}: {'met' if low <= value <= high else 'MISSED'})")
