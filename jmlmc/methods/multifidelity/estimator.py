"""The public function, and the checks of its arguments."""

from collections.abc import Mapping, Sequence
from os import PathLike
from typing import Any

import numpy as np

from jmlmc import _checks
from jmlmc.methods.multifidelity.driver import Driver
from jmlmc.methods.multifidelity.result import MultifidelityResult
from jmlmc.models.declarations import check_inputs
from jmlmc.models.external.sampler import External
from jmlmc.models.functions import FromInputs
from jmlmc.models.inputs import Inputs
from jmlmc.models.protocol import Sampler
from jmlmc.planning.growth import FEWEST
from jmlmc.results.result import Result
from jmlmc.results.text import in_samples
from jmlmc.run.options import Options
from jmlmc.run.sizes import MOST_SAMPLES
from jmlmc.statistics.kinds import MEAN, Mean

MOST_MODELS = 12
_MOST_COST_RATIO = 1e9  # a cheaper model would be asked for more samples than a day allows


def _sampler(name: str, model: Any, inputs: Inputs) -> Sampler:
    if isinstance(model, External):
        if model.skip_failed:
            raise ValueError(
                f"{name} has skip_failed, but the models of a group must run on the same inputs."
                " Leave it out."
            )
        if isinstance(own := model.inputs, Inputs) and own.n != inputs.n:
            raise ValueError(
                f"{name} declares {own.n} inputs, but inputs has {inputs.n}. Match them."
            )
        return model.on(inputs)
    if isinstance(model, Sampler) and type(model) is not FromInputs:
        raise TypeError(
            f"{name} must be a function f(y, *args) or an external, not a sampler with random"
            " numbers of its own. For its levels, use jmlmc.mlmc."
        )
    f = model.f if isinstance(model, FromInputs) else model
    return FromInputs(_checks.function(name, f, "f(y, *args), or an external"), inputs)


def _per_model(name: str, values: Any, count: int) -> np.ndarray:
    if (array := _checks.finite(name, values)).shape != (count,):
        raise ValueError(
            f"{name} must have one number for each of the {count} models, not {values!r}."
        )
    return array


def _counts(samples: Any, count: int) -> np.ndarray:
    given = _per_model("samples", samples, count).tolist()
    counts = np.array([_checks.integer("samples", n, 0, MOST_SAMPLES) for n in given])
    least = np.count_nonzero(counts) + 2
    if counts[0] < least or ((counts > 0) & (counts < counts[0])).any():
        raise ValueError(
            f"samples must give models[0] at least {least} runs, and every other model either none"
            f" or at least as many, not {samples!r}."
        )
    return counts


def multifidelity(
    models: Sequence[Any],
    inputs: Any,
    costs: Sequence[float],
    *,
    tol: Any = None,
    rtol: Any = None,
    rmse: Any = None,
    confidence: float = 0.95,
    samples: Sequence[int] | None = None,
    budget: float | None = None,
    key: Any = 0,
    args: Sequence[Any] = (),
    statistic: Any = MEAN,
    scale: Any = None,
    max_work: float | None = None,
    max_seconds: float | None = None,
    batch_size: int | None = None,
    checkpoint: str | PathLike[str] | None = None,
    resume: Result | None = None,
    progress: bool | None = None,
) -> MultifidelityResult:
    """The mean of `models[0]`, helped by cheaper models that are correlated with it.

    It is the multilevel best linear unbiased estimator (Schaden and Ullmann, 2020), on nested
    groups of models. The run learns their covariance in rounds, and chooses which to run together,
    how often, and which to drop. The other keywords are those of `mlmc`.

    Args:
        models: Up to 12, the truth first. The others may have any order, scale and quality. Each is
            a JAX function `f(y, *args)` or an `external`, and all return the same shapes.
        inputs: The law of `y`, as for `from_inputs`.
        costs: Of one run of each model, in any unit. `budget` and `work` are in the same.
        samples: In place of a tolerance or a budget: the runs of each model.
        statistic: Only the mean.

    Returns:
        A `Result` whose `groups` say which `models` ran together, and how often (`n`).

    Example:
        >>> import jmlmc
        >>> models = [lambda y: y[0] ** 5, lambda y: y[0] ** 4, lambda y: y[0] ** 2]
        >>> result = jmlmc.multifidelity(models, jmlmc.Uniform(), [1, 0.01, 0.001], budget=100)
        >>> bool(abs(result.value - 1 / 6) < 2 * result.error < 0.02)
        True
    """
    keywords = {
        name: x for name, x in locals().items() if name not in ("models", "inputs", "costs")
    }
    options = Options(**keywords)
    if isinstance(models, Mapping | str) or not isinstance(models, Sequence) or not models:
        raise TypeError(f"models must be a list of functions, the truth first, not {models!r}.")
    if len(models) > MOST_MODELS:
        raise ValueError(
            f"models has {len(models):,} entries, and the limit is {MOST_MODELS}. Leave out those"
            " that are most alike."
        )
    if not isinstance(inputs := check_inputs(inputs), Inputs):
        raise TypeError("inputs must be one declaration for all models, such as jmlmc.Normal(n=3).")
    if not (statistic is None or isinstance(statistic, Mean)):
        raise ValueError(
            f"multifidelity estimates only means, not statistic={statistic!r}. For a moment or a"
            " probability, let each model return the power or the indicator."
        )
    prices = _per_model("costs", costs, len(models))
    if not prices.min() * _MOST_COST_RATIO >= prices[0] > 0:
        raise ValueError(
            f"costs must be positive, and at least {1 / _MOST_COST_RATIO:g} times the first, not"
            f" {costs!r}. Give a model that is all but free the cost of drawing its inputs."
        )
    if options.budget is not None and options.budget < FEWEST * prices[0]:
        raise ValueError(
            f"budget={in_samples(options.budget, prices[0], 'models[0]')} does not pay for the"
            " pilot. Raise it to at least"
            f" {in_samples(FEWEST * prices[0], prices[0], 'models[0]')}."
        )
    counts = None if samples is None else _counts(samples, len(models))
    if counts is not None and counts @ prices > options.most_work:
        raise ValueError(
            f"samples takes a work of {counts @ prices:g}. Raise max_work, or ask for less."
        )
    samplers = [_sampler(f"models[{j}]", model, inputs) for j, model in enumerate(models)]
    options.samples = None
    return Driver(samplers, prices, counts, options).result()
