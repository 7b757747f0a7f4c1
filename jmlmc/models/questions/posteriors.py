"""The mean of a quantity under a posterior."""

from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from jmlmc import _checks
from jmlmc.models.protocol import Sampler, SamplerLike
from jmlmc.models.questions.proposed import Fit, proposed
from jmlmc.models.questions.subjects import subject_of

_HEAVIEST = 40.0  # the logarithm of a weight: a larger one would overflow, and shows a poor fit


@dataclass(frozen=True)
class Likelihood:
    """The `Target` of a posterior. Its samples are pairs (weight, quantity)."""

    residuals: bool
    name = "posterior"

    def changes(self, fit: Fit) -> dict[str, Any]:
        return {"ratio": ("posterior", fit.shift)}

    def score(self, xp: Any, output: Any, axes: int) -> Any:
        """The residuals, or else the log-likelihood."""
        second = "residuals" if self.residuals else "log_likelihood"
        _, misfit = _checks.pair(output, second, "posterior")
        leaves = [xp.asarray(leaf).astype(float) for leaf in jax.tree.leaves(misfit)]
        score = xp.concatenate([x.reshape(*x.shape[:axes], -1) for x in leaves], axis=-1)
        if score.shape[-1] != 1 and not self.residuals:
            raise ValueError(
                f"sampler's log_likelihood must be one number, but has {score.shape[-1]}. Add them"
                " up, or pass residuals=True if they are the misfits over their noise."
            )
        return score

    def log_likelihood(self, score: Any) -> Any:
        return -(score**2).sum(axis=-1) / 2 if self.residuals else score[..., 0]

    def weigh(self, xp: Any, output: Any, log_weight: Any, axes: int) -> Any:
        total = self.log_likelihood(self.score(xp, output, axes)) + log_weight
        weight = xp.where(total == xp.inf, xp.nan, xp.exp(xp.minimum(total, _HEAVIEST)))

        def where_it_counts(leaf: Any) -> Any:
            """The model need not be defined where the data rule it out."""
            leaf = xp.asarray(leaf)
            ruled_out = xp.reshape(total == -np.inf, weight.shape + (1,) * (leaf.ndim - axes))
            return xp.where(ruled_out, xp.zeros_like(leaf), leaf)

        return weight, jax.tree.map(where_it_counts, output[0])


def posterior(sampler: SamplerLike, *, residuals: bool = False) -> Sampler:
    """A sampler for which any sampling estimator gives a posterior mean, and `result.log_evidence`.

    Each run first finds the posterior's modes and fits a proposal, on the coarsest level whose
    error is well under the noise of the data. It leaves out coarser levels. The fit counts in the
    result's `work`, and is kept in a checkpoint. The result's `effective_samples` tells how good it
    is, and a poor one warns.

    Args:
        sampler: One with declared inputs, which are the prior. It returns the pair
            `(quantity, log_likelihood)`. The quantity may be any pytree.
        residuals: The second output is the vector of misfits over their noise, so that the
            log-likelihood is minus half of their sum of squares. That makes the fit several times
            cheaper.

    Example:
        >>> import jmlmc
        >>> model = lambda y: (y[0], -0.5 * ((y[0] + y[1] - 1) / 0.01) ** 2)
        >>> given_data = jmlmc.posterior(jmlmc.from_inputs(model, jmlmc.Normal(n=2)))
        >>> bool(abs(jmlmc.mc(given_data, tol=0.01).value - 0.5) < 0.02)
        True
    """
    target = Likelihood(_checks.choice("residuals", residuals, (True, False)))
    return proposed(subject_of(sampler, target.name), target)
