"""PyApprox and amisc on `problems.log_uniform()`, for `bench.collocation_speed`.

It imports neither JAX nor jmlmc, so it can run in an environment of its own. The model is the same
discretisation in vectorised NumPy. A peer is told the true mean and stops as soon as it has stayed
near it for some steps. Only the steps are timed, up to the first of those.
"""

import json
import logging
import sys
import time
from functools import cache
from typing import Any

import numpy as np
from numpy.polynomial.legendre import leggauss

TERMS, FINEST, STAY = 10, 15, 5


@cache
def _mesh(level: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    cells, n = 4 * 2**level, np.arange(TERMS)[:, None]
    x = (np.arange(cells) + 0.5) / cells
    shapes = np.sin(np.pi * ((n + 1) // 2 * x + (n % 2 == 0) / 2)) * np.sqrt(3) * np.exp(-1.0 - n)
    t, dt = leggauss(6)
    bump = np.exp(-((x[:, None] + t / 2 / cells - 0.3) ** 2) / (2 * 0.16**2))
    bump *= dt / 2 / cells / (0.16 * np.sqrt(2 * np.pi))
    # The weight of each cell's slope in the integral of the bump against u.
    beyond = bump.sum() - np.cumsum(bump.sum(axis=1))
    return x, shapes, (beyond + bump @ (1 + t) / 2) / cells


def model(y: Any, level: int, xp: Any = np) -> Any:
    """The quantity at `y`, or for each of its rows."""
    x, shapes, weights = _mesh(level)
    inverse = xp.exp(-y @ shapes)
    return inverse @ x / inverse.sum(axis=-1) * (inverse @ weights) - inverse @ (x * weights)


def pyapprox(indicator: str, coarsest: int, truth: float, target: float, cap: float) -> dict:
    from pyapprox.probability import UniformMarginal
    from pyapprox.surrogates import sparsegrids as grids
    from pyapprox.surrogates.affine import indices
    from pyapprox.surrogates.sparsegrids.basis_factory import ClenshawCurtisLagrangeFactory
    from pyapprox.util.backends.numpy import NumpyBkd

    def mean_change(info: Any) -> tuple[float, float]:
        change = abs(info.sel_plus_candidate_surrogate.mean() - info.selected_surrogate.mean())
        return change.item() / info.subspace_cost, change.item()

    backend = NumpyBkd()
    bases = [ClenshawCurtisLagrangeFactory(UniformMarginal(-1, 1, backend), backend)] * TERMS
    fitter = grids.MultiFidelityAdaptiveSparseGridFitter(
        backend,
        grids.TensorProductSubspaceFactory(backend, bases, indices.ClenshawCurtisGrowthRule()),
        indices.Max1DLevelsCriteria(np.array([6] * TERMS + [FINEST - coarsest]), backend),
        nconfig_vars=1,
        error_indicator=mean_change if indicator == "mean" else None,
        cost_model=grids.ExponentialConfigCostModel(2.0),
    )
    seconds, error, near = 0.0, np.inf, []
    while len(near) < STAY and (near or seconds < cap):
        started = time.process_time()
        samples = fitter.step_samples()
        fitter.step_values({k: model(y.T, coarsest + k[0])[None] for k, y in samples.items()})
        # Numba compiles in the first step.
        seconds += (time.process_time() - started) * bool(np.isfinite(error))
        error = abs(fitter.result().surrogate.mean().item() - truth)
        near = [*near, seconds] if error <= target else []
    return {"seconds": near[0] if near else seconds, "error": error, "reached": bool(near)}


def amisc(_: str, coarsest: int, truth: float, target: float, cap: float) -> dict:
    """It offers no mean, so it gets all of `cap`, and its surrogate is then integrated."""
    from amisc import Component, System, Variable

    names = [f"y{j}" for j in range(TERMS)]

    def solver(inputs: dict, model_fidelity: Any = None) -> dict:
        y = np.stack([np.ravel(inputs[name]) for name in names], axis=1)
        levels = coarsest + np.broadcast_to(np.ravel(model_fidelity), len(y))
        values = np.empty(len(y))
        for level in np.unique(levels):
            values[levels == level] = model(y[levels == level], int(level))
        return {"q": values, "model_cost": 2.0**levels}

    logging.disable(logging.INFO)
    np.random.seed(0)  # noqa: NPY002
    system = System(
        Component(
            solver,
            [Variable(name, distribution="U(-1, 1)") for name in names],
            [Variable("q")],
            model_fidelity=(FINEST - coarsest,),
            data_fidelity=(8,) * TERMS,
            vectorized=True,
        )
    )
    started = time.process_time()
    while (seconds := time.process_time() - started) < cap:
        system.fit(max_iter=1, max_tol=0)
    y = np.random.default_rng(0).uniform(-1, 1, (512, TERMS))
    y = np.vstack([y, -y])
    values = system.predict(dict(zip(names, y.T, strict=True)), index_set="test")["q"]
    exact = (4 * model(y, 10) - model(y, 9)) / 3
    gaps = (values - exact).reshape(2, -1).mean(axis=0)
    error = abs(gaps.mean())
    reached = error - 2 * gaps.std() / np.sqrt(len(gaps)) <= target
    return {"seconds": seconds, "error": error, "reached": bool(reached)}


if __name__ == "__main__":
    name, indicator, coarsest, *numbers = sys.argv[1:]
    try:
        run = {"pyapprox": pyapprox, "amisc": amisc}[name]
        print(json.dumps(run(indicator, int(coarsest), *map(float, numbers))))
    except ImportError:
        print("null")
