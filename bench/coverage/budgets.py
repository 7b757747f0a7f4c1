"""The cases for `multifidelity`, and for `budget=` in the other estimators."""

import math
from functools import partial
from typing import Any

import numpy as np

import jmlmc
from bench import ensembles
from bench.coverage.study import Case, Instance

_KEYS = 1000
_BUDGETS = 30, 100, 1000  # in runs of the truth


def _multifidelity(_: Any, **keywords: Any) -> jmlmc.Result:
    return jmlmc.multifidelity(**keywords)


def _instance(ensemble: ensembles.Ensemble) -> Instance:
    costs = np.divide(ensemble.costs, ensemble.costs[0])
    given = {"models": ensemble.models, "inputs": ensemble.inputs, "costs": costs}
    return Instance(ensemble.mean, ensemble.args, options=given)


def _product(y: Any, index: Any) -> Any:
    """Its mean is 1. With one axis, it has the first two factors."""
    factors = (
        1 + (1 + y[k + 1]) * (2.0 * k + 2) ** -i for k, i in enumerate(np.ravel(index).tolist())
    )
    return (1 + y[0]) * math.prod(factors)


def _of_ensembles() -> list[Case]:
    problems: dict[str, tuple[Any, float]] = {
        name: (_instance(own := make()), (own.variance / own.best_gain) ** 0.5)
        for name, make in ensembles.PUBLISHED.items()
    }
    problems["skewed"] = (lambda generator: _instance(ensembles.skewed(generator))), 0.2
    case = partial(Case, sampler=jmlmc.normal, estimator=_multifidelity, keys=_KEYS)
    found = []
    for name, (instance, unit) in problems.items():
        tolerances = tuple(float(f"{share * unit:.1g}") for share in (0.3, 0.1))
        found += [
            case(
                f"multifidelity, {name}, budget",
                instance=instance,
                tolerances=_BUDGETS,
                accuracy="budget",
            ),
            case(f"multifidelity, {name}", instance=instance, tolerances=tolerances),
        ]
    return found


def cases() -> list[Case]:
    call, digital = jmlmc.problems.european_call(), jmlmc.problems.digital_call()
    product, one = jmlmc.from_inputs(_product, jmlmc.Normal(n=3)), Instance(1.0)
    priced: dict[str, Any] = {"cost": lambda level: 2.0 ** np.sum(level)}
    case = partial(Case, accuracy="budget", keys=300)
    return [
        *_of_ensembles(),
        case("budget, European call", call.sampler, Instance(call.value), (2e4, 2e6)),
        case("budget, digital call", digital.sampler, Instance(digital.value), (2e4, 2e6)),
        case("budget, dear levels", product, one, (200, 2e4), options=priced),
        case(
            "budget, mc", product, one, (500, 2e4), partial(jmlmc.mc, level="auto"), options=priced
        ),
        case("budget, mlqmc", product, one, (500, 2e4), jmlmc.mlqmc, options=priced),
        case("budget, mimc", product, one, (1e3, 1e4), partial(jmlmc.mimc, axes=2), options=priced),
        case("budget, unbiased", product, one, (1e3, 2e4), jmlmc.unbiased, options=priced),
    ]
