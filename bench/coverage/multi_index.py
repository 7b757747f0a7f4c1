"""The cases for `mimc`: every kind of index set on each model."""

import jax.numpy as jnp
import numpy as np
from jax import Array

import jmlmc
from bench.coverage.study import COSTLY, Case, Instance
from jmlmc import problems

INDEX_SETS = ("adaptive", "total_degree", "full_tensor", "hyperbolic_cross")


def product(key: Array, index: tuple[int, ...], weak: Array, alpha: Array, beta: Array) -> Array:
    """Independent factors, one per axis, each with mean 1 in the limit."""
    z, level = jmlmc.normal(key, (len(index) + 1)), np.array(index, float)
    factors = 1 + weak * 2.0 ** (-alpha * level) + 0.5 * z[1:] * 2.0 ** (-beta * level / 2)
    return (1 + 0.5 * z[0]) * factors.prod()


def _random_product(rng: np.random.Generator) -> Instance:
    alpha, gamma = rng.uniform(1.2, 2.5, 2), rng.uniform(1, 2, 2)
    args = (
        rng.choice([-1, 1], 2) * rng.uniform(0.1, 0.6, 2),
        alpha,
        alpha * rng.uniform(1.2, 2, 2),
    )
    return Instance(1.0, args, options={"cost": lambda index: 2.0 ** (gamma @ index)})


def _manufactured() -> problems.Problem:
    """u = (1 + y₁) sin(πx₀) sin(πx₁) solves it, with a = exp(y₀ (x₀ + x₁))."""

    def coefficient(x: Array, y: Array) -> Array:
        return jnp.exp(y[0] * (x[0] + x[1]))

    def source(x: Array, y: Array) -> Array:
        curvature = 2 * np.pi**2 * jnp.sin(np.pi * x[0]) * jnp.sin(np.pi * x[1])
        slopes = np.pi * jnp.sin(np.pi * (x[0] + x[1]))
        return (1 + y[1]) * coefficient(x, y) * (curvature - y[0] * slopes)

    inputs = jmlmc.Uniform(-0.5, 0.5, n=2)
    sampler = jmlmc.elliptic(coefficient, inputs, lambda u: u.integral(), 2, source)
    return problems.Problem("manufactured", sampler, 4 / np.pi**2)


def cases() -> list[Case]:
    particles, pde = problems.mckean_vlasov(), _manufactured()
    models = [
        ("random product", product, _random_product, (0.1, 0.02), {"keys": 4 * COSTLY}),
        (
            "McKean–Vlasov",
            particles.sampler,
            Instance(particles.value),
            (0.05, 0.02),
            {"keys": COSTLY},
        ),
        ("Poisson", pde.sampler, Instance(pde.value), (0.02, 0.005), {"keys": COSTLY}),
    ]
    return [
        Case(
            f"mimc, {name}, {index_set}",
            sampler,
            instance,
            tolerances,
            jmlmc.mimc,
            options={"axes": 2, "index_set": index_set},
            **rest,
        )
        for name, sampler, instance, tolerances, rest in models
        for index_set in INDEX_SETS
    ]
