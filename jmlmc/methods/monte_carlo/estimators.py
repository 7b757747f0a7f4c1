"""The public estimators. Each picks the parts that the one loop runs with."""

from collections.abc import Callable, Mapping, Sequence
from os import PathLike
from typing import Any

from jmlmc._indices import Level
from jmlmc.methods.monte_carlo.driver import Driver
from jmlmc.methods.monte_carlo.single_level import on_one_level
from jmlmc.models.functions import as_sampler
from jmlmc.models.protocol import SamplerLike
from jmlmc.results.result import Result
from jmlmc.run.options import Options, count_axes
from jmlmc.statistics.kinds import MEAN


def mlmc(
    sampler: SamplerLike,
    *,
    tol: Any = None,
    rtol: Any = None,
    rmse: Any = None,
    confidence: float = 0.95,
    samples: int | Sequence[int] | None = None,
    budget: float | None = None,
    key: Any = 0,
    args: Sequence[Any] = (),
    statistic: Any = MEAN,
    norm: Any = None,
    cost: Callable[[Level], float] | None = None,
    rates: Any = None,
    bias: Callable[[Level], Any] | None = None,
    scale: Any = None,
    method: str = "continuation",
    min_level: int | None = None,
    max_level: int | None = None,
    finest: int | None = None,
    max_work: float | None = None,
    max_seconds: float | None = None,
    batch_size: int | None = None,
    checkpoint: str | PathLike[str] | None = None,
    resume: Result | None = None,
    progress: bool | None = None,
) -> Result:
    """The mean of a sampler's limit, by multilevel Monte Carlo.

    E[Q] is estimated by E[Q_0] + Σ E[Q_l - Q_(l-1)], with many samples of the cheap coarse
    terms and few of the dear fine ones. The same call with the same key gives the same result.

    Args:
        sampler: A function `f(key, level, *args)`, or the result of `sde`, `coupled`,
            `from_inputs` or `external`. It returns a scalar, an array or a pytree.
        tol: With probability `confidence`, the true error, bias included, is at most
            `max(tol, rtol * abs(value))` in all components at once. A number, or shaped like
            the output.
        rtol: See `tol`.
        rmse: In place of `tol`: the root-mean-square error of each component.
        confidence: The probability with which the result's interval holds.
        samples: In place of a tolerance: the count for each level from `min_level` on, or one
            count for all levels up to `max_level` or `finest`.
        budget: In place of a tolerance: the smallest error for at most this `work`, pilots
            included. It is in the units of `cost`.
        key: An int or a JAX key.
        args: Passed to the sampler. Arrays and numbers are traced, so new values do not
            compile again.
        statistic: `Mean()`, `CentralMoment(p)`, `StandardDeviation()`, `Skewness()`,
            `MeanPlusStd(k)`, `Covariance()`, `CDF(points)`, `Density(points)`, `Quantile(tau)`,
            `CVaR(tau)`, `Parametric(phi, points)` or `FunctionOfMeans(g)`. A tuple or dict of them
            shares one run, and the value and the tolerances then have its structure.
        norm: `"L2"`, `"H1"`, `"euclidean"` or a matrix. The tolerance then holds in this norm
            of each array in the value, and not per component.
        cost: A function from level to the relative cost of one call of the sampler there. By
            default the model's own, or a count of the traced operations. A model with `cost`
            is taken to be expensive, and gets the smallest pilots.
        rates: Known `(alpha, beta, gamma)`, or a dict with some of them, in place of fitted ones.
        bias: A function from level to your own estimate of |E[Q - Q_level]|, in place of the
            extrapolated one.
        scale: The size of an event too rare to have been seen, where samples show no variation.
            By default the spread of the quantity, or 1 if it has none.
        method: `"continuation"`, or `"classical"` for Giles's algorithm.
        min_level: The coarsest level. By default the library chooses.
        max_level: The finest level allowed.
        finest: The hierarchy ends here and this level is the truth, so no bias is estimated.
        max_work: A limit on the result's `work`.
        max_seconds: A limit on the wall time of this call.
        batch_size: Samples in flight at once. It changes a result only by rounding.
        checkpoint: The path of a file that the run keeps up to date. The same call again goes on
            where the last one stopped, and one with a tighter tolerance goes on from there.
        resume: An earlier result of the same problem, whose samples are kept.
        progress: Show a progress bar. By default a long run does, on a terminal or in a notebook.

    Returns:
        A `Result`. A run that meets a limit returns what it has, with `converged=False` and a
        `ConvergenceWarning`.

    Raises:
        SampleError: A sample was NaN or infinite.
        TimeoutError: `max_seconds` passed while a large model was still compiling.
        Interrupted: Ctrl-C. Its `result` holds the work so far.

    Example:
        >>> import jax.numpy as jnp, jmlmc
        >>> def area(key, level):
        ...     return jnp.mean(jnp.cumsum(jmlmc.brownian(key, level)) ** 2)
        >>> result = jmlmc.mlmc(area, tol=0.01)
        >>> bool(abs(result.value - 0.5) < 0.02)
        True
    """
    keywords = dict(locals())
    return Driver("mlmc", keywords.pop("sampler"), Options(**keywords)).result()


def mc(
    sampler: SamplerLike,
    *,
    tol: Any = None,
    rtol: Any = None,
    rmse: Any = None,
    confidence: float = 0.95,
    samples: int | None = None,
    budget: float | None = None,
    key: Any = 0,
    args: Sequence[Any] = (),
    statistic: Any = MEAN,
    norm: Any = None,
    level: int | str | None = None,
    interval: str = "normal",
    cost: Callable[[Level], float] | None = None,
    rates: Any = None,
    bias: Callable[[Level], Any] | None = None,
    scale: Any = None,
    method: str = "continuation",
    min_level: int | None = None,
    max_level: int | None = None,
    finest: int | None = None,
    max_work: float | None = None,
    max_seconds: float | None = None,
    batch_size: int | None = None,
    checkpoint: str | PathLike[str] | None = None,
    resume: Result | None = None,
    progress: bool | None = None,
) -> Result:
    """The mean of a sampler, by plain Monte Carlo. The other keywords are those of `mlmc`.

    Args:
        sampler: A function `f(key, *args)`, or with `level` any sampler that `mlmc` takes.
        samples: In place of a tolerance: the number of samples.
        level: The level to sample, which is then taken as the truth. With `"auto"`, a
            multilevel pilot finds the cheapest level whose bias fits the tolerance, and that
            bias counts in the error. It is the default for a sampler that needs a level.
        interval: `"normal"`; `"berry-esseen"`, which adds the bound on the distance from
            normality; or `"chebyshev"`, which assumes a finite variance only.

    Example:
        >>> import jmlmc
        >>> result = jmlmc.mc(lambda key: jmlmc.normal(key) ** 2, tol=0.01)
        >>> bool(abs(result.value - 1) < 0.02)
        True
    """
    keywords = dict(locals())
    return on_one_level("mc", as_sampler(keywords.pop("sampler")), keywords)


def mimc(
    sampler: SamplerLike,
    *,
    axes: int | None = None,
    tol: Any = None,
    rtol: Any = None,
    rmse: Any = None,
    confidence: float = 0.95,
    samples: int | Mapping[tuple[int, ...], int] | None = None,
    budget: float | None = None,
    key: Any = 0,
    args: Sequence[Any] = (),
    statistic: Any = MEAN,
    norm: Any = None,
    index_set: Any = "adaptive",
    cost: Callable[[Level], float] | None = None,
    rates: Any = None,
    scale: Any = None,
    method: str = "continuation",
    min_level: int | Sequence[int] | None = None,
    max_level: int | Sequence[int] | None = None,
    finest: int | Sequence[int] | None = None,
    max_work: float | None = None,
    max_seconds: float | None = None,
    batch_size: int | None = None,
    checkpoint: str | PathLike[str] | None = None,
    resume: Result | None = None,
    progress: bool | None = None,
) -> Result:
    """The mean of a sampler's limit, by multi-index Monte Carlo.

    Each axis of the discretisation is refined on its own, and the mixed differences are summed
    over an index set. The other keywords are those of `mlmc`. A level is a tuple, or an int
    for all axes, and a rate is a number or has one entry per axis.

    Args:
        sampler: As for `mlmc`, but its `level` is a tuple of `axes` ints.
        axes: The length of the multi-index. `elliptic` knows its own.
        samples: In place of a tolerance: a dict from index to count, or one count for every
            index up to `max_level` or `finest`.
        index_set: `"adaptive"` (grown by profit), `"total_degree"`, `"full_tensor"` or
            `"hyperbolic_cross"`, or `TotalDegree`, `FullTensor` or `HyperbolicCross` with weights.

    Example:
        >>> import jmlmc
        >>> def model(key, index):
        ...     return (1 + jmlmc.normal(key)) * (1 + 4.0 ** -index[0]) * (1 + 2.0 ** -index[1])
        >>> result = jmlmc.mimc(model, axes=2, tol=0.02, cost=lambda index: 2 ** sum(index))
        >>> bool(abs(result.value - 1) < 0.04)
        True
    """
    keywords = dict(locals())
    sampler = as_sampler(keywords.pop("sampler"))
    axes = count_axes(keywords.pop("axes"), sampler.traits.axes)
    return Driver("mimc", sampler, Options(**keywords), axes, to_level=tuple).result()
