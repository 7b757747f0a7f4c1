"""Sizes past any limit, and work that must grow no faster than the job."""

import math
import tracemalloc

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jmlmc
from internals import source_of
from jmlmc.execution.device_source import DeviceSource
from jmlmc.run import sizes
from models import CALL, codes, quietly


def energy(key, level):
    return jnp.mean(jnp.cumsum(jmlmc.brownian(key, level)) ** 2)


def tabulated(key, level):
    return np.linspace(0, 1, 2**level) @ jmlmc.normal(key, 2**level)


def path(steps):
    return jmlmc.sde(lambda t, s: s, lambda t, s: s, 1.0, 1.0, lambda s: s, steps=steps)


ABSURD = {
    "points": (lambda: jmlmc.CDF(np.linspace(0, 1, 10**6)), "points has 1,000,000 entries"),
    "inputs": (lambda: jmlmc.Normal(n=10**9), "n must be at most"),
    "quantiles": (lambda: jmlmc.InverseCDF(jnp.sqrt, n=10**12), "n must be at most"),
    "level": (lambda: jmlmc.mc(energy, tol=0.1, level=30), "level 30 would take.*batch_size=1"),
    "finest": (lambda: jmlmc.mlmc(energy, tol=0.1, finest=30), "level 30 would take"),
    "tables": (lambda: jmlmc.mlmc(tabulated, tol=0.1, finest=34), "level 34 would take"),
    "finest path": (lambda: jmlmc.mlmc(CALL.sampler, tol=0.1, finest=30), "steps.*max_work"),
    "steps": (lambda: jmlmc.mlmc(path(10**9), tol=0.1), "time steps.*max_work=math.inf"),
    "samples": (lambda: jmlmc.mc(jmlmc.normal, samples=10**15), "a day.*max_work=math.inf"),
    "outputs": (lambda: jmlmc.mc(lambda k: jmlmc.normal(k, 10**8), tol=1), "would have 1e.08"),
    "batch": (lambda: jmlmc.mlmc(CALL.sampler, tol=1, batch_size=10**10), "batch_size must be"),
    "wide batch": (lambda: jmlmc.mc(energy, level=20, tol=1, batch_size=10**7), "Lower batch_size"),
    "box": (lambda: jmlmc.mimc(energy, axes=6, samples=4, finest=40), "number of levels"),
}


@pytest.mark.slow_except("points", "inputs", "level", "steps", "samples", "outputs", "batch", "box")
@pytest.mark.parametrize("name", ABSURD)
def test_an_absurd_size_is_refused_before_it_allocates_or_samples(name, monkeypatch):
    for method in ("draw", "values"):
        monkeypatch.setattr(DeviceSource, method, lambda *_: pytest.fail("it has begun to sample"))
    call, message = ABSURD[name]
    tracemalloc.start()
    try:
        with pytest.raises(ValueError, match=message):
            call()
        assert tracemalloc.get_traced_memory()[1] < 2**30
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("limit", [{"max_work": 1e6}, {"max_seconds": 0.5}], ids=["work", "time"])
def test_nothing_is_refused_for_its_time_under_a_limit(limit):
    assert codes(quietly(jmlmc.mc, jmlmc.normal, samples=10**15, **limit)) == list(limit)


def test_each_way_to_insist_works(monkeypatch):
    monkeypatch.setattr(sizes, "MOST_SAMPLE_BYTES", 100)
    monkeypatch.setattr(sizes, "MOST_SAMPLES", 10)
    with pytest.raises(ValueError, match="batch_size=1"):
        jmlmc.mc(energy, level=6, samples=32)
    with pytest.raises(ValueError, match="max_work"):
        jmlmc.mc(energy, level=6, samples=32, batch_size=1)
    assert jmlmc.mc(energy, level=6, samples=32, batch_size=1, max_work=math.inf).converged


def halves(u):
    return u / 2


def mixed(count):
    kinds = [
        lambda k: jmlmc.Normal(k, 2),
        lambda k: jmlmc.Uniform(0, 1 + k, n=2),
        lambda k: jmlmc.InverseCDF(halves, log_density=jnp.zeros_like),
        lambda k: jmlmc.Joint(jmlmc.LogNormal(0, 1 / (1 + k))),
    ]
    return jmlmc.Joint(*(kinds[k % 4](k) for k in range(count)))


def test_a_joint_of_many_parts_is_one_short_program_with_the_same_inputs():
    def equations(count):
        sampler = jmlmc.from_inputs(lambda y, level: y.sum(), mixed(count))
        return source_of(sampler).builder.trace([0]).equations

    assert equations(400) == equations(8)
    joint = mixed(9)
    bits = jax.random.bits(jax.random.key(0), (joint.n,))

    @jax.jit
    def both(bits):
        pieces = jnp.split(bits, np.cumsum([part.n for part in joint.parts])[:-1])
        own = [part.from_bits(piece) for part, piece in zip(joint.parts, pieces, strict=True)]
        density = sum(part.log_density(y) for part, y in zip(joint.parts, own, strict=True))
        y = joint.from_bits(bits)
        return jnp.append(y, joint.log_density(y)), jnp.hstack([*own, density])

    np.testing.assert_allclose(*both(bits), rtol=1e-5)
