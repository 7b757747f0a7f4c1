"""The cases for `qmc`, `mlqmc` and `miqmc`: smooth, kinked, discontinuous and heavy-tailed."""

import math
from collections.abc import Sequence
from statistics import NormalDist
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

import jmlmc
from bench.coverage.multi_index import INDEX_SETS
from bench.coverage.study import CHEAP, COSTLY, Case, Instance
from jmlmc import problems
from jmlmc._indices import Level
from jmlmc.models.protocol import Point, Sampler, Traits

_NORMAL = NormalDist()
_DRIFT, _VOLATILITY = 0.03, 0.2


def _basket(z: Array) -> Array:
    """A call on the geometric mean of four independent shares."""
    return jnp.maximum(jnp.exp(_DRIFT + 2 * _VOLATILITY * z.mean()) - 1, 0)


def _hidden_jump(rng: np.random.Generator) -> Instance:
    """A jump so near a dyadic number that few randomisations notice the difference."""
    at = rng.integers(1, 8) / 8 + 10 ** rng.uniform(-4.5, -3)
    return Instance(0.5 + at, (at,))


def _crossing(y: Array, level: int) -> Array:
    """Light-tailed levels of equal effort, where the choice of which to double matters most."""
    return jnp.stack([2 ** (-k / 2) * (y[k : k + 3].prod() < 0.1) for k in range(level + 1)]).sum()


class _TwoAxes(Sampler):
    """A call or a digital on a normal that converges along each axis to a standard one.

    Its index is traced. A plain function would spend the study's time on a program per index.
    """

    traits = Traits(axes=2, separable=False, fused=True, takes_points=True)

    def declared(self, level: Level, args: tuple[Any, ...]) -> jmlmc.Normal:
        return jmlmc.Normal(n=3)

    def evaluate_given(
        self, y: Array, point: Point, levels: Sequence[Level], args: tuple[Any, ...]
    ) -> list[Any]:
        def payoff(index: Array) -> Array:
            h = 0.5**index
            x = y[0] + 0.3 * h[0] ** 2 - 0.2 * h[1] ** 1.5 + 0.3 * (y[1] * h[0] + y[2] * h[1])
            return jnp.where(args[0], x > 0.5, jnp.maximum(x, 0))

        return [payoff(index) for index in levels]

    def cost(self, levels: Sequence[Level]) -> float:
        return sum(2.0 ** sum(index) for index in levels)


def cases() -> list[Case]:
    def one_level(
        name: str, f: Any, inputs: Any, value: Any, *tolerances: float, **rest: Any
    ) -> Case:
        instance = value if callable(value) else Instance(value)
        sampler = jmlmc.from_inputs(f, inputs)
        return Case(f"qmc, {name}", sampler, instance, tolerances, jmlmc.qmc, **rest)

    def levels(name: str, problem: problems.Problem, *tolerances: float, **rest: Any) -> Case:
        instance = Instance(problem.value)
        return Case(f"mlqmc, {name}", problem.sampler, instance, tolerances, jmlmc.mlqmc, **rest)

    needle, four = problems.buffon_needle(), jmlmc.Normal(n=4)
    basket = problems.european_call().value * math.exp(0.05) / 100
    below = 0.1 * (1 + math.log(10) + math.log(10) ** 2 / 2)  # P(U₁U₂U₃ < 0.1)
    crossing = problems.Problem(
        "crossing",
        jmlmc.from_inputs(_crossing, jmlmc.Uniform(n=6)),
        below * sum(2 ** (-k / 2) for k in range(4)),
    )
    two_axes = _TwoAxes()
    payoffs = {
        "kink": Instance(_NORMAL.pdf(0), (False,)),
        "jump": Instance(_NORMAL.cdf(-0.5), (True,)),
    }
    return [
        *(
            one_level(
                f"basket call, {rule}",
                _basket,
                four,
                basket,
                0.003,
                0.0005,
                options={"points": rule},
                keys=2 * COSTLY if rule == "halton" else CHEAP,
            )
            for rule in ("lattice", "sobol", "halton")
        ),
        Case(
            "qmc, Buffon's needle",
            needle.sampler,
            Instance(needle.value),
            (0.01, 0.001),
            jmlmc.qmc,
            confidences=(0.95, 0.99),
        ),
        one_level(
            "hidden jump",
            lambda u, at: u[0] + (u[0] < at),
            jmlmc.Uniform(n=1),
            _hidden_jump,
            0.002,
            0.0002,
        ),
        one_level(
            "lognormal, σ = 1.5",
            lambda z: jnp.exp(0.75 * z.sum()),
            four,
            math.exp(1.125),
            0.2,
            0.05,
        ),
        levels("European call, Euler", problems.european_call(), 0.2, 0.04, keys=5 * COSTLY),
        levels("digital call, Milstein", problems.digital_call(), 0.005, 0.001, keys=4 * COSTLY),
        levels("Asian call, Milstein", problems.asian_call(), 0.05, 0.005, keys=2 * COSTLY),
        levels(
            "four equal levels, no bias",
            crossing,
            0.1,
            0.03,
            options={"min_level": 0, "finest": 3, "cost": lambda level: 2**level},
            keys=6 * COSTLY,
        ),
        *(
            Case(
                f"miqmc, {name}, {index_set}",
                two_axes,
                instance,
                (0.03, 0.005) if name == "kink" else (0.06, 0.025),
                jmlmc.miqmc,
                options={"index_set": index_set},
                keys=2 * COSTLY if index_set == "adaptive" else COSTLY,
            )
            for name, instance in payoffs.items()
            for index_set in INDEX_SETS
        ),
    ]
