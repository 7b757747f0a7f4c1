"""Time per Poisson solve with a lognormal coefficient, against PyAMG and SciPy's `splu`.

Every solver gets the same float64 problems, with a unit source and u = 0 on the boundary. The
peers' times leave out the assembly of their matrix, while ours includes it. Each peer runs in its
fastest configuration, and PyAMG stops at a looser accuracy than we do. Errors are relative, in the
maximum norm, against a direct solve. All run on one core, and ours on an accelerator if there is
one, with a batch that fills it.
"""

import math
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
import pyamg
import scipy.sparse
import scipy.sparse.linalg

import jmlmc
from bench.common import command_line, machine, on_accelerator, pin, verdict
from bench.stiffness import assemble
from jmlmc_kernels import poisson
from jmlmc_kernels.grid import Grid

GRIDS = ("64x64", "256x256", "512x512", "32x32x32", "256x8")
COVARIANCES = {"smooth": jmlmc.Matern(1.5, 0.3), "rough": jmlmc.Exponential(0.1)}
# The least speed-up over the better peer, and the most growth of time per unknown.
TARGETS = {"64x64": 4, "256x256": 8, "32x32x32": 8, "256x8": 2}
GROWTH = ("64x64", "512x512", 2)

_CELLS_PER_BATCH, _CELLS_ON_ACCELERATOR = 2**15, 2**23
_SECONDS = 0.4


class Timing(NamedTuple):
    seconds: float
    solution: np.ndarray


def fastest(solve: Callable[[], Any]) -> Timing:
    """The best of as many calls as fit in a moment, and of at least one."""
    times: list[float] = []
    while sum(times) < _SECONDS:
        started = time.perf_counter()
        solution = jax.block_until_ready(solve())
        times.append(time.perf_counter() - started)
    return Timing(min(times), solution)


def time_splu(matrix: Any, load: np.ndarray) -> Timing:
    """With the ordering and the pivoting that suit a symmetric positive definite matrix."""
    columns = matrix.tocsc()
    options = {"permc_spec": "MMD_AT_PLUS_A", "diag_pivot_thresh": 0.0}
    return fastest(
        lambda: scipy.sparse.linalg.splu(columns, **options, options={"SymmetricMode": True}).solve(
            load
        )
    )


def time_pyamg(matrix: Any, load: np.ndarray) -> Timing:
    """Set-up and preconditioned CG, with the faster of the classical and aggregation methods."""
    timings = [
        fastest(lambda build=build: build(matrix, max_coarse=50).solve(load, tol=1e-8, accel="cg"))
        for build in (pyamg.ruge_stuben_solver, pyamg.smoothed_aggregation_solver)
    ]
    return min(timings, key=lambda timing: timing.seconds)


def coefficients(covariance: Any, cells: tuple[int, ...], count: int) -> jax.Array:
    field = jmlmc.CirculantEmbedding(covariance, len(cells))
    y = np.random.default_rng(0).normal(size=(count, field.inputs.n))
    return jax.numpy.exp(jax.lax.map(lambda y: field.on_grid(cells, y), y))


def measure(name: str) -> dict[str, tuple[float, float]]:
    """Prints a row per covariance, and returns its time per unknown and its speed-up."""
    cells = tuple(map(int, name.split("x")))
    room = _CELLS_ON_ACCELERATOR if on_accelerator() else _CELLS_PER_BATCH
    grid, batch = Grid(cells, (1.0,) * len(cells)), max(room // math.prod(cells), 1)

    def solve(a: jax.Array) -> tuple[jax.Array, jax.Array]:
        u = poisson.solve(grid, a, 1.0)
        return u.values[(slice(1, -1),) * len(cells)].ravel(), u.iterations

    started = time.perf_counter()
    compiled = jax.jit(jax.vmap(solve)).lower(np.ones((batch, *cells))).compile()
    compiling = time.perf_counter() - started

    found = {}
    for kind, covariance in COVARIANCES.items():
        a = coefficients(covariance, cells, batch).block_until_ready()
        seconds, (values, iterations) = fastest(lambda a=a: compiled(a))
        ours = Timing(seconds / batch, np.asarray(values[0]))
        matrix = assemble(np.asarray(a[0]))
        load = np.ones(matrix.shape[0])
        direct, amg = time_splu(matrix, load), time_pyamg(matrix, load)
        errors = [
            abs(t.solution - direct.solution).max() / direct.solution.max() for t in (ours, amg)
        ]
        speedup = min(direct.seconds, amg.seconds) / ours.seconds
        found[kind] = ours.seconds / len(load), speedup
        print(
            f"| {name.replace('x', ' × ')} | {kind} | {ours.seconds * 1e3:.3g} | {errors[0]:.0e}"
            f" | {iterations.max()} | {found[kind][0] * 1e9:.3g} | {compiling:.1f}"
            f" | {amg.seconds * 1e3:.1f} | {errors[1]:.0e} | {direct.seconds * 1e3:.1f}"
            f" | {speedup:.1f} |",
            flush=True,
        )
    return found


def main() -> None:
    parser = command_line(__doc__)
    parser.add_argument("grids", nargs="*", default=GRIDS, help="cells per axis, such as 64x64")
    given = parser.parse_args()
    names = ["8x8"] if given.quick else given.grids
    pin(1)
    machine("scipy", "pyamg")
    print(
        "| cells | field | ms | error | iterations | ns per unknown | compile, s | PyAMG, ms"
        " | its error | splu, ms | speed-up |"
    )
    print("| --- | --- |" + " ---: |" * 9)
    with jax.enable_x64(True):
        found = {name: measure(name) for name in names}

    print()
    for name in TARGETS:
        if name in found:
            least = min(speedup for _, speedup in found[name].values())
            verdict(f"times faster than the better peer on {name}", least, low=TARGETS[name])
    small, large, most = GROWTH
    if small in found and large in found:
        growth = max(found[large][kind][0] / found[small][kind][0] for kind in COVARIANCES)
        verdict(f"growth of the time per unknown from {small} to {large}", growth, high=most)


if __name__ == "__main__":
    main()
