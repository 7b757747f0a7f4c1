"""The runs whose checkpoints, written by jmlmc 0.1.0, are kept in `storage/release_0_1/`.

Users have such files, so neither they nor the calls below may change. This module wrote them, and
what each result then showed, when it was run with the package of commit 0e254da on the path:

    python tests/stored_runs.py
"""

import json
import math
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from scipy import stats

import jmlmc
from models import quietly

FOLDER = Path(__file__).parent / "storage" / "release_0_1"


class StoredRun(NamedTuple):
    """`call` was made with the keywords `then`, and goes on to `tol`. Its limit is `truth`."""

    call: Callable[..., jmlmc.Result]
    truth: Any
    tol: float
    then: dict[str, Any]


def cut_short(estimator, sampler, truth, tol, max_work, **keywords):
    call = partial(estimator, sampler, **keywords)
    return StoredRun(call, truth, tol, {"tol": tol, "max_work": max_work})


def doubling(level):
    return 2.0 ** np.sum(level)


def of_normals(z, level, scale=1.0):
    """Its limit is normal, with mean and standard deviation `scale`."""
    return scale * (1 + z[0] + (0.5 + 0.5 * z[1]) * 4.0 ** -np.ravel(level)[0] / 2)


def of_key(key, level, scale=1.0):
    return of_normals(jmlmc.normal(key, 2), level, scale)


def pair(key, level):
    return of_key(key, level), of_key(key, level - 1)


def of_seed(seed, level):
    return of_normals(np.random.default_rng(seed).normal(size=2), level)


def on_two_axes(key, index):
    return of_key(key, index) * (1 + 4.0 ** -index[1] / 2)


def uncoupled(key, level):
    return 1 + jmlmc.normal(key, 3)[level]


def growth(y, level):
    return jnp.exp(y[0] + y[1] / 2) * (1 + 4.0**-level)


def stock(quantity, scheme="euler", **options):
    """Geometric Brownian motion from 1, whose mean at time t is exp(t / 20)."""
    return jmlmc.sde(lambda t, s: s / 20, lambda t, s: s / 5, 1.0, 1.0, quantity, scheme, **options)


def conductivity(x, y):
    """With a = exp(y) and a unit source, ∫u = exp(−y) / 12 on the unit interval."""
    return jnp.exp(y[0]) + 0 * x[0]


def integral(u):
    return 12 * u.integral()


FIELD = jmlmc.KarhunenLoeve(jmlmc.Exponential(length=1.0, std=0.5), dim=1, mean=1.0, terms=4)


def mean_of_field(y, level):
    """The field's mean is 1 everywhere, so this is the midpoint rule for ∫3x² = 1."""
    x = (np.arange(2 ** (level + 1)) + 0.5) / 2 ** (level + 1)
    return jnp.mean(3 * x**2 * FIELD(x[None], y))


BOX = jmlmc.Uniform(-1, 1, n=1)
ROD = jmlmc.elliptic(conductivity, BOX, integral, dim=1)
MESHES = [jmlmc.Mesh.grid(np.linspace(0, 1, cells + 1)) for cells in (4, 8)]
ELEMENTS = jmlmc.finite_elements(conductivity, BOX, integral, MESHES)
DECLARED = jmlmc.from_inputs(of_normals, jmlmc.Normal(n=2))
SMOOTH = jmlmc.from_inputs(growth, jmlmc.Uniform(-1, 1, n=2))
EULER = stock(lambda s: s)
AVERAGE = stock(lambda s, average: average, "milstein", track=jmlmc.TimeAverage())
CONTROLLED = jmlmc.control_variates(
    lambda key, level: (of_key(key, level), jmlmc.normal(key, 3)[0] + jmlmc.normal(key, 3)[2]), 0.0
)

SINH = math.sinh(1)
Z = stats.norm.ppf(0.9)
PRICED = {"cost": doubling}

RUNS = {
    "function": cut_short(jmlmc.mlmc, of_key, 1, 0.02, 8000, **PRICED),
    "coupled": cut_short(jmlmc.mlmc, jmlmc.coupled(pair), 1, 0.02, 8000, **PRICED),
    "from_inputs": cut_short(jmlmc.mlmc, DECLARED, 1, 0.02, 8000, **PRICED),
    "euler": cut_short(jmlmc.mlmc, EULER, math.exp(0.05), 0.002, 2e4),
    "milstein_tracker": cut_short(jmlmc.mlmc, AVERAGE, 20 * math.expm1(0.05), 0.001, 3e4),
    "sde_mlqmc": cut_short(jmlmc.mlqmc, EULER, math.exp(0.05), 0.0005, 2e4),
    "mc_auto": cut_short(jmlmc.mc, of_key, 1, 0.02, 5e4, level="auto", **PRICED),
    "variance": cut_short(
        jmlmc.mlmc, of_key, 1, 0.03, 1e4, statistic=jmlmc.CentralMoment(2), **PRICED
    ),
    "quantile": cut_short(
        jmlmc.mlmc, of_key, 1 + Z, 0.04, 2e4, statistic=jmlmc.Quantile(0.9), **PRICED
    ),
    "cvar": cut_short(
        jmlmc.mlmc,
        of_key,
        1 + stats.norm.pdf(Z) / 0.1,
        0.04,
        2e4,
        statistic=jmlmc.CVaR(0.9),
        **PRICED,
    ),
    "mimc": cut_short(jmlmc.mimc, on_two_axes, 1, 0.05, 1e4, axes=2, **PRICED),
    "elliptic": cut_short(jmlmc.mlmc, ROD, SINH, 0.02, 1e4),
    "field": cut_short(
        jmlmc.mlmc, jmlmc.from_inputs(mean_of_field, FIELD.inputs), 1, 0.01, 5000, **PRICED
    ),
    # Linear elements are exact at the nodes, so on 8 cells ∫u is short by the factor 1 − 8⁻².
    "finite_elements": cut_short(jmlmc.mlmc, ELEMENTS, SINH * 63 / 64, 0.02, 1e4, finest=1),
    "external": cut_short(jmlmc.mlmc, jmlmc.external(of_seed), 1, 0.05, 2000, **PRICED),
    "grad": cut_short(jmlmc.mlmc, jmlmc.grad(of_key), 1, 0.01, 5e4, args=(2.0,), **PRICED),
    "antithetic": cut_short(
        jmlmc.mlmc, jmlmc.antithetic(SMOOTH), 2 * SINH * math.sinh(0.5), 0.005, 2e4, **PRICED
    ),
    "control_variates": cut_short(jmlmc.mlmc, CONTROLLED, 1, 0.02, 8000, **PRICED),
    "misc": cut_short(jmlmc.misc, SMOOTH, 2 * SINH * math.sinh(0.5), 1e-3, 100, **PRICED),
    "misc_elliptic": cut_short(jmlmc.misc, ROD, SINH, 2e-3, 150),
    # These two ran to their end, and warned.
    "max_level": StoredRun(
        partial(jmlmc.mlmc, of_key, **PRICED), 1, 0.01, {"tol": 0.01, "max_level": 2}
    ),
    "uncoupled": StoredRun(
        partial(jmlmc.mlmc, uncoupled, finest=2, min_level=0, **PRICED), 1, 0.05, {"tol": 0.1}
    ),
}


def shown(result):
    """What a user sees of a result, in the types of JSON."""
    seen = {name: getattr(result, name) for name in ("value", "error", "converged", "work")}
    seen["warnings"] = [str(warning) for warning in result.warnings]
    seen["levels"] = [[row.index, row.n, row.mean, row.variance] for row in result.levels]
    return json.loads(json.dumps(seen, default=lambda array: array.tolist()))


def write(name):
    path, run = FOLDER / f"{name}.jmlmc", RUNS[name]
    path.unlink(missing_ok=True)
    return shown(quietly(run.call, checkpoint=path, **run.then))


if __name__ == "__main__":
    if jmlmc.__version__ != "0.1.0":
        raise SystemExit(f"These files must come from jmlmc 0.1.0, not {jmlmc.__version__}.")
    lines = [f"{json.dumps(name)}: {json.dumps(write(name))}" for name in RUNS]
    (FOLDER / "shown.json").write_text("{\n" + ",\n".join(lines) + "\n}\n", encoding="utf-8")
