"""For methods that are made of several runs of an estimator."""

import warnings
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jmlmc._errors import ConvergenceWarning
from jmlmc._warnings import FELL_SHORT, codes, value_is_wrong
from jmlmc.results.result import Result
from jmlmc.sampling import addresses


def quietly(estimator: Callable[..., Result], sampler: Any, **keywords: Any) -> Result:
    """A run whose warnings stay in its result, for the caller to judge."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)
        return estimator(sampler, **keywords)


def fell_short(result: Result) -> bool:
    """Whether a run ended before its tolerance. One that got there may still not be converged,
    if a warning says that its value is wrong."""
    if value_is_wrong(result.warnings):
        return not FELL_SHORT.isdisjoint(codes(result.warnings))
    return not result.converged


def subkey(key: Any, *name: int) -> np.ndarray:
    """A raw key for the run called `name`, independent of any other's."""
    return addresses.address(addresses.root(key), name, 0)


def flat(tree: Any) -> np.ndarray:
    """The numbers of a pytree as one vector."""
    return np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(tree)]).astype(np.float64)
