"""The public estimator, and what it refuses."""

import inspect
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from jmlmc import _checks
from jmlmc._arguments import as_tuple
from jmlmc._indices import Index, Level, first_entry, shifted, shown
from jmlmc.methods.collocation.driver import Driver
from jmlmc.methods.collocation.result import CollocationResult
from jmlmc.models.external.sampler import External
from jmlmc.models.functions import FromInputs, as_sampler
from jmlmc.models.inputs import Inputs
from jmlmc.models.protocol import Sampler, SamplerLike
from jmlmc.models.sde import SDE
from jmlmc.models.wrapper import require_no_question, with_inputs
from jmlmc.run.options import Options, as_index, count_axes
from jmlmc.statistics.kinds import MEAN, Mean


def _suitable(sampler: SamplerLike, statistic: Any) -> Sampler:
    require_no_question(sampler := as_sampler(sampler))
    if isinstance(sampler.model, SDE):
        raise TypeError(
            "sampler is an sde, whose path has more inputs on every level and is not smooth in"
            " them, so misc cannot integrate it. Use jmlmc.mlqmc."
        )
    if getattr(sampler.model, "skip_failed", False):
        raise ValueError("misc needs every node of its grids, so leave out skip_failed.")
    if sampler.traits.has_step:
        raise TypeError(
            'sampler comes from method="difference", whose step has a bias that misc cannot count.'
            " Use jmlmc.grad(sampler), or jmlmc.mlqmc."
        )
    if sampler.traits.repeats > 1 or sampler.traits.weighted:
        raise TypeError(
            "sampler comes from antithetic or importance_sampling, but misc has no sampling"
            " variance to reduce. Pass the sampler that it wraps."
        )
    if not isinstance(statistic, Mean):
        raise ValueError(
            f"misc estimates only means, not statistic={statistic!r}. Read the variance from"
            " result.surrogate, return a power of the quantity from the sampler, or pass"
            " jmlmc.from_inputs(result.surrogate, inputs) to a sampling estimator."
        )
    return with_inputs(sampler, "misc")


def _accepts(sampler: Sampler, level: Level, options: Options) -> bool:
    """Whether a user's function can be called with this kind of level."""
    model = sampler.model
    if not isinstance(model, FromInputs | External) or not isinstance(model.inputs, Inputs):
        return level is not None
    try:
        model.check(level, as_tuple(options.args))
    except TypeError:
        return False
    return True


def _names_a_level(sampler: Sampler) -> bool:
    """Whether a function that could do without a level, by its defaults, is written for one."""
    sampler = sampler.model
    try:
        names = list(inspect.signature(getattr(sampler, "f", sampler)).parameters)
    except (TypeError, ValueError):
        return False
    return names[1:2] == ["level"] and isinstance(sampler, FromInputs | External)


def _hierarchy(
    sampler: Sampler, axes: Any, level: Any, options: Options
) -> tuple[int, Callable[[Index], Level], Options]:
    """The number of mesh axes, what the sampler gets for a mesh, and the options to match."""
    axes = None if axes is None else _checks.integer("axes", axes)
    limited = any(x is not None for x in (options.min_level, options.max_level, options.finest))
    wants_level = limited or bool(axes) or level is not None
    has_level = (wants_level or _names_a_level(sampler)) and _accepts(sampler, 0, options)
    if _accepts(sampler, None, options) and not has_level:
        if wants_level:
            raise TypeError(
                f"sampler takes no level beside its {len(options.args)} value(s) in args. Correct"
                " args, or leave out axes, level, min_level, max_level and finest."
            )
        return 0, lambda _: None, replace(options, finest=0)
    if level is not None:
        if limited:
            raise ValueError("level is the one mesh, so leave out min_level, max_level and finest.")
        if axes is None and not np.ndim(level):
            level = _checks.integer("level", level)
        else:
            level = as_index(
                "level", level, count_axes(axes or np.size(level), sampler.traits.axes)
            )
        return 0, lambda _: level, replace(options, finest=0)
    together = axes == 1 and sampler.traits.axes not in (None, 1)
    if together or (axes is None and sampler.traits.axes is None):
        return 1, first_entry, options
    return count_axes(axes, sampler.traits.axes), tuple, options


def _check_counts(options: Options, axes: int) -> None:
    base = options.base(axes)
    counts = options.counts(base, options.ceiling(axes, None)) or {}
    for mesh, n in counts.items():
        if any(n > counts.get(shifted(mesh, axis, -1), n) for axis in range(axes)):
            raise ValueError(
                f"samples gives level {shown(mesh)} more nodes than a coarser"
                " one, which its differences need too. Let the counts fall with the level."
            )


def misc(
    sampler: SamplerLike,
    *,
    axes: int | None = None,
    tol: Any = None,
    rtol: Any = None,
    rmse: Any = None,
    confidence: float = 0.95,
    samples: int | Sequence[int] | Mapping[tuple[int, ...], int] | None = None,
    budget: float | None = None,
    key: Any = 0,
    args: Sequence[Any] = (),
    statistic: Any = MEAN,
    norm: Any = None,
    level: int | Sequence[int] | None = None,
    index_set: Any = "adaptive",
    cost: Callable[[Level], float] | None = None,
    rates: Any = None,
    decay: Any = None,
    method: str = "continuation",
    min_level: int | Sequence[int] | None = None,
    max_level: int | Sequence[int] | None = None,
    finest: int | Sequence[int] | None = None,
    max_work: float | None = None,
    max_seconds: float | None = None,
    batch_size: int | None = None,
    checkpoint: Any = None,
    resume: CollocationResult | None = None,
    progress: bool | None = None,
) -> CollocationResult:
    """The mean of a smooth sampler's limit, by multi-index stochastic collocation.

    Mixed differences over the mesh axes and over nested quadrature rules in the inputs are summed
    over an index set (Haji-Ali, Nobile, Tamellini and Tempone, 2016). The error is an estimate,
    not a confidence interval. Nothing is random, so `key`, `confidence` and `method` change
    nothing, and `rmse` is `tol`. The other keywords are those of `mimc`.

    Args:
        sampler: The result of `from_inputs`, `elliptic`, or `external` with `inputs`, or `grad`
            of the first two. The most important inputs come first.
        axes: The length of the multi-index, which a function then gets as a tuple. Without it,
            a function gets an int level if it needs one. `elliptic` knows its own, and with
            `axes=1` refines all of them together.
        samples: In place of a tolerance: the most nodes on each mesh, as for `mlmc` or `mimc`. A
            mesh gets the largest sparse grid that fits.
        statistic: Only the mean.
        norm: As for `mlmc`. The error bounds the norm by the errors of the components.
        level: Use this one mesh, and take it as the truth.
        index_set: `"adaptive"` grows the set by profit. `"total_degree"` is the a priori set of
            the paper, from `rates` and `decay`. `"full_tensor"`, `"hyperbolic_cross"` and objects
            with weights span the mesh axes and then the inputs.
        decay: The paper's g, for each input or for all: a difference at m nodes falls as
            exp(-decay * m). By default it is fitted.
        resume: An earlier result of the same problem, whose solves are kept.

    Returns:
        A `Result` that also has a `surrogate`: the model as a JAX function of its inputs, with
        the `variance` and the `sobol` indices.

    Example:
        >>> import jax.numpy as jnp, jmlmc
        >>> growth = jmlmc.from_inputs(lambda y: jnp.exp(y.mean()), jmlmc.Normal(n=4))
        >>> result = jmlmc.misc(growth, tol=1e-5)
        >>> bool(abs(result.value - jnp.exp(1 / 8)) < 1e-5)
        True
    """
    keywords = dict(locals())
    sampler = _suitable(keywords.pop("sampler"), keywords.pop("statistic"))
    own = keywords.pop("index_set"), keywords.pop("decay")
    shape = keywords.pop("axes"), keywords.pop("level")
    axes, to_level, options = _hierarchy(sampler, *shape, Options(**keywords))
    _check_counts(options, max(axes, 1))
    return Driver(sampler, axes, to_level, options, *own).result()
