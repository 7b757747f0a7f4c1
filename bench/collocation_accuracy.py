"""How often `misc` meets its tolerance, on smooth problems whose means have closed forms.

The Genz families get random parameters. It also runs the reference PDE problems, of which the one
in three dimensions takes minutes, nearly all of it compilation.
"""

import cmath
import math
import warnings
from collections.abc import Callable, Iterator
from functools import cache
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from numpy.polynomial.hermite_e import hermegauss
from scipy import integrate, special

import jmlmc
from bench.common import command_line, machine, verdict

RELATIVE_TOLERANCES = (1e-2, 1e-4, 1e-6, 1e-8)
MOST_SOLVES = 1e5


class Case(NamedTuple):
    name: str
    sampler: Any
    value: float
    args: tuple[Any, ...] = ()
    axes: int | None = None


GENZ: dict[str, Callable[..., jax.Array]] = {
    "oscillatory": lambda y, c, w: jnp.cos(2 * jnp.pi * w[0] + c @ y),
    "product peak": lambda y, c, w: (1 / (1 + (c * (y - w)) ** 2)).prod(),
    "corner peak": lambda y, c, w: (1 + c @ y) ** -(len(c) + 1.0),
    "Gaussian": lambda y, c, w: jnp.exp(-((c * (y - w)) ** 2).sum()),
}
DIFFICULTY = {"oscillatory": 9.0, "product peak": 7.25, "corner peak": 1.85, "Gaussian": 7.03}


def genz_mean(family: str, c: np.ndarray, w: np.ndarray) -> float:
    if family == "oscillatory":
        return (cmath.exp(2j * math.pi * w[0]) * (np.expm1(1j * c) / (1j * c)).prod()).real
    if family == "product peak":
        return ((np.arctan(c * (1 - w)) + np.arctan(c * w)) / c).prod()
    if family == "Gaussian":
        return (math.sqrt(math.pi) / 2 * (special.erf(c * (1 - w)) + special.erf(c * w)) / c).prod()
    # (1 + s)^-(n + 1) is a Laplace transform, which makes the integral over y a product.
    t, dt = special.roots_laguerre(100)
    return dt @ (-np.expm1(-np.outer(t, c)) / c).prod(axis=1) / math.factorial(len(c))


@cache
def genz_sampler(family: str, n: int) -> Any:
    return jmlmc.from_inputs(GENZ[family], jmlmc.Uniform(n=n))


def genz(sizes: tuple[int, ...], draws: int) -> Iterator[Case]:
    rng = np.random.default_rng(0)
    for family, difficulty in DIFFICULTY.items():
        for n in sizes:
            for _ in range(draws):
                c, w = rng.random((2, n))
                c = c / np.arange(1, n + 1) ** (2 * (n > 5))
                c *= difficulty / c.sum()
                value = genz_mean(family, c, w)
                yield Case(f"Genz {family}", genz_sampler(family, n), value, (c, w))


def special_cases() -> Iterator[Case]:
    def on_box(name: str, f: Callable[..., Any], n: int, value: float, half: float = 1) -> Case:
        return Case(name, jmlmc.from_inputs(f, jmlmc.Uniform(-half, half, n=n)), value)

    def growth(b: np.ndarray) -> float:
        return (np.sinh(b) / b).prod()

    sine, b = special.sici(1)[0], 1 / np.arange(1.0, 301) ** 2
    yield on_box("cos(y₁y₂)", lambda y: jnp.cos(y[0] * y[1]), 2, sine)
    yield on_box("flat along both axes", lambda y: jnp.expm1((y[0] * y[1]) ** 2), 2, flat_mean())
    yield on_box("flat on all planes", lambda y: y.prod() ** 2, 4, 3.0**-4)
    yield on_box("zero at three nodes", lambda y: (jnp.sin(jnp.pi * y) ** 2).prod(), 2, 0.25)
    odd = math.sin(1) * integrate.quad(lambda t: math.sin(t * t), 0, 1)[0]
    yield on_box("odd along an axis", lambda y: jnp.sin(y[0] + y[1] ** 2), 2, odd)
    yield on_box("Ishigami", ishigami, 3, 3.5, math.pi)
    yield on_box("300 inputs", lambda y: jnp.exp(b @ y), 300, growth(b))
    yield on_box(
        "a late pair among 40 inputs",
        lambda y: jnp.exp(b[:5] @ y[:5]) + 0.05 * jnp.cos(3 * y[20] * y[37]),
        40,
        growth(b[:5]) + 0.05 * special.sici(3)[0] / 3,
    )
    yield on_box(
        "weak but curved inputs",
        lambda y: jnp.exp(y[:3].sum()) + 1e-4 * jnp.exp(4 * y[3] + 4 * y[4]),
        5,
        math.sinh(1) ** 3 + 1e-4 * (math.sinh(4) / 4) ** 2,
    )
    lognormal = jmlmc.from_inputs(lambda y: jnp.exp(b[:20] @ y), jmlmc.Normal(n=20))
    yield Case("20 normal inputs", lognormal, math.exp(b[:20] @ b[:20] / 2))
    z, dz = hermegauss(150)
    logistic = jmlmc.from_inputs(lambda y: jax.nn.sigmoid(1 + y.mean()), jmlmc.Normal(n=3))
    yield Case("logistic", logistic, special.expit(1 + z / 3**0.5) @ dz / dz.sum())

    def meshes(y: jax.Array, index: tuple[int, int]) -> jax.Array:
        rough, fine = 4.0 ** -index[0], 64.0 ** -index[1]
        return jnp.exp(b[:3] @ y) * (1 + rough - 12 * rough**2) * (1 + fine * y[1] ** 2)

    three = jmlmc.Uniform(-1, 1, n=3)
    yield Case("two mesh axes", jmlmc.from_inputs(meshes, three), growth(b[:3]), axes=2)
    yield Case(
        "inputs that grow with the level",
        jmlmc.from_inputs(
            lambda y, level: jnp.exp(y @ 2.0 ** -np.arange(len(y))),
            lambda level: jmlmc.Normal(n=level + 1),
        ),
        math.exp(2 / 3),
    )


def ishigami(y: jax.Array) -> jax.Array:
    return jnp.sin(y[0]) * (1 + 0.1 * y[2] ** 4) + 7 * jnp.sin(y[1]) ** 2


def flat_mean() -> float:
    return sum(1 / math.factorial(k) / (2 * k + 1) ** 2 for k in range(1, 20))


def study(
    cases: list[Case], tolerances: tuple[float, ...], **options: Any
) -> dict[str, np.ndarray]:
    """By name, a row (true error over tolerance, converged, solves) for each run."""
    runs: dict[str, list[tuple[float, bool, int]]] = {}
    for case in cases:
        for tol in abs(case.value) * np.array(tolerances):
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", jmlmc.ConvergenceWarning)
                result = jmlmc.misc(
                    case.sampler,
                    axes=case.axes,
                    tol=tol,
                    args=case.args,
                    cost=lambda level: 1.0,
                    max_work=MOST_SOLVES,
                    **options,
                )
            row = abs(result.value - case.value) / tol, result.converged, result.solves
            runs.setdefault(case.name, []).append(row)
    return {name: np.array(rows) for name, rows in runs.items()}


def pdes(quick: bool) -> None:
    problems = [(jmlmc.problems.diffusion_1d(), 1e-3 if quick else 1e-8)]
    for problem, tol in problems + [(jmlmc.problems.diffusion_3d(), 1e-4)] * (not quick):
        result = jmlmc.misc(problem.sampler, tol=tol)
        print(
            f"\n{problem.name}: {len(result.levels)} meshes, {result.solves} solves, estimated"
            f" error {result.error:.1e}, converged {result.converged}, {result.seconds:.0f} s"
        )
        verdict(f"{problem.name}, true error", abs(result.value - problem.value), high=tol)


def within_budget(sampler: Any, work: float) -> jmlmc.Result:
    with warnings.catch_warnings(action="ignore", category=jmlmc.ConvergenceWarning):
        return jmlmc.misc(
            sampler, tol=1e-13, cost=lambda level: sampler.cost([level]), max_work=work
        )


def sharpness(quick: bool) -> None:
    """The error estimate over the true error, at seven budgets that double up to the one listed."""
    problems = jmlmc.problems
    cases = {
        "diffusion_1d": (problems.diffusion_1d(), 128_000),
        "log_uniform, 1D": (problems.log_uniform(), 128_000),
        "log_uniform_field, 1D": (problems.log_uniform_field(), 128_000),
        "log_uniform, 3D": (problems.log_uniform(3), 1_024_000),
        "diffusion_3d": (problems.diffusion_3d(), 1_024_000),
    }
    for name, (problem, most) in list(cases.items())[: 1 if quick else None]:
        truth = problem.value or within_budget(problem.sampler, 16 * most).value
        results = [within_budget(problem.sampler, most / 2**k) for k in range(5 * quick, 7)]
        ratios = [result.error / abs(result.value - truth) for result in results]
        verdict(f"{name}: median estimate over true error", np.median(ratios), high=3)
        verdict(f"{name}: least estimate over true error", min(ratios), low=1)


def main() -> None:
    given = command_line(__doc__).parse_args()
    jax.config.update("jax_enable_x64", True)
    machine()
    cases = [*genz((2,), 1)] if given.quick else [*genz((2, 5, 10), 3), *special_cases()]
    for index_set in ("adaptive", "total_degree"):
        table = study(cases, RELATIVE_TOLERANCES, index_set=index_set)
        print(f"| {index_set} | runs | converged | worst error / tol | median solves |")
        print("|" + " --- |" * 5)
        for name, rows in table.items():
            ratios, converged, solves = rows.T
            print(
                f"| {name} | {len(rows)} | {converged.sum():.0f}"
                f" | {(ratios * converged).max():.2g} | {np.median(solves):.0f} |"
            )
        ratios, converged, _ = np.concatenate(list(table.values())).T
        print(f"\n{converged.sum():.0f} of {len(ratios)} runs converged")
        verdict(f"{index_set}: share within tol", (ratios[converged > 0] <= 1).mean(), low=0.95)
        verdict(f"{index_set}: worst error / tol", ratios[converged > 0].max(), high=3)
        print(flush=True)
    pdes(given.quick)
    sharpness(given.quick)


if __name__ == "__main__":
    main()
