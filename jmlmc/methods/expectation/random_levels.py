"""The levels of a randomised plan that are drawn only now and then."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jmlmc import _addresses
from jmlmc._arguments import Split
from jmlmc._indices import mixed
from jmlmc.methods.expectation import sums
from jmlmc.methods.expectation.corners import Tracer
from jmlmc.methods.expectation.plans import RandomisedPlan
from jmlmc.models.gradients.jacobian import forward_first
from jmlmc.models.protocol import Sampler

_DICE = (-2,)  # the index whose origin decides which levels are drawn


class RandomLevels:
    """One uniform word decides for all levels: each gets one sample if it is below its bound."""

    def __init__(self, sampler: Sampler, plan: RandomisedPlan) -> None:
        self._sampler, self._bounded = sampler, plan.last_level is not None
        self._first = plan.indices[-1] + 1
        room = (
            None
            if sampler.traits.last_level is None
            else sampler.traits.last_level + 1 - self._first
        )
        bounds = np.minimum(np.floor(np.array(plan.chances[:room]) * 2**32), 2**32 - 1)
        self._bounds = bounds[bounds > 0].astype(np.uint32)
        self._weights = 2.0**32 / self._bounds
        self._term = jax.jit(self._static_term, static_argnums=0)
        self._loop = jax.jit(self._traced_terms)

    def _static_term(self, k: int, key: Array, args: Split) -> Any:
        level = self._first + k
        sampler = self._sampler.specialised(level, args.tree)
        own = Tracer(sampler, args).corners([level, level - 1])
        values = sums.stored(own, sums.origins(key, [(level,)])[0], 1)
        return own.layout.unflatten_traced(mixed(values)[0] * float(self._weights[k]))

    def _traced_terms(self, key: Array, args: Split) -> Any:
        """The sum over as many levels as are drawn, in one loop with traced trip counts."""
        indices = [(self._first + k,) for k in range(len(self._bounds))]

        def terms(key: Array, *arrays: Array) -> Any:
            tracer = Tracer(self._sampler, args.holding(arrays), looped=True)
            own = tracer.corners([self._first, self._first - 1])
            batched, origins = own.batched(1), sums.origins(key, indices)

            def add(k: Array, whole: Array) -> Array:
                values = batched(_addresses.keys_after(origins[k], jnp.zeros(1, jnp.uint32)), k)
                return whole + mixed(values)[0] * jnp.asarray(self._weights)[k]

            drawn = self._drawn(key).sum(dtype=jnp.int32)
            whole = lax.fori_loop(jnp.int32(0), drawn, add, jnp.zeros(own.layout.size))
            return own.layout.unflatten_traced(whole)

        return forward_first(terms)(key, *args.arrays)

    def _drawn(self, key: Array) -> Array:
        return sums.origins(key, [_DICE])[0, 0] < self._bounds

    def __call__(self, key: Any, args: Split) -> Iterator[Any]:
        """Terms to add to the estimate."""
        if not isinstance(key, jax.core.Tracer):
            with jax.ensure_compile_time_eval():
                count = int(self._drawn(key).sum())
            yield from (self._term(k, key, args) for k in range(count))
        elif self._bounded:
            for k, drawn in enumerate(self._drawn(key)):
                term = partial(self._term, k, key, args)
                nothing = partial(jax.tree.map, jnp.zeros_like, jax.eval_shape(term))
                # Without the checkpoint, a level that is skipped would still fill its residuals.
                yield jax.checkpoint(partial(lax.cond, drawn, term, nothing))()
        elif not self._sampler.traits.fused:
            raise ValueError(
                "With a traced key, as under jit, every level that may be drawn must be compiled."
                " Give randomised_plan a last_level, or pass a concrete key."
            )
        elif len(self._bounds):
            yield self._loop(key, args)
