"""Time and memory of the supermesh and the noise, and a coupled Matérn sample against a peer.

The peer assembles with scikit-fem and builds its PyAMG hierarchy once, outside the timing, and
takes the faster of two kinds of AMG. It has no supermesh, so it multiplies our factor with NumPy's
normals. It stops at a looser accuracy than we do. All run on one core.
"""

import gc
import importlib.util
import math
import tracemalloc
from collections.abc import Callable
from functools import partial
from time import perf_counter
from typing import Any

import jax
import numpy as np

import jmlmc
from bench.common import best_time, command_line, machine, pin, slope, verdict
from bench.mesh_accuracy import box
from jmlmc_kernels.fem import generation, noise
from jmlmc_kernels.fem.space import Space
from jmlmc_kernels.fem.supermesh import supermesh

STUDIES = ("sizes", "growth", "intersection", "sample")
PAPER = {1: 2, 2: 2.5, 3: 45}
LINEAR = 1.15  # the largest exponent that counts as linear growth


def unrelated(dim: int, across: int, other: int) -> list[jmlmc.Mesh]:
    """Two shaken grids of the unit box, whose diagonals cross."""
    meshes = []
    for seed, cells in enumerate((across, other)):
        grid = box(dim, cells)
        points, numbers = generation.shake(grid, np.zeros(len(grid.cells)), seed)
        points[:, 0] = abs(seed - points[:, 0])
        meshes.append(jmlmc.Mesh(points, numbers))
    return meshes


def intersect(fine: jmlmc.Mesh, coarse: jmlmc.Mesh) -> tuple[int, int]:
    """The supermesh's simplices, and the pairs of cells that overlap."""
    counts = [
        (len(some.fine), len(np.unique(some.fine * len(coarse.cells) + some.coarse)))
        for some in supermesh(fine, coarse)
    ]
    return tuple(np.sum(counts, axis=0))


def timed(run: Callable[[], Any]) -> tuple[float, Any]:
    started = perf_counter()
    output = run()
    return perf_counter() - started, output


def peak(run: Callable[[], Any]) -> int:
    tracemalloc.start()
    run()
    most = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return most


def sizes(quick: bool) -> None:
    """Per fine cell, where the coarse mesh has about twice the spacing."""
    for dim, across in {1: 1001, 2: 61, 3: 9}.items():
        fine, coarse = unrelated(dim, across := 3 if quick else across, across // 2)
        simplices, overlaps = np.divide(intersect(fine, coarse), len(fine.cells))
        print(
            f"dim={dim}: {simplices:.3g} simplices in {overlaps:.3g} overlaps; paper {PAPER[dim]}"
        )


def growth(quick: bool) -> None:
    cells, rows = [], []
    jmlmc.WhiteNoise(*unrelated(2, 3, 2))  # loads SciPy
    for across in (3, 7) if quick else (23, 73, 231):
        pair = unrelated(2, across, across // 2)
        seconds, white = timed(partial(jmlmc.WhiteNoise, *pair))
        gc.collect()
        before, key = sum(array.nbytes for array in jax.live_arrays()), jax.random.key(0)
        program = jax.jit(white.sample).lower(key).compile()
        held = sum(array.nbytes for array in jax.live_arrays()) - before
        cells.append(len(pair[0].cells))
        rows.append(
            {
                "set-up with the supermesh, s": seconds,
                "its peak, MB": peak(partial(jmlmc.WhiteNoise, *pair)) / 1e6,
                "a coupled sample, ms": 1e3
                * best_time(lambda p=program, k=key: jax.block_until_ready(p(k)), 9)[0],
                "its memory, MB": (held + program.memory_analysis().temp_size_in_bytes) / 1e6,
            }
        )
        del white, program
    print("triangles:", *cells)
    for name in rows[0]:
        print(f"{name}:", *(f"{row[name]:.3g}" for row in rows))
        verdict("  exponent", slope(cells, [row[name] for row in rows]), high=LINEAR)


def intersection(quick: bool) -> None:
    """The whole of `WhiteNoise(fine, coarse)`: index, clipping and factors."""
    for dim, across, limit in ((2, 224, 10), (3, 15, 60)):
        pair = unrelated(dim, *((3, 2) if quick else (across + 1, across)))
        name = f"dim={dim}, {len(pair[0].cells)} and {len(pair[1].cells)} cells, s"
        verdict(name, timed(partial(jmlmc.WhiteNoise, *pair))[0], high=limit)


def peer_sampler(meshes: list[jmlmc.Mesh], make_solver: Callable[[Any], Any]) -> Callable[[], Any]:
    import skfem
    from skfem.models import laplace, mass

    kappa, rng = math.sqrt(2) / 0.1, np.random.default_rng(0)
    coupling, levels = noise.couple(*(Space(mesh, 1) for mesh in meshes)), []
    for mesh, factor in zip(meshes, coupling[:2], strict=True):
        peer = skfem.MeshTri(mesh.points.T.copy(), mesh.cells.T.copy())
        basis = skfem.Basis(peer, skfem.ElementTriP1())
        free = basis.complement_dofs(basis.get_dofs())
        matrix = (mass.assemble(basis) + laplace.assemble(basis) / kappa**2)[free][:, free]
        inner = mass.assemble(basis.with_elements(lambda x: (abs(x) < 0.5).all(axis=0)))
        load = math.sqrt(4 * math.pi) / kappa * factor[free]
        levels.append((load, make_solver(matrix), inner[free][:, free]))

    def draw(z: np.ndarray | None = None) -> list[float]:
        z = rng.standard_normal(coupling.fine.shape[1]) if z is None else z
        return [(u := solve(load @ z)) @ inner @ u for load, solve, inner in levels]

    draw.normals = coupling.fine.shape[1]
    return draw


def sample(quick: bool) -> None:
    """The two finest corners of the paper's problem with k = 1, through `mlmc`, once compiled."""
    level, count = (1, 16) if quick else (3, 256)
    sampler = jmlmc.problems.matern_norm(1, level + 1).sampler
    meshes = [space.mesh for space in sampler.spaces[:-3:-1]]
    print(f"{len(meshes[0].points)} and {len(meshes[1].points)} nodes, ms per coupled sample:")
    for wide, tol in ((True, 1e-8),) if quick else ((False, 1e-5), (True, 1e-8)):
        with jax.enable_x64(wide):
            run = partial(jmlmc.mlmc, sampler, samples=[16, count], min_level=level - 1)
            first, ours = timed(run)[0], best_time(run)[0] / count
            first -= ours * count
            print(f"float{64 if wide else 32}: {1e3 * ours:.2f}, after {first:.0f} s to prepare")
            if not all(map(importlib.util.find_spec, ("skfem", "pyamg"))):
                continue
            import pyamg

            seconds = []
            for kind in (pyamg.ruge_stuben_solver, pyamg.smoothed_aggregation_solver):
                draw = peer_sampler(
                    meshes, lambda a, k=kind, t=tol: partial(k(a).solve, tol=t, accel="cg")
                )
                seconds.append(best_time(draw, 20)[0])
                print(f"  {kind.__name__} to {tol}: {1e3 * seconds[-1]:.2f}")
            verdict("  speed-up", min(seconds) / ours, low=3)
    if importlib.util.find_spec("skfem"):
        from scipy.sparse.linalg import splu

        draw = peer_sampler(meshes, lambda a: splu(a.tocsc()).solve)
        print(f"SuperLU, factorised once: {1e3 * best_time(draw, 20)[0]:.2f}")
        if not quick:
            key = jax.random.key(0)
            found = jax.jit(lambda key: sampler.evaluate(key, [level, level - 1], ()))(key)
            gap = np.subtract(found, draw(np.float64(jmlmc.normal(key, draw.normals))))
            verdict("gap to it for the same normals, in float32", abs(gap).max(), high=1e-5)


def main() -> None:
    parser = command_line(__doc__)
    parser.add_argument("--studies", nargs="+", choices=STUDIES, default=STUDIES)
    options = parser.parse_args()
    pin(1)
    machine()
    for study in options.studies:
        globals()[study](options.quick)


if __name__ == "__main__":
    main()
