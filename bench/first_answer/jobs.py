"""One everyday job in this process, by whichever jmlmc is on the path: `<job> <scale>`.

The tolerance is multiplied by `scale`. It prints JSON, and uses only what release 0.1 has.
"""

import json
import resource
import sys
import time
import warnings
from collections.abc import Callable
from functools import cache, partial
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp

import jmlmc

PLATE = Path(__file__).parents[2] / "docs" / "plate.msh"
BOUNDARY = {(0, "low"): jmlmc.Dirichlet(1.0), 1: jmlmc.Neumann(0.0)}


def energy(scale: float) -> Any:
    def sampler(key: Any, level: int, noise: float) -> Any:
        return jnp.mean((noise * jnp.cumsum(jmlmc.brownian(key, level))) ** 2)

    return jmlmc.mlmc(sampler, tol=0.01 * scale, args=(2.0,))


@cache
def field() -> Any:
    return jmlmc.KarhunenLoeve(jmlmc.Matern(smoothness=1.5, length=0.3), dim=2, captured=0.99)


def outflow(u: Any, *_: Any) -> Any:
    return u.flux(0, "high")


def darcy(estimator: str, scale: float, quantity: Callable[..., Any] = outflow) -> Any:
    sampler = jmlmc.elliptic(field().lognormal, field().inputs, quantity, 2, 0.0, boundary=BOUNDARY)
    return getattr(jmlmc, estimator)(sampler, tol=0.02 * scale)


def edited(scale: float) -> Any:
    """The inflow has the outflow's mean and variance, so it takes the same samples."""
    return darcy("mlmc", scale, lambda u: -u.flux(0, "low"))


def cube(scale: float) -> Any:
    return jmlmc.mimc(jmlmc.problems.diffusion_3d().sampler, tol=5e-3 * scale)


def plate(scale: float) -> Any:
    meshes = jmlmc.Mesh.read(PLATE).hierarchy(3)
    noise = jmlmc.MaternSPDE(jmlmc.Matern(smoothness=1, length=0.5, std=0.5), meshes)
    inlet, outlet = (lambda x: x[1] > 1.999), (lambda x: x[0] > 1.999)
    held = {inlet: jmlmc.Dirichlet(1.0), outlet: jmlmc.Dirichlet(0.0), "rest": jmlmc.Neumann(0.0)}
    sampler = jmlmc.finite_elements(
        lambda x, z: jnp.exp(z), noise, lambda u: u.flux(outlet), meshes, 0.0, boundary=held
    )
    # Three meshes allow no tighter tolerance unless the finest is the truth.
    return jmlmc.mlmc(sampler, tol=0.02 * scale, finest=2 if scale < 1 else None)


def gradient(scale: float) -> Any:
    def coefficient(x: Any, y: Any, std: Any) -> Any:
        return jnp.exp(std * field()(x, y))

    sampler = jmlmc.elliptic(coefficient, field().inputs, outflow, 2, 0.0, boundary=BOUNDARY)
    counts = [n for count in (1024, 256, 64, 16) if (n := round(count / scale**2))]
    return float(jax.grad(jmlmc.expectation(sampler, counts), 1)(jax.random.key(0), 1.0))


def european(estimator: str, rmse: float, scale: float) -> Any:
    return getattr(jmlmc, estimator)(jmlmc.problems.european_call().sampler, rmse=rmse * scale)


JOBS: dict[str, Callable[[float], Any]] = {
    "energy": energy,
    **{f"darcy-{name}": partial(darcy, name) for name in ("mlmc", "mimc", "mlqmc", "misc")},
    "darcy-edited": edited,
    "cube": cube,
    "plate": plate,
    "gradient": gradient,
    "european-mlmc": partial(european, "mlmc", 0.002),
    "european-mlqmc": partial(european, "mlqmc", 0.001),
}


def main() -> None:
    name, scale, events = sys.argv[1], float(sys.argv[2]), list[str]()
    warnings.simplefilter("ignore", jmlmc.ConvergenceWarning)
    if JOBS[name] is edited:
        darcy("mlmc", scale)
    jax.monitoring.register_event_duration_secs_listener(lambda e, *_, **__: events.append(e))
    started = time.perf_counter()
    result = JOBS[name](scale)
    found = {
        "seconds": time.perf_counter() - started,
        "programs": sum(event.endswith("backend_compile_duration") for event in events),
        "megabytes": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024,
        "value": float(getattr(result, "value", result)),
        "converged": bool(getattr(result, "converged", True)),
        "levels": [(row.index, row.n) for row in getattr(result, "levels", ())],
    }
    print(json.dumps(found))


if __name__ == "__main__":
    main()
