"""The cases for `parabolic` and for travel times, on small grids.

Their inputs vary little, so that the bias decides whether an interval holds. Each key gets a point
of its own, since the error of a grid depends on where a point or a path meets its cells.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np

import jmlmc
from bench.coverage.study import COSTLY, Case, Instance

_LOW, _HIGH, _END = 0.9, 1.1, 0.05
_SPREAD = jmlmc.Uniform(_LOW, _HIGH)
_CENTRE = np.array([-0.3, -0.2])


def _heated(generator: np.random.Generator) -> Instance:
    """A cold rod whose low end is held at 1 from the start, by its Fourier series."""
    x, waves = generator.uniform(0.1, 0.6), np.pi * np.arange(1, 50)
    rates = waves**2 * _END
    decays = (np.exp(-_LOW * rates) - np.exp(-_HIGH * rates)) / rates / (_HIGH - _LOW)
    return Instance(1 - x - (2 / waves * np.sin(waves * x)) @ decays, (np.array([x]),))


def _cooling(generator: np.random.Generator) -> Instance:
    """The slowest mode of a square."""
    point, rate = generator.uniform(0.2, 0.8, 2), 2 * np.pi**2 * _END
    decay = (np.exp(-_LOW * rate) - np.exp(-_HIGH * rate)) / rate / (_HIGH - _LOW)
    return Instance(np.sin(np.pi * point).prod() * decay, (point,))


def _head(x: Any, y: Any, start: Any) -> Any:
    """That of a well outside the unit square, which injects at the rate 1 / y."""
    return -jnp.log(jnp.hypot(x[0] - _CENTRE[0], x[1] - _CENTRE[1])) / (2 * np.pi * y[0])


def _radial(generator: np.random.Generator) -> Instance:
    ray = (start := generator.uniform(0, 0.5, 2)) - _CENTRE
    stretch = ((1 - _CENTRE) / ray).min()
    return Instance(np.pi * (ray @ ray) * (stretch**2 - 1), (start,))


def cases() -> list[Case]:
    def transient(dim: int, **options: Any) -> Any:
        return jmlmc.parabolic(
            lambda x, y, at: y[0], _SPREAD, lambda u, at: u.at(at), dim, _END, **options
        )

    rod = transient(1, boundary={(0, "low"): jmlmc.Dirichlet(1.0)})
    square = transient(2, initial=lambda x, y, at: jnp.sin(np.pi * x).prod(axis=0))
    flow = (lambda x, y, start: 1.0), _SPREAD, lambda u, start: u.travel_time(start)
    shared: dict[str, Any] = {"source": 0.0, "boundary": jmlmc.Dirichlet(_head)}
    meshes = jmlmc.Mesh.grid(*[np.linspace(0, 1, 5)] * 2).hierarchy(6)
    box, mesh = jmlmc.elliptic(*flow, 2, **shared), jmlmc.finite_elements(*flow, meshes, **shared)
    return [
        Case("parabolic, heated rod", rod, _heated, (0.01, 0.002), keys=COSTLY),
        Case("parabolic, heated rod, mimc", rod, _heated, (0.01, 0.002), jmlmc.mimc, keys=COSTLY),
        Case("parabolic, cooling square", square, _cooling, (0.01, 0.003), keys=COSTLY),
        Case("travel time, box", box, _radial, (0.1, 0.02), keys=COSTLY),
        Case("travel time, mesh", mesh, _radial, (0.15, 0.05), keys=COSTLY),
    ]
