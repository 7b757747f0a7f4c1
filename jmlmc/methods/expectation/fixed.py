"""The sum over the indices of a plan."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jmlmc._arguments import Split
from jmlmc._indices import Level, Stencil
from jmlmc._jax.workarounds import total
from jmlmc.execution import tracing
from jmlmc.methods.expectation import plans, sums, threshold
from jmlmc.methods.expectation.corners import Tracer
from jmlmc.models.gradients.jacobian import forward_first
from jmlmc.models.protocol import Sampler
from jmlmc.results.result import Plan
from jmlmc.statistics import formulas, kinds
from jmlmc.statistics.formulas import Formula

_SLOTS = 32  # the fewest independent sums behind a standard error

_Summed = tuple[Sequence[Formula], list[list[sums.Sums]]]
"""A formula for each statistic, and for each index their sums."""


@dataclass(frozen=True, eq=False)
class FixedEstimate:
    """From the words of a key and `args` to the value and, with `stderr`, its variance."""

    sampler: Sampler
    plan: Plan
    statistic: Any
    stderr: bool
    batch_size: int | None

    @cached_property
    def _stencils(self) -> list[Stencil]:
        return plans.stencils(self.plan)

    @cached_property
    def _levels(self) -> list[list[Level]]:
        return [plans.levels(self.plan, stencil) for stencil in self._stencils]

    @cached_property
    def _stores(self) -> bool:
        return any(isinstance(each, kinds.CVaR) for each in jax.tree.leaves(self.statistic))

    def _origins(self, key: Array) -> Array:
        return sums.origins(
            key, [each.top for each in self._stencils], self.sampler.traits.replicates > 1
        )

    def _task(self, chosen: Sequence[Formula]) -> sums.Task:
        if self.stderr and self.sampler.traits.replicates > 1:
            return sums.Task(chosen, self.sampler.traits.replicates, whole=True)
        return sums.Task(chosen, _SLOTS if self.stderr else 1, whole=False)

    def _by_level(self, tracer: Tracer, origins: Array) -> list[list[Array]]:
        """The corners of all samples. Each level appears once, however many differences have it."""
        found: dict[tuple[int, Level], Array] = {}
        for level in dict.fromkeys(level for own in self._levels for level in own):
            users = [k for k, own in enumerate(self._levels) if level in own]
            counts = [self.plan.samples[k] for k in users]
            values = sums.stored_together(tracer.corners([level]), origins[np.array(users)], counts)
            found |= {(k, level): own for k, own in zip(users, values, strict=True)}
        return [[found[k, level] for level in own] for k, own in enumerate(self._levels)]

    def _unrolled(self, tracer: Tracer, key: Array) -> _Summed:
        """With a program for each index."""
        corners, origins = list(map(tracer.corners, self._levels)), self._origins(key)
        rows = list(zip(corners, origins, self.plan.samples, strict=True))
        layout, traits, most, stored = corners[0].layout, self.sampler.traits, 0, []
        fits = max(self.plan.samples) <= threshold.most_samples(layout.size)
        if traits.compiles_slowly and traits.separable and fits:
            most, stored = max(self.plan.samples), self._by_level(tracer, origins)
        elif self._stores:
            most = threshold.most_samples(layout.size)
            stored = [sums.stored(own, first, min(n, most)) for own, first, n in rows]
        chosen = [
            formulas.cvar(layout, threshold.threshold(self._stencils, stored, each.tau), each.tau)
            if isinstance(each, kinds.CVaR)
            else formulas.of(each, layout)
            for each in jax.tree.leaves(self.statistic)
        ]
        return chosen, [
            [sums.Sums.of(formula, stored[k]) for formula in chosen]
            if n <= most
            else sums.streamed(own, first, n, self._task(chosen))
            for k, (own, first, n) in enumerate(rows)
        ]

    def _looped(self, tracer: Tracer, key: Array) -> _Summed:
        """With a program for each shape of stencil: for a line of levels, two."""
        stencils, origins, rows = self._stencils, self._origins(key), dict[int, list[sums.Sums]]()
        for offsets in dict.fromkeys(stencil.offsets for stencil in stencils):
            alike = [k for k, stencil in enumerate(stencils) if stencil.offsets == offsets]
            corners = tracer.corners(self._levels[alike[0]])
            chosen = [formulas.of(each, corners.layout) for each in jax.tree.leaves(self.statistic)]
            tops = np.array([stencils[k].top for k in alike])
            summed = sums.looped(
                corners,
                origins[np.array(alike)],
                np.array(self.plan.samples)[alike],
                tops - tops[0],
                [self.sampler.trips(self._levels[k]) or 1 for k in alike],
                self._task(chosen),
            )
            rows.update(zip(alike, summed, strict=True))
        return chosen, [rows[k] for k in range(len(stencils))]

    def _finish(self, formula: Formula, rows: list[sums.Sums]) -> tuple[Any, Any]:
        """One statistic, and its variance to first order."""
        replicates = self.sampler.traits.replicates

        def value(means: list[Array]) -> Any:
            terms = []
            for mean, row, n in zip(means, rows, self.plan.samples, strict=True):
                # QMC points pin a mean down so well that correcting for its noise would be wrong.
                terms.append(
                    formula.term(mean, row.shift, np.inf if 1 < replicates < n else 1.0 * n)
                )
            # As a factor, a failure reaches the derivative too.
            whole = sum(terms[:0:-1], 0) + terms[0]
            return formula.finish(whole * jnp.where(jnp.isfinite(whole), 1, jnp.nan))

        means = [row.means for row in rows]
        if not self.stderr:
            return value(means), None
        _, linear = jax.linearize(value, lax.stop_gradient(means))

        def variance(k: int) -> Any:
            def change(deviation: Array) -> Any:
                return linear(
                    [deviation if j == k else jnp.zeros_like(m) for j, m in enumerate(means)]
                )

            changes = jax.vmap(change)(lax.stop_gradient(rows[k].deviations(replicates)))
            return jax.tree.map(lambda leaf: total(leaf**2), changes)

        return value(means), jax.tree.map(lambda *v: sum(v), *map(variance, range(len(rows))))

    def __call__(self, key: Array, args: Split) -> tuple[Any, Any]:
        level = self._levels[0][0]
        sampler = self.sampler.specialised(level, args.tree)

        @tracing.for_the_device()
        def estimate(looped: bool, key: Array, *arrays: Array) -> tuple[Any, Any]:
            tracer = Tracer(sampler, args.holding(arrays), self.batch_size, looped)
            chosen, rows = (self._looped if looped else self._unrolled)(tracer, key)
            pairs = [self._finish(each, [row[k] for row in rows]) for k, each in enumerate(chosen)]
            tree = partial(jax.tree.unflatten, jax.tree.structure(self.statistic))
            value, variance = map(tree, zip(*pairs, strict=True))
            return value, variance

        unrolled = partial(estimate, False)
        shares = sampler.traits.fused and len(self._levels) > 2 and not self._stores
        if not shares or Tracer(sampler, args).closes_over_tracer(level):
            return unrolled(key, *args.arrays)
        return forward_first(partial(estimate, True), unrolled)(key, *args.arrays)
