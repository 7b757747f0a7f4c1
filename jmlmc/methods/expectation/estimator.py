"""An estimate with fixed sample counts, as a pure function."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jmlmc import _addresses, _checks
from jmlmc._arguments import Args, Split
from jmlmc.methods.expectation import plans
from jmlmc.methods.expectation.fixed import FixedEstimate
from jmlmc.methods.expectation.random_levels import RandomLevels
from jmlmc.models.functions import as_sampler
from jmlmc.models.gradients.pathwise import Steady
from jmlmc.models.points.randomised import Randomised
from jmlmc.models.protocol import Sampler, SamplerLike
from jmlmc.models.wrapper import Mapped, require_no_question
from jmlmc.results.result import Plan
from jmlmc.statistics import kinds
from jmlmc.statistics.estimand import serving


def _key_data(key: Any) -> Any:
    """The words of an int, a typed key or a raw one, traced or not."""
    if not isinstance(key, jax.core.Tracer):
        with jax.ensure_compile_time_eval():
            return np.array(_addresses.root(key), np.uint32)
    array: Any = key
    if array.shape == () and jnp.issubdtype(array.dtype, jnp.integer):
        array = jax.random.key(array, impl="threefry2x32")
    if jnp.issubdtype(array.dtype, jax.dtypes.prng_key):
        array = jax.random.key_data(array)
    if array.dtype != jnp.uint32 or array.shape not in ((2,), (4,)):
        raise TypeError(f"key must be an int or one JAX key, not {key!r}. For many, use jax.vmap.")
    return array


def _with_theta(sampler: Sampler, statistic: Any) -> Sampler:
    """A sampler of θ + (Q - θ)₊ / (1 - τ), whose first argument is θ."""
    if not isinstance(statistic, kinds.CVaR) or np.ndim(statistic.tau):
        raise ValueError(f"theta=True needs statistic=CVaR(tau) with one tau, not {statistic!r}.")

    def before(args: Args) -> Args:
        if not args:
            raise TypeError("With theta=True, the function is called as f(key, theta, *args).")
        return args[1:]

    def after(output: Any, args: Args) -> Any:
        def shortfall(q: Any, theta: Array) -> Array:
            return statistic.shortfall(q, jnp.broadcast_to(theta, jnp.shape(q)), statistic.tau)

        return jax.tree.map(shortfall, output, jax.tree.broadcast(args[0], output))

    return Mapped(sampler, after, before)


def _checked(sampler: SamplerLike, plan: Plan, statistic: Any, stderr: bool) -> Sampler:
    """The sampler that serves `statistic`."""
    require_no_question(sampler := as_sampler(sampler))
    sampler, statistics = serving(sampler, statistic or ()), jax.tree.leaves(statistic)
    for each in statistics:
        if not isinstance(each, kinds.Mean | kinds.OfMoments | kinds.CVaR | kinds.FunctionOfMeans):
            raise ValueError(
                f"statistic={type(each).__name__} needs a grid that an estimator adapts as it runs,"
                " so expectation cannot serve it. Pass it to mlmc, minimise it with minimise_cma,"
                " or use CVaR."
            )
    least = max(2 if stderr else 1, *(each.least_samples for each in statistics))
    if min(plan.samples) < least:
        raise ValueError(f"plan needs at least {least} samples of every index for this estimate.")
    if sampler.traits.is_tuned:
        raise TypeError(
            "sampler fits coefficients before a run, which a pure function cannot do. Pass the"
            " sampler without control_variates, and subtract the controls in its quantity."
        )
    plans.check_fits(plan, sampler)
    return Steady(sampler)


def expectation(
    sampler: SamplerLike,
    plan: Any,
    statistic: Any = kinds.MEAN,
    *,
    stderr: bool = False,
    theta: bool = False,
    batch_size: int | None = None,
) -> Callable[..., Any]:
    """A pure function `(key, *args) -> value` that estimates a statistic with fixed counts.

    `jax.jit`, `jax.grad`, `jax.vmap`, `jax.lax.scan` and `jax.hessian` take it, and its memory does
    not grow with the counts. It cannot raise under `jit`, so a failed sample makes it NaN. Its
    derivative is the pathwise one, which misses a jump: a run of `grad(sampler)` checks for that.

    Args:
        sampler: Any sampler that JAX traces.
        plan: A result's `plan`, one from `plan_for_work` or `randomised_plan`, or counts: a list
            with one per level from 0 on, a dict from level or index to count, or one count for a
            function without a level.
        statistic: `Mean`, `CentralMoment`, `StandardDeviation`, `Skewness`, `Covariance`,
            `MeanPlusStd`, `CVaR` or `FunctionOfMeans`, or a tuple or dict of them, which share
            their samples.
        stderr: Return `(value, standard error)`. The second has no derivative.
        theta: With `CVaR(tau)`, make the function `(key, theta, *args)`, which estimates
            θ + E[(Q - θ)₊] / (1 - tau). Its minimum over θ is the CVaR, and it is unbiased however
            small the counts are.
        batch_size: Samples in flight at once. It changes the value only by rounding.

    Example:
        >>> import jax, jmlmc
        >>> square = lambda key, a: (a + jmlmc.normal(key)) ** 2
        >>> mean = jmlmc.expectation(square, 100_000)
        >>> bool(abs(jax.grad(mean, argnums=1)(jax.random.key(0), 3.0) - 6) < 0.03)
        True
    """
    plan, stderr = plans.as_plan(plan), _checks.choice("stderr", stderr, (True, False))
    sampler = _checked(sampler, plan, statistic, stderr)
    if _checks.choice("theta", theta, (True, False)):
        sampler, statistic = _with_theta(sampler, statistic), kinds.MEAN
    if plan.points is not None:
        sampler = Randomised.of("a plan from a QMC estimator", sampler, plan.points)
    batch_size = None if batch_size is None else _checks.integer("batch_size", batch_size, 1)
    beyond = None
    if isinstance(plan, plans.RandomisedPlan):
        if statistic != kinds.MEAN:
            raise ValueError("A randomised plan serves statistic=Mean(), or CVaR with theta=True.")
        beyond = RandomLevels(sampler, plan)
    fixed = jax.jit(FixedEstimate(sampler, plan, statistic, stderr, batch_size))
    coarsest = plan.coarsest if plan.takes_level else None

    def estimate(key: Any, *args: Any) -> Any:
        key, split = _key_data(key), Split.of(args)
        sampler.check(coarsest, args)
        value, variance = fixed(key, split)
        if terms := list(beyond(key, split) if beyond else ()):
            # One number draws them all, so they are not independent.
            rare = jax.tree.map(lambda first, *rest: sum(rest, first), *terms)
            value = jax.tree.map(jnp.add, value, rare)
            if stderr:
                variance = jax.tree.map(lambda v, t: v + t * t, variance, rare)
        if not stderr:
            return value
        return value, jax.tree.map(jnp.sqrt, lax.stop_gradient(variance))

    return estimate
