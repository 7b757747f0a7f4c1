"""Show that a change to the engine alters no sample and no decision.

python tools/recorded_calls.py before.json    # on the old code: writes the file
python tools/recorded_calls.py before.json    # on the new code: compares with it
"""

import argparse
import json
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

import jmlmc
from jmlmc import problems

ROUNDING = 1e-4  # of float32 sums in another order, after an error bar's fourth moments


def of_normals(z: Any, level: Any, scale: Any = 1.0) -> Any:
    return scale * (1 + z[0] + (0.5 + 0.5 * z[1]) * 2.0 ** -np.sum(level))


def of_key(key: jax.Array, level: Any, scale: Any = 1.0) -> jax.Array:
    return of_normals(jmlmc.normal(key, 2), level, scale)


def of_seed(seed: int, level: int) -> float:
    return of_normals(np.random.default_rng(seed).normal(size=2), level)


def growth(y: Any, level: Any) -> Any:
    return np.e ** (y[0] + y[1] / 2) * (1 + 4.0 ** -np.sum(level))


def on_two_axes(y: jax.Array, index: tuple[int, int]) -> jax.Array:
    return (1 + y[0]) * (1 + 4.0 ** -index[0]) * (1 + y[1] ** 2 * 2.0 ** -index[1])


def bowl(key: jax.Array, level: int, x: jax.Array) -> jax.Array:
    return (x - 1) ** 2 + (1 + x**2) * of_key(key, level) / 4


def doubling(level: Any) -> float:
    return 2.0 ** np.sum(level)


def asked_and_told() -> jmlmc.Result | None:
    run = jmlmc.AskTell(jmlmc.mlmc, tol=0.15, cost=doubling)
    while requests := run.ask():
        run.tell({r.id: of_seed(r.seed, r.level) for r in requests})
    return run.result


def calls() -> dict[str, Callable[[], Any]]:
    call, key = problems.european_call().sampler, jax.random.key(5)
    stock = jmlmc.sde(lambda t, s, v: s / 20, lambda t, s, v: v * s, 1.0, 1.0, lambda s, v: s * s)
    declared = jmlmc.from_inputs(of_normals, jmlmc.Normal(n=2))
    two_axes = jmlmc.from_inputs(on_two_axes, jmlmc.Normal(n=2))
    box = jmlmc.Uniform(-1, 1, n=2)
    field = jmlmc.KarhunenLoeve(jmlmc.Matern(1.5, length=0.5, std=0.3), dim=1)
    rod = jmlmc.elliptic(field.lognormal, field.inputs, lambda u: u.integral(), dim=1)
    meshes = [jmlmc.Mesh.grid(np.linspace(0, 1, n)) for n in (5, 9)]
    elements = jmlmc.finite_elements(
        lambda x, y: jnp.exp(y[0] * x[0]), box, lambda u: u.integral(), meshes
    )
    pair = jmlmc.coupled(lambda key, level: (of_key(key, level), of_key(key, level - 1)))
    controlled = jmlmc.control_variates(lambda key: (jnp.exp(z := jmlmc.normal(key)), z), 0.0)
    tail = jmlmc.from_inputs(lambda z: z[0] > 4, jmlmc.Normal(n=1))
    outside = jmlmc.external(growth, inputs=box)
    priced = partial(jmlmc.mlmc, cost=doubling)
    statistics = {
        "moments": (jmlmc.CentralMoment(4), jmlmc.StandardDeviation(), jmlmc.Skewness()),
        "covariance": jmlmc.Covariance(),
        "curves": (jmlmc.CDF([0.0, 2.0]), jmlmc.Density(1.0)),
        "tails": (jmlmc.Quantile(0.9), jmlmc.CVaR(0.9)),
        "parametric": jmlmc.Parametric(lambda t, q: jnp.cos(t * q), [0.5, 1.0], derivative=1),
    }
    risks = jmlmc.MeanPlusStd(2), jmlmc.Skewness(), jmlmc.CentralMoment(4), jmlmc.CVaR(0.8)

    def pilot() -> jmlmc.Result:
        return priced(of_key, tol=0.05, min_level=0)

    return {
        "sde": lambda: jmlmc.mlmc(call, tol=0.02),
        "sde, classical": lambda: jmlmc.mlmc(call, rmse=0.05, method="classical", key=1),
        "sde, max_work": lambda: jmlmc.mlmc(call, tol=1e-3, max_work=1e6),
        "sde, resumed": lambda: jmlmc.mlmc(call, tol=0.05, resume=jmlmc.mlmc(call, tol=0.2)),
        "sde, one level": lambda: jmlmc.mc(call, tol=0.1),
        "sde, points": lambda: jmlmc.mlqmc(call, tol=0.02, points="sobol"),
        "sde, quantile": lambda: jmlmc.mlmc(call, tol=0.5, statistic=jmlmc.Quantile(0.9)),
        "sde, gradient": lambda: jmlmc.mlmc(jmlmc.grad(stock), tol=0.02, args=(0.2,)),
        "function": lambda: jmlmc.mlmc(of_key, tol=0.05),
        "coupled": lambda: priced(pair, tol=0.05),
        "norm": lambda: priced(of_key, tol=0.1, args=(np.linspace(0, 1, 5),), norm="H1"),
        **{
            name: partial(priced, of_key, tol=0.2, statistic=statistic, finest=2)
            for name, statistic in statistics.items()
        },
        "qmc": lambda: jmlmc.qmc(declared, level=1, tol=0.002),
        "mimc": lambda: jmlmc.mimc(two_axes, axes=2, tol=0.2, cost=doubling),
        "miqmc": lambda: jmlmc.miqmc(two_axes, axes=2, tol=0.05, finest=1, cost=doubling),
        "elliptic": lambda: jmlmc.mlmc(rod, tol=1e-3, finest=1),
        "finite elements": lambda: jmlmc.mlmc(elements, tol=2e-3, finest=1),
        "antithetic": lambda: jmlmc.mc(jmlmc.antithetic(declared), level=0, samples=99),
        "control variates": lambda: jmlmc.mc(controlled, tol=0.02),
        "importance": lambda: jmlmc.mc(jmlmc.importance_sampling(tail, shift=4), rtol=0.05),
        "external": lambda: priced(jmlmc.external(of_seed), tol=0.1),
        "external, points": lambda: jmlmc.mlqmc(outside, tol=0.05, cost=doubling),
        "external, CVaR": lambda: priced(outside, tol=0.3, statistic=jmlmc.CVaR(0.8)),
        "ask and tell": asked_and_told,
        "diagnose": lambda: jmlmc.diagnose(call, samples=500, max_level=3),
        "misc": lambda: jmlmc.misc(jmlmc.from_inputs(growth, box), tol=1e-3),
        "misc, elliptic": lambda: jmlmc.misc(rod, tol=1e-4, finest=1),
        "misc, external": lambda: jmlmc.misc(outside, tol=1e-6),
        "unbiased": lambda: jmlmc.unbiased(of_key, tol=0.05, cost=doubling),
        "expectation": lambda: jmlmc.expectation(of_key, [999, 99], risks, stderr=True)(key),
        "its gradient": lambda: jax.grad(jmlmc.expectation(stock, [99, 9, 5]), 1)(key, 0.2),
        "plan for work": lambda: jmlmc.plan_for_work(pilot(), 9999).samples,
        "randomised plan": lambda: jmlmc.expectation(of_key, jmlmc.randomised_plan(pilot(), 99))(3),
        "minimise": lambda: jmlmc.minimise(bowl, 0.0, optax.sgd(0.3), tol=0.05, cost=doubling),
        "minimise_cma": lambda: jmlmc.minimise_cma(bowl, 0.0, tol=0.1, cost=doubling, finest=1),
    }


def recorded(result: Any) -> dict[str, list[Any]]:
    """The `decisions` of a call, which must stay the same, and its `numbers`."""
    fields = [getattr(result, name) for name in ("value", "error", "work") if hasattr(result, name)]
    numbers = np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(fields or result)])
    decisions = [f"{row.index}: {row.n}" for row in getattr(result, "levels", ())]
    decisions += [warning.code for warning in getattr(result, "warnings", ())]
    decisions += [getattr(result, "converged", None), len(getattr(result, "history", ()))]
    return {"decisions": decisions, "numbers": numbers.astype(float).tolist()}


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("file", type=Path)
    parser.add_argument("names", nargs="*", help="compare only the calls that start with these")
    given = parser.parse_args()
    warnings.simplefilter("ignore", jmlmc.ConvergenceWarning)
    if not given.file.exists():
        given.file.write_text(json.dumps({name: recorded(f()) for name, f in calls().items()}))
        return 0
    before, changed = json.loads(given.file.read_text()), 0
    for name, f in calls().items():
        if name.startswith(tuple(given.names or [""])):
            then, now = before[name], recorded(f())
            same = now["decisions"] == then["decisions"]
            same = same and np.allclose(now["numbers"], then["numbers"], ROUNDING, 0)
            print(f"{name}: {'same' if same else f'was {then}, and is {now}'}", flush=True)
            changed += not same
    return changed


if __name__ == "__main__":
    raise SystemExit(main())
