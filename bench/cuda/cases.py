"""A call of every estimator, statistic and kind of sampler."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import stats

import jmlmc
from bench import questions
from bench.cuda.programs import Pure, Run
from bench.first_answer.jobs import BOUNDARY, field, outflow
from jmlmc import problems

PLATE = Path(__file__).parents[2] / "docs" / "plate.msh"
_KEY = np.zeros(2, np.uint32)


def darcy(own: Any = None, dim: int = 2) -> Any:
    own = own or field()
    return jmlmc.elliptic(own.lognormal, own.inputs, outflow, dim, 0.0, boundary=BOUNDARY)


def _share(quantity: Callable[..., Any] = lambda s, _: s, **keywords: Any) -> Any:
    """Its volatility is an argument."""
    rest = lambda t, s, vol: vol * s, 100.0, 1.0, quantity
    return jmlmc.sde(lambda t, s, _: 0.05 * s, *rest, **keywords)


def _tracked() -> Any:
    track = [jmlmc.TimeAverage(), jmlmc.AtDates([0.5]), jmlmc.Maximum(), jmlmc.Barrier(lower=80.0)]
    return _share(lambda s, path, _: jnp.hstack(path), scheme="milstein", track=track)


def _jumping() -> Any:
    """With an implicit step, thinned jumps and an exit."""
    jumps = jmlmc.Jumps(lambda t, s, _: s / 200, jmlmc.Normal(), lambda t, s, y, _: s + y[0], 2.0)
    track = jmlmc.ExitTime(lambda s, _: 150 - s)
    return _share(lambda s, time, _: time, scheme="implicit", track=track, jumps=jumps)


def _basket() -> Any:
    """With over eight motions, its noise is a matrix product."""
    correlation, x0 = 0.3 + 0.7 * np.eye(10), np.ones(10)
    given = lambda t, s: 0.05 * s, lambda t, s: 0.2 * s, x0, 1.0, jnp.mean
    return jmlmc.sde(*given, correlation=correlation)


_RING = np.roll(np.eye(64), 1, 0)


@jax.custom_vjp
def _turned(u: Array) -> Array:
    return jnp.asarray(_RING) @ u


_turned.defvjp(lambda u: (_turned(u), None), lambda _, change: (change @ _RING,))


def _heat(key: Array, level: int, rate: float = 0.3) -> Array:
    """A user's matrix products, one with a derivative of its own, and a convolution."""
    u = jmlmc.normal(key, 64)
    u = jax.lax.fori_loop(0, 16 << level, lambda _, u: u + rate * (_turned(u) - u), u)
    return jnp.convolve(u, jnp.ones(3) / 3, "valid").var()


def _plate() -> Any:
    meshes = jmlmc.Mesh.read(PLATE).hierarchy(2)
    noise = jmlmc.MaternSPDE(jmlmc.Matern(smoothness=1, length=0.5, std=0.5), meshes)
    return jmlmc.finite_elements(lambda x, z: jnp.exp(z), noise, lambda u: u.integral(), meshes)


def _travelling() -> Any:
    meshes = jmlmc.Mesh.read(PLATE).hierarchy(3)
    noise = jmlmc.MaternSPDE(jmlmc.Matern(smoothness=0.5, length=0.5, std=0.5), meshes)
    return jmlmc.finite_elements(
        lambda x, z: jnp.exp(z), noise, lambda u: u.travel_time((1.5, 0.3)), meshes
    )


def _pumping() -> Any:
    inputs = jmlmc.Joint(stats.gamma(3), stats.beta(2, 5), correlation=[[1, 0.5], [0.5, 1]])
    return jmlmc.parabolic(
        lambda x, y: y[0] + x[0] * y[1],
        inputs,
        lambda u: u.velocity((0.7, 0.7)),
        2,
        1.0,
        wells=[((0.5, 0.5), -1)],
    )


def _growth() -> Any:
    def growth(y: Array, level: Any) -> Array:
        return jnp.exp(y * (1 + 0.5 ** np.sum(level)) / 4)

    return jmlmc.from_inputs(growth, jmlmc.Normal(n=2))


def _reduced() -> Any:
    pair = jmlmc.from_inputs(lambda y: (jnp.exp(y.sum()), y), jmlmc.Normal(n=3))
    tail = jmlmc.from_inputs(lambda y: y[0] > 4, jmlmc.Normal(n=1))
    jmlmc.mc(jmlmc.control_variates(jmlmc.antithetic(pair), means=np.zeros(3)), samples=64)
    jmlmc.mc(jmlmc.importance_sampling(tail, shift=4), samples=64)


def _questions() -> None:
    def declared(f: Callable[[Array], Any]) -> Any:
        return jmlmc.from_inputs(f, jmlmc.Normal(n=12))

    # Its curved ridge takes Newton steps in each sample.
    ridge = declared(lambda y: (y[1], (y[0] + y[1] ** 2 / 3) / 0.01))
    for sampler in (
        jmlmc.rare_event(declared(lambda y: 12 - y.sum())),
        jmlmc.posterior(ridge, residuals=True),
        jmlmc.sensitivity(declared(lambda y: jnp.exp(y / 3).prod())),
    ):
        jmlmc.mc(sampler, samples=64)


def _surrogates() -> Any:
    models = [lambda y: jnp.exp(y[0] * y[1]), lambda y: 1 + y[0] * y[1]]
    return jmlmc.multifidelity(models, jmlmc.Uniform(n=2), costs=[1, 0.01], budget=100)


def _statistics(*statistics: Any) -> Any:
    return jmlmc.mlmc(_growth(), samples=[256, 64], statistic=statistics)


def _long_scan(key: Array, rate: Array, steps: int = 1000, size: int = 4) -> Array:
    def step(x: Array, number: Array) -> tuple[Array, None]:
        noise = jax.random.normal(jax.random.fold_in(key, number), (size,))
        return x + (rate * jnp.sin(x) + jnp.tanh(x) * noise) / steps, None

    return jax.lax.scan(step, jnp.ones(size), jnp.arange(steps))[0].sum()


def _gradient(sampler: Any, plan: Any, example: Any = 0.2, **keywords: Any) -> tuple[Any, ...]:
    mean = jmlmc.expectation(sampler, plan, **keywords)
    return jax.value_and_grad(mean, 1), _KEY, jnp.asarray(example, float)


def _pde_gradient() -> tuple[Any, ...]:
    def coefficient(x: Array, y: Array, std: Array) -> Array:
        return jnp.exp(std * field()(x, y))

    sampler = jmlmc.elliptic(coefficient, field().inputs, outflow, 2, 0.0, boundary=BOUNDARY)
    return _gradient(sampler, jmlmc.Plan((3, 4), 3, (10**6, 10**5)))


def _table_gradient() -> tuple[Any, ...]:
    """So many parameters take reverse mode."""

    def volatility(t: Array, s: Array, table: Array) -> Array:
        return s * jnp.interp(t, np.linspace(0, 1, len(table)), table)

    share = jmlmc.sde(lambda t, s, _: 0.05 * s, volatility, 1.0, 1.0, lambda s, _: s * s, steps=256)
    return _gradient(share, [10**7, 10**6], np.full(100, 0.2))


def _on(estimator: Any, sampler: Callable[[], Any], level: int = 0, **keywords: Any) -> Any:
    """A run on two levels from `level` on."""
    return estimator(sampler(), samples=[32, 32], min_level=level, **keywords)


_VOLATILE = {"args": (0.2,)}
_POINTS = (1.0, 2.0)
RUNS: dict[str, Callable[[], Any]] = {
    "mc, a function": lambda: jmlmc.mc(problems.buffon_needle().sampler, samples=64),
    "mlmc, matrix products": partial(_on, jmlmc.mlmc, lambda: _heat, 3),
    "mlmc, a nested mean": partial(
        _on, jmlmc.mlmc, lambda: problems.nested_expectation().sampler, 9
    ),
    "mlmc, an SDE with trackers": partial(_on, jmlmc.mlmc, _tracked, 9, **_VOLATILE),
    "mlmc, jumps and an exit": partial(_on, jmlmc.mlmc, _jumping, 9, **_VOLATILE),
    "mlmc, differences of an SDE": partial(
        _on, jmlmc.mlmc, lambda: jmlmc.grad(_share(), method="difference"), **_VOLATILE
    ),
    "mlmc, ten correlated assets": partial(_on, jmlmc.mlmc, _basket),
    "mlmc, grad of an SDE": partial(_on, jmlmc.mlmc, lambda: jmlmc.grad(_share()), **_VOLATILE),
    "mlmc, a Karhunen–Loève PDE": partial(_on, jmlmc.mlmc, darcy, 3),
    "mlmc, a circulant PDE": partial(
        _on, jmlmc.mlmc, lambda: darcy(jmlmc.CirculantEmbedding(jmlmc.Exponential(length=0.3), 2))
    ),
    "mc, a mesh with MaternSPDE": lambda: jmlmc.mc(_plate(), level=1, samples=8),
    "mc, a travel time on a mesh": lambda: jmlmc.mc(_travelling(), level=2, samples=8),
    "mc, a travel time on a box": lambda: jmlmc.mc(
        replace(darcy(), quantity=lambda u: u.travel_time((0, 0.5))), level=4, samples=8
    ),
    "mc, a pumping test with a copula": lambda: jmlmc.mc(_pumping(), level=4, samples=8),
    "mimc, particles": lambda: jmlmc.mimc(
        problems.kuramoto().sampler, axes=2, samples=8, finest=(1, 1)
    ),
    "mimc, a PDE in a cube": lambda: jmlmc.mimc(
        problems.diffusion_3d().sampler, samples=4, min_level=(2, 2, 2), finest=(3, 2, 2)
    ),
    "qmc, Halton points": lambda: jmlmc.qmc(_growth(), level=1, samples=64, points="halton"),
    "mlqmc, an SDE on Sobol' points": partial(
        _on, jmlmc.mlqmc, _share, points="sobol", **_VOLATILE
    ),
    "miqmc, a lattice": lambda: jmlmc.miqmc(_growth(), axes=2, samples=32, finest=(1, 1)),
    "misc, a PDE": lambda: jmlmc.misc(problems.log_uniform().sampler, samples=[9, 3]),
    "unbiased": lambda: jmlmc.unbiased(problems.european_call("milstein").sampler, tol=1),
    "variance reduction": _reduced,
    "a rare event, a posterior and Sobol' indices": _questions,
    "nested": partial(_on, jmlmc.mlmc, lambda: questions.value_of_learning().sampler, 9),
    "multifidelity": _surrogates,
    "moments": lambda: _statistics(
        jmlmc.CentralMoment(4),
        jmlmc.StandardDeviation(),
        jmlmc.Skewness(),
        jmlmc.MeanPlusStd(1.0),
        jmlmc.Covariance(),
    ),
    "distribution": lambda: _statistics(
        jmlmc.CDF(_POINTS), jmlmc.CDF(_POINTS, method="smoothed"), jmlmc.Density(_POINTS)
    ),
    "risks": lambda: _statistics(
        jmlmc.Quantile(0.9),
        jmlmc.CVaR(0.9),
        jmlmc.Parametric(lambda theta, q: jnp.logaddexp(theta, q[0]), _POINTS),
    ),
}
PURE: dict[str, Callable[[], tuple[Any, ...]]] = {
    "gradient, 1,000 steps of a scan": lambda: _gradient(_long_scan, 10**6),
    "gradient, 10⁵ steps of 10⁴ numbers": lambda: _gradient(
        partial(_long_scan, steps=10**5, size=10**4), 100
    ),
    "gradient, an SDE": lambda: _gradient(_share(), [10**7] * 8),
    "gradient, an SDE with a table": _table_gradient,
    "gradient, matrix products and CVaR": lambda: _gradient(
        _heat, {4: 10**6, 5: 10**5}, statistic=jmlmc.CVaR(0.9)
    ),
    "gradient, a PDE": _pde_gradient,
}


def case(name: str) -> Run | Pure:
    return Run(RUNS[name]) if name in RUNS else Pure(PURE[name])
