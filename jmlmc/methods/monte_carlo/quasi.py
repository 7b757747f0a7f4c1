"""The quasi-Monte Carlo estimators: the plain ones, with other points."""

from collections.abc import Callable, Mapping, Sequence
from os import PathLike
from typing import Any

from jmlmc._indices import Level
from jmlmc.methods.monte_carlo.driver import Driver
from jmlmc.methods.monte_carlo.single_level import on_one_level
from jmlmc.models.external.sampler import External
from jmlmc.models.points.randomised import Randomised
from jmlmc.models.points.rules import Rule
from jmlmc.models.protocol import SamplerLike
from jmlmc.results.result import Result
from jmlmc.run.options import Options, count_axes
from jmlmc.statistics.kinds import MEAN


def _on_points(name: str, keywords: dict[str, Any]) -> Randomised:
    """The sampler on the points, both of which are taken out of `keywords`."""
    sampler = keywords.pop("sampler")
    if isinstance(sampler, External) and not sampler.traits.takes_points:
        raise TypeError(
            f"sampler draws from a seed, but {name} has to choose its random inputs. Declare them,"
            " as in external(f, inputs=jmlmc.Normal(n=3)), and f gets them in place of the seed."
        )
    return Randomised.of(name, sampler, keywords.pop("points"))


def mlqmc(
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
    points: str | Rule = "lattice",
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
    """The mean of a sampler's limit, by multilevel quasi-Monte Carlo.

    Each level averages 32 independent randomisations of a low-discrepancy rule, whose spread gives
    the error bar. The points double on the level where that removes the most variance for its
    cost. For a smooth model the sampling error falls nearly as 1 / n. The other keywords are those
    of `mlmc`.

    Args:
        sampler: One whose inputs are declared, the most important first: the result of
            `from_inputs`, `sde` or `elliptic`.
        points: `"lattice"`, `"sobol"`, `"halton"`, or a `Lattice`, `Sobol` or `Halton`.
        samples: As for `mlmc`. A count, here and in the result, is over all randomisations.
            Powers of two are best.
        scale: The size of a jump that all points may have missed, by default the spread of the
            level's samples. It keeps the error bar from falling faster than 1 / n, so pass 0 for
            a quantity that you know to be smooth.

    Example:
        >>> import jmlmc
        >>> call = jmlmc.problems.asian_call()
        >>> result = jmlmc.mlqmc(call.sampler, tol=0.002)
        >>> bool(abs(result.value - call.value) < 0.004)
        True
    """
    keywords = dict(locals())
    sampler = _on_points("mlqmc", keywords)
    return Driver("mlqmc", sampler, Options(**keywords)).result()


def qmc(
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
    points: str | Rule = "lattice",
    level: int | str | None = None,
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
    """The mean of a sampler, by randomised quasi-Monte Carlo.

    `level` is as for `mc`, and the other keywords are those of `mlqmc`.

    Example:
        >>> import jax.numpy as jnp, jmlmc
        >>> growth = jmlmc.from_inputs(lambda y: jnp.exp(y.mean()), jmlmc.Normal(n=4))
        >>> result = jmlmc.qmc(growth, tol=1e-4)
        >>> bool(abs(result.value - jnp.exp(1 / 8)) < 2e-4)
        True
    """
    keywords = dict(locals())
    return on_one_level("qmc", _on_points("qmc", keywords), keywords)


def miqmc(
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
    points: str | Rule = "lattice",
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
    """The mean of a sampler's limit, by multi-index quasi-Monte Carlo.

    It is `mimc` with the points of `mlqmc`, and takes the keywords of both.

    Example:
        >>> import jmlmc
        >>> def model(y, index):
        ...     return (1 + y[0]) * (1 + 4.0 ** -index[0]) * (1 + 2.0 ** -index[1])
        >>> sampler = jmlmc.from_inputs(model, jmlmc.Normal(n=1))
        >>> result = jmlmc.miqmc(sampler, axes=2, tol=0.02, cost=lambda index: 2 ** sum(index))
        >>> bool(abs(result.value - 1) < 0.04)
        True
    """
    keywords = dict(locals())
    sampler = _on_points("miqmc", keywords)
    axes = count_axes(keywords.pop("axes"), sampler.traits.axes)
    return Driver("miqmc", sampler, Options(**keywords), axes, to_level=tuple).result()
