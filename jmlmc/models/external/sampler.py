"""A sampler that is ordinary Python."""

import copy
import math
from collections.abc import Callable
from functools import cached_property
from typing import Any

import jax
import numpy as np
from jax import Array

from jmlmc import _addresses, _checks
from jmlmc._arguments import Args
from jmlmc._indices import Level
from jmlmc.models.declarations import as_declared, check_inputs
from jmlmc.models.external.pools import Pool
from jmlmc.models.functions import FromInputs, Function
from jmlmc.models.inputs import Inputs
from jmlmc.models.protocol import Levels, Point, Sampler, Traits
from jmlmc.models.remedies import FROM_SEED


def _itself(y: Array, level: Level = None) -> Array:
    return y


def checked_timeout(timeout: Any) -> float | None:
    seconds = math.inf if timeout is None else _checks.positive("timeout", timeout, infinite=True)
    return None if seconds == math.inf else seconds


class External(Function):
    """See `external`.

    Attributes:
        repeatable: Whether the library can run a sample again by itself.
        scheduler: The class that hands its samples out, if that is not the usual one.
    """

    repeatable = True
    scheduler: Any = None
    timeout: float | None = None

    def __init__(
        self,
        f: Callable[..., Any],
        pool: Pool,
        inputs: Any,
        vectorised: bool,
        skip_failed: bool,
        timeout: float | None = None,
    ) -> None:
        self.timeout = checked_timeout(timeout)
        self.first_parameter = "seed" if inputs is None else "y"
        super().__init__(f)
        self.pool, self.inputs = pool, None if inputs is None else check_inputs(inputs)
        self.vectorised = _checks.choice("vectorised", vectorised, (True, False))
        self.skip_failed = _checks.choice("skip_failed", skip_failed, (True, False))
        if vectorised and inputs is None:
            raise ValueError(
                "vectorised needs inputs=, such as jmlmc.Normal(n=3). One generator for a whole"
                " chunk would make a sample depend on the chunk that it is in."
            )

    @cached_property
    def traits(self) -> Traits:  # type: ignore[override]
        return Traits(remedies=FROM_SEED) if self.inputs is None else FromInputs.traits

    @cached_property
    def input_sampler(self) -> Sampler | None:
        """A JAX sampler that returns its inputs, if it has any."""
        return None if self.inputs is None else FromInputs(_itself, self.inputs)

    def on(self, inputs: Inputs) -> "External":
        """The same function and executor, with these `inputs`."""
        twin = copy.copy(self)
        twin.inputs, twin.first_parameter = inputs, "y"
        for derived in ("traits", "input_sampler"):
            vars(twin).pop(derived, None)
        return twin

    def check(self, level: Level, args: Args) -> None:
        super().check(level, args)
        if self.inputs is not None:
            self.declared(level, args)

    def evaluate(self, key: Any, levels: Levels, args: Args) -> list[Any]:
        raise TypeError(
            "sampler is external, so JAX can neither trace nor differentiate it. Pass it to an"
            " estimator as it is, and put any variance reduction into its function. For a"
            ' gradient, use jmlmc.grad(sampler, method="difference").'
        )

    def evaluate_given(self, y: Array, point: Point, levels: Levels, args: Args) -> list[Any]:
        return self.evaluate(y, levels, args)

    def sample(self, key: Any, levels: Levels, args: Args) -> list[Any]:
        if isinstance(key, jax.core.Tracer):
            return self.evaluate(key, levels, args)
        if self.inputs is None:
            seed = int(_addresses.seeds(_addresses.root(key), (), range(1))[0])
            return [self.call(seed, level, args) for level in levels]
        with jax.enable_x64(True):
            inputs = [np.array(self.declared(level, args).draw(key)) for level in levels]
        return [self.call(y, level, args) for y, level in zip(inputs, levels, strict=True)]

    def called_with(self, level: Level) -> str:
        rows = " With vectorised=True, that has one row for each sample." * self.vectorised
        return super().called_with(level) + rows

    def call(self, given: Any, level: Level, args: Args) -> Any:
        """The function at one seed or vector of inputs, in this thread."""
        if not self.vectorised:
            return self._call(given if self.inputs is None else given.copy(), level, args)
        return jax.tree.map(lambda leaf: leaf[0], self._call(given[None].copy(), level, args))


def external(
    f: Callable[..., Any],
    executor: Any = None,
    *,
    inputs: Inputs | Callable[[Level], Inputs] | None = None,
    vectorised: bool = False,
    workers: int | None = None,
    skip_failed: bool = False,
    timeout: float | None = None,
) -> External:
    """A sampler that is ordinary Python and is never traced: NumPy, a subprocess, a remote solver.

    Give the estimator a `cost=` for a repeatable result. Without one, measured time sets the
    sample counts. The samples of a worker that dies are run again.

    Args:
        f: `f(seed, level, *args)`, or `f(seed, *args)` for `mc`. `seed` is an int for
            `numpy.random.default_rng`, the same on each level of one sample. It returns a scalar,
            an array or a pytree, which must depend on nothing random but the seed.
        executor: Any `concurrent.futures.Executor`, a Dask `Client`, or a function that makes
            either, which is called again if a dead worker breaks it. What a function makes is
            shut down when the run ends. By default `f` runs in the calling thread.
        inputs: As for `from_inputs`. `f` then gets a float64 array `y` in place of `seed`, and the
            QMC estimators take the sampler too.
        vectorised: `f` gets many samples at once: `y` has shape `(samples, n)`, and each array
            that it returns has the samples on its first axis. It needs `inputs`.
        workers: How many calls the executor runs at once, if it does not tell.
        skip_failed: Draw another sample in place of one that raises, crashes its worker, or gives
            NaN or the wrong shape. That biases the result, which counts them, warns, and is not
            converged.
        timeout: The seconds after which one call of `f` is given up, and its sample fails. Time in
            the executor's queue does not count. With `vectorised`, it is for each row.

    Example:
        >>> import numpy as np, jmlmc
        >>> def area(seed, level):
        ...     radius = np.random.default_rng(seed).uniform()
        ...     sides = 8 * 2**level
        ...     return sides / 2 * np.sin(2 * np.pi / sides) * radius**2
        >>> result = jmlmc.mlmc(jmlmc.external(area), tol=0.05, cost=lambda level: 2**level)
        >>> bool(abs(result.value - np.pi / 3) < 0.1)
        True
    """
    if isinstance(as_declared(executor), Inputs):
        raise TypeError(f"The second argument is the executor. Write inputs={executor!r}.")
    return External(f, Pool(executor, workers), inputs, vectorised, skip_failed, timeout)
