"""Orders of the finite elements, and the Matérn test of Croci, Giles, Rognes and Farrell."""

import time
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jmlmc
from bench.common import command_line, machine, verdict
from jmlmc_kernels.fem import linear, multigrid
from jmlmc_kernels.fem.space import Space

STUDIES = ("orders", "iterations", "value", "rates", "covariance")
LAGS = np.array([0, 0.05, 0.1, 0.2, 0.3])


def box(dim: int, cells: int) -> jmlmc.Mesh:
    return jmlmc.Mesh.grid(*[np.linspace(0, 1, cells + 1)] * dim)


def rate(values: Any) -> float:
    """The decay in log₂ per level, by least squares."""
    return -np.polyfit(np.arange(len(values)), np.log2(np.abs(values)), 1)[0]


def orders(quick: bool) -> None:
    """The L² error for u = Π sin(π xᵢ), a = exp(x₀) and c = 1 + x₀, on meshes not nested."""

    def exact(x: jax.Array) -> jax.Array:
        return jnp.sin(np.pi * x).prod(axis=0)

    def source(x: jax.Array, y: jax.Array) -> jax.Array:
        drift = np.pi * jnp.cos(np.pi * x[0]) * exact(x[1:])
        return jnp.exp(x[0]) * (len(x) * np.pi**2 * exact(x) - drift) + (1 + x[0]) * exact(x)

    def error(u: Any) -> jax.Array:
        norm = 0.5 ** u.points.shape[1]
        return jnp.sqrt(u.integral(of=jnp.square) - 2 * u.integral(exact) + norm)

    for dim, cells in [(1, 4)] if quick else [(1, 64), (2, 16), (3, 8)]:
        sampler = jmlmc.finite_elements(
            lambda x, y: jnp.exp(x[0]),
            jmlmc.Normal(n=1),
            error,
            box(dim, cells).hierarchy(3)[1:],
            source,
            reaction=lambda x, y: 1 + x[0],
        )
        with jax.enable_x64(True):
            errors = [
                float(jax.jit(sampler, static_argnums=1)(jax.random.key(0), n)) for n in (0, 1)
            ]
        verdict(f"order of the L² error, dim={dim}", rate(errors), 1.9, 2.1)


def iterations(quick: bool) -> None:
    """For a unit load in float32, with a lognormal coefficient of log-variance 1."""
    field = jmlmc.KarhunenLoeve(jmlmc.Matern(1.5, 0.2), dim=2, terms=8 if quick else 64)
    y, counts = np.random.default_rng(0).normal(size=field.inputs.n), {}
    for mesh in box(2, 4).hierarchy(2) if quick else box(2, 16).hierarchy(5)[::2]:
        space, free = Space(mesh, 1), mesh.used.copy()
        free[mesh.boundary.vertices] = False
        stiffness = space.stiffness()
        weights = stiffness @ np.asarray(jax.jit(field.lognormal)(mesh.centres(mesh.cells).T, y))
        levels = multigrid.coarsen(space.links, stiffness.sum(axis=1), free)
        counts[space.size] = int(linear.iterate((levels, 100), weights, np.float32(free))[1])
    print("iterations by nodes:", counts)
    verdict("most over fewest", max(counts.values()) / min(counts.values()), high=1.5)


def value(quick: bool) -> None:
    for k in (1,) if quick else (1, 2):
        problem, started = jmlmc.problems.matern_norm(k, 1 if quick else 6), time.perf_counter()
        result = jmlmc.mlmc(problem.sampler, tol=0.01, finest=0 if quick else None)
        print(f"k={k}, in {time.perf_counter() - started:.0f} s with set-up:\n{result}")
        verdict("error at tol=0.01", abs(result.value - problem.value), high=0.02)


def rates(quick: bool) -> None:
    """Fitted to three differences. A gap in beta then has a standard error of 0.06."""
    for k in (1,) if quick else (1, 2):
        fitted = []
        for nested in (False, True):
            if quick:
                meshes = box(1, 4).hierarchy(3, nested=nested)
                field = jmlmc.MaternSPDE(jmlmc.Matern(1.5, 0.3), meshes, padding=0)
                sampler = field.sampler(lambda u: u.values.max())
            else:
                sampler = jmlmc.problems.matern_norm(k, 4, nested=nested).sampler
            rows = jmlmc.diagnose(
                sampler, samples=1024, max_level=sampler.traits.last_level
            ).levels[1:]
            fitted.append([rate([getattr(r, name) for r in rows]) for name in ("mean", "variance")])
            print(f"k={k}, nested={nested}: alpha {fitted[-1][0]:.2f}, beta {fitted[-1][1]:.2f}")
            for row in rows:
                print(f"  level {row.index}: mean {row.mean:.3g}, variance {row.variance:.3g}")
            verdict("  telescoping check", max(row.consistency for row in rows), high=1)
        for name, gap in zip(("alpha", "beta"), np.subtract(*fitted), strict=True):
            verdict(f"k={k}: {name}, not nested less nested", gap, -0.3, 0.3)


def covariance(quick: bool) -> None:
    """Sampled on meshes that are not nested, over pairs of points in the inner square."""
    rng, batches = np.random.default_rng(0), 2 if quick else 256
    starts, turns = rng.uniform(-0.2, 0.2, (500, 2)), rng.uniform(0, 2 * np.pi, 500)
    ends = starts + LAGS[:, None, None] * np.c_[np.cos(turns), np.sin(turns)]
    meshes = jmlmc.Mesh.grid(*[np.linspace(-1, 1, 17)] * 2).hierarchy(1 if quick else 4)
    for k in (1,) if quick else (1, 2):
        field, errors = jmlmc.MaternSPDE(jmlmc.Matern(2 * k - 1, 0.1), meshes, padding=0), []
        exact = field.covariance(LAGS)
        print(f"k={k}, lags {LAGS}: Matérn's is {exact.round(3)}")
        for level, mesh in enumerate(meshes):
            read = Space(mesh, 1).interpolation(*mesh.locate(ends.reshape(-1, 2))[:2])
            draw = jax.jit(jax.vmap(lambda key, f=field, n=level: f.sample(key, n).values))
            means = []
            for keys in jax.random.split(jax.random.key(level), (batches, 16)):
                u = (read @ np.asarray(draw(keys)).T).reshape(len(LAGS), -1)
                means.append((u * u[0]).mean(axis=1))
            found, noise = np.mean(means, axis=0), np.std(means, axis=0).max() / np.sqrt(batches)
            errors.append(abs(found - exact).max())
            print(f"  level {level}: {found.round(3)} ± {noise:.3f}, off by {errors[-1]:.3f}")
        verdict("  coarsest error over finest", errors[0] / errors[-1], low=2 ** (len(meshes) - 1))


def main() -> None:
    parser = command_line(__doc__)
    parser.add_argument("--studies", nargs="+", choices=STUDIES, default=STUDIES)
    options = parser.parse_args()
    machine()
    for study in options.studies:
        globals()[study](options.quick)


if __name__ == "__main__":
    main()
