"""The values and gradients of a problem's terms, to a given accuracy."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jmlmc._arguments import Args, as_float
from jmlmc.execution.pilot import PilotRuns
from jmlmc.methods.expectation import plans
from jmlmc.methods.expectation.estimator import expectation
from jmlmc.methods.optimisation import risks
from jmlmc.methods.optimisation.journal import LOOSE, Journal
from jmlmc.methods.optimisation.problem import Problem
from jmlmc.models.gradients import jumps
from jmlmc.models.gradients.pathwise import Pathwise, Steady
from jmlmc.models.gradients.selection import Selection
from jmlmc.models.protocol import Sampler
from jmlmc.models.wrapper import Mapped
from jmlmc.results.result import Plan, Result
from jmlmc.statistics.estimand import serving
from jmlmc.statistics.kinds import FunctionOfMeans

_MODEL_SAMPLES = 1024
_FIRST_RUN = -1


class Estimate(NamedTuple):
    """One entry or row per term. `noise` bounds the error of a gradient's norm if the extra
    variables are at their best, and `lag` what their distance from there adds."""

    values: np.ndarray
    errors: np.ndarray
    gradients: np.ndarray
    noise: np.ndarray
    lag: np.ndarray


class Gradients:
    """All terms share their samples, and all runs share their compiled programs."""

    def __init__(self, sampler: Sampler, problem: Problem, journal: Journal) -> None:
        self._problem, self._journal = problem, journal
        self._risks = [risks.of(term.statistic) for term in problem.terms]
        self._extras: list[Any] = [
            None if isinstance(risk, risks.OfMeans) else np.array(risk.start)
            for risk in self._risks
        ]
        self._sizes = np.zeros(len(self._risks))  # the root mean square of a sample's gradient
        self._plan: Plan | None = None
        sampler = serving(sampler, [term.statistic for term in problem.terms])
        self._picked = Mapped(sampler, lambda out, _: [term.pick(out) for term in problem.terms])
        self._derivative = Pathwise(Steady(self._picked), Selection(0), with_value=True)
        unchecked = replace(self._derivative, checked=False)
        self._sampler = Mapped(unchecked, _integrands(self._risks), lambda args: args[:-1])

    def _run(self, x: np.ndarray, tol: Any, run: int) -> Result:
        """It moves the functions of means on to the new means."""
        journal = self._journal
        args = (self._problem.design(x), *journal.args, self._extras)
        result = journal.run(
            self._sampler, tol=tol, norm="euclidean", key=journal.key(run), args=args
        )
        for k, value in enumerate(result.value):
            self._extras[k] = value.get("means", self._extras[k])
        return result

    def estimate(self, x: np.ndarray, noise: np.ndarray, errors: np.ndarray, run: int) -> Estimate:
        """An estimate within that `noise` and those `errors`. It moves the extra variables on."""
        if any(extra is None for extra in self._extras):  # a first run shows where to linearise
            self._run(x, LOOSE, _FIRST_RUN)
        tol = []
        for risk, own, error, size in zip(self._risks, noise, errors, self._sizes, strict=True):
            # Half for the gradient and half for the scores leaves room for some lag.
            own = own / 2 if risk.start else own
            tol.append({"value": error, "gradient": own})
            if risk.start:
                tol[-1] |= {"mean": LOOSE, "scores": own / size if size else LOOSE}
            if isinstance(risk, risks.OfMeans):
                tol[-1] |= {"means": LOOSE}
        result = self._run(x, tol, run)
        self._plan, rows = result.plan, []
        for k, (value, error) in enumerate(zip(result.value, result.error, strict=True)):
            variance = sum(row.variance[k]["gradient"] for row in result.levels)
            size = self._sizes[k] = np.sqrt(variance + value["gradient"] @ value["gradient"])
            own, lag = error["gradient"], 0.0
            if self._risks[k].start:
                own = np.hypot(own, size * error["scores"])
                # Extra variables that are far off leave the size itself uncertain.
                off = np.linalg.norm(value["scores"])
                lag = size * off if size and off < 0.5 else np.inf if off else 0.0
                self._extras[k] = self._risks[k].improved(
                    self._extras[k], value["mean"], value["value"], value["scores"]
                )
            if isinstance(risk := self._risks[k], risks.OfMeans):
                # What the linearisation has left out shows how far its slopes were off.
                exact = jax.tree.map(np.float64, risk.exact(self._extras[k]))
                lag = float(np.linalg.norm(exact["gradient"] - value["gradient"]))
                value, error = (
                    exact,
                    {"value": error["value"] + abs(exact["value"] - value["value"])},
                )
            rows.append((value["value"], error["value"], value["gradient"], own, lag))
        return Estimate(*map(np.array, zip(*rows, strict=True)))

    def check(self, x: np.ndarray) -> None:
        """Look for jumps at `x`, once there has been an estimate."""
        journal, plan = self._journal, self._plan
        assert plan is not None
        pilots = PilotRuns(journal.key(), journal.supervisor)
        (level,) = plans.levels(plan, plans.stencils(plan)[0])
        args = (self._problem.design(x), *journal.args)
        journal.jumps += jumps.warnings(
            self._derivative.inner, self._derivative.selection, level, args, pilots
        )
        journal.supervisor.work += pilots.work

    def model(self, x: Any, value: Array, gradient: Any, args: Args) -> Callable[[Any], Array]:
        """The objective for a line search from `x`: a cheap estimate on the coarsest level with a
        fixed key, corrected to have the given `value` and `gradient` at `x`."""

        def cheap(y: Any) -> Array:
            assert self._plan is not None
            count = min(max(self._plan.samples[0], 4), _MODEL_SAMPLES)
            plan = replace(self._plan, indices=self._plan.indices[:1], samples=(count,))
            if isinstance(statistic := self._problem.terms[0].statistic, FunctionOfMeans):
                g = statistic.g
                statistic = FunctionOfMeans(lambda means: [jnp.reshape(g(means[0]), ())])
            estimate = expectation(self._picked, plan, statistic)
            return estimate(key, self._problem.whole(y), *args)[0]

        def corrected(y: Any) -> Array:
            here, slope = jax.value_and_grad(cheap)(x)
            tilts = jax.tree.map(
                lambda g, s, b, a: ((g - s) * (b - a)).sum(), gradient, slope, y, x
            )
            return value + (cheap(y) - here) + sum(jax.tree.leaves(tilts))

        key = self._journal.key()
        return corrected


def _by_design(q: Array, derivatives: Any) -> Array:
    """Those of `q`, with one last axis for the whole design."""
    return jnp.concatenate([x.reshape(*q.shape, -1) for x in jax.tree.leaves(derivatives)], axis=-1)


def _integrands(chosen: list[risks.Risk]) -> Callable[[Any, Args], list[dict[str, Any]]]:
    """From each term's quantity and its gradient to what is averaged, by the chain rule."""

    def after(output: Any, args: Args) -> list[dict[str, Any]]:
        terms = []
        for risk, q, tree, extra in zip(chosen, *output, args[-1], strict=True):
            if isinstance(risk, risks.OfMeans):
                sample = jax.tree.map(as_float, q), jax.tree.map(_by_design, q, tree)
                terms.append(
                    {"means": sample, **({} if extra is None else risk.linearised(sample, extra))}
                )
                continue
            value, slope = jax.value_and_grad(risk.integrand)(q, extra)
            gradient = jnp.concatenate([leaf.ravel() for leaf in jax.tree.leaves(tree)])
            terms.append({"value": value, "gradient": slope * gradient})
            if risk.start:
                terms[-1] |= {"mean": q, "scores": risk.scores(q, extra)}
        return terms

    return after
