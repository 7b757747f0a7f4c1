"""What the benchmarks share: pinning, timing, fresh processes and the report's lines."""

import argparse
import json
import os
import platform
import subprocess
import sys
import time
from collections.abc import Callable, Mapping
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np

OUT = Path(os.environ.get("JMLMC_BENCH_OUT") or Path(__file__).with_name("out"))


def command_line(description: str | None) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--quick", action="store_true", help="toy sizes, to see that it runs")
    return parser


def pin(cores: int) -> None:
    """Keep this process on `cores` cores. Call it before JAX starts its threads. Linux only."""
    allowed = sorted(os.sched_getaffinity(0))
    if len(allowed) < cores:
        raise SystemExit(f"This benchmark needs {cores} cores.")
    os.sched_setaffinity(0, allowed[:cores])


def on_accelerator() -> bool:
    """This starts JAX's threads, so call it after `pin`."""
    import jax

    return jax.default_backend() != "cpu"


def stopwatch() -> Callable[[], float]:
    """A function for the CPU seconds since now. They leave out the work of an accelerator, so with
    one it gives the wall time."""
    cpu, wall = time.process_time(), time.perf_counter()
    return lambda: time.perf_counter() - wall if on_accelerator() else time.process_time() - cpu


def best_time(run: Callable[[], Any], repeats: int = 3) -> tuple[float, Any]:
    """The shortest of some timings after one run to warm up, and the last output."""
    output, seconds = run(), []
    for _ in range(repeats):
        started = time.perf_counter()
        output = run()
        seconds.append(time.perf_counter() - started)
    return min(seconds), output


def fresh(module: str, *arguments: Any, environment: Mapping[str, str] = {}) -> dict[str, Any]:
    """What `python -m module` prints as JSON on its last line, and the process's wall time."""
    started = time.perf_counter()
    command = [sys.executable, "-m", module, *map(str, arguments)]
    given = {**os.environ, **environment}
    output = subprocess.run(
        command, check=True, stdout=subprocess.PIPE, text=True, env=given
    ).stdout
    return {**json.loads(output.splitlines()[-1]), "process": time.perf_counter() - started}


def work_in_use(result: Any) -> float:
    """The work of the samples in a result's estimate, without its pilots and checks."""
    return sum(row.n * row.cost for row in result.levels)


def slope(tolerances: Any, works: Any) -> float:
    """The exponent in work ∝ tolerance ** exponent."""
    return float(np.polyfit(np.log(tolerances), np.log(works), 1)[0])


def description(*packages: str) -> str:
    """The hardware, and the versions of JAX and of these `packages`."""
    import jax

    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    name = next((line.split(": ")[1] for line in lines if "model name" in line), platform.machine())
    versions = ", ".join(f"{package} {version(package)}" for package in ("jax", *packages))
    devices = jax.devices()
    other = f", {len(devices)} × {devices[0].device_kind}" * (devices[0].platform != "cpu")
    return f"{name}, {os.cpu_count()} cores{other}; Python {platform.python_version()}, {versions}"


def machine(*packages: str) -> None:
    print(f"{description(*packages)}\n")


def plot_work(name: str, curves: Mapping[str, tuple[Any, Any]]) -> None:
    """Write bench/out/`name`.png, from a pair (tolerances, works) for each label."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=(6, 4), layout="constrained")
    axes = figure.subplots()
    for label, (tolerances, works) in curves.items():
        axes.loglog(tolerances, works, "o-", label=f"{label}: slope {slope(tolerances, works):.2f}")
    axes.set(xlabel="tolerance", ylabel="work")
    axes.set_title(description(), fontsize="small")
    axes.legend()
    OUT.mkdir(exist_ok=True)
    figure.savefig(OUT / f"{name}.png")


def verdict(what: str, value: float, low: float = -np.inf, high: float = np.inf) -> None:
    """Print a figure beside its target."""
    target = f"≥ {low}" if high == np.inf else f"≤ {high}" if low == -np.inf else f"{low} to {high}"
    print(f"{what}: {value:.3g} (target {target}: {'met' if low <= value <= high else 'MISSED'})")
