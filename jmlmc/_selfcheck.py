"""`python -m jmlmc --check`: each kind of program, against a known value and against the CPU."""

import math
import platform
import time
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import jmlmc
from jmlmc.execution import workers
from jmlmc.run.options import Options
from jmlmc.run.supervisor import Supervisor

Estimate = Callable[[], tuple[Any, Any]]
"""Gives a value and its standard error."""

_DEVIATIONS = 5  # standard errors from the truth
_ROUNDING = 2e-5  # of a value
_FROM_CPU = 0.1  # standard errors: other samples would give about 1.4, and the same ones 0
_REPEATS = 1e9  # with so many runs to come, every level takes the programs of a long run

_STEPS = 64
_GROWTH = (1 + 0.05 / _STEPS) ** _STEPS  # the mean of the Euler path of `_share`
_TORSION = 0.03514425 * math.exp(1 / 8)  # the mean of u, where -exp(y / 2) Δu = 1 on the square


class Case(NamedTuple):
    """`prepare()` gives the estimate of `truth`, whose grid may leave it a relative `bias`."""

    name: str
    prepare: Callable[[], Estimate]
    truth: float
    bias: float = 0.0
    is_float64: bool = False


def _run(estimator: Callable[..., Any], sampler: Any, **keywords: Any) -> Estimate:
    def estimate() -> tuple[Any, Any]:
        result = estimator(sampler, progress=False, **keywords)
        return result.value, result.stderr

    return estimate


def _share(estimator: Callable[..., Any], samples: int) -> Estimate:
    share = jmlmc.sde(lambda t, s: 0.05 * s, lambda t, s: 0.2 * s, 1.0, 1.0, lambda s: s, steps=32)
    return _run(estimator, share, samples=[samples] * 2)


def _gradient() -> Estimate:
    def drift(t: Array, s: Array, rate: Array) -> Array:
        return rate * s

    share = jmlmc.sde(drift, lambda t, s, _: 0.02 * s, 1.0, 1.0, lambda s, _: s, steps=_STEPS)
    mean = jmlmc.expectation(share, [2**18], stderr=True)
    slope = jax.jit(jax.grad(partial(mean, 0), has_aux=True))
    return lambda: slope(0.05)  # a path's derivative is nearly its value, and so is as noisy


def _heat() -> Estimate:
    """Its steps conserve the mean, but not if a product keeps only a GPU's default of 11 bits."""
    ring = sum(w * np.roll(np.eye(64), k, 0) for k, w in ((-1, 0.35), (0, 0.3), (1, 0.35)))

    def mean(key: Array) -> Array:
        u = 1 + 0.01 * jmlmc.normal(key, 64)
        return jax.lax.fori_loop(0, 100, lambda _, u: jnp.asarray(ring) @ u, u).mean()

    return _run(jmlmc.mc, mean, samples=2**15)


def _torsion(make: Callable[..., Any], domain: Any, level: int) -> Estimate:
    y = jmlmc.Normal(n=1)
    sampler = make(lambda x, y: jnp.exp(y[0] / 2), y, lambda u: u.integral(), domain, 1.0)
    return _run(jmlmc.qmc, sampler, level=level, samples=2**11)


def _on_mesh() -> Estimate:
    meshes = jmlmc.Mesh.grid(*[np.linspace(0, 1, 33)] * 2).hierarchy(1)
    return _torsion(jmlmc.finite_elements, meshes, 0)


def _field() -> Estimate:
    field = jmlmc.CirculantEmbedding(jmlmc.Exponential(length=0.1), dim=2)
    variance = jmlmc.from_inputs(lambda y: (field.on_grid(32, y) ** 2).mean(), field.inputs)
    return _run(jmlmc.mc, variance, samples=2**12)


def _collocation() -> Estimate:
    growth = jmlmc.from_inputs(lambda y: jnp.exp(y.sum()), jmlmc.Uniform(n=2))
    return lambda: (jmlmc.misc(growth, tol=1e-4, progress=False).value, 1e-4 / _DEVIATIONS)


def cases() -> list[Case]:
    def square(key: Array) -> Array:
        return jmlmc.normal(key) ** 2

    tail = partial(_run, jmlmc.mc, jmlmc.normal, samples=2**22, statistic=jmlmc.CVaR(0.5))
    return [
        Case("plain function", partial(_run, jmlmc.mc, square, samples=2**26), 1.0),
        Case("SDE", partial(_share, jmlmc.mlmc, 2**21), _GROWTH),
        Case("SDE in float64", partial(_share, jmlmc.mlmc, 2**21), _GROWTH, is_float64=True),
        Case("SDE on QMC points", partial(_share, jmlmc.mlqmc, 2**19), _GROWTH),
        Case("CVaR", tail, math.sqrt(2 / math.pi)),
        Case("gradient", _gradient, _GROWTH / (1 + 0.05 / _STEPS)),
        Case("matrix products", _heat, 1.0),
        Case("field by FFT", _field, 1.0),
        Case("PDE on a box", partial(_torsion, jmlmc.elliptic, 2, 4), _TORSION, 2e-3),
        Case("PDE on a mesh", _on_mesh, _TORSION, 5e-3),
        Case("collocation", _collocation, (math.e - 1) ** 2),
    ]


class _Timed(NamedTuple):
    """`first` includes tracing and compiling, and `seconds` neither."""

    value: float
    stderr: float
    first: float
    seconds: float


def _timed(case: Case, device: Any) -> _Timed:
    whole = Supervisor("check", Options(tol=1, progress=False), repeats=_REPEATS)
    with jax.default_device(device), jax.enable_x64(case.is_float64), whole.nested():
        times, estimate = [time.perf_counter()], case.prepare()
        for _ in range(2):
            value, stderr = map(float, estimate())
            times.append(time.perf_counter())
    return _Timed(value, stderr, *np.diff(times))


def _faults(case: Case, own: _Timed, on_cpu: _Timed) -> Iterator[str]:
    room = _DEVIATIONS * own.stderr + (case.bias + _ROUNDING) * case.truth
    if not abs(own.value - case.truth) <= room:
        yield f"it is over {room:.1e} from the truth"
    if not abs(own.value - on_cpu.value) <= _FROM_CPU * on_cpu.stderr + _ROUNDING * case.truth:
        yield f"the CPU gives {on_cpu.value:.6f}"


def _row(case: Case, device: Any, cpu: Any) -> tuple[str, list[str]]:
    try:
        own = _timed(case, device)
        on_cpu = own if device == cpu else _timed(case, cpu)
    except Exception as error:  # a report is to show every kind that fails
        return "", [f"{type(error).__name__}: {error}"]
    speedup = "" if device == cpu else f"{on_cpu.seconds / own.seconds:.1f}"
    figures = f"{own.value:10.6f}{case.truth:10.6f}{own.first:10.1f}{own.seconds:10.3f}"
    return f"{figures}{speedup:>10}", list(_faults(case, own, on_cpu))


def report(device: Any, cpu: Any) -> bool:
    """Print a row for each kind of program on `device`, and say whether all passed."""
    versions = f"JAX {jax.__version__}, NumPy {np.__version__}, Python {platform.python_version()}"
    print(f"jmlmc {jmlmc.__version__}, {versions}, {platform.system()} {platform.machine()}")
    runtime = " ".join(device.client.platform_version.split())
    print(f"Device: {device.device_kind} ({runtime}), and {workers.cores()} CPU cores")
    if device == cpu:
        print("JAX sees no accelerator, so there is nothing to compare the CPU with.")
    titles = "value", "truth", "first, s", "again, s", "speed-up"
    print(f"\n{'':18}{''.join(f'{title:>10}' for title in titles)}")
    failed = 0
    for case in cases():
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", jmlmc.ConvergenceWarning)  # the truth is at hand
            figures, faults = _row(case, device, cpu)
        failed += bool(faults)
        verdict = f"FAIL: {'; '.join(faults)}" if faults else "pass"
        print(f"{case.name:18}{figures}  {verdict}", flush=True)
    print(
        f"\n{failed} failed. Please put all of this into a bug report."
        if failed
        else "\nAll passed."
    )
    return not failed


def check() -> bool:
    """`report` on JAX's default device."""
    with workers.on_host():
        cpu = workers.devices()[0]
    return report(workers.devices()[0], cpu)
