"""Error against work on the tests of Haji-Ali, Nobile, Tamellini and Tempone.

Work is the number of cells over all solves, probes included. A collocation curve is the course of
one run to a budget. The figure goes to bench/out/collocation.png.
"""

import math
import warnings
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import matplotlib.pyplot as plt
import numpy as np

import jmlmc
from bench.common import OUT, command_line, description, machine, slope

CASES = {  # dimension, the coefficient, and the budget
    "1d": (1, "ten inputs", 1e5),
    "3d": (3, "ten inputs", 1e7),
    "fixed-3d": (3, "fixed", 1e7),
    "field-1d": (1, "field", 1e6),
    "field-3d": (3, "field", 1e7),
}
_LONGER = {1: 8, 3: 4}  # times the budget, for a reference
_MOST_SAMPLING = 2.5e5
SETS = {
    "MISC a posteriori": {},
    "MISC a priori": {"index_set": "total_degree"},
    "multilevel collocation": {"axes": 1},
}


def expected(method: str, dim: int, kind: str, work: float) -> str:
    """The paper's slope at some work, or that of the theory where it draws no line."""
    if method == "MIMC":
        return "-0.5"
    if kind == "field":
        return {1: "-1.61", 3: "-1.11"}[dim] if method == "MISC a posteriori" else ""
    if method.startswith("MISC"):  # W⁻² (log W)^(3 (dim − 1))
        return f"{-2 + 3 * (dim - 1) / math.log(work):.2f}"
    return f"{-2 / dim:.2f} (theory{', at best' * (method == 'sparse grid')})"


def course(result: jmlmc.Result) -> tuple[np.ndarray, np.ndarray]:
    """The work and the value after each round."""
    return result._record.history.T[:2]


class Study:
    def __init__(self, dim: int, kind: str, budget: float) -> None:
        self.dim, self.budget, problems = dim, budget, jmlmc.problems
        field = {1: (2.5, 256), 3: (4.5, 2048)}[dim]
        is_field = kind == "field"
        problem = problems.log_uniform_field(dim, *field) if is_field else problems.log_uniform(dim)
        self.sampler, self.value = problem.sampler, problem.value
        if kind == "fixed":  # at one value of the inputs, which leaves the combination technique
            fixed = partial(lambda a, x, y: a(x, np.full(10, 0.5)), self.sampler.coefficient)
            self.sampler = replace(self.sampler, coefficient=fixed, inputs=jmlmc.Uniform(n=1))
        if kind != "ten inputs":  # as in the paper, the reference is a longer run
            self.value = self.run(_LONGER[dim] * budget).value

    def cells(self, level: Any) -> int:
        return math.prod(4 * 2 ** int(i) for i in np.broadcast_to(level, self.dim))

    def run(self, budget: float, **options: Any) -> jmlmc.Result:
        return jmlmc.misc(self.sampler, tol=1e-13, cost=self.cells, max_work=budget, **options)

    def collocation(self, **options: Any) -> np.ndarray:
        work, value = course(self.run(self.budget, **options))
        whole = work <= 0.9 * self.budget  # the budget cuts the last rounds short
        return np.array([work, abs(value / self.value - 1)])[:, whole]

    def sparse_grid(self) -> np.ndarray:
        """On each mesh, the work at which the quadrature's error stays below the mesh's."""
        points, level = [], 0
        while 30 * self.cells(level) < 4 * self.budget:
            run = self.run(min(2000 * self.cells(level), 2 * self.budget), level=level)
            work, value = course(run)
            bias, errors = abs(value[-1] - self.value), abs(value - value[-1])
            if run.error > bias:  # the budget ended first, so the mesh's own error is not known
                break
            first = np.flatnonzero(np.maximum.accumulate(errors[::-1])[::-1] <= bias)[0]
            points.append((work[first], (bias + errors[first]) / self.value))
            level += 1
        return np.array(points).T

    def sampling(self) -> np.ndarray:
        """The mean work and the root-mean-square error over some keys."""
        points, rmse, enough = [], 0.1, min(self.budget / 4, _MOST_SAMPLING)
        while not points or points[-1][0] < max(enough, 8 * points[0][0]):
            options = {"rmse": rmse * self.value, "cost": self.cells, "min_level": 0}
            runs = [jmlmc.mimc(self.sampler, key=key, **options) for key in range(8)]
            errors = [run.value / self.value - 1 for run in runs]
            points.append((np.mean([run.work for run in runs]), math.hypot(*errors) / 8**0.5))
            rmse /= 2
        return np.array(points).T


def main() -> None:
    parser = command_line(__doc__)
    parser.add_argument("--cases", nargs="+", choices=CASES, default=list(CASES))
    given = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore", jmlmc.ConvergenceWarning)
    machine()
    cases = {"1d": (1, "ten inputs", 600)} if given.quick else {c: CASES[c] for c in given.cases}
    figure, panels = plt.subplots(1, len(cases), figsize=(5 * len(cases), 4), layout="constrained")
    print("| problem | method | last work | last relative error | slope | the paper's |")
    print("|" + " --- |" * 6)
    for panel, (name, (dim, kind, budget)) in zip(np.ravel(panels), cases.items(), strict=True):
        study = Study(dim, kind, budget)
        sets = list(SETS.items())[: 1 if kind == "field" else 2 if dim == 1 else 3]
        curves = {method: study.collocation(**options) for method, options in sets}
        if kind == "ten inputs":
            curves["sparse grid"] = study.sparse_grid()
        if kind != "fixed":
            curves["MIMC"] = study.sampling()
        for method, (work, error) in curves.items():
            panel.loglog(work, error, "o-", markersize=3, label=method)
            late = work >= min(work[-1] / 100, work[-2:][0])  # the last two decades
            measured = slope(work[late], error[late]) if len(set(work)) > 1 else math.nan
            theirs = expected(method, dim, kind, math.sqrt(work[late][0] * work[-1]))
            print(
                f"| {name} | {method} | {work[-1]:.1e} | {error[-1]:.1e} | {measured:.2f}"
                f" | {theirs} |",
                flush=True,
            )
        panel.set(title=name, xlabel="work", ylabel="relative error")
        panel.legend()
    figure.suptitle(description(), fontsize="small")
    OUT.mkdir(exist_ok=True)
    figure.savefig(OUT / "collocation.png")


if __name__ == "__main__":
    main()
