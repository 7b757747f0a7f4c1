"""How time and memory grow with ten times a usual size, and how soon an absurd one is refused.

Each call runs in a fresh process with fixed counts. Its time is that of its first call, and of a
second one, which compiles nothing. Its memory is the peak above that of the imports.
"""

import argparse
import json
import resource
import time
import warnings
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np

import jmlmc
from bench.common import command_line, fresh, machine, verdict

_COUNTS = [20_000, 2_000]


def _declared(inputs: Any) -> Any:
    return jmlmc.from_inputs(lambda y, level: y.mean() * (1 + 0.5**level), inputs)


def _share(steps: int = 1, **keywords: Any) -> Any:
    given = lambda t, s: 0.05 * s, lambda t, s: 0.2 * s, 1.0, 1.0
    return jmlmc.sde(*given, lambda s, *path: jnp.mean(*path or [s]), steps=steps, **keywords)


def _dated(size: int) -> Any:
    return _share(track=jmlmc.AtDates(np.arange(1, size + 1) / size))


def _parts(size: int) -> Any:
    kinds = jmlmc.Normal, jmlmc.Uniform, jmlmc.LogNormal
    return jmlmc.Joint(*(kinds[k % 3](0, 1 / (1 + k)) for k in range(size)))


def _energy(key: Any, level: int) -> Any:
    return jnp.mean(jnp.cumsum(jmlmc.brownian(key, level)) ** 2)


# A usual size, and the call.
GROWING: dict[str, tuple[int, Callable[[int], Any]]] = {
    "inputs": (1000, lambda n: jmlmc.mlmc(_declared(jmlmc.Normal(n=n)), samples=_COUNTS)),
    "outputs": (
        1000,
        lambda n: jmlmc.mlmc(lambda key, k: jmlmc.normal(key, n) * (1 + 0.5**k), samples=_COUNTS),
    ),
    "dates": (250, lambda n: jmlmc.mlmc(_dated(n), samples=_COUNTS)),
    "dates, on QMC points": (50, lambda n: jmlmc.mlqmc(_dated(n), samples=_COUNTS)),
    "parts of a Joint": (100, lambda n: jmlmc.mlmc(_declared(_parts(n)), samples=_COUNTS)),
    "points of a CDF": (
        100,
        lambda n: jmlmc.mlmc(
            _share(), samples=_COUNTS, statistic=jmlmc.CDF(np.linspace(0.5, 2, n))
        ),
    ),
}
ABSURD: dict[str, Callable[[], Any]] = {
    "10⁶ points of a CDF": lambda: jmlmc.CDF(np.linspace(1, 50, 10**6)),
    "10⁹ inputs": lambda: jmlmc.Normal(n=10**9),
    "10⁸ outputs": lambda: jmlmc.mc(lambda key: jmlmc.normal(key, 10**8), tol=0.1),
    "10¹⁵ samples": lambda: jmlmc.mc(jmlmc.normal, samples=10**15),
    "10⁹ steps": lambda: jmlmc.mlmc(_share(10**9), tol=0.1),
    "level=30": lambda: jmlmc.mc(_energy, tol=0.1, level=30),
    "finest=30": lambda: jmlmc.mlmc(_energy, tol=0.1, finest=30),
}


def _megabytes() -> float:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024


def once(name: str, size: int) -> dict[str, float]:
    warnings.simplefilter("ignore", jmlmc.ConvergenceWarning)
    before, times = _megabytes(), [time.perf_counter()]
    if name in ABSURD:
        try:
            ABSURD[name]()
        except ValueError:
            return {"seconds": time.perf_counter() - times[0], "megabytes": _megabytes()}
        raise SystemExit(f"{name} was not refused.")
    for _ in range(2):
        GROWING[name][1](size)
        times.append(time.perf_counter())
    first, again = np.diff(times)
    return {"first": first, "again": again, "megabytes": _megabytes() - before}


def main() -> None:
    parser = command_line(__doc__)
    parser.add_argument("--once", nargs=2, help=argparse.SUPPRESS)
    given = parser.parse_args()
    if given.once:
        print(json.dumps(once(given.once[0], int(given.once[1]))))
        return
    machine()
    print("| size of | usual | first call, s | again, s | MB |\n| --- |" + " ---: |" * 4)
    growth = []
    for name, (size, _) in list(GROWING.items())[: 1 if given.quick else None]:
        size = 2 if given.quick else size
        usual, tenfold = (fresh("bench.sizes", "--once", name, n) for n in (size, 10 * size))
        figures = [(usual[what], tenfold[what]) for what in ("first", "again", "megabytes")]
        growth += [large / max(small, 1e-3) for small, large in figures]
        print(f"| {name} | {size} | {' | '.join(f'{a:.3g} → {b:.3g}' for a, b in figures)} |")
    print("\n| refused | seconds | peak MB |\n| --- | ---: | ---: |")
    refusals = []
    for name in list(ABSURD)[: 1 if given.quick else None]:
        refusals.append(own := fresh("bench.sizes", "--once", name, 0))
        print(f"| {name} | {own['seconds']:.2f} | {own['megabytes']:.0f} |")
    print()
    verdict("most growth at ten times the size", max(growth), high=12)
    verdict("most seconds to refuse", max(own["seconds"] for own in refusals), high=5)
    verdict("most MB to refuse", max(own["megabytes"] for own in refusals), high=1024)


if __name__ == "__main__":
    main()
